"""The passes over the rows that Newton's method makes, each in the form that is quickest.

Long arrays are (lanes, n). Short ones have the lanes last, so that they vectorise. In NumPy a
single problem has no axis for lanes.

XLA fuses entrywise passes by itself. NumPy would make a new array for each, so there they work in
place.
"""

import abc
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.executors import Values, fold_blocks, namespace, unfused
from jel.backend.jax_state import backend
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics.arrays import by_rows, dot, einsum, log1p, matvec, vecmat
from jel.backend.numerics.products import weighted_gram
from jel.backend.numpy_state import work_array

_MAX_PRODUCTS = 2**22  # entries in the table of column products
_FEWEST_TABLED = 8  # of NumPy's lanes; with fewer, making the table costs more than it saves
_MAX_OWN_TABLE = 4  # columns up to which such a table pays when lanes share no rows
_MAX_FUSED = 8  # columns up to which a sum of terms beats a matrix product
_MAX_WRITTEN_OUT = 6  # columns up to which a GPU takes each sum by itself
_BLOCK_ENTRIES = 2**15  # a block of rows, and its copies, stay in a CPU's cache
_LEAST_BLOCK = 512  # rows; fewer would starve the matrix product


class RowSums(abc.ABC):
    """Products with rows that are (lanes, n, q), or (n, q) if the lanes share them."""

    present: Values  # (q, lanes or 1): whether a column has an entry that is not zero

    @abc.abstractmethod
    def times(self, multiplier: Values) -> Values:
        """`rows @ multiplier` in each lane."""

    def times_for_now(self, multiplier: Values, purpose: str) -> Values:
        """`times`, perhaps in the `work_array` for this purpose."""
        return self.times(multiplier)

    def denominators(self, multiplier: Values) -> Values:
        """`1 + rows @ multiplier` in each lane. The next call may overwrite it."""
        z = self.times_for_now(multiplier, "denominators")
        z += 1
        return z

    @abc.abstractmethod
    def sums(self, weights: Values) -> tuple[Values, Values]:
        """The weighted sums of the rows, and of their outer products."""


class Tailed(NamedTuple):
    """Rows of which the lanes share all but the last few, as with the bootstrap's pseudo-rows.

    With one copy of the shared rows, a bootstrap of `AdjustedEL` on 400 by 10 is 4 times as fast.
    """

    shared: Array  # (n, q)
    tails: Array  # (lanes, k, q)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of all the lanes' rows, written out."""
        lanes, k, q = self.tails.shape
        return lanes, len(self.shared) + k, q

    @property
    def ndim(self) -> int:
        """The number of axes in `shape`."""
        return 3

    def of_lane(self, lane: Array) -> Array:
        """One lane's rows."""
        return jnp.concatenate([self.shared, self.tails[lane]])


