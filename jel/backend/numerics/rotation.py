"""Rotating rows away from some columns, by Householder's reflections."""

import math
from typing import NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace, repeat
from jel.backend.numerics.arrays import dot, inverse_root, rescale_columns
from jel.backend.numerics.linalg import orthogonalize

# Leverages within this factor are tied, so that rounding does not choose between equal rows. It is
# irrational, since the leverages of dummies are in the ratios of whole numbers.
_TIED = math.exp(-0.01)


class _Reflections(NamedTuple):
    """The product of the reflections so far, which is `I - images normals'`."""

    images: Values
    normals: Values
    is_dropped: Values  # marks the rows that a direction has been turned onto
    remaining: Values  # times its transpose, the projection on the directions that are left


def in_the_complement(values: Values, columns: Values) -> Values:
    """The (n, p) values in an orthonormal basis of the complement of k columns: (n - k, p).

    Each reflection takes a row of typical leverage, and turns onto it the nearest direction in
    what is left of the columns' span. Those k rows are then dropped. So the result depends only on
    the span, and the dummies of one factor mix no rows of different groups.

    The columns must be independent, or else zero. One that is zero only costs a row.
    """
    xp, (n, k) = namespace(values, columns), columns.shape
    rows, places = xp.arange(n, dtype=np.int32), xp.arange(k, dtype=np.int32)

    def reflect(j: Values, state: _Reflections) -> _Reflections:
        leverages = (state.remaining**2).sum(axis=1)
        is_pivot = rows == _typical_row(leverages, state.is_dropped)
        nearest = dot(state.remaining, xp.where(is_pivot[:, None], state.remaining, 0).sum(axis=0))
        # The leverages sum to the number of directions that are left. Any less is rounding error.
        is_left = leverages.sum() > 0.5
        direction = xp.where(is_left, _of_length_one(nearest), 0)[:, None]
        normal = _of_length_one(direction[:, 0] + xp.where(is_pivot, 1, 0).astype(values.dtype))
        normal, is_new = normal[:, None], places[None] == j
        images = state.images - 2 * normal * dot(normal.T, state.images)
        return _Reflections(
            images=xp.where(is_new, 2 * normal, images),
            normals=xp.where(is_new, normal, state.normals),
            is_dropped=state.is_dropped | is_pivot,
            remaining=state.remaining - direction * dot(direction.T, state.remaining),
        )

    if k == 0:
        return values
    basis = _orthonormal(_orthonormal(rescale_columns(columns)))  # twice is enough for any columns
    zeros = xp.zeros_like(basis)
    end = repeat(k, reflect, _Reflections(zeros, zeros, xp.zeros(n, bool), basis))
    kept = xp.argsort(end.is_dropped, stable=True)[: n - k]
    return values[kept] - dot(end.images[kept], dot(end.normals.T, values))


def _typical_row(leverages: Values, is_dropped: Values) -> Values:
    """The first row whose leverage is the least of those that are not below the mean.

    Its values are shared among all the other rows. A row of high leverage often has a high variance
    too, and would make them correlated.
    """
    xp = namespace(leverages)
    leverages = xp.where(is_dropped, 0, leverages)
    candidates = xp.where(~is_dropped & (leverages >= _TIED * leverages.mean()), leverages, np.inf)
    return (_TIED * candidates <= candidates.min()).argmax().astype(np.int32)


def _of_length_one(vector: Values) -> Values:
    return vector * inverse_root(dot(vector, vector))


def _orthonormal(columns: Values) -> Values:
    orthogonal, _, squares = orthogonalize(columns.T)
    return orthogonal.T * inverse_root(squares)[None]
