"""The classical methods that a study can run beside EL."""

from dataclasses import dataclass
from typing import ClassVar

from jel.backend.settings import Settings


class Rival(Settings):
    """A classical method, which a config may name as a likelihood or as a rival."""

    needs_model: ClassVar[bool] = True

    def check(self, n: int, q: int, has_model: bool) -> None:
        """Raise ValueError, with the reason, if it cannot run in a cell of n rows of q moments."""
        name = type(self).__name__
        if self.needs_model and not has_model:
            raise ValueError(f"{name} is for a fit, so the grid needs a model")
        if has_model and not self.needs_model:
            raise ValueError(f"{name} tests given moments. With a model, use Sandwich or HC3")
        if q >= n:
            raise ValueError(f"{name} needs more rows ({n}) than moments ({q})")


@dataclass(frozen=True)
class Hotelling(Rival):
    """Hotelling's T-squared for means, and `hotelling_coefficient_test` for `regression`."""

    needs_model = False


@dataclass(frozen=True)
class Sandwich(Rival):
    """Wald's method with the sandwich variance (HC0), or Greenwood's, and the normal law."""


@dataclass(frozen=True)
class HC3(Rival):
    """Wald's method with the one-step jackknife variance, and Student's law on n - p df."""
