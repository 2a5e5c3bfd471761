"""Fitting and simulating a vector autoregression, for the sieve bootstrap.

Series are whitened: their columns are uncorrelated with variance 1, or all zero. Coefficients
are one (order * q, q) matrix, with the most recent lag first and zeros past the chosen order.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.batch import Replicates, map_replicates
from jel.calibration.draws import random_indices
from jel.keys import fold_in
from jel.solver.arrays import dot, eps, tie
from jel.solver.linalg import one_at_a_time

_BIAS_REPLICATES = 32
_BURN_IN = 32
_STRIDE_ENTRIES = 32


class Autoregression(NamedTuple):
    """A fitted model, ready to simulate several rows in one matrix product.

    `stride` maps the lags and the next shocks, side by side, to the next rows. `residuals` are
    centred, and `past` holds the lags that each one followed.
    """

    stride: Array
    residuals: Array
    past: Array


def largest_order(n: int, q: int) -> int:
    """The order grows like n^(1/3), while leaving ten rows for each coefficient of an equation."""
    return max(1, min(round(1.5 * n ** (1 / 3)), n // (10 * q)))


def fit_autoregression(series: Array, key: Array) -> Autoregression:
    """Choose the order by AICc, fit by least squares, and correct the bias by simulation."""
    n, q = series.shape
    rows = _lagged(series)
    past, present = rows[:, :-q], rows[:, -q:]
    order = _choose_order(rows, q)
    rough = _stabilized(_least_squares(rows, q, order), n)
    residuals = present - dot(past, rough)
    model = Autoregression(_stride(rough), residuals, past)
    refits = Replicates(Partial(_refit, model, order, series, key), _BIAS_REPLICATES, rows.size)
    bias = map_replicates(refits).mean(axis=0) - rough
    return model._replace(stride=_stride(_stabilized(rough - bias, n)))


def simulate_autoregression(model: Autoregression, n: int, key: Array) -> Array:
    """n rows, from resampled residuals, after a burn-in that starts at a stretch of the data."""
    count, q = model.residuals.shape
    width = model.stride.shape[1]
    strides = -(-(_BURN_IN + n) * q // width)
    chosen = random_indices(key, 1 + strides * width // q, count)
    shocks = model.residuals.at[chosen[1:]].get(mode="promise_in_bounds").reshape(strides, width)

    def advance(past: Array, pushed: Array) -> tuple[Array, Array]:
        rows = dot(past, model.stride[:-width]) + pushed
        newest_first = rows.reshape(-1, q)[::-1].reshape(-1)
        return jnp.concatenate([newest_first, past])[: len(past)], rows

    start = tie(model.past[chosen[0]], model)
    return lax.scan(advance, start, dot(shocks, model.stride[-width:]))[1].reshape(-1, q)[-n:]


def _stride(coefficients: Array) -> Array:
    """Run the recursion on unit vectors, which gives its matrix."""
    size, q = coefficients.shape
    steps = max(1, _STRIDE_ENTRIES // q)
    units = jnp.eye(size + steps * q, dtype=coefficients.dtype)

    def advance(past: Array, shock: Array) -> tuple[Array, Array]:
        row = dot(coefficients.T, past) + shock
        return jnp.concatenate([row, past[:-q]]), row

    rows = lax.scan(advance, tie(units[:size], coefficients), units[size:].reshape(steps, q, -1))[1]
    return rows.reshape(steps * q, -1).T


def _lagged(series: Array) -> Array:
    """Each row's lags and then the row itself, side by side. Centring them fits an intercept."""
    n, order = len(series), largest_order(*series.shape)
    rows = jnp.concatenate([series[order - lag : n - lag] for lag in (*range(1, order + 1), 0)], 1)
    return rows - rows.mean(axis=0, keepdims=True)


def _gram(rows: Array) -> Array:
    """With a small ridge, so that zero columns and exact fits can be factorised."""
    ridge = eps(rows) ** 0.5 * len(rows)
    return dot(rows.T, rows) + ridge * jnp.eye(rows.shape[1], dtype=rows.dtype)


def _least_squares(rows: Array, q: int, order: Array) -> Array:
    gram = _gram(rows)
    used = jnp.arange(len(gram) - q, dtype=jnp.int32) < order * q
    system = jnp.where(used[:, None] & used[None], gram[:-q, :-q], jnp.diag(jnp.diag(gram)[:-q]))
    solve = one_at_a_time(lambda a, b: jax.scipy.linalg.solve(a, b, assume_a="pos"))
    return solve(system, jnp.where(used[:, None], gram[:-q, -q:], 0))


def _choose_order(rows: Array, q: int) -> Array:
    """At least 1: with many columns, no criterion would pay for a weak first lag that matters."""
    n, orders = len(rows), jnp.arange(1, rows.shape[1] // q, dtype=jnp.int32)
    if len(orders) == 1:
        return orders[0]
    # The last rows of the factor split the variance of a row among its lags and what is left.
    parts = one_at_a_time(lambda gram: jnp.linalg.cholesky(gram))(_gram(rows))[-q:]
    rank = jnp.any(rows[:, -q:] != 0, axis=0).astype(rows.dtype).sum()

    def criterion(order: Array) -> Array:
        left = jnp.where(jnp.arange(parts.shape[1], dtype=jnp.int32)[None] >= order * q, parts, 0)
        factor = one_at_a_time(lambda gram: jnp.linalg.cholesky(gram))(dot(left, left.T))
        count = order.astype(rows.dtype) * rank + 1
        spread = 2 * jnp.log(jnp.diag(factor)).sum()
        return spread + rank * (n + count) / jnp.maximum(n - count - rank - 1, 1)

    return orders[jnp.argmin(lax.map(criterion, orders))]


def _refit(model: Autoregression, order: Array, like: Array, key: Array, index: Array) -> Array:
    series = simulate_autoregression(model, len(like), fold_in(key, index))
    return _least_squares(_lagged(series), like.shape[1], order)


def _stabilized(coefficients: Array, n: int) -> Array:
    """Scale every root by the factor that brings the largest down to 1 - 1/n, if it is above."""
    size, q = coefficients.shape
    shift = jnp.eye(size, size - q, dtype=coefficients.dtype)
    companion = jnp.concatenate([coefficients, shift], axis=1)

    # The spectral radius by repeated squaring: an eigenvalue routine would not run on every GPU.
    def square(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        power, log_radius, share = state
        norm = jnp.maximum(jnp.max(jnp.abs(power)), eps(power))
        return dot(power / norm, power / norm), log_radius + share * jnp.log(norm), share / 2

    start = companion, jnp.zeros((), companion.dtype), jnp.ones((), companion.dtype)
    log_radius = lax.fori_loop(0, 16, square, tie(start))[1]
    lags = (1 + jnp.arange(size) // q).astype(coefficients.dtype)
    return coefficients * jnp.exp(jnp.minimum(math.log1p(-1 / n) - log_radius, 0) * lags)[:, None]
