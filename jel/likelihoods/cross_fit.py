"""The penalty matrix of `PenalizedEL(cross_fit=True)`."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jel.solver.arrays import divide, dot, eps, inverse_root, tie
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

    # The two largest entries of each column are kept apart: subtracting an outlier's square from
    # a total would leave only rounding error.
    rest, tops = g, []
    for _ in range(2):
        is_top = jnp.arange(n)[:, None] == jnp.argmax(jnp.abs(rest), axis=0)[None]
        tops.append(jnp.where(is_top, rest, 0))
        rest = jnp.where(is_top, 0, rest)
    first, second = tops
    first_square, second_square, rest_squares = (
        jnp.sum(part**2, axis=0, keepdims=True) for part in (first, second, rest)
    )
    others = rest_squares - rest**2
    with_first = divide(rest + second, others + jnp.where(second == 0, second_square, 0))
    with_second = divide(rest, others + first_square)
    with_tops = dot(first, with_first.T) + dot(second, with_second.T)
    sums = (
        with_tops + with_tops.T + _among_the_rest(rest, first_square + second_square + rest_squares)
    )

    identity = jnp.eye(n, dtype=bool)
    off_diagonal = jnp.where(identity, 0, (n - 2) * sums)
    diagonal = jnp.where(jnp.any(g != 0), jnp.maximum(p, -smallest_eigenvalue(off_diagonal)), 0)
    return jnp.where(identity, diagonal, off_diagonal)


def _among_the_rest(g: Array, totals: Array) -> Array:
    """`sum_j g_ij g_kj / (T_j - g_ij^2 - g_kj^2)`, when no square is above T/3, as matrix products.

    With `x = T/2 - g^2` and any m, `1 / (x + x') = 2m / ((x + m)(x' + m)) * sum_k (r r')^k`, where
    `r = (x - m) / (x + m)`. For `m = T / sqrt(12)`, `|r r'|` is at most 0.072.
    """
    x, m = totals / 2 - g**2, totals / math.sqrt(12)
    r = divide(x - m, x + m)

    def add_term(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, factor = state
        return total + dot(factor, factor.T), factor * r

    start = jnp.zeros((len(g), len(g)), g.dtype), g * divide(2 * m, x + m) * inverse_root(2 * m)
    return lax.fori_loop(0, math.ceil(math.log(eps(g), 0.072)), add_term, tie(start))[0]
