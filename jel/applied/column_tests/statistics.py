"""Each column's signed EL statistic, on the data and in resamples, and p-values for them all.

For one sample the rows are the column less the value that is tested. For two, with the share s of
their rows in x, they are

    (1 / s, x_i / s)  in x,    and    (-1 / (1 - s), -y_i / (1 - s))  in y,

with the value taken off x. The first moment holds each sample's total probability at its share,
and the second then says that the means are equal. So nothing is left to profile out.

A missing value is a row of zeros, which adds nothing to the statistic.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import A_BATCH_ITSELF, Replicates, in_chunks, lanes_in_numpy
from jel.backend.executors import Values, concatenated, namespace, take_lanes
from jel.backend.keys import fold_in, random_counts, split
from jel.backend.launching import run_replicates
from jel.backend.numerics.arrays import divide, power_of_two, vecdot
from jel.calibration.distributions import least_that_reaches
from jel.likelihoods.dual_likelihood import empirical_ratio

# The sizes of a block of resamples. A smaller block waits less for its slowest solve.
_MOST_STATISTICS, _MOST_COUNTS = 2**23, 2**21
_ENOUGH_STATISTICS, _ENOUGH_RESAMPLES = 2**17, 128
_SLOWNESS = 0.3  # as in `Replicates`

_SLAB = 2**19  # statistics that are gone through at a time


class CentredColumns(NamedTuple):
    """One sample or two, with the user's columns along the first axis.

    Attributes:
        deviations: For each sample, its (p, n) values less their mean, and zero where missing.
        present: For each sample, marks the values that are not missing.
        gaps: Each estimate less its value, in the units of the deviations.
        estimates: The means of x, less those of any y, in the user's units.
    """

    deviations: tuple[np.ndarray, ...]
    present: tuple[np.ndarray, ...]
    gaps: np.ndarray
    estimates: np.ndarray

    @classmethod
    def of(cls, samples: list[np.ndarray], values: np.ndarray) -> Self:
        """From (n, p) samples with NaN for what is missing, and the value for each column."""
        present = tuple(~np.isnan(sample.T) for sample in samples)
        largest = np.fmax.reduce([np.fmax.reduce(abs(each)) for each in samples] + [0 * values])
        units, means, deviations = power_of_two(largest), [], []
        for sample, is_there in zip(samples, present, strict=True):
            scaled = np.divide(sample.T, units[:, None], order="C")
            origin = np.fmax.reduce(scaled, axis=1)  # so that a constant column becomes zero
            scaled -= origin[:, None]
            shift = np.nansum(scaled, axis=1) / is_there.sum(axis=1)
            deviations.append(np.where(is_there, scaled - shift[:, None], 0))
            means.append(origin + shift)
        estimates = means[0] - sum(means[1:])
        return cls(tuple(deviations), present, estimates - values / units, estimates * units)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """The (p, n, 1 or 2) rows to solve on, with these values for the first sample."""
        if len(self.present) == 1:
            return x[..., None]
        sizes = [marks.sum(axis=1, keepdims=True) for marks in self.present]
        in_x, in_y = sum(sizes) / sizes[0], -sum(sizes) / sizes[1]
        groups = np.hstack([in_x * self.present[0], in_y * self.present[1]])
        return np.stack([groups, np.hstack([in_x * x, in_y * self.deviations[1]])], axis=-1)


def observed_statistics(columns: CentredColumns, x: np.ndarray) -> np.ndarray:
    """The signed statistic of each column. `x` is the first sample less the values, as (p, n)."""

    def of_some(places: np.ndarray) -> np.ndarray:
        some = take_lanes(columns, places)
        # A value that ties with the hypothesis must give exactly zero, as in `mean_test`.
        own = x[places] if len(some.present) == 1 else some.deviations[0] + some.gaps[:, None]
        rows = some.rows(np.where(some.present[0], own, 0))
        return np.copysign(empirical_ratio(rows, None).statistic, some.gaps)

    size = 2 * sum(each.shape[1] for each in columns.present)
    return concatenated(map(of_some, in_chunks(len(x), lanes_in_numpy(size))))


def resampled_statistics(
    columns: CentredColumns, count: int, key: np.ndarray, chunk_size: int | None
) -> Iterator[np.ndarray]:
    """The (p, resamples) signed statistics of the centred columns, a block of resamples at a time.

    With one sample, the resamples are those of `Bootstrap` with the same key.
    """
    rows, sizes = columns.rows(columns.deviations[0]), [each.shape[1] for each in columns.present]
    p, n, q = rows.shape
    most = min(max(_ENOUGH_STATISTICS // p, _ENOUGH_RESAMPLES), _MOST_STATISTICS // p)
    blocks = in_chunks(count, chunk_size or max(min(most, _MOST_COUNTS // n), 1))
    width = len(blocks[0])

    def job_for(block: np.ndarray) -> Replicates:
        keys = fold_in(key, np.resize(block, width))  # every block has one shape
        own_keys = split(keys) if len(sizes) > 1 else [keys]
        counts = np.hstack(
            [random_counts(*each, float) for each in zip(own_keys, sizes, strict=True)]
        )
        return Replicates(
            Partial(_of_columns, rows, counts), p, width * n * q, A_BATCH_ITSELF, _SLOWNESS
        )

    found = run_replicates(map(job_for, blocks), len(blocks), None, True, "column blocks")
    for block, (statistics,) in zip(blocks, found, strict=True):
        yield statistics[:, : len(block)]


def _of_columns(rows: Values, counts: Values, index: Values) -> tuple[Values]:
    if namespace(rows, counts, index) is np:
        return (np.stack([signed_statistic(rows[column], counts) for column in index]),)
    return (jax.vmap(signed_statistic, (None, 0))(rows[index], counts),)


def signed_statistic(rows: Values, counts: Values) -> Values:
    """The kernel: the statistic of one column's `rows` in a resample, signed as its estimate."""
    xp = namespace(rows, counts)
    statistic = empirical_ratio(rows, counts, value_only=True).statistic
    if rows.shape[-1] == 1:
        return xp.copysign(statistic, vecdot(counts, rows[:, 0]))

    # With missing values, a resample's share in x differs from the data's. That adds a binomial
    # deviance to the statistic, which has nothing to do with the means.
    groups, values = rows.T
    total, estimate, deviance = vecdot(counts, xp.sign(abs(groups))), 0.0, 0.0
    for side in 1, -1:
        is_in = (side * groups > 0).astype(rows.dtype)
        size, inverse_share = vecdot(counts, is_in), (side * groups).max()
        estimate += divide(vecdot(counts, values * is_in), size * inverse_share)
        deviance += 2 * size * xp.log(xp.where(size > 0, size * inverse_share / total, 1))
    return xp.copysign(xp.maximum(statistic - deviance, 0), estimate)


