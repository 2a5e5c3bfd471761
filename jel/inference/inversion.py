"""The profile statistic at given values, and the values at which it reaches a given height."""

from dataclasses import dataclass

import jax
import numpy as np

from jel.estimation.search import Point
from jel.inference.profiler import Constraints, Profiler
from jel.inference.targets import Target

_MAX_ROUNDS = 150
_FAR = 1e6  # standard errors at which an interval that has not closed is taken to be unbounded
_PATH_STEPS = 6
_RESTARTS = 12
_FEW_ROWS = 25  # for each moment; with fewer, a profile often has more than one valley


@dataclass(frozen=True)
class Profile:
    """The fitted problem.

    Profile statistics are measured from `least`, the statistic at the estimate, and never exceed
    `headroom`.
    """

    profiler: Profiler
    theta: np.ndarray
    covariance: np.ndarray
    least: float
    headroom: float
    rows: float

    def rays(self, target: Target, selection: np.ndarray, offsets: np.ndarray) -> "Rays":
        """In each lane, the values `selection @ estimates + t * offsets` of the target."""
        gradients = selection @ target.gradients
        spread = gradients @ self.covariance
        weights = np.linalg.solve(spread @ gradients.transpose(0, 2, 1), offsets[..., None])
        matrix = gradients if target.function is None else selection
        origin = Constraints(target.function, matrix, selection @ target.estimates)
        return Rays(self, origin, offsets, (spread * weights).sum(axis=1))


@dataclass(frozen=True)
class Rays:
    """Lines out from the estimate. `headings` is how theta starts to move along each."""

    profile: Profile
    origin: Constraints
    offsets: np.ndarray
    headings: np.ndarray

    def _search(self, lanes: np.ndarray, t: np.ndarray, starts: np.ndarray) -> Point:
        constraints = self.origin.lanes(lanes)
        value = constraints.value + t[:, None] * self.offsets[lanes]
        point = self.profile.profiler.search(starts, constraints._replace(value=value))
        return point._replace(statistic=point.statistic - self.profile.least)

    def _may_have_valleys(self) -> bool:
        few = self.profile.rows < _FEW_ROWS * len(self.profile.profiler.offset)
        return few and self.offsets.shape[1] < len(self.profile.theta)

    def _restarted(self, lanes: np.ndarray, t: np.ndarray, found: Point) -> Point:
        """The best of `found` and of searches from points scattered about it."""
        p = len(self.profile.theta)
        scatter = (
            np.random.default_rng(0).normal(size=(_RESTARTS, p))
            @ self.profile.profiler.frame.basis.T
        )
        centres = np.where(np.isfinite(found.theta), found.theta, self.profile.theta)
        starts = (centres[:, None] + 2 * scatter[None]).reshape(-1, p)
        tries = self._search(np.repeat(lanes, _RESTARTS), np.repeat(t, _RESTARTS), starts)
        for k in range(_RESTARTS):
            found = _better(found, jax.tree.map(lambda x, k=k: x[k::_RESTARTS], tries))
        return found

    def at_ends(self) -> Point:
        """The profile at t = 1 on each ray."""
        lanes, ones = np.arange(len(self.offsets)), np.ones(len(self.offsets))
        found = self._search(lanes, ones, self.profile.theta + self.headings)
        has_nuisance = self.offsets.shape[1] < len(self.profile.theta)
        # Far from the estimate one jump may land badly, so walk there too.
        far = lanes[(self._may_have_valleys() | ~(found.statistic < 25)) & has_nuisance]
        if far.size:
            estimates = np.tile(self.profile.theta, (len(far), 1))
            theta, heading = estimates, self.headings[far] / _PATH_STEPS
            for step in range(1, _PATH_STEPS + 1):
                walked = self._search(far, ones[far] * step / _PATH_STEPS, theta + heading)
                solved = np.isfinite(walked.statistic)[:, None]
                heading = np.where(solved, walked.theta - theta, heading)
                theta = theta + heading
            best = _better(jax.tree.map(lambda x: x[far], found), walked)
            if np.isnan(best.statistic).any():  # the heading may lead where the moments are NaN
                best = _better(best, self._search(far, ones[far], estimates))
            if self._may_have_valleys():
                best = self._restarted(far, ones[far], best)
            for whole, some in zip(found, best, strict=True):
                whole[far] = some
        return found

    def crossings(self, heights: np.ndarray) -> np.ndarray:
        """The first t at which the profile reaches its height: inf if never, NaN on failure.

        The offsets should be one standard error long. All the rays advance together.
        """
        brackets = [
            _Bracket(h, self.profile.theta, d) for h, d in zip(heights, self.headings, strict=True)
        ]
        for _ in range(_MAX_ROUNDS):
            lanes = np.flatnonzero([bracket.answer is None for bracket in brackets])
            if not lanes.size:
                break
            t = np.array([brackets[lane].t for lane in lanes])
            found = self._search(lanes, t, np.array([brackets[lane].start() for lane in lanes]))
            closing = np.flatnonzero(
                np.abs(found.statistic - heights[lanes]) < 1e-3 * heights[lanes]
            )
            if closing.size and self._may_have_valleys():
                best = self._restarted(
                    lanes[closing], t[closing], jax.tree.map(lambda x, at=closing: x[at], found)
                )
                for whole, some in zip(found, best, strict=True):
                    whole[closing] = some
            slopes = (found.slope * self.offsets[lanes]).sum(axis=1)
            for place, lane in enumerate(lanes):
                brackets[lane].update(found.statistic[place], slopes[place], found.theta[place])
        return np.array(
            [np.nan if bracket.answer is None else bracket.answer for bracket in brackets]
        )


