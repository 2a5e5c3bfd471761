"""The chi-square limit, and its two classical corrections for independent rows."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.machine import require_memory
from jel.calibration.base import Calibration
from jel.calibration.distributions import ChiSquareNull, HotellingNull, Null
from jel.likelihoods.adjusted import independent_factor
from jel.likelihoods.base import Likelihood, for_a_null
from jel.likelihoods.ratio import Ratio, row_weights


@dataclass(frozen=True)
class ChiSquare(Calibration):
    """The chi-square limit, with the rank of the moments as its degrees of freedom.

    See Owen (1990).

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.mean_test(age, 45, calibration=jel.ChiSquare()).pvalue:.3f}")
    0.388
    """

    simultaneous = "normal"
    in_fits = "chi-square"
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        return ChiSquareNull(_like(g, ratio.rank), _like(g, 1))

    def in_strata(self, df: int) -> Self:
        return self


@dataclass(frozen=True, repr=False)
class F(Calibration):
    """Compare the statistic with the distribution that Hotelling's has for normal rows.

    For n rows of q moments, that is `q (n - 1) / (n - q)` times F(q, n - q).

    See Owen (2001).

    Args:
        df: The degrees of freedom to use in place of `n - 1`. With strata, the default is the
            number of units less the number of strata.

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.mean_test(age, 45, calibration=jel.F()).pvalue:.3f}")
    0.389
    """

    df: int | None = field(default=None, kw_only=True)
    runs_in_numpy = True

    def __post_init__(self) -> None:
        self.check_integer("df", 1, optional=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.df is None else f'df={self.df}'})"

    def in_strata(self, df: int) -> Self:
        return replace(self, df=self.df or df)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)
        self.require_independent_rows(likelihood)
        traits = likelihood.traits(n, q)
        rows, columns = traits.rows, traits.columns
        if self.df is not None and self.df < columns:
            self.refuse(
                likelihood, f"{self.df} degrees of freedom are too few for {columns} moments"
            )
        if rows <= columns:
            self.refuse(likelihood, f"it needs more rows ({rows}) than moments ({columns})")

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        rows = _like(g, likelihood.traits(*g.shape).rows if self.df is None else self.df + 1)
        return HotellingNull(_like(g, ratio.rank), rows)


@dataclass(frozen=True)
class Bartlett(Calibration):
    """Chi-square times `1 + b / n`, where b is the Bartlett factor at the sample moments.

    See DiCiccio, Hall and Romano (1991).

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.mean_test(age, 45, calibration=jel.Bartlett()).pvalue:.3f}")
    0.390
    """

    allows_estimates = False
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)
        self.require_independent_rows(likelihood)
        if not likelihood.traits(n, q).is_plain:
            self.refuse(
                likelihood,
                "the factor is that of plain EL, and an adjustment, a penalty or another "
                "divergence changes it. Use EL(), or AdjustedEL(a='bartlett') with ChiSquare",
            )
        require_memory(q * q * (n + q), f"Bartlett's factor for {q:,} moments", "use Bootstrap")

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        # A kernel has conditioned the moments already. An eager test spares the others that cost.
        rows = likelihood.solved_rows(for_a_null(likelihood, g) if namespace(g) is np else g)
        factor = independent_factor(rows, row_weights(rows, None))
        return ChiSquareNull(_like(g, ratio.rank), 1 + factor / len(rows))


def _like(g: Values, number: Values) -> Values:
    return namespace(g).asarray(number, g.dtype)


def _require_chi_square(calibration: Calibration, likelihood: Likelihood) -> None:
    if not likelihood.chi_square:
        better = "WienerPaths" if likelihood.time_series else "SignFlip"
        calibration.refuse(likelihood, f"its limit is not chi-square. Use {better}")