def chance_of_infinity(columns: CentredColumns) -> np.ndarray:
    """For each column, the chance that a resample is outside the hull, on its likelier side."""

    def of_some(places: np.ndarray) -> np.ndarray:
        some = take_lanes(columns, places)
        x, *others = (
            np.where(*pair, np.nan) for pair in zip(some.present, some.deviations, strict=True)
        )
        y = others[0] if others else np.zeros((len(x), 1))
        return np.maximum(_chance_of_all_below(x, y), _chance_of_all_below(y, x))

    size = sum(each.shape[1] for each in columns.present)
    return concatenated(map(of_some, in_chunks(len(columns.gaps), lanes_in_numpy(size))))


def _chance_of_all_below(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The chance that no resampled x is above a resampled y, summed over which x is the largest."""
    n, m = x.shape[1], y.shape[1]
    both = np.hstack([np.nan_to_num(x, nan=-np.inf), np.nan_to_num(y, nan=np.inf)])
    is_x = np.argsort(both, axis=1, kind="stable") < n
    rank, y_below = is_x.cumsum(axis=1), (~is_x).cumsum(axis=1)
    is_largest = np.diff((np.arange(n + 1) / n) ** n, prepend=0)[rank]
    none_below = ((1 - np.arange(m + 1) / m) ** m)[y_below]
    return (is_x * is_largest * none_below).sum(axis=1)


class Adjusted(NamedTuple):
    """For each hypothesis, its own p-value, its familywise p-value and its false discovery rate."""

    pvalue: np.ndarray
    familywise: np.ndarray
    discovery: np.ndarray


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Holm's (1979) familywise p-values."""
    order = np.argsort(pvalues)
    scaled = pvalues[order] * np.arange(len(order), 0, -1)
    return _unsorted(np.maximum.accumulate(scaled).clip(max=1), order)


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """The least false discovery rate at which Benjamini and Hochberg (1995) reject each."""
    order = np.argsort(pvalues)[::-1]
    scaled = pvalues[order] * len(order) / np.arange(len(order), 0, -1)
    return _unsorted(np.minimum.accumulate(scaled).clip(max=1), order)


def _unsorted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    result[order] = values
    return result


class StepDown:
    """Westfall and Young's step-down in the upper tail, counted a block of resamples at a time.

    A column is compared with each resample's largest statistic among itself and the columns whose
    observed statistics are smaller.

    Attributes:
        infinite: How many resamples have an infinite statistic in this tail.
    """

    def __init__(self, observed: np.ndarray, members: np.ndarray, sign: int) -> None:
        self._sign, self._order = sign, np.argsort(sign * observed[members], kind="stable")
        self._columns = members[self._order]
        self._thresholds = least_that_reaches(sign * observed[self._columns])
        self._counts, self.infinite = np.zeros(len(members), np.int64), 0

    def add(self, statistics: np.ndarray) -> None:
        """Count these (p, resamples) signed statistics. One that is NaN reaches everything."""
        largest = np.full(statistics.shape[1], -np.inf)
        for places in in_chunks(len(self._columns), max(_SLAB // len(largest), 1)):
            slab = np.vstack([largest, self._sign * statistics[self._columns[places]]])
            maxima = np.maximum.accumulate(slab, out=slab)
            self._counts[places] += (~(maxima[1:] < self._thresholds[places, None])).sum(axis=1)
            largest = maxima[-1]
        self.infinite += int((~(largest < np.inf)).sum())

    def pvalues(self, resamples: int) -> np.ndarray:
        """The members' familywise p-values for this tail alone."""
        counts = np.maximum.accumulate(self._counts[::-1])[::-1]
        return _unsorted((counts + 1) / (resamples + 1), self._order)


class Tallies:
    """The counts of resamples that all three p-values need. They do not grow with the resamples.

    Only the columns that are marked `is_member` enter the maxima and the pool. The others get
    Bonferroni's bound.

    Attributes:
        failed: How many statistics were NaN. Each counts as exceeding.
    """

    def __init__(self, observed: np.ndarray, is_member: np.ndarray) -> None:
        self._members = np.flatnonzero(is_member)
        self._thresholds = least_that_reaches(abs(observed))
        self.tails = {sign: StepDown(observed, self._members, sign) for sign in (1, -1)}
        self._own, self._pooled = np.zeros((2, len(observed)), np.int64)
        self.resamples = self.failed = 0

    def add(self, statistics: np.ndarray) -> None:
        """Count these (p, resamples) signed statistics."""
        for tail in self.tails.values():
            tail.add(statistics)
        sizes = abs(statistics)
        self._own += (~(sizes < self._thresholds[:, None])).sum(axis=1)
        self.failed += int(np.isnan(sizes).sum())
        self.resamples += sizes.shape[1]
        pool = (sizes if len(self._members) == len(sizes) else sizes[self._members]).ravel()
        pool.sort()  # with any NaN last
        self._pooled += len(pool) - np.searchsorted(pool, self._thresholds)

    def adjusted(self) -> Adjusted:
        """The p-values from the resamples so far."""
        members, own = self._members, (self._own + 1) / (self.resamples + 1)
        familywise = np.minimum(len(own) * own, 1)
        discovery = familywise.copy()
        smaller = np.minimum(*(tail.pvalues(self.resamples) for tail in self.tails.values()))
        familywise[members] = np.clip(2 * smaller, own[members], 1)
        pooled = (self._pooled[members] + 1) / (self.resamples * len(members) + 1)
        discovery[members] = benjamini_hochberg(pooled)
        return Adjusted(own, familywise, discovery)
