"""A quantile of data with ties, by counting.

A t is the quantile of probability u if `P(X < t) <= u <= P(X <= t)`. The statistic is 0 where the
data's own shares satisfy that. Elsewhere the nearer inequality is made an equation, which is the
ratio of an indicator less u. So the profile is a step function that changes only at the values.
"""

import bisect
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.data.sample import Sample
from jel.data.units import Units
from jel.fitting.profile import Profile, Statistics
from jel.fitting.targets import Target
from jel.inference.running import observed_ratio
from jel.likelihoods.base import Likelihood
from jel.numerics.arrays import eps
from jel.runtime.executors import eagerly, special_functions
from jel.solver.status import CONVERGED

_ROUNDING = 1e-12


class Tally(NamedTuple):
    """The distinct values, in order. Gap k is the stretch that has k of them below it.

    Attributes:
        places: Which value each row has.
        shares: For each gap, the share of the rows that lie below it.
    """

    values: np.ndarray
    places: np.ndarray
    shares: np.ndarray
    probability: float
    counts: np.ndarray
    units: Units | None

    @classmethod
    def of(cls, sample: Sample, probability: float) -> "Tally":
        """A row that does not count is put with a neighbouring value."""
        x, counts = sample.values[:, 0], sample.counts
        values = np.unique(x[counts > 0])
        places = np.minimum(np.searchsorted(values, x), len(values) - 1)
        below = np.concatenate([[0], np.cumsum(np.bincount(places, counts))])
        return cls(values, places, below / below[-1], probability, counts, sample.units)

    def quantiles(self) -> tuple[int, int]:
        """The first and the last value that is a sample quantile."""
        first = np.searchsorted(self.shares[1:], self.probability * (1 - _ROUNDING))
        last = np.searchsorted(self.shares[1:], self.probability * (1 + _ROUNDING))
        return int(first), min(int(last), len(self.values) - 1)

    def estimate(self) -> float:
        """Midway between those, as with the usual median."""
        return float(self.values[list(self.quantiles())].mean())

    def standard_error(self) -> float:
        """That of the estimate over all bootstrap resamples (Maritz and Jarrett), kept above 0."""
        n = self.counts.sum()
        if self.units is not None:  # as many independent rows as would be as precise
            rows = self._rows_at_the_estimate()
            n = max(n * (self.counts @ rows**2).item() / np.sum(self.units.summed(rows) ** 2), 1)
        rank = np.clip(np.ceil(n * self.probability), 1, n)
        chances = np.diff(special_functions().betainc(rank, n - rank + 1, self.shares))
        width = np.ptp(self.values)
        scaled = (self.values - self.estimate()) / width
        spread = np.sqrt(chances @ (scaled - chances @ scaled) ** 2)
        return float(width * max(spread, eps(self.values)))

    def moments_in(self, gap: int) -> np.ndarray:
        """The indicators of lying below the gap, less the probability, as one column."""
        return self._by_unit((self.places < gap)[:, None] - self.probability)

    def moments_at_the_estimate(self) -> np.ndarray:
        """The same, with the rows at the quantile counted below it in part: their mean is zero."""
        return self._by_unit(self._rows_at_the_estimate())

    def _rows_at_the_estimate(self) -> np.ndarray:
        place = self.quantiles()[0]
        part = min((self.probability - self.shares[place]) / np.diff(self.shares)[place], 1)
        return ((self.places < place) + part * (self.places == place))[:, None] - self.probability

    def _by_unit(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.units is None else self.units.moments(rows)


@dataclass(frozen=True, kw_only=True)
class TiedProfile(Profile):
    """It rises in steps on each side of the estimate."""

    tally: Tally
    likelihood: Likelihood
    weights: np.ndarray | None

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        in_gap, images = functools.cache(self._in_gap), self._images(target)
        found = []
        for row, value in zip(selection[:, 0], values[:, 0], strict=True):
            image = images @ row
            is_met = np.isclose(image, value, rtol=_ROUNDING, atol=0)
            sides = np.where(is_met, 0, np.sign(image - value))
            gaps = np.flatnonzero(sides[:-1] * sides[1:] < 0).tolist()
            places = np.flatnonzero(is_met[1:-1]).tolist()
            if not (gaps or places):  # beyond the data, on the side that is nearer
                gaps = [0 if abs(image[1] - value) < abs(image[-2] - value) else len(image) - 2]
            each = [*map(in_gap, gaps), *(self._at_value(place, in_gap) for place in places)]
            found.append(min(each))
        return Statistics(*map(np.array, zip(*found, strict=True)))

    def pieces(self, target: Target, component: int, height: float) -> np.ndarray:
        def is_outside(gap: int) -> bool:
            return not self._in_gap(gap)[0] <= height

        (first, last), count = self.tally.quantiles(), len(self.tally.values)
        # The ends are the values just inside the nearest gaps that are rejected.
        lower = first - bisect.bisect_left(range(first, -1, -1), True, key=is_outside)
        upper = last + bisect.bisect_left(range(last + 1, count + 1), True, key=is_outside)
        image = self._images(target)[:, component]
        inside = image[lower + 1 : upper + 2].copy()
        if lower < 0:
            inside[0] = np.copysign(np.inf, image[1] - image[2])
        if upper == count:
            inside[-1] = np.copysign(np.inf, image[-2] - image[-3])
        return np.array([[inside.min(), inside.max()]])

    def sets(self, target: Target, heights: np.ndarray) -> list[np.ndarray]:
        return [self.pieces(target, j, height) for j, height in enumerate(heights)]

    def _images(self, target: Target) -> np.ndarray:
        """The target at each value, between two points that stand for all those beyond the data."""
        values = self.tally.values
        margin = np.ptp(values)
        return target.at(
            np.concatenate([values[:1] - margin, values, values[-1:] + margin])[:, None]
        )

    def _in_gap(self, gap: int) -> tuple[float, int]:
        first, last = self.tally.quantiles()
        if first < gap <= last:
            return 0.0, CONVERGED
        with eagerly():
            ratio = observed_ratio(self.likelihood, self.tally.moments_in(gap), self.weights)
        return float(ratio.statistic), int(ratio.status)

    def _at_value(
        self, place: int, in_gap: Callable[[int], tuple[float, int]]
    ) -> tuple[float, int]:
        """The statistic of the gap beside it that is towards the estimate."""
        first, last = self.tally.quantiles()
        if first <= place <= last:
            return 0.0, CONVERGED
        return in_gap(place + 1 if place < first else place)
