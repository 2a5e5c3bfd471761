"""Array helpers and special functions that are the same on both executors, under any transform."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jel.backend.executors import (
    Values,
    bits_as,
    constant,
    custom_jvp,
    is_known_for_all,
    namespace,
    repeat,
    special_functions,
    tie,
    varying_axes,
)
from jel.backend.meshes import may_be_sharded

_MAX_TERMS = 10  # up to which their sum beats a matrix product
# XLA adds a product's terms one by one, and a sum's in blocks. Float32 needs that for more terms.
_LONGEST_PRODUCT = 10_000
_RUN = 16  # rows that one product adds up

_LOG_RANGE = 80.0
_HALVINGS = 40


def dot(left: Values, right: Values) -> Values:
    """`left @ right`. Float32 products are rounded to ten bits on recent GPUs unless told not."""
    if namespace(left, right) is np:
        return left @ right
    if left.dtype == np.float32 and left.shape[-1] > _LONGEST_PRODUCT:
        if right.ndim == 1:
            return (left * jnp.broadcast_to(right, left.shape)).sum(axis=-1)
        if left.ndim == 1 and right.ndim == 2:
            return (left[:, None] * right).sum(axis=0)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def cancelling_dot(rows: Values, matrix: Values) -> Values:
    """`dot`, for sums whose terms nearly cancel. In float32 its leading products are exact."""
    if namespace(rows, matrix) is np or rows.dtype != np.float32:
        return dot(rows, matrix)
    high_rows, high = (lax.reduce_precision(constant(each), 8, 11) for each in (rows, matrix))
    return dot(high_rows, high) + (dot(high_rows, matrix - high) + dot(rows - high_rows, matrix))


def thin_dot(left: Values, matrix: Values) -> Values:
    """`dot`, as a sum of terms if they are few. XLA fuses those: the sieve is 1.2 times as fast."""
    if namespace(left, matrix) is np or len(matrix) > _MAX_TERMS:
        return dot(left, matrix)
    rows = matrix.reshape(len(matrix), *[1] * (left.ndim - 1), -1)
    terms = [left[..., j, None] * row for j, row in enumerate(rows)]
    return sum(terms[1:], terms[0])


def einsum(subscripts: str, *arrays: Values) -> Values:
    """`xp.einsum`, at full precision."""
    if namespace(*arrays) is np:
        return np.einsum(subscripts, *arrays)
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)


# `dot` would take a vector with lanes for a matrix. These three say which is meant.
def vecdot(left: Values, right: Values) -> Values:
    """The product of two vectors."""
    return dot(left, right) if right.ndim == 1 else namespace(left, right).vecdot(left, right)


def vecmat(vector: Values, matrix: Values) -> Values:
    """A vector times a matrix."""
    if matrix.ndim == 2 or vector.ndim == 1:
        return dot(vector, matrix)
    return dot(vector[..., None, :], matrix)[..., 0, :]


def matvec(matrix: Values, vector: Values) -> Values:
    """A matrix times a vector."""
    return dot(matrix, vector) if vector.ndim == 1 else vecmat(vector, matrix.mT)


def norm(vector: Values) -> Values:
    """The length of a vector."""
    return namespace(vector).sqrt((vector * vector).sum(axis=-1))


def joined(parts: list[Values], axis: int) -> Values:
    """`xp.concatenate` on an axis counted from the end, where only some parts may have lanes."""
    xp = namespace(*parts)
    if len({part.ndim for part in parts}) > 1:
        lanes = max((part.shape[:axis] for part in parts), key=len)
        parts = [xp.broadcast_to(part, (*lanes, *part.shape[axis:])) for part in parts]
    return xp.concatenate(parts, axis=axis)


def by_rows(matrix: Values) -> Values:
    """The matrix, stored row after row. NumPy is fast only along the axis that is stored last."""
    return np.ascontiguousarray(matrix) if namespace(matrix) is np else matrix


def by_columns(matrix: Values) -> Values:
    """The matrix, stored column after column if those are the longer."""
    is_tall = matrix.shape[-2] >= matrix.shape[-1]
    return by_rows(matrix.mT).mT if namespace(matrix) is np and is_tall else matrix


def running_sums(rows: Values) -> Values:
    """`cumsum` down the rows, by small products. Wiener paths are 1.3 times as fast as by XLA's."""
    xp, (n, q) = namespace(rows), rows.shape[-2:]
    if xp is np:
        return rows.cumsum(axis=-2)
    width = min(n, _RUN)
    runs = jnp.pad(rows.T, ((0, 0), (0, -n % width))).reshape(q, -1, width)
    within = dot(runs.reshape(-1, width), np.tri(width, dtype=rows.dtype).T).reshape(runs.shape)
    if n > width:
        earlier = jnp.pad(running_sums(within[:, :-1, -1].T).T, ((0, 0), (1, 0)))
        within += earlier[..., None]
    return within.reshape(q, -1)[:, :n].T


