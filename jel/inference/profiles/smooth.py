"""The profile of moments that have derivatives, and the scan for every piece of a confidence set.

The scan has three phases.

1. *Scan.* The statistic is found at values from next to the estimate out to a million standard
   errors. A function need not take a given value, so it is scanned at those it is seen to take.
2. *Refine.* More values are added wherever a dip or a peak might cross the critical value unseen.
3. *Close in.* Each run of accepted values is a piece, and `find_end` finds its two ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jel.backend.executors import concatenated, take_lanes
from jel.inference.profiles.base import Profile
from jel.inference.profiles.identification import Identification
from jel.inference.profiles.numpy_surface import EagerSurface
from jel.inference.profiles.rays import Rays
from jel.inference.profiles.restrictions import Restriction, restriction
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.ends import UNBOUNDED_IF_LOST_BEYOND
from jel.likelihoods.base import is_plain
from jel.solver.status import Statistics

_DISTANCES = np.array([1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 1e3, 1e4, 1e6])
_REFINEMENTS, _ADDED = 3, 6  # how often, and how many values about each dip or peak

_FEW_ROWS = 25  # for each moment; with fewer, a profile often has more than one local minimum
_CLOUD = 96  # points about the estimate, at which a function's values are scanned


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


@dataclass(frozen=True, kw_only=True)
class SmoothProfile(Profile):
    """A profile that follows the minimum out from the estimate, and scans the line if it must.

    Attributes:
        hint: From the surface's expansion at the estimate, to make the next ones quicker.
        identification: What is known of the statistic far away. None for a regular model.
    """

    surface: EagerSurface
    hint: Any
    identification: Identification | None

    @property
    def has_few_rows(self) -> bool:
        """Whether a search may end in the wrong local minimum."""
        return self.rows < _FEW_ROWS * self.surface.shape[1]

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = self.rays(target, selection, values - selection @ target.estimates).tests()
        return Statistics(found.statistic, found.status)

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        if critical_value == np.inf or self._has_one_piece(target, critical_value):
            return self._intervals(target, [component], np.array([critical_value]))
        return self._scanned(target, component, critical_value)

    def sets(self, target: Target, critical_values: np.ndarray) -> list[np.ndarray]:
        # Where the statistic levels off, a standard error is no guide to where the ends are.
        followed = [j for j, value in enumerate(critical_values) if not self._levels_off(value)]
        intervals = self._intervals(target, followed, critical_values[followed])
        sets = {
            j: ends[None]
            for j, ends in zip(followed, intervals, strict=True)
            if not self._may_have_more(target, j, critical_values[j], ends)
        }
        return [
            sets[j] if j in sets else self._scanned(target, j, value)
            for j, value in enumerate(critical_values)
        ]

    def distances(self, target: Target, offsets: np.ndarray, critical_value: float) -> np.ndarray:
        count, k = offsets.shape
        rays = self.rays(target, np.tile(np.eye(k), (count, 1, 1)), offsets)
        return rays.ends(np.full(count, critical_value)).distance

    def rays(self, target: Target, selection: np.ndarray, offsets: np.ndarray) -> Rays:
        """In each lane, the values `selection @ estimates + t * offsets` of the target."""
        gradients = selection @ target.gradients
        # The shortest move, in standard errors, that changes the target by the offset.
        axes, triangle = np.linalg.qr((gradients @ self.factor).mT)
        moves = (axes @ np.linalg.solve(triangle.mT, offsets[..., None]))[..., 0]
        return Rays(
            surface=self.surface,
            estimate=self.theta,
            least=self.least,
            hint=self.hint,
            origin=self.held_at_the_estimate(target, selection),
            offsets=offsets,
            tangents=moves @ self.factor.T,
            is_curved=target.function is not None,
            has_few_rows=self.has_few_rows,
            other_minima=self._other_minima,
        )

    def held_at_the_estimate(self, target: Target, selection: np.ndarray) -> Restriction:
        """In each lane, the constraint that `selection @ target` keeps its estimated value."""
        matrix = selection @ target.gradients if target.function is None else selection
        coordinates = self.surface.coordinates._replace(least_size=target.size)
        value = selection @ (target.estimates - target.constants)
        return restriction(coordinates, target.function, matrix, value)

    def _other_minima(self) -> np.ndarray:
        if self.identification is None:
            return np.empty((0, len(self.theta)))
        return self.identification.other_minima.theta

    def _intervals(
        self, target: Target, components: list[int], critical_values: np.ndarray
    ) -> np.ndarray:
        """For each component, the two ends of the stretch round the estimate."""
        if not components:
            return np.empty((0, 2))
        selection = np.repeat(np.eye(len(target.labels))[components, None], 2, axis=0)
        offsets = np.outer(self.errors(target)[components], [-1, 1]).ravel()
        ends = self.rays(target, selection, offsets[:, None]).ends(critical_values.repeat(2))
        return ends.value(target.estimates[components].repeat(2), offsets).reshape(-1, 2)

    def _has_one_piece(self, target: Target, critical_value: float) -> bool:
        # With plain EL, a regular model's region is the image of a convex set of weights.
        known = self.identification
        is_connected = known is None or known.has_one_minimum(critical_value)
        is_connected &= is_plain(self.surface.likelihood, *self.surface.shape)
        return is_connected and target.function is None

    def _levels_off(self, critical_value: float) -> bool:
        known = self.identification
        return known is not None and critical_value < np.inf and known.levels_off(critical_value)

    def _may_have_more(
        self, target: Target, component: int, critical_value: float, ends: np.ndarray
    ) -> bool:
        """Whether there is a sign of another piece beyond these ends."""
        is_regular = self.identification is None
        if critical_value == np.inf or (is_regular and self._has_one_piece(target, critical_value)):
            return False
        # A set that runs off to infinity may come back from the other side, as a ratio's does.
        if np.isinf(ends).sum() == 1 or (target.function is not None and np.isinf(ends).any()):
            return True
        if self.identification is None:
            return False
        minima = self.identification.other_minima
        accepted = minima.theta[minima.statistic - self.least <= critical_value]
        values = target.at(accepted)[:, component]
        return bool(((values < ends[0]) | (values > ends[1])).any())

    def _scanned(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        """The pieces, by a scan that takes in the other minima and the weak directions."""
        thetas = [self._other_minima()]
        if self.identification is not None:
            thetas += self.identification.weak_lines()
        if target.function is not None:
            cloud = np.random.default_rng(0).normal(size=(_CLOUD, len(self.theta)))
            thetas.append(self.theta + 2 * cloud @ self.factor.T)
        row = np.eye(len(target.labels))[None, [component]]
        scanner = Scanner(
            rays=lambda offsets: self.rays(target, row.repeat(len(offsets), 0), offsets[:, None]),
            theta=self.theta,
            estimate=target.estimates[component],
            error=self.errors(target)[component],
            critical_value=critical_value,
            is_curved=target.function is not None,
        )
        starts = np.concatenate(thetas)
        return scanner.pieces(target.at(starts)[:, component], starts)
