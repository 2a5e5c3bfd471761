"""The penalty matrix of `PenalizedEL(cross_fit=True)`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.solver.arrays import divide
from jel.solver.eigen import smallest_eigenvalue


def cross_fitted_gram(g: Array) -> Array:
    """`G_ik = sum_j g_ij g_kj / v_j`, with `v_j` the mean of `g_lj^2` over the other rows l.

    Since `v_j` is independent of rows i and k, G_ik has mean zero under any null distribution.
    The diagonal is the constant `max(p, -smallest eigenvalue of the rest)`, which keeps G
    positive semi-definite and is not changed by flipping the signs of rows.
    """
    n, p = g.shape
    if n < 3:
        raise ValueError(f"PenalizedEL(cross_fit=True) needs at least 3 rows; got {n}")

    # Subtracting an outlier's square from a total would leave only rounding error. So the two
    # largest squares of each column are kept apart, and added for the pairs that exclude them.
    small, large = g**2, []
    for _ in range(2):
        is_top = jnp.arange(n)[:, None] == jnp.argmax(small, axis=0)[None]
        large.append((is_top, jnp.sum(jnp.where(is_top, small, 0), axis=0)))
        small = jnp.where(is_top, 0, small)
    total = small.sum(axis=0)

    @jax.checkpoint
    def row(i: Array) -> Array:
        others = (total - small[i])[None] - small
        for is_top, top in large:
            others += jnp.where(is_top, 0, jnp.where(is_top[i], 0, top)[None])
        products = jnp.sum(divide(g[i][None] * g, others), axis=1)
        return jnp.where(jnp.arange(n) == i, 0, (n - 2) * products)

    off_diagonal = lax.map(row, jnp.arange(n))
    off_diagonal = (off_diagonal + off_diagonal.T) / 2
    diagonal = jnp.maximum(p, -smallest_eigenvalue(off_diagonal))
    return off_diagonal + diagonal * jnp.eye(n, dtype=g.dtype)
