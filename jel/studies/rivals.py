"""The classical methods that a study can run beside EL."""

from dataclasses import dataclass
from typing import ClassVar

from jel.backend.settings import Settings


class Rival(Settings):
    """A classical method, which a config may name as a likelihood or as a rival."""

    needs_model: ClassVar[bool] = True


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