def row_sums_for(rows: Values, lanes: tuple[int, ...]) -> RowSums:
    """The fastest form for this executor, backend and shape."""
    n, q = rows.shape[-2:]
    if isinstance(rows, Tailed):
        return _WithTails(rows, lanes)
    if namespace(rows) is np:
        has_many = rows.ndim == 2 and math.prod(lanes) >= _FEWEST_TABLED
        return (_TabledInNumPy if has_many and shares_rows(n, q) else _InNumPy)(rows, lanes)
    if backend() != "cpu" and rows.ndim == 3:
        return _OnAGpu(rows)
    block = max(_BLOCK_ENTRIES // q, _LEAST_BLOCK)
    if lanes == (1,) and n >= 8 * block and backend() == "cpu" and not may_be_sharded(rows):
        return _InBlocks(rows.reshape(n, q), block)
    tabled = shares_rows(n, q) if rows.ndim == 2 else q <= _MAX_OWN_TABLE
    return _Tabled(rows) if tabled else _Bordered(rows)


def shares_rows(n: int, q: int) -> bool:
    """Whether lanes that differ only in their weights get by on one copy of the rows."""
    return n * q * q <= 2 * _MAX_PRODUCTS


class _ByColumns(RowSums):
    def __init__(self, rows: Array) -> None:
        self.q, self.shared = rows.shape[-1], rows.ndim == 2
        self.columns = unfused(rows.mT)  # Wiener paths are 1.2 times as fast so
        # XLA vectorises these two, and not `any`.
        present = (self.columns.max(axis=-1) != 0) | (self.columns.min(axis=-1) != 0)
        self.present = jnp.atleast_2d(present).T

    def times(self, multiplier: Array) -> Array:
        columns = self.columns[None] if self.shared else self.columns
        if self.q <= _MAX_FUSED:
            terms = [multiplier[j][:, None] * columns[:, j] for j in range(self.q)]
            return sum(terms[1:], terms[0])
        # Folded into the product, the transpose would keep XLA from its fastest routine.
        multiplier = lax.optimization_barrier(multiplier.T)
        if self.shared:
            return dot(multiplier, self.columns)
        return dot(multiplier[:, None], columns)[:, 0]


class _Tabled(_ByColumns):
    """With the products of columns made once, the Hessians are a single matrix product."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.table, self.place = _table_of(self.columns)

    def sums(self, weights: Array) -> tuple[Array, Array]:
        sums = einsum("mn,bn->mb" if self.shared else "bmn,bn->mb", self.table, weights)
        return sums[: self.q], sums[self.place]


class _Bordered(_ByColumns):
    """A column of ones makes both sums one product in each lane."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.bordered = _with_ones(rows)

    def sums(self, weights: Array) -> tuple[Array, Array]:
        columns = self.columns[None] if self.shared else self.columns
        sums = einsum("...pn,...nq->...pq", columns * weights[:, None], self.bordered)
        sums = sums.transpose(1, 2, 0)
        return sums[:, -1], sums[:, :-1]


class _OnAGpu(RowSums):
    """Lanes with rows of their own. With few columns, each sum is written out by itself.

    XLA fuses those into a kernel that reads the rows once, and makes no copy of them.
    """

    def __init__(self, rows: Array) -> None:
        self.rows, self.q, self.present = rows, rows.shape[-1], jnp.any(rows != 0, axis=1).T

    def times(self, multiplier: Array) -> Array:
        if self.q > _MAX_WRITTEN_OUT:
            return einsum("bnq,qb->bn", self.rows, multiplier)
        return (self.rows * multiplier.T[:, None]).sum(axis=-1)

    def sums(self, weights: Array) -> tuple[Array, Array]:
        if self.q > _MAX_WRITTEN_OUT:
            weighted = self.rows * weights[..., None]
            return weighted.sum(axis=1).T, einsum("bnp,bnq->pqb", weighted, self.rows)
        columns, weights = jnp.unstack(self.rows, axis=-1), unfused(weights)
        left, right, place = _pairs(self.q)
        terms = [*columns, *(columns[j] * columns[k] for j, k in zip(left, right, strict=True))]
        sums = jnp.stack([(weights * term).sum(axis=-1) for term in terms])
        return sums[: self.q], sums[place]


class _InBlocks(RowSums):
    """One long lane, a block of rows at a time: 1.4 times as fast on a million rows of 5."""

    def __init__(self, rows: Array, block: int) -> None:
        self.rows, self.block = rows, block
        self.present = jnp.any(rows != 0, axis=0)[:, None]

    def times(self, multiplier: Array) -> Array:
        return dot(self.rows, multiplier[:, 0])[None]

    def sums(self, weights: Array) -> tuple[Array, Array]:
        (n, q), block = self.rows.shape, self.block

        def add_block(sums: Array, start: Array, is_new: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(self.rows, start, block)
            some = jnp.where(is_new, lax.dynamic_slice_in_dim(weights[0], start, block), 0)
            return sums + dot(lax.optimization_barrier(rows.T) * some[None], _with_ones(rows))

        zeros = jnp.zeros((q, q + 1), weights.dtype)
        sums = fold_blocks(add_block, zeros, n, block, self.rows, weights)[..., None]
        return sums[:, -1], sums[:, :-1]


class _WithTails(RowSums):
    """The shared rows have zeros in the tails' places, so that no long array is cut or joined."""

    def __init__(self, rows: Tailed, lanes: tuple[int, ...]) -> None:
        self.n, self.tails = len(rows.shared), rows.tails.transpose(1, 2, 0)
        self.shared = row_sums_for(jnp.pad(rows.shared, ((0, len(self.tails)), (0, 0))), lanes)
        self.present = self.shared.present | jnp.any(self.tails != 0, axis=0)

    def times(self, multiplier: Array) -> Array:
        tilts = self.shared.times(multiplier)
        places = jnp.arange(tilts.shape[1])[None]
        for place, tail in enumerate(self.tails, self.n):
            tilts = jnp.where(places == place, (tail * multiplier).sum(axis=0)[:, None], tilts)
        return tilts

    def sums(self, weights: Array) -> tuple[Array, Array]:
        sums, products = self.shared.sums(weights)
        for place, tail in enumerate(self.tails, self.n):
            weighted = weights[None, :, place] * tail
            sums, products = sums + weighted, products + weighted[:, None] * tail[None]
        return sums, products


class _InNumPy(RowSums):
    """BLAS in each lane."""

    def __init__(self, rows: np.ndarray, lanes: tuple[int, ...]) -> None:
        self.columns, is_shared = by_rows(rows.mT), bool(lanes) and rows.ndim == 2
        # A look at the first row nearly always saves a pass over the rest.
        first = self.columns[..., 0] != 0
        present = first if first.all() else self.columns.any(axis=-1)
        self.present = present[:, None] if is_shared else present.T

    def times(self, multiplier: Values) -> Values:
        return vecmat(multiplier.T, self.columns)

    def sums(self, weights: Values) -> tuple[Values, Values]:
        return matvec(self.columns, weights).T, weighted_gram([self.columns.mT], weights).T


class _TabledInNumPy(_InNumPy):
    """`_Tabled`, for many of NumPy's lanes that share their rows."""

    def __init__(self, rows: np.ndarray, lanes: tuple[int, ...]) -> None:
        super().__init__(rows, lanes)
        self.table, self.place = _table_of(self.columns)

    def times_for_now(self, multiplier: Values, purpose: str) -> Values:
        shape = multiplier.shape[1], self.columns.shape[1]
        return np.dot(multiplier.T, self.columns, out=work_array(purpose, shape, multiplier.dtype))

    def sums(self, weights: Values) -> tuple[Values, Values]:
        sums = (weights @ self.table.T).T
        return sums[: len(self.place)], sums[self.place]


def _table_of(columns: Values) -> tuple[Values, np.ndarray]:
    """The columns and then the product of each pair, and the (q, q) places of those products."""
    left, right, place = _pairs(columns.shape[-2])
    products = columns[..., left, :] * columns[..., right, :]
    return namespace(columns).concatenate([columns, products], axis=-2), place


def _pairs(q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two columns of each pair, and the (q, q) places of the pairs after the q columns."""
    left, right = np.triu_indices(q)
    place = np.zeros((q, q), np.int32)
    place[left, right] = place[right, left] = q + np.arange(len(left))
    return left, right, place


def _with_ones(rows: Array) -> Array:
    return jnp.concatenate([rows, jnp.ones_like(rows[..., :1])], axis=-1)


def zero_unless_weighted(values: Values, weights: Values) -> Values:
    """The values, with zero in the rows of weight zero, whose z may be anything. NumPy's change."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, values, 0)
    # Much quicker than `where`. If it gives a NaN, the careful solver takes the lane.
    return np.multiply(values, weights > 0, out=values)


def weights_over_squares(weights: Values, z: Values) -> Values:
    """`w / z^2`, which is zero in a row of weight zero."""
    if namespace(weights) is not np:
        return zero_unless_weighted(weights / (z * z), weights)
    squares = np.multiply(z, z, out=work_array("passing", z.shape, z.dtype))
    return np.divide(weights, squares, out=squares)


def lightest_weight(weights: Values) -> Values:
    """The least weight that is not zero."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, weights, np.inf).min(axis=-1)
    lifted = work_array("passing", weights.shape, weights.dtype)
    np.multiply(weights == 0, np.finfo(weights.dtype).max, out=lifted)
    return np.add(lifted, weights, out=lifted).min(axis=-1)


def largest_fall(
    rows: RowSums, weights: Values, multiplier: Values, z: Values, direction: Values
) -> Values:
    """The largest share of its z that a full step in this direction would take from any row."""
    if namespace(weights) is not np:
        # XLA would rather compute z again than keep it for a branch that is seldom taken.
        z = rows.denominators(multiplier)
    falls = rows.times_for_now(-direction, "passing")
    falls /= z
    return zero_unless_weighted(falls, weights).max(axis=-1)


def weighted_sum(weights: Values, values: Values) -> Values:
    """`sum(w * values)` in each lane."""
    if namespace(weights) is not np:
        return (weights * values).sum(axis=-1)
    return np.vecdot(weights, values)


def sum_of_logs(weights: Values, tilt: Values, z: Values, may_be_rough: bool) -> Values:
    """`sum(w log z)`, where `z = 1 + tilt`. NumPy's tilt is overwritten.

    A replicate `may_be_rough`: it needs no relative accuracy near z = 1. The C library is far
    quicker away from there, so a small bootstrap in NumPy is 1.5 times as fast or more.
    """
    if not may_be_rough or namespace(weights) is not np:
        return weighted_sum(weights, log1p(zero_unless_weighted(tilt, weights)))
    logs = np.log(np.multiply(np.abs(z, out=tilt), 4, out=tilt), out=tilt)
    return weighted_sum(weights, np.subtract(logs, np.log(4), out=logs))


def times_in_lanes(symmetric: Values, vector: Values) -> Values:
    """A matrix times a vector, in each lane. XLA's sum is very slow before an axis of one lane."""
    if vector.shape[1:] == (1,):
        return dot(symmetric[..., 0], vector)
    return (symmetric * vector[:, None]).sum(axis=0)
