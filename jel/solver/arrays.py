"""Array and loop helpers that behave the same on every backend and under every transform."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
# The leaves of a pytree that holds JAX arrays in a kernel, and NumPy arrays outside.
Values = Any

# Float32 products are rounded to ten bits on recent GPUs unless this is asked for.
dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def eps(like: Any) -> float:
    """The spacing of floats at 1 in the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def tie(init: T, *inputs: Any) -> T:
    """Make a loop's initial state depend on the loop's inputs, without changing its value.

    `shard_map` rejects a state that starts the same on every device and then varies.
    """
    axes = frozenset().union(*(_varying_axes(leaf) for leaf in jax.tree.leaves((init, inputs))))
    if not axes:
        return init
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), init
    )


def _varying_axes(leaf: Any) -> frozenset[Any]:
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def iterate(running: Callable[[T], Array], step: Callable[[T], T], init: T, *inputs: Any) -> T:
    """`lax.while_loop`, given the arrays that `step` closes over."""
    return lax.while_loop(running, step, tie(init, *inputs))


def fold_blocks(
    step: Callable[[T, Array, Array], T], init: T, length: int, size: int, *inputs: Any
) -> T:
    """Fold `step(state, start, is_new)` over blocks of an axis, given the arrays it closes over.

    The last block ends with the axis, so `is_new` marks the places that no earlier block held.
    """

    def one(k: Array, state: T) -> T:
        start = jnp.minimum(k * size, length - size)
        return step(state, start, start + jnp.arange(size, dtype=start.dtype) >= k * size)

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-length // size)), one, tie(init, *inputs))


def power_of_two(magnitude: Array) -> Array:
    """A constant power of two near each magnitude (1 for 0), to rescale without rounding."""
    info = jnp.finfo(magnitude.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(magnitude), integer)
    floor = lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, magnitude.dtype)
    return jnp.where(floor > 0, jnp.minimum(floor, 2.0 ** (info.maxexp - 3)), 1)


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient where the denominator is positive and 0 elsewhere, with finite derivatives."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def weighted_mean(rows: Array, weights: Array) -> Array:
    """The weighted mean of the rows of a matrix."""
    return dot(weights / weights.sum(), rows)


def centre(rows: Array, weights: Array | None = None) -> Array:
    """The rows less their mean. A constant column becomes exactly zero."""
    fixed = lax.stop_gradient(rows)
    if weights is None:
        shifted = rows - fixed[:1]
        return shifted - shifted.mean(axis=0, keepdims=True)
    shifted = rows - fixed[jnp.argmax(weights)][None]
    return shifted - weighted_mean(shifted, weights)[None]


@jax.custom_jvp
def variances(rows: Array, weights: Array) -> Array:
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


def inverse_root(squares: Array) -> Array:
    """`1 / sqrt(squares)` where they are positive and 0 elsewhere, with finite derivatives."""
    positive = squares > 0
    return jnp.where(positive, lax.rsqrt(jnp.where(positive, squares, 1)), 0)


def rescale_columns(rows: Array) -> Array:
    """The rows with each column's largest entry brought near 1, so that squares are safe."""
    return rows / power_of_two(jnp.max(jnp.abs(rows), axis=0, keepdims=True))


def column_units(rows: np.ndarray) -> np.ndarray:
    """Each column's largest magnitude, in NumPy. It is never zero, so it can be divided by."""
    return np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)


def standardize_columns(rows: Array) -> Array:
    """Columns of mean 0 and variance 1, with divisor n. A constant column becomes zero."""
    centred = centre(rescale_columns(rows))
    return centred * inverse_root(jnp.mean(centred**2, axis=0, keepdims=True))


def log(x: Array, less_one: Array | None = None) -> Array:
    """`jnp.log` to a few units in the last place, five times faster on the CPU in float64.

    XLA calls the C library once for each entry. This vectorises: it splits x into 2^e m with m
    near 1, and sums the series of `log(m) = 2 atanh((m - 1) / (m + 1))`. NaN unless 0 < x < inf.
    `less_one` is x - 1, if that is known more accurately. Not differentiable.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x) if less_one is None else jnp.log1p(less_one)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - int(np.sqrt(0.5).view(np.int64))) >> 52
    excess = lax.bitcast_convert_type(bits - (exponent << 52), x.dtype) - 1
    if less_one is not None:
        excess = jnp.where(exponent == 0, less_one, excess)
    s = excess / (excess + 2)
    series = functools.reduce(lambda total, k: total * (s * s) + 2 / k, range(19, 0, -2), 0 * s)
    value = s * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


def log1p(x: Array) -> Array:
    """`log(1 + x)`, accurate near 0."""
    return log(1 + x, x)
