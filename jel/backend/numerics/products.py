"""Products with long or wide matrices, a block at a time, and a more exact `@`.

In NumPy a long matrix goes a block of rows at a time, so that its weighted copy stays in the cache.
In JAX a wide one goes a block of columns at a time, since XLA would copy it whole for each product.
Sign flips of 100 by 100,000 are 1.2 times as fast so.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.executors import Values, fold_blocks, namespace
from jel.backend.jax_state import backend
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics.arrays import by_rows, column_units, dot, matvec, power_of_two, vecmat
from jel.backend.numpy_state import work_array

_BLOCK_ENTRIES = 2**16
_LEAST_BLOCK = 512  # rows; fewer would starve the matrix product
_WIDE_BLOCK_ENTRIES = 2**15
_LEAST_WIDE_BLOCK = 128  # columns; fewer would starve the matrix product
_MOST_TABLED = 2**22  # entries in a table of products
_FEWEST_TABLED = 8  # lanes; with fewer, reading the table costs more than it saves


def weighted_gram(parts: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """`sum(w_i * outer(row_i, row_i))` for weights of at least 0, with the parts side by side."""
    width, roots = sum(part.shape[-1] for part in parts), np.sqrt(weights)[..., None, :]

    lanes = max((weights.shape[:-1], *(part.shape[:-2] for part in parts)), key=math.prod)

    def of_block(block: slice) -> np.ndarray:
        root = roots[..., block]
        scaled, start = work_array("weighted block", (*lanes, width, root.shape[-1])), 0
        for part in parts:
            stop = start + part.shape[-1]
            np.multiply(part.mT[..., block], root, out=scaled[..., start:stop, :])
            start = stop
        return scaled @ scaled.mT

    return _summed(of_block, weights.shape[-1], width)


class WeightedProducts:
    """`sum(w_i * outer(left_i, right_i))` for two fixed matrices, as a function of the weights."""

    def __init__(self, left: np.ndarray, right: np.ndarray) -> None:
        self.left, self.right = by_rows(left.T), by_rows(right.T)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """With every product made once, the sums of all the lanes are one matrix product."""
        return (self.left[:, None] * self.right[None]).reshape(-1, self.left.shape[1])

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        (q, n), p = self.left.shape, len(self.right)
        if weights.size >= _FEWEST_TABLED * n and n * q * p <= _MOST_TABLED:
            return (weights @ self._table.T).reshape(-1, q, p)

        def of_block(block: slice) -> np.ndarray:
            left, some = self.left[:, block], weights[..., None, block]
            weighted = work_array("weighted block", (*some.shape[:-2], *left.shape))
            return np.multiply(left, some, out=weighted) @ self.right[:, block].T

        return _summed(of_block, n, q)


def accurate_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right` with some twenty more bits, for sums whose terms nearly cancel.

    Each factor is split into leading bits, so few that their product is exact, and the rest.
    """
    units = power_of_two(column_units(right.T))
    left, right = left * units, right / units[:, None]
    bits = (52 - len(right).bit_length()) // 2
    high_left, high_right = _leading(left, bits, axis=1), _leading(right, bits, axis=0)
    return high_left @ high_right + (high_left @ (right - high_right) + (left - high_left) @ right)


def _leading(matrix: np.ndarray, bits: int, axis: int) -> np.ndarray:
    grid = power_of_two(np.abs(matrix).max(axis=axis, keepdims=True)) * 2.0 ** (1 - bits)
    return np.round(matrix / grid) * grid


def _summed(of_block: Callable[[slice], np.ndarray], n: int, width: int) -> np.ndarray:
    size = max(_BLOCK_ENTRIES // width, _LEAST_BLOCK)
    if n <= 2 * size:
        return of_block(slice(None))
    parts = (of_block(slice(start, start + size)) for start in range(0, n, size))
    return functools.reduce(operator.add, parts)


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
    width = max(_WIDE_BLOCK_ENTRIES // n, _LEAST_WIDE_BLOCK)
    if p < 4 * width or backend() != "cpu" or may_be_sharded(matrix):
        return step(init, matrix, jnp.int32(0), jnp.ones(p, bool))
    count = -(-p // width)
    width = -(-p // (8 * count)) * 8  # evened out, so that the last block repeats little

    def one(state: Array, start: Array, is_new: Array) -> Array:
        return step(state, lax.dynamic_slice_in_dim(matrix, start, width, 1), start, is_new)

    return fold_blocks(one, init, p, width, matrix, *inputs)
