"""A weighted curve's intervals, by plain EL of each row's influence as in `weighted_setup`.

After c times of death, let V[c] be Greenwood's variance for the log of the survival S. A row of
weight w has the influence `S w a`, where a is

    0                                         before it enters, after `entered` times of death;
    V[c] - V[entered]                         while it is at risk;
    V[left] - V[entered] - dies / survivors   once it has left, after `left` times.

The statistic for the survival `S (1 + shift)` is the largest `2 sum(log(1 + lam z))` over lam, with
`z = w (a - shift / sum(w))`. Over all the times, that would take time in the square of the rows.
But for most rows `lam z` is small. Their logarithms are a power series in lam, whose coefficients
come from running sums over the times. Only the few large rows are taken one by one.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from jel.applied.survival.followup import Followup
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.backend.batch import in_chunks
from jel.backend.messages import progress
from jel.backend.numerics.arrays import divide
from jel.kernels.intervals.ends import ProfileValue, exact_value, find_end

_POWERS = np.arange(13)  # the last is even, which keeps the series concave in lam
_BINOMIALS = np.array([[math.comb(k, j) for j in _POWERS] for k in _POWERS])
_SMALL = 1 / 6  # the most that `lam z` may be for a row in the series, whose error is then 1e-11
_FEWEST_LARGE, _FIRST_BLOCK = 256, 128  # rows, and times
_ENTRIES_AT_ONCE = 2**19
_MOST_STEPS, _SETTLED = 100, 1e-7  # of Newton's method for lam, and its last decrement


class _Rows(NamedTuple):
    """One sample's rows. `final` is a once the row has left, and `variances` is V."""

    weights: np.ndarray
    entered: np.ndarray
    left: np.ndarray
    final: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, followup: Followup, sample: int, curve: KaplanMeier) -> Self:
        places = np.flatnonzero(followup.weights[sample])
        left = curve.times.searchsorted(followup.time[places], "right")
        entered = np.zeros_like(left)
        if followup.entering is not None:
            entries = np.argsort(followup.order)[followup.row_count + followup.order[places]]
            entered = curve.times.searchsorted(followup.time[entries], "right")
        # The weights are scaled to sum to 1.
        total = followup.weights[sample].sum()
        variances = total * np.append(0, curve.variances())
        jumps = total * np.append(0, divide(1.0, curve.survivors))
        final = variances[left] - variances[entered] - followup.event[places] * jumps[left]
        return cls(followup.weights[sample, places] / total, entered, left, final, variances)

    def only(self, chosen: np.ndarray) -> Self:
        names = "weights", "entered", "left", "final"
        return self._replace(**{name: getattr(self, name)[chosen] for name in names})

    def influences(self, counts: np.ndarray) -> np.ndarray:
        """(times, rows): `w a`."""
        count = counts[:, None]
        at_risk = self.variances[count] - self.variances[np.minimum(self.entered, count)]
        return self.weights * np.where(self.left <= count, self.final, at_risk)

    def largest_influences(self, first: int, last: int) -> np.ndarray:
        """For each row, a bound on its `w a`, and on the terms of that, between two counts."""
        since = self.variances[last] - self.variances[np.minimum(self.entered, first)]
        at_risk = since * (self.entered <= last) * (self.left > first)
        return self.weights * np.maximum(at_risk, abs(self.final) * (self.left <= last))


def weighted_intervals(
    followup: Followup, sample: int, curve: KaplanMeier, counts: np.ndarray, critical_value: float
) -> np.ndarray:
    """For each of some rising counts of times, the two ends for the survival after them."""
    rows, survival = _Rows.of(followup, sample, curve), np.append(1, curve.survival())
    shifts, is_alive = np.zeros((len(counts), 2)), survival[counts] > 0
    with progress(len(counts), "times") as advance:
        for block in _blocks(counts[is_alive], len(curve.times)):
            shifts[block] = _shifts_of_a_block(rows, counts[block], critical_value)
            advance(len(block))
    ends = survival[counts, None] * (1 + shifts)
    # Where nobody survives, the interval allows for one more row that would have.
    for place in np.flatnonzero(~is_alive):
        last, n = counts[place], followup.row_count
        weights = rows.weights[rows.left == last]
        change = survival[last - 1] * (weights @ weights) / weights.sum() ** 2
        ends[place, 1] = -n * change * np.expm1(-critical_value / (2 * n))
    return ends.clip(0, 1)


def _blocks(counts: np.ndarray, times: int) -> list[np.ndarray]:
    """The places of the counts, in blocks over which the same rows are large.

    Those change quickly among the first deaths and the last, so the blocks double from both ends.
    """
    lengths = _FIRST_BLOCK * 2 ** np.arange(40)
    lengths = lengths[lengths < times / 2]
    edges = counts.searchsorted([0, *lengths, *(times - lengths[::-1]), times + 1])
    return [np.arange(start, stop) for start, stop in itertools.pairwise(edges) if start < stop]


