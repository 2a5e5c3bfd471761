"""Fitting and simulating a vector autoregression, for the sieve bootstrap.

Series are whitened: their columns are uncorrelated with variance 1, or all zero. Coefficients
are one (order * q, q) matrix, with the most recent lag first and zeros past the chosen order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates, map_replicates
from jel.backend.executors import Values, constant, namespace, repeat, scan, tie, when
from jel.backend.keys import fold_in, random_indices
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import by_columns, dot, eps, joined, thin_dot
from jel.backend.numerics.linalg import lapack, solve_definite

_BIAS_REPLICATES = 32
_BURN_IN = 32
_MEMORIES = 16  # lags for each row, after which a root of 1 - 1/n has left nothing
_STRIDE_ENTRIES = 32
_NEAR_ENTRIES = 8  # in the lags of a model of low order


class Autoregression(NamedTuple):
    """A fitted model, ready to simulate several rows in one matrix product.

    `stride` maps the lags and the next shocks, side by side, to the next rows. `residuals` are
    centred, and `past` holds the lags that each one followed. Only the first `order` lags count.
    """

    stride: Values
    residuals: Values
    past: Values
    order: Values


def largest_order(n: int, q: int) -> int:
    """The order grows like n^(1/3), while leaving ten rows for each coefficient of an equation."""
    return max(1, min(round(1.5 * n ** (1 / 3)), n // (10 * q)))


def fit_autoregression(series: Values, key: Values) -> Autoregression:
    """Choose the order by AICc, fit by least squares, and correct the bias by simulation."""
    n, q = series.shape
    rows = _lagged(series, largest_order(n, q))
    past, present = rows[:, :-q], rows[:, -q:]
    order = _choose_order(constant(rows), q)
    rough = _stabilized(_least_squares(rows, q, order), n)
    residuals = present - dot(past, rough)
    model = Autoregression(_stride(rough), residuals, past, order)
    refits = Replicates(Partial(_refit, model, series, key), _BIAS_REPLICATES, rows.size)
    bias = map_replicates(refits).mean(axis=0) - rough
    return model._replace(stride=_stride(_stabilized(rough - bias, n)))


def simulate_autoregression(model: Autoregression, n: int, key: Values) -> Values:
    """n rows, from resampled residuals, after a burn-in that starts at a stretch of the data."""
    xp, (count, q), width = namespace(key), model.residuals.shape, model.stride.shape[1]
    strides = -(-(_BURN_IN + n) * q // width)
    chosen = random_indices(key, 1 + strides * width // q, count)
    lanes = chosen.shape[:-1]
    shocks = xp.take(model.residuals, chosen[..., 1:], axis=0, mode="clip")
    pushes = dot(shocks.reshape(*lanes, strides, width), model.stride[-width:])
    past, carry = model.past[chosen[..., 0]], model.stride[:-width]

    def with_lags(used: int) -> Values:
        return _carried_on(pushes, tie(past[..., :used], model), carry[:used], q)

    rows = _for_its_order(with_lags, model.order, len(carry), q)
    return rows.reshape(*lanes, -1, q)[..., -n:, :]


def stationary_covariance(model: Autoregression, n: int) -> Values:
    """The covariance of a simulated row, for a model that was fitted to n rows.

    It is the sum over all lags of what the shocks leave. Each step doubles the lags in that sum.
    """
    size, (count, q) = model.past.shape[1], model.residuals.shape
    shocks = dot(model.residuals.T, model.residuals) / count

    def double(_: int, state: tuple[Values, Values]) -> tuple[Values, Values]:
        total, power = state
        return total + dot(power.T, dot(total, power)), dot(power, power)

    start = namespace(shocks).pad(shocks, (0, size - q)), _companion(model.stride[:size, :q])
    return repeat(math.ceil(math.log2(_MEMORIES * n)), double, start)[0][:q, :q]


def _companion(coefficients: Values) -> Values:
    """The matrix that takes a row of lags one step on, if there is no shock."""
    xp, (size, q) = namespace(coefficients), coefficients.shape
    return xp.concatenate([coefficients, xp.eye(size, size - q, dtype=coefficients.dtype)], axis=1)


def _for_its_order(work: Callable[[int], Values], order: Values, size: int, q: int) -> Values:
    """`work(used)`, where `used` of the `size` entries in the lags are enough for this order.

    The order is not known when this is compiled. It is usually low, which is far quicker.
    """
    near = max(_NEAR_ENTRIES // q, 1) * q
    if size <= near:
        return work(size)
    return when(order * q > near, lambda: work(size), lambda: work(near))


def _carried_on(pushes: Values, past: Values, carry: Values, q: int) -> Values:
    """Each stride's rows: the `pushes` of its own shocks, plus its lags times `carry`.

    Only the lags go through the loop. The rows then follow for all the strides at once.
    """
    xp, size = namespace(pushes, carry), len(carry)

    def lags_after(rows: Values, earlier: Values) -> Values:
        newest_first = rows.reshape(*rows.shape[:-1], -1, q)[..., ::-1, :].reshape(rows.shape)
        return xp.concatenate([newest_first, earlier], axis=-1)[..., :size]

    transition = lags_after(carry, xp.eye(size, dtype=carry.dtype))
    pushed = lags_after(pushes[..., -size:], xp.zeros((*pushes.shape[:-1], size), pushes.dtype))

    def advance(past: Values, pushed: Values) -> tuple[Values, Values]:
        return thin_dot(past, transition) + pushed, past

    lags = xp.moveaxis(scan(advance, past, xp.moveaxis(pushed, -2, 0)), 0, -2)
    return pushes + thin_dot(lags, carry)


def _stride(coefficients: Values) -> Values:
    """Run the recursion on unit vectors, which gives its matrix."""
    xp, (size, q) = namespace(coefficients), coefficients.shape
    steps = max(1, _STRIDE_ENTRIES // q)
    units = xp.eye(size + steps * q, dtype=coefficients.dtype)

    def advance(past: Values, shock: Values) -> tuple[Values, Values]:
        row = dot(coefficients.T, past) + shock
        return xp.concatenate([row, past[:-q]]), row

    rows = scan(advance, tie(units[:size], coefficients), units[size:].reshape(steps, q, -1))
    return rows.reshape(steps * q, -1).T


def _lagged(series: Values, order: int) -> Values:
    """Each row's lags and then the row itself, side by side. Centring them fits an intercept."""
    columns, (n, q) = by_columns(series).mT, series.shape[-2:]
    first = largest_order(n, q)  # every order is fitted to the same rows
    lags = [columns[..., first - lag : n - lag] for lag in (*range(1, order + 1), 0)]
    columns = namespace(series).concatenate(lags, axis=-2)
    return (columns - columns.mean(axis=-1, keepdims=True)).mT


