"""Small factorisations in plain array operations.

Batched LAPACK calls wait on XLA's own thread pool and can hang under `shard_map`. These cannot,
and across a batch of small matrices they vectorise.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jel.solver.arrays import (
    centre,
    divide,
    dot,
    eps,
    inverse_root,
    power_of_two,
    tie,
    weighted_mean,
)
from jel.solver.quick import is_quick

F = TypeVar("F", bound=Callable[..., Any])

_LARGEST_PLAIN_SYSTEM = 24


def one_at_a_time(function: F) -> F:
    """Keep `vmap` from batching a LAPACK call on the CPU. The result is not differentiable."""
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def solve_lanes(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve positive definite systems: `matrix` is (q, q, lanes) and `rhs` is (q, lanes).

    Also returns each lane's smallest pivot as a fraction of its diagonal entry, which is near
    zero, negative or NaN for a system that is close to singular.
    """
    q = rhs.shape[0]
    if q == 1:
        return rhs / matrix[0], matrix[0, 0] / matrix[0, 0]
    if q > _LARGEST_PLAIN_SYSTEM:
        return jax.vmap(one_at_a_time(_cholesky_solve), -1, -1)(matrix, rhs)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, smallest = state
        pivot = system[j, j]
        row = system[j] / pivot[None]
        is_pivot_row = (jnp.arange(q) == j)[:, None, None]
        system = jnp.where(is_pivot_row, row[None], system - system[:, j, None] * row[None])
        return system, jnp.minimum(smallest, pivot / matrix[j, j])

    start = jnp.concatenate([matrix, rhs[:, None]], axis=1), jnp.ones_like(rhs[0])
    system, smallest = lax.fori_loop(0, q, eliminate, tie(start))
    return system[:, q], smallest


def _cholesky_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    smallest = jnp.min(jnp.diag(factor) ** 2 / jnp.diag(matrix))
    return jax.scipy.linalg.cho_solve((factor, True), rhs), smallest


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """Solve one positive definite system, differentiably to any order."""

    def solve(_: object, vector: Array) -> Array:
        return solve_lanes(matrix[..., None], vector[..., None])[0][..., 0]

    return lax.custom_linear_solve(lambda x: dot(matrix, x), rhs, solve, symmetric=True)


def orthogonalize(columns: Array, tolerance: float = 0.0) -> tuple[Array, Array, Array]:
    """Modified Gram-Schmidt on `columns`, a (k, n) array that holds one column in each row.

    Returns the orthogonal columns, the unit triangular (k, k) matrix that makes them from the
    given ones, and their squared norms. A column left with at most `tolerance` of its length
    is reported with norm zero and is not projected out of the later ones.
    """
    k, n = columns.shape
    negligible = tolerance**2 * jnp.sum(columns**2, axis=1)

    def project_out(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        work, norms = state
        products = dot(work[:, :n], work[j, :n])
        norm = jnp.where(products[j] > negligible[j], products[j], 0)
        shares = jnp.where(jnp.arange(k) > j, divide(products, norm), 0)
        return work - shares[:, None] * work[j][None], jnp.where(jnp.arange(k) == j, norm, norms)

    start = jnp.concatenate([columns, jnp.eye(k, dtype=columns.dtype)], axis=1), negligible
    work, norms = lax.fori_loop(0, k, project_out, tie(start))
    return work[:, :n], work[:, n:], norms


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


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Solve one symmetric system that need not be definite, differentiably to any order."""
    solve = one_at_a_time(lambda a, b: jnp.linalg.solve(a, b))
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), rhs, lambda _, b: solve(matrix, b), symmetric=True
    )
