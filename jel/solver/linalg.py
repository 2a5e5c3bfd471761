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
    divide,
    dot,
    tie,
)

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


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Solve one symmetric system that need not be definite, differentiably to any order."""
    solve = one_at_a_time(lambda a, b: jnp.linalg.solve(a, b))
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), rhs, lambda _, b: solve(matrix, b), symmetric=True
    )
