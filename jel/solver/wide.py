"""Products with a matrix of many columns, a block of columns at a time.

A block stays in a CPU's cache while every lane uses it, and XLA would copy the whole matrix for
each product. Sign flips of 100 by 100,000 are 1.2 times as fast so. BLAS makes its own blocks.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.executors import Values, fold_blocks, namespace
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics.arrays import dot, matvec, vecmat
from jel.backend.placement import backend

_BLOCK_ENTRIES = 2**15
_LEAST_BLOCK = 128  # columns; fewer would starve the matrix product


def row_combination(vector: Values, matrix: Values) -> Values:
    """`vector @ matrix`."""
    if namespace(vector, matrix) is np:
        return vecmat(vector, matrix)

    def fill(result: Array, block: Array, start: Array, _: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(result, dot(vector, block), start, 0)

    return _fold(fill, jnp.zeros_like(matrix[0]), matrix, vector)


def scaled_gram_product(matrix: Values, scales: Values, vector: Values) -> Values:
    """`matrix @ diag(scales) @ matrix.T @ vector`."""
    if namespace(matrix, scales, vector) is np:
        return matvec(matrix, scales * vecmat(vector, matrix))

    def add(total: Array, block: Array, start: Array, is_new: Array) -> Array:
        some = jnp.where(is_new, lax.dynamic_slice_in_dim(scales, start, len(is_new)), 0)
        return total + dot(some * dot(vector, block), block.T)

    return _fold(add, jnp.zeros_like(vector), matrix, scales, vector)


def _fold(step: Callable[..., Array], init: Array, matrix: Array, *inputs: Array) -> Array:
    """`fold_blocks` over the columns, with each block handed to `step`."""
    n, p = matrix.shape
    width = max(_BLOCK_ENTRIES // n, _LEAST_BLOCK)
    if p < 4 * width or backend() != "cpu" or may_be_sharded(matrix):
        return step(init, matrix, jnp.int32(0), jnp.ones(p, bool))
    count = -(-p // width)
    width = -(-p // (8 * count)) * 8  # evened out, so that the last block repeats little

    def one(state: Array, start: Array, is_new: Array) -> Array:
        return step(state, lax.dynamic_slice_in_dim(matrix, start, width, 1), start, is_new)

    return fold_blocks(one, init, p, width, matrix, *inputs)