def run_sums(rows: Values, lengths: Values, runs: Values) -> Values:
    """The sums of consecutive runs of the rows, from each run's length and each row's run."""
    if namespace(rows) is np:
        return np.add.reduceat(rows, lengths.cumsum() - lengths, axis=-2)
    return jax.ops.segment_sum(rows, runs, len(lengths), indices_are_sorted=True)


def rows_from(rows: Values, start: Values, count: int) -> Values:
    """`count` consecutive rows, from a start that is chosen lane by lane."""
    if namespace(rows, start) is np:
        return rows[start[..., None] + np.arange(count)]
    return lax.dynamic_slice_in_dim(rows, start, count)


def diagonal_square(matrix: Values, start: Values, size: int) -> Values:
    """The square of `size` rows and the same columns, from a start that is chosen lane by lane."""
    if namespace(matrix, start) is np:
        return np.lib.stride_tricks.sliding_window_view(matrix, (size, size))[start, start]
    return lax.dynamic_slice(matrix, (start, start), (size, size))


def placed_rows(rows: Values, places: Values, count: int) -> Values:
    """`count` rows, which are these in the given places and zero elsewhere."""
    shape = (*rows.shape[:-2], count, rows.shape[-1])
    if namespace(rows, places) is not np:
        return jnp.zeros(shape, rows.dtype).at[places].set(rows)
    every = np.zeros(shape)
    every[..., places, :] = rows
    return every


def running_maximum(vector: Values) -> Values:
    """The largest entry up to each place."""
    return np.maximum.accumulate(vector) if namespace(vector) is np else lax.cummax(vector)


def kth_largest(values: Values, k: int) -> Values:
    """The k-th largest along the last axis, counting from 1."""
    return (np.partition(values, -k) if namespace(values) is np else jnp.sort(values))[..., -k]


def row_at(rows: Values, index: Values) -> Values:
    """One row of a matrix, chosen lane by lane."""
    if may_be_sharded(rows):  # indexing would gather all the rows on every device
        is_chosen = jnp.arange(len(rows), dtype=index.dtype) == index
        return jnp.where(is_chosen[:, None], rows, 0).sum(axis=0)
    if rows.ndim == 2 or index.ndim == 0:
        return rows[..., index, :]
    return np.take_along_axis(rows, index[..., None, None], axis=-2)[..., 0, :]


def eps(like: Any) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return _spacing(like.dtype)


