"""When a chi-square test is likely to reject a true hypothesis too often.

The statistic's mean exceeds its degrees of freedom by terms of order 1/n in the fourth moments.
They are large when the rows that decide a test also stand out among all the moments. So the excess
is foretold by the rows' mean leverage, with each weighted by its share of the test's variance. The
part of a leverage that comes from other moments than those tested counts for less.
`benchmarks.level_warning` measures how well.

A tiny p-value may also show only that the sample is too small to hold a rare outcome. EL puts
probability on the rows that were seen. If the few that speak to the hypothesis all lie on one side
of it, no such probabilities meet it, however likely that was to happen by chance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from jel.backend.executors import to_numpy
from jel.backend.numerics.arrays import column_units
from jel.backend.numerics.columns import whitening_of
from jel.calibration.distributions import ChiSquareNull, chi_square_null
from jel.data.sample import Sample
from jel.likelihoods.base import Likelihood, evaluate, is_plain
from jel.likelihoods.plain import EL

_TOO_OFTEN = 0.075  # for a 5% test
_EXCESS_PER_LEVERAGE = 1.3  # from simulations of regressions; a sample understates its own tails
_SHARE_OF_OTHERS = 0.4  # from the same, with 2 to 10 coefficients
_WAY_OUT = "Use calibration=Bootstrap()"

_PLAUSIBLE = 1e-3  # a chance
_FOR_COUNTS = (
    "For a 0/1 outcome use an exact test, such as scipy.stats.binomtest or fisher_exact. "
    "mean_interval(x, support=[0, 1]) bounds a rate"
)


@dataclass(frozen=True)
class Leverages:
    """The leverage of each row among the moments at the estimate.

    Attributes:
        statistic_ratio: The likelihood's statistic over plain EL's, near a critical value.
    """

    values: np.ndarray
    weights: np.ndarray
    statistic_ratio: float
    unit: str

    @classmethod
    def of(cls, white: np.ndarray, sample: Sample, likelihood: Likelihood) -> Self:
        """The leverages of moments whose columns are orthonormal under the weights."""
        weights = sample.weights
        counts, statistic_ratio = np.ones(len(white)) if weights is None else weights, 1.0
        if not is_plain(likelihood, *white.shape) and likelihood.affine_invariant:
            moved = white - counts @ white / counts.sum()
            moved[:, 0] += 1 / counts.sum()  # one standard error
            own, plain = (evaluate(to_numpy(each), moved, weights) for each in (likelihood, EL()))
            statistic_ratio = float(np.nan_to_num(own.statistic / plain.statistic, nan=1)) or 1.0
        return cls(np.vecdot(white, white), counts, statistic_ratio, sample.unit_name)

    @property
    def cause(self) -> str:
        """The opening words of a warning that a chi-square test rejects too often."""
        return f"the {self.unit} are too few, or their tails too heavy, for the chi-square limit"

    def rejects_too_often(self, shares: np.ndarray, df: int) -> np.ndarray:
        """Whether a 5% test is likely to reject too often, from rows' shares of its variance."""
        whole, own = (self.weights * self.values) @ shares, df * self.weights @ shares**2
        excess = _EXCESS_PER_LEVERAGE * (own + _SHARE_OF_OTHERS * (whole - own))
        limit = ChiSquareNull(np.float64(df), np.float64(1))
        return limit.critical_value(0.95) < self.statistic_ratio * (
            1 + excess
        ) * limit.critical_value(1 - _TOO_OFTEN)


def check_each_parameter(
    leverages: Leverages, influences: np.ndarray, names: list[str]
) -> Iterator[str]:
    """A warning that names the parameters whose own tests are likely to reject too often."""
    squares = (influences / column_units(influences)) ** 2
    is_affected = leverages.rejects_too_often(squares / (leverages.weights @ squares), 1)
    if affected := [repr(names[j]) for j in np.flatnonzero(is_affected)]:
        more = f" and {len(affected) - 5} more" if len(affected) > 5 else ""
        yield (
            f"{leverages.cause}: a 5% test of {', '.join(affected[:5])}{more} is likely to reject "
            f"over {_TOO_OFTEN:.1%} of the time, and intervals to be too narrow. {_WAY_OUT}"
        )


def check_joint_test(leverages: Leverages, columns: np.ndarray) -> Iterator[str]:
    """A warning if a joint test, to first order of these columns' means, rejects too often."""
    white, df = columns @ whitening_of(columns, leverages.weights), columns.shape[1]
    if leverages.rejects_too_often(np.vecdot(white, white) / df, df):
        yield (
            f"{leverages.cause} on {df} df: a 5% test is likely to reject over {_TOO_OFTEN:.1%} of "
            f"the time. {_WAY_OUT}"
        )


def check_rare_outcomes(
    g: np.ndarray, pvalue: float, is_outside: bool, label: Callable[[int], str]
) -> Iterator[str]:
    """A warning if this p-value for the moments' mean rests on an outcome that was not seen."""
    if not pvalue < 0.1:
        return
    n = len(g)
    for column in np.flatnonzero((g.min(axis=0) >= 0) != (g.max(axis=0) <= 0)).tolist():
        values = g[:, column]
        count = np.count_nonzero(values)
        chance = 2.0 ** (1 - count)
        if chance > max(_PLAUSIBLE, 2 * pvalue):
            yield (
                f"only {count} of the {n} rows of {label(column)} differ from the hypothesis, all "
                f"to one side. If either side is as likely, the chance of that is {chance:.2g}: "
                "the sample is too small to hold a rare outcome, and this p-value is not evidence. "
                "Use EL() with calibration=SignFlip(), which is then exact"
            )
            return
        if chance <= _PLAUSIBLE and (values == values[0]).all():
            yield (
                f"{label(column)} has one value in all {n} rows, which can miss a rare outcome "
                f"whose probability is up to {1 - 0.05 ** (1 / n):.2g}. So this p-value is not "
                f"evidence against a mean that such an outcome would explain. {_FOR_COUNTS}"
            )
            return
    if is_outside:
        # The score statistic needs no hull. For pairs that differ by 0 or 1 it is McNemar's.
        scaled = g / column_units(g)
        coefficients, _, rank, _ = np.linalg.lstsq(scaled, np.ones(n), rcond=1e-10)
        yield from check_near_miss(float(scaled.sum(axis=0) @ coefficients), int(rank))


def check_near_miss(quadratic: float, df: int) -> Iterator[str]:
    """For a hypothesis outside the hull, a warning if a Wald or score statistic finds it near."""
    if (pvalue := float(chi_square_null(df).pvalue(np.float64(quadratic)))) > _PLAUSIBLE:
        yield (
            "the hypothesis is outside the convex hull of the data, so the statistic is infinite. "
            f"But the normal approximation gives it the p-value {pvalue:.2g}: the sample may just "
            "be too small to hold a rare outcome, so this p-value is not evidence. "
            f"{_FOR_COUNTS}"
        )
