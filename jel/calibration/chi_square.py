"""The chi-square limit, and its two classical corrections for independent rows."""

from dataclasses import dataclass

import numpy as np

from jel.calibration.base import Calibration
from jel.calibration.null import ChiSquareNull, HotellingNull, Null
from jel.likelihoods.bartlett import independent_factor
from jel.likelihoods.base import Likelihood, row_weights
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import Ratio
from jel.likelihoods.split import SplitEL
from jel.runtime.executors import Values, namespace


@dataclass(frozen=True)
class ChiSquare(Calibration):
    """The chi-square limit, with the rank of the moments as its degrees of freedom."""

    _runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        return ChiSquareNull(_like(g, ratio.rank), _like(g, 1))


@dataclass(frozen=True)
class F(Calibration):
    """`q (n - 1) / (n - q)` times F(q, n - q), the law of Hotelling's statistic for normal rows."""

    _runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)
        self._require_independent_rows(likelihood)
        rows, columns = likelihood._shape(n, q)
        if rows <= columns:
            self._refuse(likelihood, f"it needs more rows ({rows}) than moments ({columns})")

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        rows = _like(g, likelihood._shape(*g.shape)[0])
        return HotellingNull(_like(g, ratio.rank), rows)


@dataclass(frozen=True)
class Bartlett(Calibration):
    """Chi-square times `1 + b / n`, where b is the Bartlett factor at the sample moments."""

    _runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        _require_chi_square(self, likelihood)
        self._require_independent_rows(likelihood)
        if not isinstance(likelihood, EL | SplitEL):
            self._refuse(
                likelihood,
                "the factor is that of plain EL, and an adjustment or penalty changes it. "
                "Use EL(), or AdjustedEL(a='bartlett') with ChiSquare",
            )

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        # A kernel has conditioned the moments already. An eager test spares the others that cost.
        rows = likelihood._rows(likelihood._for_null(g) if namespace(g) is np else g)
        factor = independent_factor(rows, row_weights(rows, None))
        return ChiSquareNull(_like(g, ratio.rank), 1 + factor / len(rows))


def _like(g: Values, number: Values) -> Values:
    return namespace(g).asarray(number, g.dtype)


def _require_chi_square(calibration: Calibration, likelihood: Likelihood) -> None:
    if not likelihood.chi_square:
        better = "WienerPaths" if likelihood.time_series else "SignFlip"
        calibration._refuse(likelihood, f"its limit is not chi-square. Use {better}")