def _better(first: Point, second: Point) -> Point:
    """Lane by lane, the lower statistic. A failed search loses to any other."""
    wins = (second.statistic < first.statistic - 1e-9) | (
        np.isnan(first.statistic) & ~np.isnan(second.statistic)
    )
    return jax.tree.map(
        lambda a, b: np.where(wins.reshape(-1, *[1] * (a.ndim - 1)), b, a), first, second
    )


class _Bracket:
    """Newton's method on the root of the profile, which is nearly linear, inside a bracket."""

    def __init__(self, height: float, theta: np.ndarray, heading: np.ndarray) -> None:
        self.goal, self.t = np.sqrt(height), np.sqrt(height)
        self.low, self.high = 0.0, np.inf
        self.inner, self.heading = theta, heading  # the solution at `low`
        self.last = 0.0, theta  # the latest solution, on either side
        self.answer: float | None = None if 0 < height < np.inf else height
        self.failures = 0
        self.rising, self.past_peak = True, np.inf  # whether it rises at `low`; where it fell

    def start(self) -> np.ndarray:
        if self.t == self.high:
            return self.inner
        return self.last[1] + (self.t - self.last[0]) * self.heading

    def update(self, statistic: float, slope: float, theta: np.ndarray) -> None:
        t = self.t
        if np.isnan(statistic):
            self.failures += 1
            self.t, self.last = (self.low + t) / 2, (self.low, self.inner)
            if self.failures > 30:
                self.answer = np.inf if self.low > _FAR**0.5 else np.nan
            return
        root, rechecked = np.sqrt(max(statistic, 0)), t == self.high
        if np.isfinite(statistic):
            if abs(t - self.last[0]) > 1e-3 * t:
                self.heading = (theta - self.last[1]) / (t - self.last[0])
            self.last = t, theta
        newton = (
            t + 2 * root * (self.goal - root) / slope if slope > 0 and root < np.inf else np.nan
        )
        if abs(newton - t) < 1e-6 * t:
            self.answer = newton
        elif root < self.goal and self.rising and slope < 0 and t - self.low > 1e-3 * t:
            self.past_peak = t  # the step crossed a peak, which may be above the goal
        elif root < self.goal:
            self.rising = slope > 0
            self.past_peak = self.past_peak if self.rising else np.inf
            # `high` may have been found in a higher valley than this one.
            self.low, self.inner = t, theta
            self.high = (
                np.inf if rechecked or newton > self.high > t > 0.999 * self.high else self.high
            )
            self.answer = np.inf if t > _FAR else None
        else:
            self.high, self.answer = t, t if rechecked else None
        limit = min(self.high, self.low * (2 if self.low < 20 else 8) if self.low else np.inf)
        if self.high - self.low < 1e-9 * self.low:
            self.t = self.high  # a jump: look at its far side again, from next door
        elif self.past_peak < self.high:
            self.t, self.last = (self.low + self.past_peak) / 2, (self.low, self.inner)
        elif self.low < newton < limit:
            self.t = newton
        else:
            self.t = limit if self.high > limit else (self.low + self.high) / 2
