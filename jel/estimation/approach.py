"""The first phase of a search: iterated GMM, which needs no convex hull."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jel.estimation.problem import Frame, Problem, normals, projected
from jel.solver.arrays import dot, eps, inverse_root, iterate, weighted_mean
from jel.solver.columns import independent_columns, soft_standardizer, whitener

_MAX_STEPS = 100
_MAX_HALVINGS = 40


class Approach(NamedTuple):
    """A point near the estimate. The frame has a zero column for each unidentified parameter."""

    theta: Array
    frame: Frame
    distance: Array  # of the last step, in standard errors
    steps: Array


def mean_moments(problem: Problem, theta: Array) -> Array:
    """The weighted mean of the moments."""
    rows = problem.rows(theta)
    return weighted_mean(rows, problem.row_weights(rows))


def approach(problem: Problem, theta: Array) -> Approach:
    """Take Gauss-Newton steps on the standardized mean of the moments."""

    def step(state: Approach) -> Approach:
        theta, rows = state.theta, problem.rows(state.theta)
        (n, q), weights = rows.shape, problem.row_weights(rows)
        if q < n:
            scales = soft_standardizer(rows, weights, eps(rows) ** (1 / 3))
        else:
            scales = inverse_root(weighted_mean(rows**2, weights))

        def residual(theta: Array) -> Array:
            mean = jnp.sqrt(weights.sum()) * mean_moments(problem, theta)
            return dot(mean, scales) if q < n else mean * scales

        slopes = jax.jacfwd(residual)(theta)
        basis = whitener(slopes, independent_columns(slopes))
        directions = dot(slopes, basis)
        frame = Frame(basis, dot(directions.T, slopes))
        theta = projected(problem, frame, theta)
        here, (across, _) = residual(theta), normals(problem, frame, theta)
        move = -dot(here, directions)
        move -= dot(across, dot(move, across))

        def halve(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point = projected(problem, frame, theta + trial[2] * dot(basis, move))
            better = jnp.linalg.norm(residual(point)) < jnp.linalg.norm(here)
            return jnp.where(better, point, theta), better, trial[2] / 2

        point, moved, _ = iterate(
            lambda trial: ~trial[1] & (trial[2] > 0.5**_MAX_HALVINGS),
            halve,
            (theta, jnp.array(False), jnp.ones((), theta.dtype)),
            problem,
        )
        return Approach(point, frame, jnp.where(moved, jnp.linalg.norm(move), 0), state.steps + 1)

    identity = jnp.eye(len(theta), dtype=theta.dtype)
    start = Approach(
        theta, Frame(identity, identity), jnp.full((), jnp.inf, theta.dtype), jnp.int32(0)
    )
    return iterate(
        lambda state: (state.distance > 1e-3) & (state.steps < _MAX_STEPS), step, start, problem
    )
