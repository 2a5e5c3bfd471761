"""Means of functions of a censored time, such as survival probabilities, and their profile.

A linear hypothesis is one concave problem, so nothing is searched for. A function of the parameters
is replaced by its tangent at the last solution, until that no longer moves.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jel.applied.survival.followup import Followup, followup_ratio
from jel.applied.survival.masses import kaplan_meier, later, responses
from jel.backend.executors import Values, eagerly, namespace
from jel.backend.numerics.arrays import divide, dot, norm, row_at
from jel.backend.numerics.columns import without_cancelled
from jel.inference.profiles.base import Profile
from jel.inference.profiles.restrictions import expand
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.ends import End, ProfileValue, exact_value, find_end
from jel.likelihoods.ratio import Ratio
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, Statistics

_MAX_ROUNDS = 150
_SETTLED = 1e-7  # standard errors
_ON_THE_EDGE = 1e-4  # a value that cannot be reached from this near is taken to be beyond it
_AT_THE_ESTIMATE = 1e-4  # standard errors
_NO_MASS = 1e-11  # as a share of the estimate's
_SHORTEST = 1e-6  # share of the way to the hypothesised value that is still worth trying


def shares_of(samples: int) -> np.ndarray:
    """What each sample's level adds to the parameters: each less the last, and then the last."""
    shares = np.eye(samples)
    shares[-1, :-1] = -1
    return shares


def from_levels(levels: Values) -> Values:
    """Each sample's part of the parameters, (samples, p, ...), from its k levels."""
    shares = namespace(levels).asarray(shares_of(len(levels)), levels.dtype)
    parts = shares.reshape(*shares.shape, *[1] * (levels.ndim - 1)) * levels[:, None]
    return parts.reshape(len(levels), -1, *levels.shape[2:])


