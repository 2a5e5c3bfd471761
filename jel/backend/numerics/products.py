"""Products of matrices in NumPy: weighted sums of rows' outer products, and a more exact `@`.

Long matrices go a block of rows at a time, so that their weighted copies stay in the cache.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from jel.backend.numerics.arrays import by_rows, column_units, power_of_two
from jel.backend.work_arrays import work_array

_BLOCK_ENTRIES = 2**16
_LEAST_BLOCK = 512  # rows; fewer would starve the matrix product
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
