"""A search's problem in JAX, with every derivative from autodiff."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.numerics.arrays import dot, weighted_mean
from jel.backend.numerics.tolerances import outgrows
from jel.kernels.search.geometry import Constraint, Coordinates, Expansion, Unconstrained
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio, as_moments
from jel.solver.status import NOT_CONVERGED, first_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProblem:
    """Minimise the statistic of `moments(theta)` over vectors with `constraint(theta) = value`."""

    moments: Partial
    likelihood: Likelihood
    weights: Array | None = None
    constraint: Partial | None = None
    value: Array | None = None
    offset: Array | np.ndarray | None = None  # taken off every row of the moments

    def rows(self, theta: Array) -> Array:
        """The (n, q) moments."""
        rows = as_moments(self.moments(theta)).astype(theta.dtype)
        return rows if self.offset is None else rows - self.offset[None]

    def row_weights(self, rows: Array) -> Array:
        """A weight for each row of moments; a block likelihood's own weights are for its blocks."""
        if self.weights is None or self.weights.shape != (len(rows),):
            return jnp.ones(len(rows), rows.dtype)
        return self.weights.astype(rows.dtype)

    def mean_slopes(self, theta: Array) -> Array:
        """The (q, p) derivative of the moments' mean."""
        return jax.jacfwd(lambda theta: self._mean(self.rows(theta)))(theta)

    def shrunken_rows(self, theta: Array, fraction: Array) -> Array:
        """The moments, with their mean cut to this fraction of itself."""
        rows = self.rows(theta)
        return rows - (1 - fraction) * self._mean(rows)[None]

    def _mean(self, rows: Array) -> Array:
        return weighted_mean(rows, self.row_weights(rows))

    def ratio(self, theta: Array) -> Ratio:
        """The ratio of the moments."""
        return self.likelihood(self.rows(theta), self.weights)

    def loses_curvature(self, ratio: Ratio) -> Array | np.bool_:
        """Whether tiny weights leave the second derivatives of this ratio no digits."""
        if self.weights is None or ratio.probabilities.size < self.weights.size:
            return np.False_
        probabilities = ratio.probabilities[: self.weights.size]
        shares = (self.weights / self.weights.sum()).astype(probabilities.dtype)
        return outgrows(probabilities, shares).any()

    def violation(self, theta: Array) -> Array:
        """How far the constraint is from holding. Empty if there is none."""
        if self.constraint is None or self.value is None:
            return jnp.zeros(0, theta.dtype)
        return jnp.ravel(self.constraint(theta)).astype(theta.dtype) - self.value

    def constraint_in(self, coordinates: Coordinates) -> Constraint:
        """The constraint, with its derivatives in these coordinates."""
        return (
            Unconstrained(coordinates)
            if self.constraint is None
            else TracedConstraint(coordinates, self)
        )


class TracedSurface(NamedTuple):
    """The statistic of any likelihood, differentiated through its solver's own rule."""

    problem: TracedProblem
    coordinates: Coordinates

    def reweighted(self, weights: Array) -> Self:
        """The surface with these weights on the rows."""
        return self._replace(problem=replace(self.problem, weights=weights))

    def expansion(self, theta: Array, fraction: Array, hint: None) -> Expansion:
        """The statistic and two derivatives at theta, with this fraction of the moments' mean."""

        def statistic(u: Array) -> tuple[Array, Array]:
            rows = self.problem.shrunken_rows(theta + dot(self.coordinates.basis, u), fraction)
            ratio = self.problem.likelihood(rows, self.problem.weights)
            is_lost = self.problem.loses_curvature(ratio)
            return ratio.statistic, first_of((is_lost, NOT_CONVERGED), otherwise=ratio.status)

        def gradient(u: Array) -> tuple[Array, tuple[Array, ...]]:
            (value, status), gradient = jax.value_and_grad(statistic, has_aux=True)(u)
            return gradient, (value, gradient, status)

        hessian, (value, first, status) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(theta))
        return Expansion(value, first, hessian, status)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedConstraint(Constraint):
    """A problem's constraint, which has no effect where the flag `is_lifted` is set."""

    problem: TracedProblem
    is_lifted: Array | None = None

    def shifted(self, change: Array) -> Self:
        assert self.problem.value is not None
        return replace(self, problem=replace(self.problem, value=self.problem.value + change))

    def violation(self, theta: Array) -> Array:
        violation = self.problem.violation
        return self._unless_lifted((violation if theta.ndim == 1 else jax.vmap(violation))(theta))

    def gradients(self, theta: Array) -> Array:
        return dot(jax.jacfwd(self.violation)(theta), self.coordinates.basis).T

    def curvature(self, theta: Array, multipliers: Array) -> Array:
        def pressure(u: Array) -> Array:
            return dot(multipliers, self.problem.violation(theta + dot(self.coordinates.basis, u)))

        return self._unless_lifted(jax.hessian(pressure)(jnp.zeros_like(theta)))

    def _unless_lifted(self, values: Array) -> Array:
        return values if self.is_lifted is None else jnp.where(self.is_lifted, 0, values)


def require_enough_moments(q: int, p: int) -> None:
    """Refuse p parameters that only q moments would have to identify."""
    if q < p:
        raise ValueError(
            f"{q} moments cannot identify {p} parameters; add moments. To train a larger model "
            "under these moments, add jel.loss of them to its objective"
        )