def _gram(rows: Values) -> Values:
    """The Gram matrix with a small ridge, so that zero columns and exact fits can be factorised."""
    n, width = rows.shape[-2:]
    ridge = tolerances.RIDGE(rows) * n
    return dot(rows.mT, rows) + ridge * namespace(rows).eye(width, dtype=rows.dtype)


def _least_squares(rows: Values, q: int, order: Values) -> Values:
    xp, gram, size = namespace(rows), _gram(rows), rows.shape[-1] - q
    used = xp.arange(size, dtype=np.int32) < order * q
    kept = (used[:, None] & used[None]) | xp.eye(size, dtype=bool)
    system = xp.where(kept, gram[..., :-q, :-q], 0)
    return solve_definite(system, xp.where(used[:, None], gram[..., :-q, -q:], 0))


def _choose_order(rows: Values, q: int) -> Values:
    """The order, at least 1: with many columns no criterion pays for a weak lag that matters."""
    xp, n = namespace(rows), len(rows)
    orders = xp.arange(1, rows.shape[1] // q, dtype=np.int32)
    if len(orders) == 1:
        return orders[0]
    # The last rows of the factor split the variance of a row among its lags and what is left.
    parts = lapack("cholesky", _gram(rows))[-q:]
    rank = (rows[:, -q:] != 0).any(axis=0).astype(rows.dtype).sum()

    def criterion(_: None, order: Values) -> tuple[None, Values]:
        left = xp.where(xp.arange(parts.shape[1], dtype=np.int32)[None] >= order * q, parts, 0)
        factor = lapack("cholesky", dot(left, left.T))
        count = order.astype(rows.dtype) * rank + 1
        spread = 2 * xp.log(factor.diagonal()).sum()
        return None, spread + rank * (n + count) / xp.maximum(n - count - rank - 1, 1)

    return orders[scan(criterion, None, orders).argmin()]


def _refit(model: Autoregression, like: Values, key: Values, index: Values) -> Values:
    (n, q), size = like.shape, model.past.shape[1]
    series = simulate_autoregression(model, n, fold_in(key, index))

    def with_lags(used: int) -> Values:
        found = _least_squares(_lagged(series, used // q), q, model.order)
        unused = namespace(found).zeros((size - used, q), found.dtype)
        return joined([found, unused], axis=-2)

    return _for_its_order(with_lags, model.order, size, q)


def _stabilized(coefficients: Values, n: int) -> Values:
    """Scale every root by the factor that brings the largest down to 1 - 1/n, if it is above."""
    xp, (size, q) = namespace(coefficients), coefficients.shape
    companion = _companion(coefficients)

    # The spectral radius by repeated squaring: an eigenvalue routine would not run on every GPU.
    def square(_: int, state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        power, log_radius, share = state
        norm = xp.maximum(abs(power).max(), eps(power))
        return dot(power / norm, power / norm), log_radius + share * xp.log(norm), share / 2

    start = companion, xp.zeros((), companion.dtype), xp.ones((), companion.dtype)
    log_radius = repeat(16, square, start)[1]
    lags = (1 + xp.arange(size) // q).astype(coefficients.dtype)
    return coefficients * xp.exp(xp.minimum(math.log1p(-1 / n) - log_radius, 0) * lags)[:, None]
