"""The profile for the mean of pseudo-values, which are first projected on the target.

Profiling out the rest of a mean leaves just the EL of the part that is asked about. So each
question is a small fit of its own, and the parameters may outnumber the units.
"""

from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.likelihoods.base import Likelihood
from jel.models.descriptive import Mean
from jel.moments.base import ModelEquations
from jel.numerics.arrays import column_units, dot, matvec
from jel.profiles.base import Profile, Statistics
from jel.profiles.smooth import SmoothProfile
from jel.profiles.targets import Target
from jel.runtime.executors import eagerly, put_lanes, take_lanes
from jel.search.geometry import Frame
from jel.search.numpy_surface import EagerProblem
from jel.search.restrictions import Function, NumPyFunction, expand
from jel.solver.status import INVALID_INPUT

_ROUNDING = 1e-9  # of pseudo-values, which are differences of nearly equal numbers


def spanning_basis(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A (p, rank) matrix that gives centred rows the identity as their weighted covariance."""
    units = column_units(rows)
    scaled = rows / units * np.sqrt(weights / weights.sum())[:, None]
    _, spreads, axes = np.linalg.svd(np.linalg.qr(scaled, mode="r"), full_matrices=False)
    is_kept = spreads > _ROUNDING * spreads[0]
    return axes[is_kept].T / spreads[is_kept] * (rows.any(axis=0) / units)[:, None]


@dataclass(frozen=True, kw_only=True)
class ProjectedProfile(Profile):
    """The profile for a mean, of rows that are `theta + deviations`."""

    deviations: np.ndarray
    weights: np.ndarray | None
    likelihood: Likelihood

    def errors(self, target: Target) -> np.ndarray:
        errors = self.errors_by_factor(target)
        terms = abs(target.gradients) @ np.hypot.reduce(self.factor, axis=1, initial=0)
        return np.where(errors > _ROUNDING * terms, errors, 0)

    def require_testable(self, target: Target) -> None:
        for j in np.flatnonzero(self.errors(target) == 0)[:1]:
            raise ValueError(
                f"{target.labels[j]} is the same whichever unit is deleted, so it has no test"
            )
        if len(target.labels) >= self.rows:
            raise ValueError(
                f"{self.rows:g} units cannot test {len(target.labels)} equations; test fewer"
            )

    @eagerly()
    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = Statistics(
            np.full(len(values), np.nan), np.full(len(values), INVALID_INPUT, np.int8)
        )
        parts, places = np.unique(selection, axis=0, return_inverse=True)
        places = places.ravel()  # NumPy 2.0.0 returns a column
        is_constant = self.errors(target) == 0
        for k, part in enumerate(parts):
            if not part[:, is_constant].any():
                profile, own, chosen = self._reduced(target, part)
                lanes = np.flatnonzero(places == k)
                put_lanes(
                    found, lanes, profile.at(own, chosen[None].repeat(len(lanes), 0), values[lanes])
                )
        return found

    @eagerly()
    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        if self.errors(target)[component] == 0:
            return np.full((1, 2), np.nan)
        profile, own, chosen = self._reduced(target, np.eye(len(target.labels))[[component]])
        return profile.pieces(own, int(chosen.argmax()), critical_value)

    @eagerly()
    def distances(self, target: Target, offsets: np.ndarray, critical_value: float) -> np.ndarray:
        profile, own, _ = self._reduced(target, np.eye(len(target.labels)))
        return profile.distances(own, offsets, critical_value)

    def _reduced(
        self, target: Target, part: np.ndarray
    ) -> tuple[SmoothProfile, Target, np.ndarray]:
        """The fit of only what `part @ target` needs, with that as a target and a selection."""
        weights = np.ones(len(self.deviations)) if self.weights is None else self.weights
        if target.function is None:
            needed = part @ target.gradients
        else:  # a slope may be zero at the estimate only by chance
            aside = self.theta + 1e-3 * self.factor @ np.cos(np.arange(self.factor.shape[1]))
            slopes = abs(target.gradients) + abs(
                expand(target.function, np.eye(len(aside)), aside)[1]
            )
            needed = np.eye(len(aside))[abs(part).sum(axis=0) @ slopes != 0]
        projected = self.deviations @ needed.T
        white = projected @ spanning_basis(projected, weights)
        colours = projected.T @ (white * weights[:, None]) / weights.sum()  # back from `white`
        profile = self._of_a_mean(white)
        if target.function is None:
            estimates, labels = part @ target.estimates, [""] * len(part)
            return profile, Target(None, labels, estimates, colours, estimates), np.eye(len(part))
        moves = needed.T @ colours
        function: Function = Partial(_along, target.function, self.theta, moves)
        if isinstance(target.function, NumPyFunction):
            function = _Along(target.function, self.theta, moves)
        return profile, replace(target, function=function, gradients=target.gradients @ moves), part

    def _of_a_mean(self, white: np.ndarray) -> SmoothProfile:
        """The profile for the mean of rows whose mean is zero and covariance the identity."""
        size = white.shape[1]
        theta, factor = np.zeros(size), np.eye(size) / np.sqrt(self.rows)
        problem = EagerProblem(ModelEquations(Mean(), white), self.weights, white.shape)
        surface = problem.surface(self.likelihood, Frame(factor, factor * self.rows))
        return SmoothProfile(
            theta=theta,
            factor=factor,
            least=0.0,
            ceiling=self.ceiling,
            rows=self.rows,
            surface=replace(surface, value_only=True),
            hint=take_lanes(surface.expansion(theta[None], np.ones(1), None).hint, 0),
            identification=None,
        )


def _along(function: Partial, theta: Array, moves: Array, step: Array) -> Array:
    return function(theta + dot(moves, step))


@dataclass(frozen=True)
class _Along(NumPyFunction):
    """`_along`, of a function that gives its own derivatives."""

    function: NumPyFunction
    theta: np.ndarray
    moves: np.ndarray

    def derivative(self, basis: np.ndarray, theta: np.ndarray, order: int) -> np.ndarray:
        point = self.theta + matvec(self.moves, theta)
        return self.function.derivative(self.moves @ basis, point, order)
