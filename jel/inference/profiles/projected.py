"""The profile for the mean of pseudo-values, which are first projected on the target.

Profiling out the rest of a mean leaves just the EL of the part that is asked about. So each
question is a small fit of its own, and the parameters may outnumber the units.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.executors import eagerly, put_lanes, take_lanes
from jel.backend.numerics.arrays import centre, column_units, dot, matvec
from jel.backend.numerics.columns import whitening_of
from jel.inference.models.base import ModelEquations
from jel.inference.models.descriptive import Mean
from jel.inference.profiles.base import Profile
from jel.inference.profiles.numpy_surface import EagerProblem
from jel.inference.profiles.restrictions import Function, NumPyFunction, expand
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Target
from jel.kernels.search.geometry import Coordinates
from jel.likelihoods.base import Likelihood
from jel.solver.status import INVALID_INPUT, Statistics

_ROUNDING = 1e-9  # of pseudo-values, which are differences of nearly equal numbers
_TRACE = 1e-7  # the weight of a row that was not seen


@dataclass(frozen=True, kw_only=True)
class ProjectedProfile(Profile):
    """The profile for a mean, of rows that are `theta + deviations`.

    Attributes:
        exact_factor: The factor of those rows' own covariance. `factor` counts the unseen too.
        unseen: Deviations that no row has, but which may take some probability.
        may_be_exact: Whether what has no spread is known exactly, as a design can make it.
    """

    deviations: np.ndarray
    weights: np.ndarray | None
    likelihood: Likelihood
    exact_factor: np.ndarray
    unseen: np.ndarray | None = None
    may_be_exact: bool = False

    def errors(self, target: Target) -> np.ndarray:
        return _spreads(target, self.exact_factor)

    def require_testable(self, target: Target) -> None:
        cause = "is the same whichever unit is deleted"
        if self.may_be_exact:
            cause = "is known exactly, as the design gives it no variance"
        for j in np.flatnonzero(_spreads(target, self.factor) == 0)[:1]:
            raise ValueError(f"{target.labels[j]} {cause}, so it has no test")
        if len(target.labels) >= self.rows:
            raise ValueError(
                f"{self.rows:g} units cannot test {len(target.labels)} equations; test fewer"
            )
        if self.may_be_exact:
            varying = np.linalg.matrix_rank(self.directions(target), rtol=_ROUNDING)
            scaled = target.gradients / column_units(target.gradients)
            if varying < (count := np.linalg.matrix_rank(scaled)):
                raise ValueError(
                    f"the design gives a variance to only {varying} of these {count} equations: it "
                    "has too few degrees of freedom, or a stratum that was sampled in full fixes a "
                    "combination of them. Test fewer"
                )

    @eagerly()
    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = Statistics(
            np.full(len(values), np.nan), np.full(len(values), INVALID_INPUT, np.int8)
        )
        parts, places = np.unique(selection, axis=0, return_inverse=True)
        places = places.ravel()  # NumPy 2.0.0 returns a column
        is_constant = _spreads(target, self.factor) == 0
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
        if _spreads(target, self.factor)[component] == 0:
            return np.full((1, 2), target.estimates[component] if self.may_be_exact else np.nan)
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
        deviations, given = self._with_the_unseen
        weights = np.ones(len(deviations)) if given is None else given
        if target.function is None:
            needed = part @ target.gradients
        else:  # a slope may be zero at the estimate only by chance
            aside = self.theta + 1e-3 * self.factor @ np.cos(np.arange(self.factor.shape[1]))
            slopes = abs(target.gradients) + abs(
                expand(target.function, np.eye(len(aside)), aside)[1]
            )
            needed = np.eye(len(aside))[abs(part).sum(axis=0) @ slopes != 0]
        projected = deviations @ needed.T
        white = projected @ whitening_of(projected, weights / weights.sum())
        colours = projected.T @ (white * weights[:, None]) / weights.sum()  # back from `white`
        profile = self._of_a_mean(white, given)
        if target.function is None:
            estimates, labels = part @ target.estimates, [""] * len(part)
            return profile, Target(None, labels, estimates, colours, estimates), np.eye(len(part))
        moves = needed.T @ colours
        function: Function = Partial(_along, target.function, self.theta, moves)
        if isinstance(target.function, NumPyFunction):
            function = _Along(target.function, self.theta, moves)
        return profile, replace(target, function=function, gradients=target.gradients @ moves), part

    @functools.cached_property
    def _with_the_unseen(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The deviations and any weights. An unseen one is a row that counts for almost nothing."""
        if self.unseen is None:
            return self.deviations, self.weights
        weights = np.repeat([1, _TRACE], [len(self.deviations), len(self.unseen)])
        return centre(np.vstack([self.deviations, self.unseen]), weights), weights

    def _of_a_mean(self, white: np.ndarray, weights: np.ndarray | None) -> SmoothProfile:
        """The profile for the mean of rows whose mean is zero and covariance the identity."""
        size = white.shape[1]
        theta, factor = np.zeros(size), np.eye(size) / np.sqrt(self.rows)
        problem = EagerProblem(ModelEquations(Mean(), white), weights, white.shape)
        surface = problem.surface(self.likelihood, Coordinates(factor, factor * self.rows))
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


def _spreads(target: Target, factor: np.ndarray) -> np.ndarray:
    """Each component's standard error by this factor, or 0 if that is only rounding error."""
    errors = np.hypot.reduce(target.gradients @ factor, axis=1, initial=0)
    terms = abs(target.gradients) @ np.hypot.reduce(factor, axis=1, initial=0)
    return np.where(errors > _ROUNDING * terms, errors, 0)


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
