"""A fit's rays, as the lanes of NumPy arrays, with the care that a fit adds to a kernel's search.

A search finds only the local minimum that it starts near. Where there may be others, the statistic
of a test is the least from several starts. The end of an interval is then held against those same
starts, just beyond it, and the search for it goes on from any that the test would accept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jel.backend.executors import by_lane, put_lanes, take_lanes
from jel.backend.numerics.arrays import norm
from jel.inference.profiles.numpy_surface import EagerSurface
from jel.inference.profiles.restrictions import Restriction
from jel.kernels.intervals.ends import End, ProfileValue, find_end
from jel.kernels.intervals.profile_path import ConstrainedMinimum, SmoothRay
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL

_PATH_STEPS = 6  # in which a test follows the profile's path out from the estimate
_SHORTEST_STEP = 1 / 16  # as a share of one of those
_SHORT_STEPS = 64  # in which it tries again, if the steps leave the convex hull
_PATH_SLACK = 0.25  # how far above the constrained minimum the steps on the way may stop
_SCATTERED_STARTS, _SCATTER = 12, 2.0  # how many, and their spread in standard errors
_GLANCE = 15  # steps for a search that is only on the off chance
_NEAR_STATISTIC = 0.5  # below this, no other branch of a function is looked for
_FAR_STATISTIC = 25  # beyond this, one jump from the estimate may land in the wrong local minimum
_FANNED_STATISTIC = 15  # beyond this, with few rows, minima may be too far apart for that spread
_MANY_PARAMETERS = 20
_JUST_BEYOND = 1e-6  # an end, as a share of its distance
_MOST_RESUMPTIONS = 10


class Found(NamedTuple):
    """The profile at one place on each of some rays."""

    statistic: np.ndarray
    status: np.ndarray
    theta: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Rays:
    """In each lane, the hypotheses that `origin` holds with `t * offsets` added to its value.

    Attributes:
        estimate: Theta there.
        least: The statistic there, from which the others are measured.
        hint: From the surface's expansion there, to make the next ones quicker.
        tangents: How theta starts to change with t along each ray.
        is_curved: Whether the target is a function that the user wrote.
        has_few_rows: Whether they are so few that the statistic often has several local minima.
        other_minima: Gives the thetas of any other local minima of the statistic.
    """

    surface: EagerSurface
    estimate: np.ndarray
    least: float
    hint: Any
    origin: Restriction
    offsets: np.ndarray
    tangents: np.ndarray
    is_curved: bool
    has_few_rows: bool
    other_minima: Callable[[], np.ndarray]

    def tests(self) -> Found:
        """The profile at t = 1 on each ray."""

        def of_group(lanes: np.ndarray) -> Found:
            return self._tests(lanes, np.ones(len(lanes)))

        return self.surface.in_groups(len(self.offsets), "tests", of_group)

    def tests_from(self, starts: np.ndarray) -> Found:
        """The profile at t = 1 on each ray, by only one brief search from its start."""

        def of_group(lanes: np.ndarray) -> Found:
            return self._search(lanes, np.ones(len(lanes)), starts[lanes], patience=2 * _GLANCE)

        return self.surface.in_groups(len(starts), "tests", of_group)

    def ends(self, critical_values: np.ndarray) -> End:
        """The first end on each ray from the estimate. Offsets should be one standard error."""

        def of_group(lanes: np.ndarray) -> End:
            zeros = np.zeros(len(lanes))
            origin = self._inside(zeros, self.estimate, self.tangents[lanes])._replace(slope=zeros)
            end = find_end(self._smooth_rays(lanes, zeros), origin, critical_values[lanes])
            return self._confirmed(lanes, zeros, critical_values[lanes], end)

        return self.surface.in_groups(len(critical_values), "ends", of_group)

    def ends_from(
        self,
        starts: np.ndarray,
        thetas: np.ndarray,
        critical_values: np.ndarray,
        known_outside: np.ndarray,
    ) -> End:
        """The first end on each ray beyond the t in `starts`, from which its distance is counted.

        The thetas there are inside the confidence set.
        """

        def of_group(lanes: np.ndarray) -> End:
            ray, outside = self._smooth_rays(lanes, starts[lanes]), known_outside[lanes]
            origin = self._inside(np.zeros(len(lanes)), thetas[lanes])
            end = find_end(ray, origin, critical_values[lanes], np.minimum(outside / 2, 1), outside)
            return self._confirmed(lanes, starts[lanes], critical_values[lanes], end)

        return self.surface.in_groups(len(starts), "ends", of_group)

    def _smooth_rays(self, lanes: np.ndarray, starts: np.ndarray) -> SmoothRay:
        origin = self.origin.lanes(lanes).shifted(starts[:, None] * self.offsets[lanes])
        return SmoothRay(self.surface, origin, self.offsets[lanes], self.least)

    def _inside(self, distance: np.ndarray, theta: np.ndarray, tangent: Any = 0.0) -> ProfileValue:
        """Points for `find_end` to set out from, of which it is known only that they are inside."""
        count, unknown = len(distance), np.full(len(distance), np.nan)
        zeros = np.zeros((count, len(self.estimate)))
        minimum = ConstrainedMinimum(
            theta=zeros + theta,
            tangent=zeros + tangent,
            status=np.full(count, CONVERGED, np.int8),
            hint=jax.tree.map(lambda leaf: np.repeat(leaf[None], count, axis=0), self.hint),
        )
        return ProfileValue(distance, unknown, unknown, unknown, unknown, minimum)

    def _confirmed(
        self, lanes: np.ndarray, starts: np.ndarray, critical_values: np.ndarray, end: End
    ) -> End:
        """The ends, moved on wherever a test accepts the value just beyond them."""
        may_be_wrong = self._has_nuisance & (self.has_few_rows | (critical_values > _FAR_STATISTIC))
        unconfirmed = np.flatnonzero(may_be_wrong & (end.distance > 0) & (end.distance < np.inf))
        if not unconfirmed.size:
            return end
        end = jax.tree.map(np.array, end)  # to be written to
        for _ in range(_MOST_RESUMPTIONS):
            beyond = end.distance[unconfirmed] * (1 + _JUST_BEYOND)
            found = self._tests(lanes[unconfirmed], starts[unconfirmed] + beyond)
            is_accepted = found.statistic < critical_values[unconfirmed]
            unconfirmed, beyond, theta = take_lanes((unconfirmed, beyond, found.theta), is_accepted)
            if unconfirmed.size:
                ray = self._smooth_rays(lanes[unconfirmed], starts[unconfirmed])
                resumed = find_end(
                    ray, self._inside(beyond, theta), critical_values[unconfirmed], beyond
                )
                put_lanes(end, unconfirmed, resumed)
                unconfirmed = unconfirmed[np.isfinite(resumed.distance)]
            if not unconfirmed.size:
                return end
        end.distance[unconfirmed], end.status[unconfirmed] = np.nan, NOT_CONVERGED
        return end

    @property
    def _has_nuisance(self) -> bool:
        """Whether the hypothesis leaves any parameter to minimise over."""
        return self.offsets.shape[1] < len(self.estimate)

    @property
    def _settled_statistic(self) -> float:
        """With many parameters, a statistic so large that no other minimum is worth the wait."""
        count = len(self.estimate)
        return _FAR_STATISTIC * count if count > _MANY_PARAMETERS else np.inf

    def _search(self, lanes: np.ndarray, t: np.ndarray, starts: np.ndarray, **limits: Any) -> Found:
        """One search on each ray, within the limits that `minimise` takes."""
        constraint = self.origin.lanes(lanes).shifted(t[:, None] * self.offsets[lanes])
        limits.setdefault("may_retreat", self._has_nuisance)
        point = self.surface.minima(constraint, starts, **limits)
        return Found(point.statistic - self.least, point.status, point.theta)

    def _best(self, lanes: np.ndarray, t: np.ndarray, starts: np.ndarray, **limits: Any) -> Found:
        """On each ray, the best of the searches from its (count, p) starts."""
        count, p = starts.shape[1:]
        tries = self._search(lanes.repeat(count), t.repeat(count), starts.reshape(-1, p), **limits)
        ranks = tries.statistic.reshape(-1, count).argsort(axis=1)  # NaN sorts last
        return take_lanes(tries, count * np.arange(len(lanes)) + ranks[:, 0])

    def _scattered(self, centres: np.ndarray, spread: Any = _SCATTER) -> np.ndarray:
        """(lanes, count, p) starts about each centre. They are the same in every call."""
        basis = self.surface.coordinates.basis
        scatter = np.random.default_rng(0).normal(size=(_SCATTERED_STARTS, len(basis))) @ basis.T
        centres = np.where(np.isfinite(centres), centres, self.estimate)
        return centres[:, None] + np.reshape(spread, (-1, 1, 1)) * scatter

    def _tests(self, lanes: np.ndarray, t: np.ndarray) -> Found:
        """The profile at t, from every start worth trying."""
        found = self._from_the_estimate(lanes, t)
        if self._has_nuisance or self.is_curved:
            for theta in self.other_minima():
                found = _better(found, self._search(lanes, t, np.tile(theta, (len(lanes), 1))))
        # A function may take the same value on another branch, as a ratio does across its pole.
        if self.is_curved and (far := ~(found.statistic < _NEAR_STATISTIC)).any():
            starts = self._scattered(np.tile(self.estimate, (far.sum(), 1)))
            others = self._best(lanes[far], t[far], starts, patience=_GLANCE)
            put_lanes(found, far, _better(take_lanes(found, far), others))
        return found

    def _from_the_estimate(self, lanes: np.ndarray, t: np.ndarray) -> Found:
        """The profile at t: by one jump from the estimate, and by other ways if that is far."""
        found = self._search(lanes, t, self.estimate + t[:, None] * self.tangents[lanes])
        is_far = self.has_few_rows | ~(found.statistic < _FAR_STATISTIC)
        if not (self._has_nuisance and is_far.any()):
            return found
        far, t = lanes[is_far], t[is_far]
        best = _better(take_lanes(found, is_far), self._walked(far, t))
        if np.isnan(best.statistic).any():  # the tangent may lead where the moments are NaN
            best = _better(best, self._search(far, t, np.tile(self.estimate, (len(far), 1))))
        if self.has_few_rows and (lost := best.statistic == np.inf).any():
            crept = self._crept(far[lost], t[lost])
            put_lanes(best, lost, _better(take_lanes(best, lost), crept))
        is_settled = np.isfinite(best.statistic) & (best.statistic > self._settled_statistic)
        if self.has_few_rows and not is_settled.all():
            best = self._from_scattered_starts(far, t, best)
        put_lanes(found, is_far, best)
        return found

    def _from_scattered_starts(self, lanes: np.ndarray, t: np.ndarray, found: Found) -> Found:
        """What was found, or better from starts scattered about it."""
        best = _better(found, self._best(lanes, t, self._scattered(found.theta)))
        # Local minima fan out from the estimate, so far from it the starts must spread as widely.
        if (far := np.isfinite(best.statistic) & (best.statistic > _FANNED_STATISTIC)).any():
            centres = best.theta[far]
            distances = norm((centres - self.estimate) @ self.surface.coordinates.inverse.T)
            starts = self._scattered(centres, _SCATTER * distances)
            others = self._best(lanes[far], t[far], starts, patience=_GLANCE, may_retreat=False)
            put_lanes(best, far, _better(take_lanes(best, far), others))
        return best

    def _walked(self, lanes: np.ndarray, t: np.ndarray) -> Found:
        """The profile at t, reached in even steps out from the estimate.

        A step that fails, as where the moments are undefined, is tried again at half the length.
        """
        count = len(lanes)
        theta = np.tile(self.estimate, (count, 1))
        found = Found(np.full(count, np.nan), np.full(count, NOT_CONVERGED, np.int8), theta.copy())
        # Lengths are counted in whole steps. The slope is theta's change in one of them.
        done, length, left = np.zeros(count), np.ones(count), np.arange(count)
        slope = t[:, None] * self.tangents[lanes] / _PATH_STEPS
        while left.size:
            goal = done[left] + length[left]
            arrives = goal == _PATH_STEPS
            starts = theta[left] + length[left, None] * slope[left]
            slack = 0.0 if arrives.any() else _PATH_SLACK
            here = self._search(lanes[left], t[left] * goal / _PATH_STEPS, starts, slack=slack)
            put_lanes(found, left[arrives], take_lanes(here, arrives))

            failed, is_finite = np.isnan(here.statistic), np.isfinite(here.statistic)
            # Outside the convex hull there is no minimum, and the walk goes straight on.
            moved = left[~failed]
            reached = np.where(is_finite[:, None], here.theta, starts)[~failed]
            slope[moved] = (reached - theta[moved]) / length[moved, None]
            theta[moved], done[moved] = reached, goal[~failed]
            length[left[failed]] /= 2
            left = left[(done[left] < _PATH_STEPS) & (length[left] >= _SHORTEST_STEP)]
        return found

    def _crept(self, lanes: np.ndarray, t: np.ndarray) -> Found:
        """The profile at t, by short steps that follow a narrow path. Infinite if that ends."""
        theta = np.tile(self.estimate, (len(lanes), 1))
        found = Found(
            np.full(len(lanes), np.inf), np.full(len(lanes), OUTSIDE_HULL, np.int8), theta
        )
        left, stride = np.arange(len(lanes)), t[:, None] * self.tangents[lanes] / _SHORT_STEPS
        for step in range(1, _SHORT_STEPS + 1):
            share, limits = step / _SHORT_STEPS, {"may_retreat": False, "patience": 2 * _GLANCE}
            here = self._search(lanes[left], t[left] * share, theta + stride, **limits)
            goes_on = here.statistic < _FAR_STATISTIC
            left, here, theta = take_lanes((left, here, theta), goes_on)
            if not left.size:
                return found
            theta, stride = here.theta, here.theta - theta
        put_lanes(found, left, here)
        return found


def _better(first: Found, second: Found) -> Found:
    """Lane by lane, the lower statistic. A failed search loses to any other."""
    is_lower = second.statistic < first.statistic - 1e-9
    succeeds_alone = np.isnan(first.statistic) & ~np.isnan(second.statistic)
    return by_lane(is_lower | succeeds_alone, second, first)
