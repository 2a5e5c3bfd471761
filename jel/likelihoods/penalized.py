"""Penalized empirical likelihood, which needs no convex hull."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values, namespace, repeat, to_numpy
from jel.backend.numerics.arrays import (
    centre,
    divide,
    dot,
    eps,
    inverse_root,
    matvec,
    power_of_two,
    rescale_columns,
    variances,
)
from jel.backend.numerics.columns import clip_unweighted_rows, is_spanned, standardizer
from jel.backend.numerics.linalg import smallest_eigenvalue
from jel.backend.numerics.products import row_combination, scaled_gram_product
from jel.likelihoods import wide_data
from jel.likelihoods.base import Likelihood
from jel.likelihoods.penalized_windows import windows_of_products, windows_of_rows
from jel.likelihoods.ratio import (
    Ratio,
    Traits,
    Variants,
    invalid_unless,
    marked,
    row_weights,
    tuning,
)
from jel.solver.penalized_mean import PenalizedMean, solve_for_mean
from jel.solver.simplex import PenalizedSolution, matrix_product, solve_penalized
from jel.solver.status import OUTSIDE_HULL, first_of

_FEW_COLUMNS = 8  # up to which the penalty on each is strong, and is solved for its multiplier


@dataclass(frozen=True)
class PenalizedEL(Likelihood):
    """Penalized EL for means in any dimension p (Lahiri and Mukhopadhyay 2012).

    The statistic, with no factor 2, is the least value over probabilities of

        K = -sum_i log(n p_i) + (c n / p) sum_j (sum_i p_i g_ij)^2 / s_j^2,

    where `s_j^2` is the variance of column j with divisor n. A constant column has weight zero.

    Args:
        c: The strength of the penalty (c*).
        cross_fit: Scale each product of two rows by variances from the other rows, so that
            skewed columns do not shift K. Recommended when p > n. `Ratio.multiplier` then has an
            entry for each row, `1 / (n p_i) - 1`, and weights are refused.

    >>> print(f"{jel.PenalizedEL()([[1.0, 2.0, 0.0, 1.0], [3.0, -1.0, 1.0, 2.0]]).statistic:.3f}")
    4.742
    """

    c: float | Array = 1.0
    cross_fit: bool = False
    continuous = ("c",)
    chi_square = False
    runs_in_numpy = True

    def __post_init__(self) -> None:
        self.check_number("c")
        self.check_choice("cross_fit", [False, True])

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        if self.cross_fit:
            if weights is not None:
                raise ValueError(
                    "PenalizedEL(cross_fit=True) takes no weights: a repeated row would set the "
                    "scale of its own product. Calibrate it with SignFlip"
                )
            return self._by_signs(g).ratio(row_weights(g, None), value_only=False)

        c, valid = tuning(self.c, g)
        g = g if weights is None else clip_unweighted_rows(g, row_weights(g, weights))
        weights, units = row_weights(g, weights), power_of_two(abs(g).max(axis=-2))
        g = g / units[..., None, :]
        scales = inverse_root(variances(g, weights))
        p = g.shape[-1]
        solution = solve_for_mean(g, weights, scales[..., None, :], c / p, p > _FEW_COLUMNS)
        ratio = as_ratio(solution.value, solution, solution.multiplier * scales / units, scales > 0)
        return invalid_unless(valid, ratio)

    def traits(self, n: int, q: int) -> Traits:
        return Traits(
            rows=n,
            columns=q,
            entries=n * q + (n * n if self.cross_fit else 0),
            needs_hull=False,
            allows_repeats=q <= n and not self.cross_fit,
            is_penalized=True,
            penalty=None if self.cross_fit else self.c,
        )

    def doubts_about(
        self, g: np.ndarray, replicates: np.ndarray | None, label: Callable[[int], str]
    ) -> Iterator[str]:
        yield from wide_data.constant_columns(g, label, type(self).__name__)
        if self.cross_fit:
            yield from wide_data.outlier(g, label)
            yield from self._capped_evidence(g, replicates, label)
        else:
            yield from wide_data.skewness(g, replicates, float(self.c))

    def _capped_evidence(
        self, g: np.ndarray, replicates: np.ndarray | None, label: Callable[[int], str]
    ) -> Iterator[str]:
        if replicates is None or (column := wide_data.decisive_column(g)) is None:
            return
        if np.mean(replicates >= to_numpy(self).ratio(g, None).statistic) > 0.01:
            yield (
                f"{label(column)} alone is far beyond chance, but cross-fitting caps the evidence "
                "from any one column, so this p-value understates it. For a large shift in few "
                "columns, use likelihood=PenalizedEL()"
            )

    def ratio_by_signs(self, g: Values) -> Variants:
        return self._by_signs(g)

    def ratio_by_windows(self, g: Values, size: int) -> Replicates:
        (c, valid), g, p = tuning(self.c, g), rescale_columns(g), g.shape[1]
        if self.cross_fit:
            return windows_of_products(2 * c / p * cross_fitted_gram(g), size, valid)
        return windows_of_rows(g, size, c / p, p > _FEW_COLUMNS, valid)

    def _by_signs(self, g: Values) -> Variants:
        n, p = g.shape[-2:]
        c, valid = tuning(self.c, g)
        g = rescale_columns(g)
        if self.cross_fit:
            penalty, used = 2 * c / p * cross_fitted_gram(g), (g != 0).any(axis=-2)
            return Variants(Partial(_cross_fitted_ratio, penalty, used, valid), n, 4 * n)
        centred = centre(g)
        summaries = g.mean(axis=0), (centred**2).mean(axis=0)
        return Variants(Partial(_flipped_ratio, g, centred, *summaries, 2 * c / p), n, 2 * n + p)


@dataclass(frozen=True)
class MahalanobisEL(Likelihood):
    """Bartolucci's (2007) penalized EL, for fewer moments than rows.

    The constraint is replaced by the penalty `n M' V^-1 M / (2 h^2)`, where `M = sum_i p_i g_i`
    and V is the covariance of the rows. The statistic is -2 log R. It is finite outside the
    convex hull, and tends to plain EL as h goes to 0.

    Args:
        h: How far the constraint is relaxed. By default `1 / sqrt(n)`. The statistic is near
            chi-square divided by `1 + h^2`, so with a large h calibrate by `Bootstrap`.

    >>> print(f"{jel.MahalanobisEL()([1.0, 2.0, 3.0]).statistic:.3f}")
    23.167
    """

    h: float | Array | None = None
    continuous = ("h",)
    affine_invariant = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        self.check_number("h", choices=(None,))

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        weights = row_weights(g, weights)
        h, valid = tuning(weights.sum(axis=-1) ** -0.5 if self.h is None else self.h, g)
        basis = standardizer(centre(g, weights), weights)
        solution = solve_for_mean(g, weights, basis, 1 / (2 * h**2))
        # Along a direction that the rows do not vary in, any distance is infinite.
        status = first_of((~is_spanned(g, weights, basis), OUTSIDE_HULL), otherwise=solution.status)
        multiplier, used = matvec(basis, solution.multiplier), (basis != 0).any(axis=-2)
        ratio = as_ratio(solution.value, solution._replace(status=status), multiplier, used, 2)
        return invalid_unless(valid, ratio)

    def traits(self, n: int, q: int) -> Traits:
        # It needs no hull for a finite value, but breaks down in the same place.
        return Traits(rows=n, columns=q, entries=n * q + q * q, needs_hull=True, mixes_rows=True)


def as_ratio(
    value: Values,
    solution: PenalizedSolution | PenalizedMean,
    multiplier: Values,
    used: Values,
    factor: int = 1,
) -> Ratio:
    """A `Ratio` from `value` (-log R), a penalized solution and a mask of the columns used."""
    ratio = Ratio(
        statistic=factor * value,
        log_ratio=-value,
        probabilities=solution.probabilities,
        multiplier=multiplier,
        status=solution.status,
        rank=used.sum(axis=-1, dtype=np.int32),
    )
    return marked(ratio, solution.status)


def _signed_product(product: Partial, signs: Values, vector: Values) -> Values:
    return signs * product(signs * vector)


def _solve_signed(product: Partial, signs: Values, used: Values, value_only: bool = True) -> Ratio:
    """The ratio with statistic K for the penalty matrix `product`, once rows take these signs."""
    xp, n = namespace(signs), signs.shape[-1]
    quadratic = Partial(_signed_product, product, signs)
    solution = solve_penalized(
        quadratic, xp.zeros(n, signs.dtype), xp.full(n, 1 / n, signs.dtype), value_only
    )
    return as_ratio(n * solution.value, solution, solution.denominators - 1, used)


def _cross_fitted_ratio(
    penalty: Values, used: Values, valid: Values, signs: Values, value_only: bool = True
) -> Ratio:
    return invalid_unless(
        valid, _solve_signed(Partial(matrix_product, penalty), signs, used, value_only)
    )


def _flipped_ratio(
    g: Values, centred: Values, mean: Values, variance: Values, strength: Values, signs: Values
) -> Ratio:
    """The ratio with statistic K of `signs * g`, without a copy of g for each vector of signs.

    Flipping changes no square. With b the mean sign, and d the mean of the signs times a centred
    column, the flipped column's mean is `d + b mean`. So its variance is

        variance + mean^2 (1 - b^2) - d (d + 2 b mean).
    """
    b, d = signs.mean(axis=-1, keepdims=True), row_combination(signs, centred) / len(g)
    gross = variance + mean**2 * (1 - b**2)
    spreads = gross - d * (d + 2 * b * mean)
    used = spreads > 64 * eps(g) * gross  # a flip can make a column constant
    scales = divide(strength, namespace(signs).where(used, spreads, 0))
    return _solve_signed(Partial(scaled_gram_product, g, scales), signs, used)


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
