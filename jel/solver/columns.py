"""What columns span: their scales, their rank, and bases in which rounding does no harm."""

import jax.numpy as jnp
from jax import Array, lax

from jel.solver.arrays import (
    centre,
    dot,
    eps,
    inverse_root,
    power_of_two,
    rescale_columns,
    tie,
    weighted_mean,
)
from jel.solver.linalg import orthogonalize
from jel.solver.quick import is_quick


def typical_scales(rows: Array) -> Array:
    """For each column, a power of two near the upper quartile of its non-zero magnitudes.

    The largest entry would let one outlier hide the rest; a mean or median would follow
    entries that are only rounding error.
    """
    info = jnp.finfo(rows.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    exponents = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(rows)), integer) >> info.nmant
    present = jnp.sum(exponents > 0, axis=0, dtype=jnp.int32)

    def bisect(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        reaching = jnp.sum(exponents >= (found + bit)[None], axis=0, dtype=jnp.int32)
        return jnp.where(reaching > present // 4, found + bit, found), bit >> 1

    start = jnp.zeros(rows.shape[1], integer), jnp.asarray(2 ** (info.nexp - 1), integer)
    found, _ = lax.fori_loop(0, info.nexp, bisect, tie(start, rows))
    return power_of_two(lax.bitcast_convert_type(found << info.nmant, rows.dtype))


def independent_scaled_columns(rows: Array) -> Array:
    """`independent_columns` of rows already divided by their `typical_scales`."""
    clipped = rows / jnp.maximum(1, jnp.max(jnp.abs(rows), axis=1, keepdims=True))
    return orthogonalize(clipped.T, eps(rows) ** (2 / 3))[2] > 0


def independent_columns(rows: Array) -> Array:
    """Mark the columns that are not, to rounding error, combinations of earlier ones."""
    rows = lax.stop_gradient(rows)
    return independent_scaled_columns(rows / typical_scales(rows)[None])


def whitener(rows: Array, keep: Array) -> Array:
    """A (q, q) matrix T such that `rows @ T` has orthonormal columns, or zero where not kept."""
    scales = power_of_two(jnp.max(jnp.abs(rows), axis=0))
    _, combinations, norms = orthogonalize(jnp.where(keep[None], rows / scales[None], 0).T)
    return combinations.T * inverse_root(norms)[None] / scales[:, None]


def drop_dependent_columns(rows: Array) -> Array:
    """Zero each column that is a combination of earlier ones, to keep lanes on the fast path."""
    return rows if is_quick() else jnp.where(independent_columns(rows)[None], rows, 0)


def standardizer(centred: Array, weights: Array) -> Array:
    """A `whitener` that gives centred rows the identity as their weighted covariance."""
    present = weights > 0
    root = jnp.where(present, jnp.sqrt(jnp.where(present, weights, 1) / weights.sum()), 0)
    keep = independent_columns(jnp.where(present[:, None], centred, 0))
    return whitener(centred * root[:, None], keep)


def soft_standardizer(rows: Array, weights: Array, floor: float) -> Array:
    """A `standardizer` that gives each column at least `floor` of its mean as its spread."""
    mean = weighted_mean(rows, weights)
    stacked = jnp.concatenate([centre(rows, weights), floor * jnp.diag(mean)])
    shares = jnp.concatenate([weights / weights.sum(), jnp.ones_like(mean)])
    return standardizer(stacked, shares) / jnp.sqrt(shares.sum())


def conditioner(rows: Array, weights: Array | None = None) -> Array:
    """A constant invertible map of the columns after which the rows are safe to centre or add up.

    A mean or a running sum spreads a huge row into all the others, and the columns then look
    alike. This map gathers such a row into one column. For ordinary rows it is the identity.
    """
    rows, identity = lax.stop_gradient(rows), jnp.eye(rows.shape[1], dtype=rows.dtype)
    present = jnp.ones(len(rows), bool) if weights is None else weights > 0
    sizes = jnp.sum(jnp.abs(rescale_columns(rows)), axis=1)
    central = rows[jnp.argmin(jnp.where(present, sizes, jnp.inf))]
    shifted = jnp.where(present[:, None], rows - central[None], 0)
    keep = independent_columns(shifted)
    basis = whitener(shifted, keep)
    likeness = jnp.max(jnp.abs(jnp.diag(basis)) * jnp.max(jnp.abs(shifted), axis=0))
    is_needed = (likeness > eps(rows) ** -0.25) & jnp.isfinite(basis).all()
    return jnp.where(is_needed & keep[None], basis, identity)


def conditioned(rows: Array) -> Array:
    """The rows times their `conditioner`."""
    return rows if rows.shape[1] == 1 else dot(rows, conditioner(rows))


def without_cancelled(sums: Array, terms: Array) -> Array:
    """Zero each column of `sums` that is only the rounding error of terms of the given size.

    The solvers ignore units, so they would take that error for data.
    """
    is_noise = jnp.max(jnp.abs(sums), axis=0) <= eps(sums) ** 0.8 * terms
    return jnp.where(is_noise[None], 0, sums)


def tamed(rows: Array, weights: Array) -> Array:
    """The rows, with those of weight zero kept from setting the units of all the rest."""
    largest = jnp.max(jnp.where(weights[:, None] > 0, jnp.abs(rows), 0), axis=0, keepdims=True)
    limit = 2.0**20 * lax.stop_gradient(largest)
    return jnp.where((weights[:, None] > 0) | (jnp.abs(rows) <= limit), rows, limit)
