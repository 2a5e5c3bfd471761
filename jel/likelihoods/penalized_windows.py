"""Penalized EL on runs of consecutive rows, each scaled by the whole sample's variances.

A run's penalty depends on its rows only through their scaled products with one another. The scales
are the same for all the runs, so each run's products are one square on the diagonal of a single
n by n matrix.

Each function here returns the statistic K and its status, as a function of the run's first row.
"""

import functools

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import centre, diagonal_square, dot, inverse_root, rows_from
from jel.likelihoods.ratio import row_weights
from jel.solver.penalized_mean import solve_for_mean
from jel.solver.simplex import matrix_product, solve_penalized
from jel.solver.status import CONVERGED, INVALID_INPUT, first_of

# With more rows than this, and fewer columns, the matrix costs more than the runs' own products.
_MOST_SHARED_ROWS = 1024


def windows_of_rows(
    g: Values, size: int, strength: Values, is_mild: bool, is_valid: Values
) -> Replicates:
    """The runs of `size` rows, with the penalty `size * strength * |M|^2` on their scaled mean M.

    Only a penalty that `is_mild` can be solved from the products, as in `solve_for_mean`.
    """
    (n, p), centred = g.shape, centre(g)
    scales = inverse_root((centred**2).mean(axis=0, keepdims=True))
    if not (is_mild and size <= p and n <= max(_MOST_SHARED_ROWS, p)):
        solve = _in_the_rows if is_mild else _in_the_columns
        window = Partial(solve, g, scales, strength, g[:size, :0])
        return Replicates(Partial(_marked, window, is_valid), n - size + 1, size * p)
    # Keeping the mean apart from the centred rows saves digits far from the hypothesis.
    scales = namespace(g).sqrt(2 * strength) * scales
    rows, mean = centred * scales, g.mean(axis=0) * scales[0]
    return windows_of_products(
        dot(rows, rows.T), size, is_valid, dot(rows, mean), dot(mean, mean) / 2
    )


def windows_of_products(
    products: Values, size: int, is_valid: Values, linear: Values = None, constant: Values = 0.0
) -> Replicates:
    """The runs of `size` rows, with the penalty `size (p'Ap / 2 + linear' p + constant)`.

    A is the run's square of the products.
    """
    xp, n = namespace(products), len(products)
    linear = xp.zeros(n, products.dtype) if linear is None else linear
    window = Partial(_from_products, products, linear, constant, products[:size, :0])
    return Replicates(Partial(_marked, window, is_valid), n - size + 1, size * size)


def _from_products(
    products: Values, linear: Values, constant: Values, like: Values, start: Values
) -> tuple[Values, Values]:
    xp, size = namespace(products, start), len(like)
    solution = solve_penalized(
        Partial(matrix_product, diagonal_square(products, start, size)),
        rows_from(linear[:, None], start, size)[..., 0],
        xp.full(size, 1 / size, products.dtype),
        True,  # only the value is needed
    )
    return size * xp.maximum(solution.value + constant, 0), solution.status


def _from_rows(
    in_the_rows: bool, g: Values, scales: Values, strength: Values, like: Values, start: Values
) -> tuple[Values, Values]:
    rows = rows_from(g, start, len(like))
    solution = solve_for_mean(rows, row_weights(rows, None), scales, strength, in_the_rows)
    return solution.value, solution.status


_in_the_rows, _in_the_columns = (functools.partial(_from_rows, each) for each in (True, False))


def _marked(window: Partial, is_valid: Values, start: Values) -> tuple[Values, Values]:
    value, status = window(start)
    status = first_of((~is_valid, INVALID_INPUT), otherwise=status)
    return namespace(value).where(status == CONVERGED, value, np.nan), status
