"""Data on which the likelihoods for many columns are known to mislead, and what to do instead."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jel.backend.executors import special_functions
from jel.backend.numerics.arrays import column_units, divide, standardize_columns

Label = Callable[[int], str]

_BLOCK_ENTRIES = 2**16
# Skewness alone can give a large t statistic, but hardly a mean of this many standard deviations.
_DECISIVE_SIZE, _DECISIVE_CHANCE = 2.0, 1e-5
_NOTICEABLE_SHIFT = 0.2  # null standard deviations of K; a 5% test then rejects about 7.5%
_FAR_LAG = 2
_FEWEST_TIMES = 16
_CLEAR_CORRELATION, _CLEAR_FADING = 3.5, 2.0  # standard errors


def constant_columns(g: np.ndarray, label: Label, likelihood: str) -> Iterator[str]:
    """A warning of constant columns that refute the hypothesis, but get little or no weight."""
    is_constant = (g == g[0]).all(axis=0)
    if (refuted := np.flatnonzero(is_constant & (g[0] != 0))).size:
        more = f" (as do {refuted.size - 1} more)" if refuted.size > 1 else ""
        yield (
            f"{label(int(refuted[0]))} is constant and differs from its hypothesised mean{more}. "
            f"That refutes the hypothesis, but {likelihood} gives it little or no "
            "weight. Correct its mean, or drop it"
        )


def unequal_scales(g: np.ndarray, label: Label) -> Iterator[str]:
    """A warning of columns so small beside others that a sum over them all cannot see them."""
    sizes = np.abs(g).mean(axis=0)
    small, large = int(np.argmin(np.where(sizes > 0, sizes, np.inf))), int(np.argmax(sizes))
    if sizes[large] / 100 > sizes[small]:
        yield (
            f"the moments of {label(large)} are over 100 times as large as those of "
            f"{label(small)}. SplitEL weights columns by their size, so it will miss a departure "
            "in the small ones. Put the columns on one scale"
        )


def _scaled_blocks(g: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of a few columns at a time, which stay in the cache, with no entry above 1."""
    width = max(1, _BLOCK_ENTRIES // len(g))
    for start in range(0, g.shape[1], width):
        block = g[:, start : start + width]
        yield block / column_units(block)


def outlier(g: np.ndarray, label: Label) -> Iterator[str]:
    """A warning if one entry's products with other rows hold most of the statistic's variance."""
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


def decisive_column(g: np.ndarray) -> int | None:
    """The column whose mean is so far out that it alone refutes the hypothesis, or None."""
    n, p = g.shape
    blocks = _scaled_blocks(g)
    sizes = np.concatenate([divide(abs(block.mean(axis=0)), block.std(axis=0)) for block in blocks])
    column = int(sizes.argmax())
    if sizes[column] <= _DECISIVE_SIZE:
        return None
    chance = 2 * p * special_functions().stdtr(n - 1, -sizes[column] * math.sqrt(n - 1))
    return column if chance < _DECISIVE_CHANCE else None


class SharedCorrelation(NamedTuple):
    """Serial correlation that the columns have in common, though it may be too weak to see in one.

    Attributes:
        correlation: The mean over the columns of their lag-1 autocorrelations.
        spread: The standard deviation that chance gives penalized EL's statistic, as a share of
            its mean. The statistic is raised by about twice the correlation, in the same units.
    """

    correlation: float
    spread: float

    @property
    def is_noticeable(self) -> bool:
        """Whether it misleads a test that takes the rows to be independent."""
        return 2 * self.correlation > _NOTICEABLE_SHIFT * self.spread


def shared_correlation(g: np.ndarray) -> SharedCorrelation | None:
    """The columns' common serial correlation, or None if there is no clear sign of one.

    Rows that were only sorted are as like the next but one as the next, and do not count.
    """
    n, near, far, count = len(g), 0.0, 0.0, 0
    if n < _FEWEST_TIMES:
        return None
    for z in map(standardize_columns, _scaled_blocks(g)):
        near += np.vecdot(z[:-_FAR_LAG], z[1 : 1 - _FAR_LAG])
        far += np.vecdot(z[:-_FAR_LAG], z[_FAR_LAG:])
        count += int(z.any(axis=0).sum())
    near, fading = near / max(count, 1) + 1 / (n - 1), np.subtract(near, far) / max(count, 1)
    for products, least in (near, _CLEAR_CORRELATION), (fading, _CLEAR_FADING):
        if not np.mean(products) * math.sqrt(n - _FAR_LAG) > least * np.std(products):
            return None
    return SharedCorrelation(float(np.mean(near)), math.sqrt(2) * float(np.std(near)))


def skewness(g: np.ndarray, replicates: np.ndarray | None, c: float) -> Iterator[str]:
    """A warning of skewed columns, which raise K by about `2 c mean(skewness^2) / n`."""
    (n, p), squared = g.shape, 0.0
    for z in _scaled_blocks(g):
        z -= z[0].copy()
        z -= z.mean(axis=0)
        z /= np.maximum(z.std(axis=0), np.finfo(float).tiny)
        # The square of a sample skewness is biased upwards by its variance, which this takes off.
        influence = z * (z * z - 3)
        squared += np.sum(influence.mean(axis=0) ** 2 - influence.var(axis=0) / (n - 1)) / p
    shift, spread = 2 * c * squared / n, _null_spread(replicates, c, p)
    if squared > 0.1 and shift > _NOTICEABLE_SHIFT * spread > 0:
        yield (
            f"the columns are skewed, which raises this statistic by about {shift / spread:.1f} "
            "null standard deviations and makes the p-value too small. "
            "Use PenalizedEL(cross_fit=True)"
        )


def whole_variances(
    g: np.ndarray, size: int, replicates: np.ndarray | None, c: float | None
) -> Iterator[str]:
    """Warnings that subsamples with the whole sample's variances fall short of the statistic.

    `c` is the strength of the penalty, or None if the likelihood is cross-fitted.
    """
    n, p = g.shape
    if shared := shared_correlation(g):
        # Under AR(1), the ends of a run take this share off the variance of its mean.
        rho = min(shared.correlation, 0.99)
        if 2 * rho / ((1 - rho**2) * size) > _NOTICEABLE_SHIFT * shared.spread:
            yield (
                f"the rows are too strongly dependent (lag-1 autocorrelation {rho:.2f}) for "
                f"subsamples of {size} rows, so the test rejects too often. A larger size and "
                "cross-fitting help only in part. With far fewer columns, use AdjustedBlockEL()"
            )
    # The mean of a squared t statistic is about 1 + 2/n times that of a subsample's square.
    if c is not None and 2 * c / n > 1.5 * _NOTICEABLE_SHIFT * _null_spread(replicates, c, p) > 0:
        yield (
            f"with {p} columns and only {n} rows, the error in the variances raises this statistic "
            "above those of the subsamples, and makes the p-value too small. "
            "Use PenalizedEL(cross_fit=True)"
        )


def unequal_rows(
    x: np.ndarray, residuals: np.ndarray, controls: int, replicates: np.ndarray | None, c: float
) -> Iterator[str]:
    """A warning if a regression's rows vary in scale, after a rotation away from some controls.

    Rows of unequal variance are slightly correlated once they are rotated. If X and the errors are
    large in the same rows, those correlations multiply, and add up over the columns. By simulation,
    K rises by about `1.5 c (controls / n)` times the share that is computed here.
    """
    n, p = x.shape
    of_x = sum(divide(block**2, (block**2).mean(axis=0)).sum(axis=1) for block in _scaled_blocks(x))
    of_errors = (residuals / column_units(residuals)) ** 2
    share = 1 - divide(np.mean(of_x) * np.mean(of_errors), np.mean(of_x * of_errors))
    shift = 1.5 * c * controls / n * share
    if of_errors.any() and shift > _NOTICEABLE_SHIFT * _null_spread(replicates, c, p) > 0:
        yield (
            "X and the errors are more spread out in the same rows, which with controls can make "
            "this p-value too small. Divide each row of X, y and the controls by the standard "
            "deviation of that row of X, or use SplitEL()"
        )


def _null_spread(replicates: np.ndarray | None, c: float, p: int) -> float:
    """K's standard deviation under the null: from replicates, or else for independent columns."""
    if replicates is None or replicates.size < 19:
        return c * math.sqrt(2 / p)
    return float(np.subtract(*np.nanquantile(replicates, [0.84, 0.16]))) / 2
