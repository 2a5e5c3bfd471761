"""P-values for many hypotheses at once: from resamples of them all, or from their own p-values."""

from typing import NamedTuple

import numpy as np

from jel.backend.batch import in_chunks
from jel.calibration.distributions import least_that_reaches

_SLAB = 2**19  # statistics that are gone through at a time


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
        self._members, self._thresholds = (
            np.flatnonzero(is_member),
            least_that_reaches(abs(observed)),
        )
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
