"""What a search minimises, and the geometry that it works in."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.likelihoods.base import Likelihood, as_moments
from jel.likelihoods.ratio import Ratio
from jel.solver.arrays import Values, dot, eps, iterate, weighted_mean
from jel.solver.columns import independent_columns, whitener

_MAX_PROJECTIONS = 50


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Minimise the statistic of `moments(theta)` over vectors with `constraint(theta) = value`.

    A component of the constraint that is identically zero has no effect.
    """

    moments: Partial
    likelihood: Likelihood
    weights: Values | None = None
    constraint: Partial | None = None
    value: Array | None = None

    def rows(self, theta: Array) -> Array:
        """The (n, q) moments."""
        return as_moments(self.moments(theta)).astype(theta.dtype)

    def row_weights(self, rows: Array) -> Array:
        """A weight for each row of moments; a block likelihood's own weights are for its blocks."""
        if self.weights is None or self.weights.shape != (len(rows),):
            return jnp.ones(len(rows), rows.dtype)
        return self.weights.astype(rows.dtype)

    def ratio(self, theta: Array, reach: Array | None = None) -> Ratio:
        """The ratio, with the mean of the moments cut to the share `reach` of itself."""
        rows = self.rows(theta)
        if reach is not None:
            rows = rows - (1 - reach) * weighted_mean(rows, self.row_weights(rows))[None]
        return self.likelihood(rows, self.weights)

    def violation(self, theta: Array) -> Array:
        """How far the constraint is from holding. Empty if there is none."""
        if self.constraint is None or self.value is None:
            return jnp.zeros(0, theta.dtype)
        return jnp.ravel(self.constraint(theta)).astype(theta.dtype) - self.value


class Frame(NamedTuple):
    """Coordinates `theta + basis @ u` in which one unit of u is about one standard error."""

    basis: Array
    inverse: Array

    def size(self, theta: Array) -> Array:
        """The magnitude of theta in these units. Its rounding error is eps times this."""
        return jnp.linalg.norm(dot(jnp.abs(self.inverse), jnp.abs(theta)))


def normals(problem: Problem, frame: Frame, theta: Array) -> tuple[Array, Array]:
    """Orthonormal normals of the constraint in the frame, and their mix of its gradients."""
    if problem.constraint is None:
        return jnp.zeros((len(theta), 0), theta.dtype), jnp.zeros((0, 0), theta.dtype)
    gradients = dot(jax.jacfwd(problem.violation)(theta), frame.basis).T
    mixing = whitener(gradients, independent_columns(gradients))
    return dot(gradients, mixing), mixing


def projected(problem: Problem, frame: Frame, theta: Array) -> Array:
    """A point near theta at which the constraint holds, by damped Newton steps. NaN if none."""
    if problem.constraint is None:
        return theta

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, steps = state
        across, mixing = normals(problem, frame, theta)
        violation = problem.violation(theta)
        distance = dot(violation, mixing)
        move = -dot(frame.basis, dot(across, distance))
        lengths = 0.25 ** jnp.arange(8, dtype=theta.dtype)
        left = jax.vmap(lambda t: jnp.linalg.norm(dot(problem.violation(theta + t * move), mixing)))
        length = lengths[jnp.argmax(left(lengths) <= jnp.linalg.norm(distance))]
        # A violated component with no gradient can never be met.
        stuck = jnp.any((violation != 0) & jnp.all(mixing == 0, axis=1))
        noise = eps(theta) ** 0.6 + 16 * eps(theta) * frame.size(theta)
        remaining = jnp.where(stuck, jnp.nan, jnp.linalg.norm(distance) / noise)
        return theta + length * move, remaining, steps + 1

    theta, remaining, _ = iterate(
        lambda state: (state[1] > 1) & (state[2] < _MAX_PROJECTIONS),
        step,
        (theta, jnp.full((), jnp.inf, theta.dtype), jnp.int32(0)),
        problem,
        frame,
    )
    return jnp.where(remaining <= 1, theta, jnp.nan)
