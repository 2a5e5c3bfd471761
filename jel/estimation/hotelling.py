"""Hotelling's statistic for regression coefficients: the baseline of Peng, Qi and Wang."""

import jax
import jax.numpy as jnp
from jax import Array

from jel.solver.arrays import dot, eps, rescale_columns
from jel.solver.columns import independent_columns, whitener
from jel.solver.linalg import orthogonalize, solve_lanes
from jel.solver.quick import is_quick


@jax.jit
def hotelling_statistic(x: Array, residuals: Array) -> tuple[Array, Array]:
    """`(b - beta)' X'X (b - beta) / sigma^2` from `residuals = y - X beta`, and the rank of X.

    b is the least squares estimate and `sigma^2` its mean squared residual, with divisor n.
    """
    columns = rescale_columns(jnp.column_stack([x, residuals])).T
    if is_quick():
        gram = dot(columns[:-1], columns.T)[..., None]
        shift, pivot = solve_lanes(gram[:, :-1], gram[:, -1])
        explained = dot(shift[:, 0], columns[:-1])
        statistic = len(x) * dot(explained, explained) / jnp.sum((columns[-1] - explained) ** 2)
        return jnp.where(pivot[0] > eps(x) ** 0.4, statistic, jnp.nan), jnp.int32(x.shape[1])
    keep = independent_columns(x)
    design = dot(columns[:-1].T, whitener(columns[:-1].T, keep))
    orthogonal, _, norms = orthogonalize(jnp.concatenate([design.T, columns[-1:]]))
    explained = columns[-1] - orthogonal[-1]
    statistic = len(x) * dot(explained, explained) / norms[-1]
    return jnp.where(jnp.all(residuals == 0), 0, statistic), keep.sum(dtype=jnp.int32)
