"""Every piece of a confidence set, by a scan of the whole line.

1. *Scan.* The statistic is found at values from next to the estimate out to a million standard
   errors. A function need not take a given value, so it is scanned at those it is seen to take.
2. *Refine.* More values are added wherever a dip or a peak might cross the critical value unseen.
3. *Close in.* Each run of accepted values is a piece, and `find_end` finds its two ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.backend.executors import concatenated, take_lanes
from jel.inference.profiles.rays import Rays
from jel.kernels.intervals.ends import UNBOUNDED_IF_LOST_BEYOND

_DISTANCES = np.array([1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 1e3, 1e4, 1e6])
_REFINEMENTS, _ADDED = 3, 6  # how often, and how many values about each dip or peak


class _Scan(NamedTuple):
    """The profile at some values, in their order. Searches that failed are left out."""

    value: np.ndarray
    statistic: np.ndarray
    theta: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """The confidence set of one quantity.

    Attributes:
        rays: Gives the rays from the estimate that have these offsets.
        theta: The estimate of the parameters.
        estimate: The estimate of the quantity.
        error: Its standard error.
        is_curved: Whether it is a function that the user wrote.
    """

    rays: Callable[[np.ndarray], Rays]
    theta: np.ndarray
    estimate: float
    error: float
    critical_value: float
    is_curved: bool

    def pieces(self, values: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """Rows of lower and upper ends. The scan takes in these values, which the thetas have."""
        scan = _Scan(np.array([self.estimate]), np.zeros(1), self.theta[None])
        if self.is_curved:
            values, thetas = take_lanes((values, thetas), np.isfinite(values))
        else:
            grid = self.estimate + self.error * np.concatenate([-_DISTANCES, _DISTANCES])
            values = np.concatenate([grid, values])
        scan = self._extended(scan, values, thetas)
        for _ in range(_REFINEMENTS):
            scan = self._refined(scan)
        return _merged(self._ends(scan))

    def _extended(self, scan: _Scan, values: np.ndarray, starts: np.ndarray) -> _Scan:
        """The scan with these values too. The starts are used only for a function."""
        rays = self.rays(values - self.estimate)
        found = rays.tests_from(starts) if self.is_curved else rays.tests()
        more = take_lanes(_Scan(values, found.statistic, found.theta), ~np.isnan(found.statistic))
        both = concatenated([scan, more])
        return take_lanes(both, np.unique(both.value, return_index=True)[1])

    def _refined(self, scan: _Scan) -> _Scan:
        """The scan with more values about each dip or peak that may cross the critical value."""
        before, here, after = scan.statistic[:-2], scan.statistic[1:-1], scan.statistic[2:]
        with np.errstate(invalid="ignore"):
            is_turn = (here - before) * (here - after) > 0
            # Between its neighbours, a turn may go as far again as it has come from the farther.
            come = np.where(abs(here - before) > abs(here - after), here - before, here - after)
            may_cross = (here - self.critical_value) * (here + come - self.critical_value) < 0
        turns = np.flatnonzero(is_turn & may_cross) + 1
        if not turns.size:
            return scan
        between = np.linspace(scan.value[turns - 1], scan.value[turns + 1], _ADDED + 2)[1:-1]
        return self._extended(scan, between.ravel(), np.tile(scan.theta[turns], (_ADDED, 1)))

    def _ends(self, scan: _Scan) -> np.ndarray:
        """The two ends of each run of accepted values."""
        is_accepted = np.concatenate([[False], scan.statistic <= self.critical_value, [False]])
        firsts = np.flatnonzero(is_accepted[1:] & ~is_accepted[:-1])
        lasts = np.flatnonzero(is_accepted[:-1] & ~is_accepted[1:]) - 1
        places, sides = np.column_stack([firsts, lasts]).ravel(), np.tile([-1, 1], len(firsts))

        # Each search sets out from a run's outermost value, in units of the gap to its rejected
        # neighbour. The scan's own outermost values have none, and take a standard error.
        inner = scan.value[places]
        padded = np.r_[scan.value[0] - self.error, scan.value, scan.value[-1] + self.error]
        gaps = padded[places + sides + 1] - inner
        has_neighbour = (places + sides >= 0) & (places + sides < len(scan.value))
        is_far = np.abs(inner - self.estimate) >= UNBOUNDED_IF_LOST_BEYOND * self.error

        ends = self.rays(gaps).ends_from(
            starts=(inner - self.estimate) / gaps,
            thetas=scan.theta[places],
            critical_values=np.where(is_far & ~has_neighbour, np.inf, self.critical_value),
            known_outside=np.where(has_neighbour, 1, np.inf),
        )
        return ends.value(inner, gaps).reshape(-1, 2)


def _merged(pieces: np.ndarray) -> np.ndarray:
    """The union of pieces that come in order but may overlap."""
    joined: list[list[float]] = []
    for lower, upper in pieces:
        while joined and lower <= joined[-1][1]:
            earlier = joined.pop()
            lower, upper = np.minimum(earlier[0], lower), np.maximum(earlier[1], upper)
        joined.append([lower, upper])
    return np.array(joined)