def _shifts_of_a_block(
    rows: _Rows, counts: np.ndarray, critical_value: float, large: int = _FEWEST_LARGE
) -> np.ndarray:
    """The shifts at both ends. If the series proves too short, more rows are taken one by one."""
    bounds = rows.largest_influences(counts[0], counts[-1])
    typical_shift = np.sqrt(critical_value * (bounds @ bounds))
    order = np.argsort(-(bounds + typical_shift * rows.weights))
    near, far, found = rows.only(order[:large]), rows.only(order[large:]), []
    unit = bounds.max()  # of z, so that no power underflows
    chunks = list(
        in_chunks(len(counts), max(1, _ENTRIES_AT_ONCE // (large + 2 * len(_POWERS) ** 2)))
    )
    for chunk, sums in zip(chunks, _running_sums(far, counts, chunks, unit), strict=True):
        growth = rows.variances[counts[chunk]] - rows.variances[counts[0]]
        ray = _ShiftRay(
            near=near.influences(counts[chunk]) / unit,
            sums=sums,
            levels=np.outer(growth, [0, 1]),
            errors=np.ones(len(chunk)),
            weights=near.weights / unit,
        )
        errors = unit * np.sqrt(np.vecdot(ray.near, ray.near) + ray.power_sums(0 * growth)[0][2])
        ray = ray.lanes(np.arange(len(chunk)).repeat(2))
        ray, zeros = ray._replace(errors=np.outer(errors, [-1, 1]).ravel()), 0 * ray.errors
        distances = find_end(ray, exact_value(zeros, zeros, zeros), zeros + critical_value).distance
        if len(far.weights):
            largest = bounds[order[large:]].max() + abs(distances * ray.errors) * far.weights.max()
            if not (abs(ray.solved(distances)[0]) * largest / unit <= _SMALL).all():
                return _shifts_of_a_block(rows, counts, critical_value, 2 * large)
        found.append(distances * ray.errors)
    return np.concatenate(found).reshape(-1, 2)


def _running_sums(
    rows: _Rows, counts: np.ndarray, chunks: list[np.ndarray], unit: float
) -> Iterator[np.ndarray]:
    """For each chunk of the counts, the (times, 2, k, j) sums of `(w / unit)^k b^j`.

    The first of the two is over the rows that are not at risk, where b is a. The second is over
    those that are, where b is a less the growth of V since the first count.
    """
    weights, size = rows.weights / unit, len(_POWERS)
    at_risk = rows.variances[counts[0]] - rows.variances[rows.entered]
    enters, leaves = counts.searchsorted(rows.entered), counts.searchsorted(rows.left)
    # Each row adds to one of the sums from one place among the counts until another.
    spells = [
        (0, 0 * enters, enters, 0 * at_risk),
        (1, enters, leaves, at_risk),
        (0, leaves, np.full_like(leaves, len(counts)), rows.final),
    ]
    total = np.zeros((2, size, size))
    for chunk in chunks:
        changes = np.zeros((len(chunk), 2, size, size))
        for kind, starts, stops, values in spells:
            for sign, places in (1, starts), (-1, stops):
                is_due = (starts < stops) & (chunk[0] <= places) & (places <= chunk[-1])
                left, right = (np.vander(each[is_due], size, True) for each in (weights, values))
                later = places[is_due] - chunk[0]
                changes[0, kind] += sign * left[later == 0].T @ right[later == 0]
                products = sign * left[later > 0, :, None] * right[later > 0, None]
                np.add.at(changes[:, kind], later[later > 0], products)
        sums = total + changes.cumsum(axis=0)
        total = sums[-1]
        yield sums


class _ShiftRay(NamedTuple):
    """In each lane, a `Ray` of the shifts `t * errors` at one time.

    Attributes:
        near: The `w a` of the large rows, and `weights` their w.
        sums: The `_running_sums` of the other rows.
        levels: What is added to b, in each of those two sums, to make a.
    """

    near: np.ndarray
    sums: np.ndarray
    levels: np.ndarray
    errors: np.ndarray
    weights: np.ndarray

    def lanes(self, chosen: np.ndarray) -> Self:
        names = "near", "sums", "levels", "errors"
        return self._replace(**{name: getattr(self, name)[chosen] for name in names})

    def power_sums(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k, lanes): the small rows' sums of `z^k`, and their slopes in the shift."""
        exponents = np.maximum(_POWERS[:, None] - _POWERS, 0)
        powers = (self.levels - shifts[:, None])[..., None] ** _POWERS
        terms = _BINOMIALS * self.sums
        values = np.einsum("lckj,lckj->kl", terms, powers[..., exponents])
        slopes = np.einsum("lckj,lckj->kl", terms * exponents, powers[..., exponents - 1])
        return values, -slopes

    def solved(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The multiplier lam, the statistic, and its slope in the shift."""
        shifts = distance * self.errors
        z, (sums, slopes) = self.near - np.outer(shifts, self.weights), self.power_sums(shifts)
        lam, k = np.zeros(len(z)), _POWERS[1:, None]
        for _ in range(_MOST_STEPS):
            ratios = z / (1 + lam[:, None] * z)
            rise = ratios.sum(axis=1) + polyval(-lam, sums[1:], False)
            bend = np.vecdot(ratios, ratios) + polyval(-lam, k[:-1] * sums[2:], False)
            decrement = abs(rise) / np.sqrt(bend)
            lam = lam + rise / bend / (1 + decrement)  # a damped step keeps `1 + lam z` positive
            if not (decrement > _SETTLED).any():
                break
        half = np.log1p(lam[:, None] * z).sum(axis=1) + lam * polyval(-lam, sums[1:] / k, False)
        pull = polyval(-lam, slopes[1:] / k, False) - 1 / (1 + lam[:, None] * z) @ self.weights
        return lam, np.where(decrement > _SETTLED, np.inf, 2 * half), 2 * lam * pull

    def value_at(self, distance: np.ndarray, near: ProfileValue, slack: np.ndarray) -> ProfileValue:
        _, statistic, slope = self.solved(distance)
        return exact_value(distance, statistic, slope * self.errors)
