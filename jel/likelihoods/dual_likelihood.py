"""What the plain, adjusted and block likelihoods share: each is plain EL of some other rows."""

import math
import numbers
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from jel.backend.executors import Values, constant, namespace
from jel.backend.numerics.arrays import by_columns, divide, joined, matvec, vecdot, vecmat
from jel.backend.settings import repr_with_option
from jel.likelihoods.base import Likelihood, is_plain, unchecked_ratio
from jel.likelihoods.ratio import Ratio, Traits, marked, row_weights
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import LIKELIHOOD, Divergence
from jel.solver.dual_problem import solve_dual

_NAMED = {
    "likelihood": LIKELIHOOD,
    "hellinger": Divergence(-0.5),
    "tilting": Divergence(0.0),
    "euclidean": Divergence(1.0),
    "etel": Divergence(0.0, is_etel=True),
}


class DualLikelihood(Likelihood):
    """Plain EL of rows that are linear in the moments, and of multiples of their mean.

    A subclass builds its `ratio` from these parts, and a fit takes the statistic's derivatives
    from the same parts in closed form. The multiples of the mean are called pseudo-rows. The parts
    are `combined_rows`, `shared_out`, `statistic_scale`, `multiples_of_mean`,
    `estimates_multiples` and `solved_divergence`. With their defaults it is `EL`.

    >>> jel.BlockEL(2).combined_rows(np.array([[1.0], [3.0], [7.0]])).ravel()
    array([2., 5.])
    """

    affine_invariant: ClassVar[bool] = True
    runs_in_numpy: ClassVar[bool] = True
    has_closed_form: ClassVar[bool] = True

    def traits(self, n: int, q: int) -> Traits:
        return Traits(rows=n, columns=q, entries=n * q + q * q, needs_hull=True)

    def solved_rows(self, g: Values) -> Values:
        return self.combined_rows(g)

    def combined_rows(self, values: Values) -> Values:
        """The linear map from n rows of any width to those solved on, before any pseudo-rows."""
        return values

    def shared_out(self, weights: np.ndarray, n: int) -> np.ndarray:
        """The transpose of `combined_rows`: weights on its rows, shared among the n given ones."""
        return weights

    def statistic_scale(self, n: int, q: int) -> float:
        """The statistic is `-2 log R` times this."""
        return 1.0

    def multiples_of_mean(self, g: Values, weights: Values) -> Values | None:
        """The multiple of the mean that each pseudo-row is, given the weights of the others."""
        return None

    def estimates_multiples(self) -> bool:
        """Whether the pseudo-rows' multiples change with the moments."""
        return False

    def solved_divergence(self) -> Divergence:
        """The member of the Cressie-Read family that it solves with."""
        return LIKELIHOOD


def fails_on_hard_data(likelihood: Likelihood, n: int, q: int) -> bool:
    """Whether it is sure to fail wherever it needed safeguards that were left out.

    So it is if its rows go straight to the solver, which checks them.
    """
    if isinstance(likelihood, DualLikelihood) and likelihood.has_closed_form:
        return not likelihood.estimates_multiples()
    return is_plain(likelihood, n, q)


def empirical_ratio(
    rows: Values,
    weights: Values | None,
    scale: float = 1.0,
    value_only: bool = False,
    divergence: Divergence = LIKELIHOOD,
    head: Values | None = None,
) -> Ratio:
    """Plain EL of the rows, with the statistic `-2 * scale * log R`.

    The rest is `solve_dual`'s. With `value_only`, the probabilities are left out.
    """
    weights = row_weights(rows, weights)
    solution = solve_dual(rows, weights, value_only and not divergence.is_etel, divergence, head)
    half = half_statistic(rows, weights, solution, divergence)
    if value_only:
        probabilities = solution.denominators[..., :0]
    elif divergence.is_likelihood:
        probabilities = divide(weights / weights.sum(axis=-1, keepdims=True), solution.denominators)
    else:
        masses = weights * divergence.roots(solution.denominators).mass
        probabilities = masses / masses.sum(axis=-1, keepdims=True)
    ratio = Ratio(
        statistic=2 * scale * half,
        log_ratio=-half,
        probabilities=probabilities,
        multiplier=solution.multiplier,
        status=solution.status,
        rank=solution.independent.sum(axis=-1, dtype=np.int32),
    )
    return marked(ratio, solution.status)


def simulated_ratio(likelihood: Likelihood, g: Values) -> Ratio:
    """The statistic and status of a simulated data set. The ratio's other fields may be rough.

    From the parts it is quicker: the solver may stop a step sooner, and random rows need no check
    that they cancel.
    """
    if not (isinstance(likelihood, DualLikelihood) and likelihood.has_closed_form):
        return unchecked_ratio(likelihood, g)
    rows, divergence = likelihood.combined_rows(g), likelihood.solved_divergence()
    weights = row_weights(rows, None)
    if (multiples := likelihood.multiples_of_mean(g, weights)) is not None:
        rows, weights = with_pseudo_rows(rows, weights, multiples, divergence)
    scale = likelihood.statistic_scale(*g.shape[-2:])
    return empirical_ratio(rows, weights, scale, value_only=True, divergence=divergence)


def half_statistic(
    rows: Values, weights: Values, solution: DualSolution, divergence: Divergence
) -> Values:
    """-log R, or half the divergence that takes its place."""
    if divergence.is_likelihood:
        return solution.value
    total = weights.sum(axis=-1)
    log_mean_mass = divergence.log_mean_mass(solution.value, weights, solution.denominators)
    if divergence.is_etel:  # each log(n p) is minus the tilt, less the log of the mean mass
        half = vecdot(vecmat(weights, rows), solution.multiplier) + total * log_mean_mass
        return half - constant(namespace(half).minimum(half, 0))  # rounding can take it below 0
    return divergence.half_statistic(log_mean_mass, total)


def with_pseudo_rows(
    rows: Values, weights: Values, multiples: Values, divergence: Divergence = LIKELIHOOD
) -> tuple[Values, Values]:
    """The rows followed by these multiples of their mean, and the weights followed by ones."""
    xp, rows = namespace(rows, weights, multiples), by_columns(rows)
    means = matvec(rows.mT, weights / weights.sum(axis=-1, keepdims=True))
    extra = multiples[..., None, :] * means[..., None]
    ones = xp.ones(multiples.shape[-1], weights.dtype)
    if not divergence.is_likelihood:  # only the likelihood ignores a row that is zero
        ones = (multiples != 0).astype(weights.dtype)
    return joined([rows.mT, extra], axis=-1).mT, joined([weights, ones], axis=-1)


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
        return repr_with_option(self, "divergence")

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
