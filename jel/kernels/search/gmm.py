"""The first phase of a search: iterated GMM, which needs no convex hull."""

from typing import NamedTuple, Protocol

import numpy as np

from jel.backend.executors import Values, iterate, namespace, traced_inputs
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, inverse_root, norm, weighted_mean
from jel.backend.numerics.columns import independent_columns, soft_standardizer, whitener
from jel.kernels.search.geometry import Constraint, Coordinates

MAX_STEPS = 100
_MAX_HALVINGS = 40
_NEAR_ENOUGH = 1e-3  # standard errors


class MomentProblem(Protocol):
    """The moments and the constraint, as `approach` needs them. In JAX it is a pytree."""

    def rows(self, theta: Values) -> Values:
        """The (n, q) moments."""

    def row_weights(self, rows: Values) -> Values:
        """A weight for each row of moments."""

    def mean_slopes(self, theta: Values) -> Values:
        """The (q, p) derivative of the moments' mean."""

    def constraint_in(self, coordinates: Coordinates) -> Constraint:
        """The constraint, with its derivatives in these coordinates."""


class Approach(NamedTuple):
    """A point near the estimate. Its basis has a zero column for each unidentified parameter."""

    theta: Values
    coordinates: Coordinates
    distance: Values  # of the last step, in standard errors
    steps: Values


class _Trial(NamedTuple):
    theta: Values
    is_better: Values
    length: Values  # of the next step to try, as a share of Gauss-Newton's


def approach(
    problem: MomentProblem,
    theta: Values,
    near_enough: float = _NEAR_ENOUGH,
    most_steps: Values = MAX_STEPS,
) -> Approach:
    """Take Gauss-Newton steps on the standardized mean of the moments, until they are short."""
    xp, inputs = namespace(theta), traced_inputs(theta, problem)

    def step(state: Approach) -> Approach:
        rows = problem.rows(state.theta)
        (n, q), weights = rows.shape, problem.row_weights(rows)
        if q < n:
            scales = soft_standardizer(rows, weights, tolerances.APPROACH_FLOOR(rows))
        else:
            scales = inverse_root(weighted_mean(rows**2, weights))

        def standardized(means: Values) -> Values:
            means = xp.sqrt(weights.sum()) * means
            return dot(means, scales) if q < n else means * scales[None]

        def residual(theta: Values) -> Values:
            return standardized(weighted_mean(problem.rows(theta), weights)[None])[0]

        slopes = standardized(problem.mean_slopes(state.theta).T).T
        basis = whitener(slopes, independent_columns(slopes))
        directions = dot(slopes, basis)
        coordinates = Coordinates(basis, dot(directions.T, slopes))
        constraint = problem.constraint_in(coordinates)
        theta = constraint.projected(state.theta)
        here, across = residual(theta), constraint.normals(theta).across
        move = -dot(here, directions)
        move -= dot(across, dot(move, across))

        def halve(trial: _Trial) -> _Trial:
            point = constraint.projected(theta + trial.length * dot(basis, move))
            is_better = norm(residual(point)) < norm(here)
            return _Trial(xp.where(is_better, point, theta), is_better, trial.length / 2)

        # Rounding can keep a step from doing better, and a short one is not worth halving.
        shortest = xp.where(norm(move) <= near_enough, 0.5, 0.5**_MAX_HALVINGS).astype(move.dtype)
        found = iterate(
            lambda trial: ~trial.is_better & (trial.length > shortest),
            halve,
            _Trial(theta, xp.asarray(False), xp.ones((), theta.dtype)),
            inputs,
        )
        distance = xp.where(found.is_better, norm(move), 0)
        return Approach(found.theta, coordinates, distance, state.steps + 1)

    identity = xp.eye(len(theta), dtype=theta.dtype)
    start = Approach(
        theta, Coordinates(identity, identity), xp.full((), np.inf, theta.dtype), xp.int32(0)
    )
    return iterate(
        lambda state: (state.distance > near_enough) & (state.steps < most_steps),
        step,
        start,
        inputs,
    )
