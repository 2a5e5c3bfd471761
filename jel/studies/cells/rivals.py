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


@dataclass(frozen=True)
class HAC(Rival):
    """Wald's method with Newey and West's (1987) variance for time series, and the normal law.

    Args:
        lags: How many autocovariances of the moments count. Lag j has the weight
            `1 - j / (lags + 1)`. None is the whole part of `4 (n / 100)^(2/9)`.
    """

    lags: int | None = None

    def __post_init__(self) -> None:
        self.check_integer("lags", 0, optional=True)

    def lag_count(self, n: int) -> int:
        """The lags for a series of n rows."""
        return int(4 * (n / 100) ** (2 / 9)) if self.lags is None else self.lags

    def check(self, n: int, q: int, has_model: bool) -> None:
        super().check(n, q, has_model)
        if self.lag_count(n) >= n:
            raise ValueError(f"HAC needs more rows ({n}) than lags ({self.lag_count(n)})")