class CensoredMeans(NamedTuple):
    """The parameters are the sum, over the samples and their rows, of each mass times its values.

    Attributes:
        values: (samples, p, n).
        beyond: (samples, p): the values just beyond each sample's largest time.
    """

    followup: Followup
    values: Values
    beyond: Values

    @classmethod
    def of(cls, followup: Followup, function: Callable[[Values], Values]) -> Self:
        """The means of a function from (samples, n) times to (samples, k, n) values."""
        xp, shape = namespace(followup.time), followup.weights.shape
        values = from_levels(function(xp.broadcast_to(followup.time[None], shape)))
        return cls(followup, values, from_levels(function(followup.just_beyond()[:, None]))[..., 0])

    def reweighted(self, weights: Values) -> Self:
        """The means with other weights, in the rows' given order. In NumPy they may have lanes."""
        return self._replace(followup=self.followup.reweighted(weights))

    def masses(self) -> Values:
        """The masses of the Kaplan-Meier estimate."""
        return kaplan_meier(self.followup.counts())

    def parameters(self, masses: Values) -> Values:
        """The parameters under these masses. One that they cannot change comes out exactly."""
        values = self._placed()
        places = namespace(masses).argmax(masses, axis=-1)
        usual = namespace(masses).stack(list(map(row_at, values.mT, places)))[..., None]
        return (usual[..., 0] + ((values - usual) * masses[:, None]).sum(axis=-1)).sum(axis=0)

    def influences(self) -> Values:
        """(n, p): the estimate's derivative in each given row's weight.

        Their weighted sum of squares is Greenwood's covariance, unless rows enter late.
        """
        xp, counts, masses = namespace(self.values), self.followup.counts(), self.masses()
        values, followup = self._placed(), self.followup
        changes = responses(masses, counts, values - values[..., -1:]).swapaxes(0, 1)
        of_deaths = divide(changes, masses[None])
        of_others = divide(later(changes), later(masses)[None])
        each = xp.where(counts.deaths[None] > 0, of_deaths, of_others)
        found = followup.in_given_order(each).T
        if followup.entering is not None:
            entries = np.argsort(followup.order)[followup.row_count : followup.first_spare]
            found -= np.where(followup.entering > 0, each, 0).sum(axis=-2)[..., entries].T
        return without_cancelled(found, abs(values).max(axis=(0, 2)) * masses.max())

    def greenwood_rows(self) -> np.ndarray:
        """A matrix whose Gram matrix is Greenwood's covariance, with a row for each place."""
        counts, masses, values = self.followup.counts(), self.masses(), self._placed()
        survivors = later(counts.deaths + counts.censorings)
        # Each parameter's slope in the log of the chance to survive a place.
        slopes = later(values * masses[:, None]) - values * later(masses)[:, None]
        variances = divide(counts.deaths, survivors * (survivors + counts.deaths))
        rows = (slopes * np.sqrt(variances)[:, None]).mT.reshape(-1, values.shape[1])
        return without_cancelled(rows, abs(values).max(axis=(0, 2)))

    def spare_influences(self) -> Values:
        """(places, p): about how far one death at each open spare place would move the estimate.

        Greenwood's covariance is zero in those directions, so a search takes its scale from these.
        """
        xp, followup, values = namespace(self.values), self.followup, self._placed()
        spare = xp.argsort(followup.order)[followup.first_spare :]
        means = (values * self.masses()[:, None]).sum(axis=-1, keepdims=True)
        sizes = followup.weights.sum(axis=-1, keepdims=True)
        shares = xp.where(followup.open_places()[:, spare], 1 / sizes, 0)
        return ((values[..., spare] - means) * shares[:, None]).mT.reshape(-1, values.shape[1])

    def extremes(self, row: np.ndarray) -> np.ndarray:
        """The least and the greatest that any masses could make `row @ parameters`."""
        has_mass = (self.followup.counts().deaths > 0) | self.followup.open_places()
        values = np.where(has_mass, row @ self._placed(), np.nan)
        return np.array([np.nanmin(values, axis=1).sum(), np.nanmax(values, axis=1).sum()])

    def ratio(self, matrix: Values, value: Values) -> Ratio:
        """The ratio for the hypothesis `matrix @ parameters = value`."""
        return followup_ratio(self.followup, self._moments(matrix, value))

    def excess(self, matrix: Values, value: Values) -> Values:
        """The estimate of `matrix @ parameters` less the value, in each lane of the weights."""
        return (self._moments(matrix, value) * self.masses()[..., None, :]).sum(axis=(-3, -1))

    def slopes(self, ratio: Ratio) -> Values:
        """The derivative of a `ratio`'s statistic in the hypothesised value."""
        return -2 * self.followup.weights.sum() * ratio.multiplier

    def _moments(self, matrix: Values, value: Values) -> Values:
        share = value / len(self.values)
        columns = dot(matrix[None], self.values) - share[None, :, None]
        return self.followup.placed(columns, dot(self.beyond, matrix.T) - share[None])

    def _placed(self) -> Values:
        return self.followup.placed(self.values, self.beyond)


class MeansRay(NamedTuple):
    """A `Ray` of the hypotheses `matrix @ parameters = estimate + t * offset`."""

    means: CensoredMeans
    matrix: Values
    estimate: Values
    offset: Values

    def value_at(self, distance: Values, near: ProfileValue, slack: Values) -> ProfileValue:
        """The profile at this distance, which is one concave problem."""
        ratio = self.means.ratio(self.matrix, self.estimate + distance * self.offset)
        return exact_value(distance, ratio.statistic, dot(self.means.slopes(ratio), self.offset))


class _Least(NamedTuple):
    statistic: float
    status: int
    slopes: np.ndarray  # in the hypothesised values
    theta: np.ndarray
    is_on_the_edge: bool


class _CurvedRay(NamedTuple):
    """A `Ray` of values for a function of the parameters. An evaluation's place is its theta."""

    least: Callable[[np.ndarray, np.ndarray], _Least]  # from a value and a theta to start at
    estimate: np.ndarray
    offset: np.ndarray

    def value_at(self, distance: np.ndarray, near: ProfileValue, slack: np.ndarray) -> ProfileValue:
        found = self.least(self.estimate + distance * self.offset, near.place)
        slope = found.slopes @ self.offset
        return exact_value(distance, np.float64(found.statistic), slope, found.theta)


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
            return find_end(ray, exact_value(zero, zero, zero), zero + critical)
        curved = _CurvedRay(functools.partial(self._least, target, rows), estimate, offset)
        return find_end(curved, exact_value(zero, zero, zero, self.theta), zero + critical)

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
