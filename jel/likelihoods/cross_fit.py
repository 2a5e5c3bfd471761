"""The penalty matrix of `PenalizedEL(cross_fit=True)`."""

import math

from jel.backend.executors import Values, namespace, repeat
from jel.backend.numerics.arrays import divide, dot, eps, inverse_root
from jel.backend.numerics.eigen import smallest_eigenvalue


def cross_fitted_gram(g: Values) -> Values:
    """`G_ik = sum_j g_ij g_kj / v_j`, with `v_j` the mean of `g_lj^2` over the other rows l.

    Since `v_j` is independent of rows i and k, G_ik has mean zero under any null distribution.
    The diagonal is the constant `max(p, -smallest eigenvalue of the rest)`, which keeps G
    positive semi-definite and is not changed by flipping the signs of rows.
    """
    xp, (n, p) = namespace(g), g.shape[-2:]
    if n < 3:
        raise ValueError(f"PenalizedEL(cross_fit=True) needs at least 3 rows; got {n}")

    # The two largest entries of each column are kept apart: subtracting an outlier's square from
    # a total would leave only rounding error.
    rest, tops = g, []
    for _ in range(2):
        is_top = xp.arange(n)[:, None] == abs(rest).argmax(axis=-2, keepdims=True)
        tops.append(xp.where(is_top, rest, 0))
        rest = xp.where(is_top, 0, rest)
    first, second = tops
    first_square, second_square, rest_squares = (
        (part**2).sum(axis=-2, keepdims=True) for part in (first, second, rest)
    )

    # With T a column's sum of squares, rows i and k add `g_i g_k / (T - g_i^2 - g_k^2)`. Each kind
    # of pair has that divisor as a sum of what is left:
    #   the first and one of the rest:   others + second^2;    the first and the second:   others
    #   the second and one of the rest:  others + first^2
    others = rest_squares - rest**2
    with_first = divide(rest + second, others + xp.where(second == 0, second_square, 0))
    with_second = divide(rest, others + first_square)
    with_tops = dot(first, with_first.mT) + dot(second, with_second.mT)
    totals = first_square + second_square + rest_squares
    sums = with_tops + with_tops.mT + _among_the_rest(rest, totals)

    identity = xp.eye(n, dtype=bool)
    off_diagonal = xp.where(identity, 0, (n - 2) * sums)
    diagonal = xp.maximum(p, -smallest_eigenvalue(off_diagonal))
    diagonal = xp.where((g != 0).any(axis=(-2, -1)), diagonal, 0)
    return xp.where(identity, diagonal[..., None, None], off_diagonal)


def _among_the_rest(g: Values, totals: Values) -> Values:
    """`sum_j g_ij g_kj / (T_j - g_ij^2 - g_kj^2)`, when no square is above T/3, as matrix products.

    With `x = T/2 - g^2` and any m, `1 / (x + x') = 2m / ((x + m)(x' + m)) * sum_k (r r')^k`, where
    `r = (x - m) / (x + m)`. For `m = T / sqrt(12)`, `|r r'|` is at most 0.072.
    """
    x, m = totals / 2 - g**2, totals / math.sqrt(12)
    r = divide(x - m, x + m)

    def add_term(_: int, state: tuple[Values, Values]) -> tuple[Values, Values]:
        total, factor = state
        return total + dot(factor, factor.mT), factor * r

    zeros = namespace(g).zeros((*g.shape[:-1], g.shape[-2]), g.dtype)
    start = zeros, g * divide(2 * m, x + m) * inverse_root(2 * m)
    return repeat(math.ceil(math.log(eps(g), 0.072)), add_term, start)[0]
