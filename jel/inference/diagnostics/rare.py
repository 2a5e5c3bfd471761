"""When a tiny p-value only shows that the sample is too small to hold a rare outcome.

EL puts probability on the rows that were seen. If the few that speak to the hypothesis all lie on
one side of it, no such probabilities meet it, however likely that was to happen by chance.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jel.backend.numerics.arrays import column_units
from jel.calibration.distributions import chi_square_null

_PLAUSIBLE = 1e-3  # a chance
_FOR_COUNTS = "For a 0/1 outcome use an exact test, such as scipy.stats.binomtest or fisher_exact"


def about_rare_outcomes(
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
        yield from about_a_near_miss(float(scaled.sum(axis=0) @ coefficients), int(rank))


def about_a_near_miss(quadratic: float, df: int) -> Iterator[str]:
    """For a hypothesis outside the hull, a warning if a Wald or score statistic finds it near."""
    if (pvalue := float(chi_square_null(df).pvalue(np.float64(quadratic)))) > _PLAUSIBLE:
        yield (
            "the hypothesis is outside the convex hull of the data, so the statistic is infinite. "
            f"But the normal approximation gives it the p-value {pvalue:.2g}: the sample may just "
            "be too small to hold a rare outcome, so this p-value is not evidence. "
            f"{_FOR_COUNTS}"
        )
