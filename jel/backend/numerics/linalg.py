"""Small factorisations and eigenvalues, mostly in plain array operations.

Batched LAPACK calls wait on XLA's own thread pool and can hang under `shard_map`. These cannot,
and across a batch of small matrices they vectorise.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jel.backend.executors import Values, custom_jvp, namespace, repeat
from jel.backend.jax_state import backend
from jel.backend.numerics.arrays import divide, dot, eps, matvec

F = TypeVar("F", bound=Callable[..., Any])

_LARGEST_PLAIN_SYSTEM = 24  # on a CPU
_LARGEST_WRITTEN_OUT = 6  # on a GPU
# For each entry of a system. With more, eliminating in all of NumPy's lanes at once beats LAPACK.
_LANES_FOR_ELIMINATION = 8


def one_at_a_time(function: F) -> F:
    """Keep `vmap` from batching a LAPACK call on the CPU. The result is not differentiable."""
    return sequential_vmap(function) if backend() == "cpu" else function


def lapack(name: str, *matrices: Values, **options: Any) -> Any:
    """A function of `xp.linalg`, by name. Not differentiable."""
    if namespace(*matrices) is np:
        return getattr(np.linalg, name)(*matrices, **options)

    def call(*matrices: Array) -> Any:
        result = getattr(jnp.linalg, name)(*matrices, **options)
        return tuple(result) if isinstance(result, tuple) else result

    return one_at_a_time(call)(*matrices)


def solve_lanes(matrix: Values, rhs: Values) -> tuple[Values, Values]:
    """Solve positive definite systems: `matrix` is (q, q, lanes) and `rhs` is (q, lanes).

    Also returns each lane's smallest pivot as a fraction of its diagonal entry, which is near
    zero, negative or NaN for a system that is close to singular. In NumPy a single system may
    have no axis for lanes.
    """
    xp, q = namespace(matrix, rhs), rhs.shape[0]
    if q == 1:
        return rhs / matrix[0], matrix[0, 0] / matrix[0, 0]
    if xp is np and rhs[0].size < _LANES_FOR_ELIMINATION * q * q:
        # NumPy refuses the whole batch if one system is not definite. Elimination does not.
        with contextlib.suppress(np.linalg.LinAlgError):
            return _solve_in_numpy(matrix.T, rhs.T)
    elif xp is not np and backend() != "cpu" and q <= _LARGEST_WRITTEN_OUT:
        return _solve_written_out(matrix, rhs)
    elif xp is not np and (q > _LARGEST_PLAIN_SYSTEM or backend() != "cpu"):
        return jax.vmap(one_at_a_time(_cholesky_solve), -1, -1)(matrix, rhs)

    def eliminate(j: Values, state: tuple[Values, Values]) -> tuple[Values, Values]:
        system, smallest = state
        pivot = system[j, j]
        row = system[j] / pivot[None]
        is_pivot_row = (xp.arange(q) == j).reshape(q, *[1] * rhs.ndim)
        system = xp.where(is_pivot_row, row[None], system - system[:, j, None] * row[None])
        return system, xp.minimum(smallest, pivot / matrix[j, j])

    start = xp.concatenate([matrix, rhs[:, None]], axis=1), xp.ones_like(rhs[0])
    system, smallest = repeat(q, eliminate, start)
    return system[:, q], smallest


def _solve_written_out(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Elimination entry by entry. A GPU runs it as one kernel, and each pass of a loop as five."""
    q = len(rhs)
    system = [[*matrix[i], rhs[i]] for i in range(q)]
    for j, i in itertools.combinations(range(q), 2):
        share = system[j][i] / system[j][j]
        for k in range(i, q + 1):
            system[i][k] -= share * system[j][k]
    solution: dict[int, Array] = {}
    for j in reversed(range(q)):
        known = sum(system[j][k] * entry for k, entry in solution.items())
        solution[j] = (system[j][q] - known) / system[j][j]
    pivots = [system[j][j] / matrix[j, j] for j in range(q)]
    return jnp.stack([solution[j] for j in range(q)]), functools.reduce(jnp.minimum, pivots)


def _solve_in_numpy(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    roots = np.linalg.cholesky(matrix).diagonal(0, -2, -1)
    # NumPy's solve picks its pivots by size, which loses every digit if the units differ enough.
    scales = np.sqrt(matrix.diagonal(0, -2, -1))
    unit = matrix / scales[..., None] / scales[..., None, :]
    solution = np.linalg.solve(unit, (rhs / scales)[..., None])[..., 0] / scales
    return solution.T, ((roots / scales) ** 2).min(axis=-1)


def _cholesky_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    smallest = jnp.min(jnp.diag(factor) ** 2 / jnp.diag(matrix))
    return jax.scipy.linalg.cho_solve((factor, True), rhs), smallest


def solve_definite(matrix: Values, rhs: Values) -> Values:
    """Solve a positive definite system for a matrix of right sides, differentiably."""
    if namespace(matrix, rhs) is np:
        return np.linalg.solve(matrix, rhs)
    solve = one_at_a_time(lambda a, b: jax.scipy.linalg.solve(a, b, assume_a="pos"))
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), rhs, lambda _, b: solve(matrix, b), symmetric=True
    )


