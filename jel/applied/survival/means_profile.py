"""The profile of survival probabilities and restricted means.

A linear hypothesis is one concave problem, so nothing is searched for. A function of the parameters
is replaced by its tangent at the last solution, until that no longer moves.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.applied.survival.means import CensoredMeans, MeansRay
from jel.backend.executors import eagerly
from jel.backend.numerics.arrays import norm
from jel.inference.profiles.base import Profile, Statistics
from jel.inference.profiles.targets import Target
from jel.inference.search.restrictions import expand
from jel.kernels.intervals.ends import End, Probe, exact_probe, find_end
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL

_MAX_ROUNDS = 150
_SETTLED = 1e-7  # standard errors
_ON_THE_EDGE = 1e-4  # a value that cannot be reached from this near is taken to be beyond it
_AT_THE_ESTIMATE = 1e-4  # standard errors
_NO_MASS = 1e-11  # as a share of the estimate's
_SHORTEST = 1e-6  # share of the way to the hypothesised value that is still worth trying


class _Least(NamedTuple):
    statistic: float
    status: int
    slopes: np.ndarray  # in the hypothesised values
    theta: np.ndarray
    is_on_the_edge: bool


class _CurvedRay(NamedTuple):
    """A `Ray` of values for a function of the parameters. A probe's place is its theta."""

    least: Callable[[np.ndarray, np.ndarray], _Least]  # from a value and a theta to start at
    estimate: np.ndarray
    offset: np.ndarray

    def probe(self, distance: np.ndarray, near: Probe, slack: np.ndarray) -> Probe:
        found = self.least(self.estimate + distance * self.offset, near.place)
        slope = found.slopes @ self.offset
        return exact_probe(distance, np.float64(found.statistic), slope, found.theta)


@dataclass(frozen=True, kw_only=True)
class MeansProfile(Profile):
    """The profile of censored means.

    A survival with no death before it has the standard error 0, though `factor` gives it a scale.

    Attributes:
        exact_factor: The factor that Greenwood's covariance has.
    """

    means: CensoredMeans
    exact_factor: np.ndarray

    def errors(self, target: Target) -> np.ndarray:
        errors = norm(target.gradients @ self.exact_factor)
        return np.where(errors > _NO_MASS * self.errors_by_factor(target), errors, 0)

    @eagerly()
    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = [
            self._least(target, *lane, self.theta) for lane in zip(selection, values, strict=True)
        ]
        return Statistics(*(np.array([each[k] for each in found]) for k in (0, 1)))

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        # The region of the parameters is convex, so its image is an interval.
        estimate, error = target.estimates[component], self.errors_by_factor(target)[component]
        row, offsets = np.eye(len(target.labels))[[component]], np.array([[-error], [error]])
        ends = [self._end(target, row, offset, critical_value) for offset in offsets]
        found = np.array([[ends[0].value(estimate, -error), ends[1].value(estimate, error)]])
        # An estimate on the edge, such as a survival of 1, is itself an end.
        is_an_end = abs(found - estimate) < _AT_THE_ESTIMATE * error
        if target.function is None:
            edges = self.means.extremes(target.gradients[component])
            is_an_end |= abs(edges - estimate) < _AT_THE_ESTIMATE * error
        return np.where(is_an_end, estimate, found)

    def distances(self, target: Target, offsets: np.ndarray, critical_value: float) -> np.ndarray:
        rows = np.eye(len(target.labels))
        return np.array(
            [self._end(target, rows, each, critical_value).distance for each in offsets]
        )

    @eagerly()
    def _end(self, target: Target, rows: np.ndarray, offset: np.ndarray, critical: float) -> End:
        zero, estimate = np.float64(0), rows @ target.estimates
        if target.function is None:
            ray = MeansRay(self.means, rows @ target.gradients, estimate, offset)
            return find_end(ray, exact_probe(zero, zero, zero), zero + critical)
        curved = _CurvedRay(functools.partial(self._least, target, rows), estimate, offset)
        return find_end(curved, exact_probe(zero, zero, zero, self.theta), zero + critical)

    def _linear(self, matrix: np.ndarray, value: np.ndarray) -> _Least:
        ratio = self.means.ratio(matrix, value)
        theta = self.means.parameters(ratio.probabilities)
        is_on_the_edge = bool((ratio.probabilities < _NO_MASS * self.means.masses()).any())
        slopes = self.means.slopes(ratio)
        return _Least(float(ratio.statistic), int(ratio.status), slopes, theta, is_on_the_edge)

    def _least(
        self, target: Target, rows: np.ndarray, value: np.ndarray, theta: np.ndarray
    ) -> _Least:
        if target.function is None:
            return self._linear(rows @ target.gradients, value)
        errors, share = norm(rows @ target.gradients @ self.factor), 1.0

        def gap_and_tangent(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            assert target.function is not None
            values, gradients, _ = expand(target.function, np.eye(len(theta)), theta)
            return value - rows @ values, rows @ gradients

        gap, tangent = gap_and_tangent(theta)
        for _ in range(_MAX_ROUNDS):
            found = self._linear(tangent, tangent @ theta + share * gap)
            if found.is_on_the_edge:  # where only the tangent's rounding has kept it finite
                found = found._replace(statistic=np.inf, status=OUTSIDE_HULL)
            if found.status == CONVERGED:
                moved = norm(np.linalg.solve(self.factor, found.theta - theta))
                if share == 1 and moved < _SETTLED:
                    return found
                new_gap, new_tangent = gap_and_tangent(found.theta)
                if norm(new_gap / errors) < max(norm(gap / errors), moved):
                    theta, gap, tangent = found.theta, new_gap, new_tangent
                    share = min(1.0, 2 * share)
                    continue
            elif share == 1 and found.status == OUTSIDE_HULL and norm(gap / errors) < _ON_THE_EDGE:
                return found
            share /= 4
            if share < _SHORTEST:
                break
        # Pressed against the edge of what the masses can give, the value is beyond it.
        if share < _SHORTEST and found.status == OUTSIDE_HULL:
            return found
        return found._replace(statistic=np.nan, status=NOT_CONVERGED)
