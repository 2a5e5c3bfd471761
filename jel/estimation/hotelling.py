"""Hotelling's statistic for regression coefficients: the baseline of Peng, Qi and Wang."""

import jax
import jax.numpy as jnp
from jax import Array

from jel.solver.arrays import dot, eps, rescale_columns
from jel.solver.linalg import orthogonalize


@jax.jit
def hotelling_statistic(x: Array, residuals: Array) -> tuple[Array, Array]:
    """`(b - beta)' X'X (b - beta) / sigma^2` from `residuals = y - X beta`, and the rank of X.

    b is the least squares estimate and `sigma^2` its mean squared residual, with divisor n.
    """
    columns = rescale_columns(jnp.column_stack([x, residuals])).T
    orthogonal, _, norms = orthogonalize(columns, eps(x) ** (2 / 3))
    explained = columns[-1] - orthogonal[-1]
    statistic = len(x) * dot(explained, explained) / norms[-1]
    return jnp.where(jnp.all(residuals == 0), 0, statistic), jnp.sum(
        norms[:-1] > 0, dtype=jnp.int32
    )