@functools.cache
def _spacing(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def power_of_two(magnitude: Values) -> Values:
    """A constant power of two near each magnitude (1 for 0), to rescale without rounding."""
    xp, info = namespace(magnitude), np.finfo(magnitude.dtype)
    bits = bits_as(constant(magnitude), f"int{info.bits}")
    floor = bits_as((bits >> info.nmant) << info.nmant, magnitude.dtype)
    return xp.where(floor > 0, xp.minimum(floor, 2.0 ** (info.maxexp - 3)), 1)


def divide(numerator: Values, denominator: Values) -> Values:
    """The quotient where the denominator is positive and 0 elsewhere, with finite derivatives."""
    xp, positive = namespace(numerator, denominator), denominator > 0
    if is_known_for_all(positive):
        return numerator / denominator
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def weighted_mean(rows: Values, weights: Values) -> Values:
    """The weighted mean of the rows of a matrix."""
    return vecmat(weights / weights.sum(axis=-1, keepdims=True), rows)


def centre(rows: Values, weights: Values | None = None) -> Values:
    """The rows less their mean. A constant column becomes exactly zero."""
    fixed = constant(rows)
    first = fixed[..., 0, :] if weights is None else row_at(fixed, weights.argmax(axis=-1))
    centred = rows - first[..., None, :]
    # In float32 a long sum is so rough that what it leaves would pass for a column of its own.
    for _ in range(2 if rows.dtype == np.float32 else 1):
        mean = centred.mean(axis=-2) if weights is None else weighted_mean(centred, weights)
        centred = centred - mean[..., None, :]
    return centred


def scheffe_rows(x: Values, y: Values) -> Values:
    """Uncorrelated rows, as many as the smaller sample has, whose mean is x's less y's."""
    if len(x) > len(y):
        return -scheffe_rows(y, x)
    mean = y[:1] + (y - y[:1]).mean(axis=0, keepdims=True)  # exact for a constant column
    return x - mean - math.sqrt(len(x) / len(y)) * centre(y[: len(x)])


@custom_jvp
def variances(rows: Values, weights: Values) -> Values:
    """The weighted variance of each column, with the sum of the weights as its divisor."""
    return weighted_mean(centre(rows, weights) ** 2, weights)


@variances.defjvp
def _variances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Moving the mean changes nothing to first order, which saves several passes over the rows.
    (rows, weights), (d_rows, d_weights) = primals, tangents
    value, centred = variances(rows, weights), centre(rows, weights)
    change = jnp.sum(2 * weights[:, None] * centred * d_rows, axis=0) + dot(d_weights, centred**2)
    return value, (change - d_weights.sum() * value) / weights.sum()


def inverse_root(squares: Values) -> Values:
    """`1 / sqrt(squares)` where they are positive and 0 elsewhere, with finite derivatives."""
    xp, positive = namespace(squares), squares > 0
    safe = xp.where(positive, squares, 1)
    return xp.where(positive, 1 / np.sqrt(safe) if xp is np else lax.rsqrt(safe), 0)


def rescale_columns(rows: Values) -> Values:
    """The rows with each column's largest entry brought near 1, so that squares are safe."""
    return rows / power_of_two(abs(rows).max(axis=-2, keepdims=True))


def column_units(rows: Values) -> Values:
    """Each column's largest magnitude. It is never zero, so it can be divided by."""
    return namespace(rows).maximum(abs(rows).max(axis=0), np.finfo(float).tiny)


def standardize_columns(rows: Values) -> Values:
    """Columns of mean 0 and variance 1, with divisor n. A constant column becomes zero."""
    centred = centre(rescale_columns(rows))
    return centred * inverse_root((centred**2).mean(axis=-2, keepdims=True))


def log1p(x: Values) -> Values:
    """`xp.log1p` to a few units in the last place. Not differentiable, nor finite unless x > -1.

    In float64 XLA calls the C library once for each entry. This vectorises, which makes a bootstrap
    of 120 by 2 about 1.2 times as fast. It splits 1 + x into 2^e m with m near 1, and sums the
    series of `log(m) = 2 atanh((m - 1) / (m + 1))`.
    """
    xp = namespace(x)
    if xp is np or x.dtype != jnp.float64:
        return xp.log1p(x)
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - int(np.sqrt(0.5).view(np.int64))) >> 52
    m = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    excess = jnp.where(exponent == 0, x, m - 1)
    s = excess / (excess + 2)
    series = functools.reduce(lambda total, k: total * (s * s) + 2 / k, range(19, 0, -2), 0 * s)
    value = s * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where((x > -1) & (x < jnp.inf), value, jnp.nan)


def betainc(a: Values, b: Values, x: Values) -> Values:
    """The regularised incomplete beta function. It is differentiable in x."""
    if namespace(a, b, x) is np or jax.__version_info__ >= (0, 11) or not varying_axes(a, b, x):
        return special_functions(a, b, x).betainc(a, b, x)
    return _unchecked_betainc(*tie((a, b, x)))


@custom_jvp
def _unchecked_betainc(a: Array, b: Array, x: Array) -> Array:
    """`betainc` without the check of `shard_map`, which its loop fails in JAX 0.10."""
    whole, function = PartitionSpec(), jax.scipy.special.betainc
    unchecked = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return tie(unchecked(a, b, x), x)


@_unchecked_betainc.defjvp
def _betainc_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, x), special = primals, jax.scipy.special
    density = jnp.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))
    return _unchecked_betainc(a, b, x), density * tangents[2]


def upper_quantile(tail: Callable[[Array], Array], level: Array, *inputs: Array) -> Array:
    """The positive x at which `tail(x)`, which closes over the inputs, is `1 - level`.

    It has two derivatives in the level. NaN unless that is between 0 and 1.
    """
    is_valid = (level > 0) & (level < 1)
    goal = 1 - jnp.where(is_valid, level, 0.5)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        is_short = tail(jnp.exp(middle)) > lax.stop_gradient(goal)
        return middle + jnp.where(is_short, step, -step), step / 2

    zeros = jnp.zeros_like(lax.stop_gradient(goal))
    x = jnp.exp(repeat(_HALVINGS, halve, (zeros, zeros + _LOG_RANGE / 2), goal, *inputs)[0])
    for _ in range(2):  # each Newton step doubles the digits, and the derivatives that are right
        value, slope = jax.jvp(tail, (x,), (jnp.ones_like(x),))
        x = x - jnp.where(slope < 0, (value - goal) / jnp.where(slope < 0, slope, 1), 0)
    return jnp.where(is_valid, x, jnp.nan)
