"""The penalized problem whose penalty is the squared length of a mean, and its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.solver.arrays import centre, dot, eps, weighted_mean
from jel.solver.penalized import PenalizedSolution, divergence, gram_of, solve_penalized
from jel.solver.status import NOT_CONVERGED, first_of


def solve_for_mean(
    rows: Array, weights: Array, basis: Array, strength: Array
) -> tuple[PenalizedSolution, Array]:
    """-log R under the penalty `n * strength * |M|^2`, and `2 * strength * M` at the optimum.

    Here `M = p' rows basis`. The basis, a matrix or its diagonal, must standardize the columns.
    """
    n, q = weights.sum(), rows.shape[1]
    # Keeping the mean apart from the centred rows saves digits far from the hypothesis.
    centred = _mapped(centre(rows, weights), jnp.sqrt(2 * strength) * basis)
    mean = _mapped(weighted_mean(rows, weights), jnp.sqrt(2 * strength) * basis)
    solution = solve_penalized(gram_of(centred), dot(centred, mean), weights / n)
    p, z = solution.probabilities, solution.denominators
    residual = mean + dot(p, centred)

    # The solver's own value leaves out |mean|^2 / 2, and adding that back would cancel.
    entropy = divergence(*lax.stop_gradient((p, weights / n)))
    value = n * jnp.maximum(entropy + dot(residual, residual) / 2, 0)
    # Rounding the linear term moves each z, and the value by the square of that.
    lost = n * eps(rows) ** 2 * 2 * strength * (dot(mean, mean) + q)
    status = first_of(
        (~(lost <= eps(rows) ** 0.5 * (1 + value)), NOT_CONVERGED), otherwise=solution.status
    )
    value = _at_optimum(lax.stop_gradient(value), (rows, weights, basis, strength), p, z)
    return solution._replace(value=value, status=status), jnp.sqrt(2 * strength) * residual


def _mapped(values: Array, basis: Array) -> Array:
    return dot(values, basis) if basis.ndim == 2 else values * jnp.broadcast_to(basis, values.shape)


@jax.custom_jvp
def _at_optimum(value: Array, problem: tuple[Array, ...], p: Array, z: Array) -> Array:
    """The value, differentiated with the optimum held still: that needs no n-by-n product."""
    return value


@_at_optimum.defjvp
def _at_optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (_, (rows, *others), p, z), (d_rows, *d_others) = primals, tangents[1]

    def objective(mean: Array, weights: Array, basis: Array, strength: Array) -> Array:
        logs, white = jnp.log(jnp.where(z > 0, z, 1)), _mapped(mean, basis)
        return dot(weights, logs) + weights.sum() * strength * dot(white, white)

    d_mean = jnp.sum(p[:, None] * d_rows, axis=0)  # unlike a product, its transpose fuses
    d_value = jax.jvp(objective, (dot(p, rows), *others), (d_mean, *d_others))[1]
    return _at_optimum(*primals), d_value
