"""Where the likelihoods for many columns are known to mislead, and what to use instead."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from jel.calibration.base import Calibration
from jel.calibration.dependence import estimate_alpha, estimate_kappa
from jel.calibration.limit_laws import Conservative, LimitLaw, Normal
from jel.calibration.null import NormalNull, Null, SimulatedNull
from jel.calibration.subsampling import Subsampling
from jel.likelihoods.base import Likelihood
from jel.likelihoods.penalized import PenalizedEL
from jel.likelihoods.split import SplitEL
from jel.numerics.arrays import column_units

Label = Callable[[int], str]

_BLOCK_ENTRIES = 2**16


def about_wide_data(
    likelihood: Likelihood, calibration: Calibration, g: np.ndarray, null: Null, label: Label
) -> Iterator[str]:
    """Reasons to doubt a penalized or split test of these moments. `label` names a column."""
    if not isinstance(likelihood, PenalizedEL | SplitEL):
        return
    is_constant = (g == g[0]).all(axis=0)
    if (refuted := np.flatnonzero(is_constant & (g[0] != 0))).size:
        more = f" (as do {refuted.size - 1} more)" if refuted.size > 1 else ""
        yield (
            f"{label(int(refuted[0]))} is constant and differs from its hypothesised mean{more}. "
            f"That refutes the hypothesis, but {type(likelihood).__name__} gives it little or no "
            "weight. Correct its mean, or drop it"
        )
    if isinstance(likelihood, SplitEL):
        yield from _unequal_scales(g, label)
        return
    c = float(likelihood.c)
    yield from _calibration(calibration, g, null, c, int(np.sum(~is_constant)))
    yield from _outlier(g, label) if likelihood.cross_fit else _skewness(g, null, c)


def _unequal_scales(g: np.ndarray, label: Label) -> Iterator[str]:
    sizes = np.abs(g).mean(axis=0)
    small, large = int(np.argmin(np.where(sizes > 0, sizes, np.inf))), int(np.argmax(sizes))
    if sizes[large] / 100 > sizes[small]:
        yield (
            f"the moments of {label(large)} are over 100 times as large as those of "
            f"{label(small)}. SplitEL weights columns by their size, so it will miss a departure "
            "in the small ones. Put the columns on one scale"
        )


def _calibration(
    calibration: Calibration, g: np.ndarray, null: Null, c: float, varying: int
) -> Iterator[str]:
    n, p = g.shape
    if isinstance(calibration, Subsampling):
        yield "Subsampling makes PenalizedEL very conservative. SignFlip() holds its level"
    if isinstance(calibration, Conservative):
        reach = p ** min(float(estimate_alpha(g, "invariant")), 0.5)
        if reach < 5 * n / math.log(n):
            yield (
                f"the conservative test needs p^min(alpha, 1/2) (about {reach:.3g}) to far exceed "
                f"n / log(n) ({n / math.log(n):.3g}), and here rejects too often. Use SignFlip()"
            )
    if isinstance(calibration, Normal) and isinstance(null, NormalNull):
        # Dividing by sample variances raises the mean of K by about 3 / n of itself.
        bias = 3 * null.mean / n
        if bias > 0.3 * null.deviation:
            yield (
                f"with {n} rows for {p} columns the statistic lies about "
                f"{bias / null.deviation:.1f} standard deviations above the normal law, so the "
                "test rejects too often. Use SignFlip()"
            )
    if isinstance(calibration, LimitLaw) and calibration.case != "non-ergodic":
        # These laws keep only the long lags. The first few alone give K this much spread.
        least = float(estimate_kappa(g, c=c)) * math.sqrt(varying) / p
        assert isinstance(null, NormalNull | SimulatedNull)
        spread = null.deviation if isinstance(null, NormalNull) else np.std(null.statistics)
        if spread < 0.8 * least:
            yield (
                f"the columns are not dependent enough for the {calibration.case!r} law at this "
                f"p: its spread is {spread / least:.0%} of what their first lags alone give, so "
                "the test rejects too often. Use SignFlip()"
            )


def _scaled_blocks(g: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of a few columns at a time, which stay in the cache, with no entry above 1."""
    width = max(1, _BLOCK_ENTRIES // len(g))
    for start in range(0, g.shape[1], width):
        block = g[:, start : start + width]
        yield block / column_units(block)


def _outlier(g: np.ndarray, label: Label) -> Iterator[str]:
    """One entry whose products with the other rows hold most of the statistic's variance."""
    n, p = g.shape
    # Without the largest entry, which is 1, the sums of squares are accurate however small.
    rests = np.concatenate(
        [np.sort(block**2, axis=0)[:-1].mean(axis=0) for block in _scaled_blocks(g)]
    )
    column = int(np.argmin(np.where(rests > 0, rests, np.inf)))
    if 0 < rests[column] < 1 / (5 * n * p):
        yield (
            f"row {np.argmax(np.abs(g[:, column]))} of {label(column)} is "
            f"{rests[column] ** -0.5:.2g} times the size of its other rows. Under cross-fitting it "
            "drowns the other columns, so the test has little power. Check it, or use PenalizedEL()"
        )


def _skewness(g: np.ndarray, null: Null, c: float) -> Iterator[str]:
    """Skewed columns raise the paper's K by about `2 c mean(skewness^2) / n`."""
    (n, p), squared = g.shape, 0.0
    for z in _scaled_blocks(g):
        z -= z[0].copy()
        z -= z.mean(axis=0)
        z /= np.maximum(z.std(axis=0), np.finfo(float).tiny)
        # The square of a sample skewness is biased upwards by its variance, which this takes off.
        influence = z * (z * z - 3)
        squared += np.sum(influence.mean(axis=0) ** 2 - influence.var(axis=0) / (n - 1)) / p
    spread = c * math.sqrt(2 / p)
    if isinstance(null, SimulatedNull) and null.statistics.size >= 19:
        spread = float(np.subtract(*np.nanquantile(null.statistics, [0.84, 0.16]))) / 2
    shift = 2 * c * squared / n
    if squared > 0.1 and shift > 0.2 * spread > 0:
        yield (
            f"the columns are skewed, which raises this statistic by about {shift / spread:.1f} "
            "null standard deviations and makes the p-value too small. "
            "Use PenalizedEL(cross_fit=True)"
        )
