"""The `divergence` setting of the plain, adjusted and block likelihoods."""

import dataclasses
import math
import numbers
from dataclasses import dataclass, field

from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.solver.cressie_read import LIKELIHOOD, Divergence

_NAMED = {
    "likelihood": LIKELIHOOD,
    "hellinger": Divergence(-0.5),
    "tilting": Divergence(0.0),
    "euclidean": Divergence(1.0),
    "etel": Divergence(0.0, is_etel=True),
}


@dataclass(frozen=True, repr=False)
class AnyDivergence(DualLikelihood):
    """A likelihood that can measure the distance of its probabilities from equal in other ways."""

    # It is printed only if it is not the default.
    divergence: str | float = field(default="likelihood", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        value = self.divergence
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
            vars(self)["divergence"] = float(value)
        elif not (isinstance(value, str) and value in _NAMED):
            raise ValueError(
                f"{type(self).__name__}: divergence must be one of {', '.join(map(repr, _NAMED))}, "
                f"or a Cressie-Read power as a plain number; got {value!r}"
            )

    def __repr__(self) -> str:
        names = [each.name for each in dataclasses.fields(self) if each.repr]
        names += [] if self.divergence == "likelihood" else ["divergence"]
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({settings})"

    def solved_divergence(self) -> Divergence:
        value = self.divergence
        return _NAMED[value] if isinstance(value, str) else Divergence(value)

    def require_likelihood_for_bartlett(self) -> None:
        """Refuse an adjustment that is estimated from Bartlett's factor, unless this is EL."""
        if self.estimates_multiples() and not self.solved_divergence().is_likelihood:
            raise ValueError(
                f"{type(self).__name__}: a='bartlett' needs divergence='likelihood', since no "
                "other divergence has a Bartlett factor. Give a as a number, or None"
            )
