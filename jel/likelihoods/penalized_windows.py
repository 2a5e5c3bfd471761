"""`PenalizedEL` on runs of consecutive rows, with every run scaled by the whole sample's variances.

A run's penalty depends on its rows only through their scaled products with one another. The scales
are the same for all the runs, so each run's products are one square on the diagonal of a single
n by n matrix.
"""

from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import (
    centre,
    diagonal_square,
    dot,
    inverse_root,
    rescale_columns,
    rows_from,
)
from jel.likelihoods.penalized import FEW_COLUMNS, PenalizedEL, as_ratio, cross_fitted_gram
from jel.likelihoods.ratio import Ratio, invalid_unless, row_weights, tuning
from jel.solver.penalized_mean import solve_for_mean
from jel.solver.simplex import matrix_product, solve_penalized

# With more rows than this, and fewer columns, the matrix costs more than the runs' own products.
_MOST_SHARED_ROWS = 1024


def windows_with_whole_variances(likelihood: PenalizedEL, g: Values, size: int) -> Replicates:
    """The statistic and status of each run of `size` rows, as a function of its first row."""
    xp, (n, p) = namespace(g), g.shape
    (c, valid), g = tuning(likelihood.c, g), rescale_columns(g)
    like = g[:size, :0]
    if likelihood.cross_fit:
        products, no_mean = 2 * c / p * cross_fitted_gram(g), xp.zeros(n, g.dtype)
        ratio, entries = Partial(_from_products, products, no_mean, no_mean[0], like), size * size
    else:
        centred = centre(g)
        scales = inverse_root((centred**2).mean(axis=0, keepdims=True))
        if _is_worth_sharing(n, p, size):
            # Keeping the mean apart from the centred rows saves digits far from the hypothesis.
            scales = xp.sqrt(2 * c / p) * scales
            rows, mean = centred * scales, g.mean(axis=0) * scales[0]
            shared = dot(rows, rows.T), dot(rows, mean), dot(mean, mean) / 2
            ratio, entries = Partial(_from_products, *shared, like), size * size
        else:
            ratio, entries = Partial(_from_rows, g, scales, c / p, like), size * p
    return Replicates(Partial(_statistic_and_status, ratio, valid), n - size + 1, entries)


def _is_worth_sharing(n: int, p: int, size: int) -> bool:
    """Whether a run's square is no larger than its rows, and the whole matrix is not too large."""
    return p > FEW_COLUMNS and size <= p and n <= max(_MOST_SHARED_ROWS, p)


def _from_products(
    products: Values, linear: Values, constant: Values, like: Values, start: Values
) -> Ratio:
    """One run's ratio, for the penalty `size * (p' products p / 2 + linear' p + constant)`."""
    xp, size = namespace(products, start), len(like)
    solution = solve_penalized(
        Partial(matrix_product, diagonal_square(products, start, size)),
        rows_from(linear[:, None], start, size)[..., 0],
        xp.full(size, 1 / size, products.dtype),
        True,
    )
    value = size * xp.maximum(solution.value + constant, 0)
    return as_ratio(value, solution, solution.denominators - 1, like[0])


def _from_rows(g: Values, scales: Values, strength: Values, like: Values, start: Values) -> Ratio:
    """One run's ratio, from its own rows."""
    rows = rows_from(g, start, len(like))
    has_many_columns = g.shape[1] > FEW_COLUMNS
    solution = solve_for_mean(rows, row_weights(rows, None), scales, strength, has_many_columns)
    return as_ratio(solution.value, solution, solution.multiplier, like[0])


def _statistic_and_status(ratio: Partial, valid: Values, start: Values) -> tuple[Values, Values]:
    found = invalid_unless(valid, ratio(start))
    return found.statistic, found.status
