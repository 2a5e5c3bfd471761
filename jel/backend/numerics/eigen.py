"""Eigenvalues of a symmetric matrix. The smallest has every derivative, even if others tie."""

import jax
import jax.numpy as jnp
from jax import Array

from jel.backend.executors import Values, custom_jvp
from jel.backend.numerics.arrays import dot, eps
from jel.backend.numerics.linalg import lapack, solve_positive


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