def solve_in_each_lane(definite: Values, vector: Values) -> Values:
    """Solve a positive definite system, with any lanes first. Not differentiable."""
    if vector.ndim == 1:
        return solve_lanes(definite[..., None], vector[..., None])[0][..., 0]
    return solve_lanes(definite.T, vector.T)[0].T


def solve_positive(matrix: Values, rhs: Values) -> Values:
    """Solve a positive definite system. In JAX it is differentiable to any order."""
    if namespace(matrix, rhs) is np:
        return solve_lanes(matrix.T, rhs.T)[0].T
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), rhs, lambda _, b: solve_in_each_lane(matrix, b), symmetric=True
    )


def orthogonalize(columns: Values, tolerance: Values = 0.0) -> tuple[Values, Values, Values]:
    """Modified Gram-Schmidt on `columns`, a (k, n) array that holds one column in each row.

    Returns the orthogonal columns, the unit triangular (k, k) matrix that makes them from the
    given ones, and their squared norms. A column left with at most `tolerance` of its length
    is reported with norm zero and is not projected out of the later ones.
    """
    xp, k = namespace(columns), columns.shape[-2]
    squares = (columns**2).sum(axis=-1)
    negligible = tolerance**2 * squares
    if k == 1:  # which needs no loop to be compiled
        return columns, xp.ones_like(columns[..., :1]), xp.where(squares > negligible, squares, 0)

    def project_out(j: Values, state: tuple[Values, ...]) -> tuple[Values, ...]:
        left, combinations, norms = state
        products = matvec(left, left[..., j, :])
        norm = xp.where(products[..., j] > negligible[..., j], products[..., j], 0)[..., None]
        shares = xp.where(xp.arange(k) > j, divide(products, norm), 0)
        left, combinations = (_less_multiples(each, j, shares) for each in (left, combinations))
        return left, combinations, xp.where(xp.arange(k) == j, norm, norms)

    identity = xp.broadcast_to(xp.eye(k, dtype=columns.dtype), (*columns.shape[:-1], k))
    left, combinations, norms = repeat(
        k, project_out, (columns.copy(), identity.copy(), negligible)
    )
    return left, combinations, norms


def _less_multiples(matrix: Values, j: Values, shares: Values) -> Values:
    """The matrix less these multiples of its row j, which are zero up to that row."""
    if namespace(matrix) is not np:
        return matrix - shares[:, None] * matrix[j][None]
    # In place, and only the later rows: a quarter of the memory traffic.
    matrix[..., j + 1 :, :] -= shares[..., j + 1 :, None] * matrix[..., j, None, :]
    return matrix


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """The R of its QR factorisation, in NumPy, with no negative entry on the diagonal."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    return triangle * np.where(triangle.diagonal() < 0, -1, 1)[:, None]


def solve_symmetric(matrix: Array, rhs: Array) -> Array:
    """Solve one symmetric system that need not be definite in JAX, differentiably to any order."""
    return lax.custom_linear_solve(
        lambda x: dot(matrix, x), rhs, lambda _, b: lapack("solve", matrix, b), symmetric=True
    )


@custom_jvp
def smallest_eigenvalue(matrix: Values) -> Values:
    """The smallest eigenvalue of a symmetric matrix."""
    return eigenvalues(matrix)[..., 0]


@custom_jvp
def eigenvalues(matrix: Values) -> Values:
    """All the eigenvalues, in rising order. They have a first derivative."""
    return lapack("eigvalsh", matrix)


@eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = lapack("eigh", *primals)
    return values, (vectors * dot(tangents[0], vectors)).sum(axis=0)


@smallest_eigenvalue.defjvp
def _smallest_eigenvalue_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The eigenvector doubles the work, so it is found only when a derivative is wanted.
    value, vector = _smallest_pair(*primals)
    return value, dot(vector, dot(tangents[0], vector))


@custom_jvp
def _smallest_pair(matrix: Array) -> tuple[Array, Array]:
    values, vectors = lapack("eigh", matrix)
    return values[0], vectors[:, 0]


@_smallest_pair.defjvp
def _smallest_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # JAX's own rule divides by every gap between eigenvalues, and gives NaN if any two tie.
    (matrix,), (d_matrix,) = primals, tangents
    value, vector = _smallest_pair(matrix)
    image = dot(d_matrix, vector)
    d_value = dot(vector, image)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix)) * len(matrix) + 1)
    shift = 8 * eps(matrix) * size - value
    system = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    system += size * jnp.outer(vector, vector)
    return (value, vector), (d_value, solve_positive(system, d_value * vector - image))
