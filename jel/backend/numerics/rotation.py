"""Rotating rows away from some columns, by Householder's reflections."""

import numpy as np

from jel.backend.executors import Values, namespace, repeat
from jel.backend.numerics.arrays import dot, inverse_root, rescale_columns

# A reflection takes its sign from one entry. Near zero, rounding must not be what decides it.
_CLEARLY_NEGATIVE = -1e-4


def in_the_complement(values: Values, columns: Values) -> Values:
    """The (n, p) values in an orthonormal basis of the complement of k columns: (n - k, p).

    Reflection j turns what is left of column j onto row j, and the first k rows are then dropped.
    The product of the reflections is kept as `I - images normals'`, so no matrix is n by n. A
    column of zeros reflects nothing, and only costs its row.
    """
    xp, (n, k) = namespace(values, columns), columns.shape
    rows, places = xp.arange(n, dtype=np.int32), xp.arange(k, dtype=np.int32)

    def reflect(j: Values, state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        columns, images, normals = state
        column = xp.where(rows >= j, columns[:, j], 0)
        column = column * inverse_root(dot(column, column))
        length = dot(column, column)  # 1, or 0 for a column of zeros
        side = xp.where(column[j] < _CLEARLY_NEGATIVE, -length, length)
        normal = column + xp.where(rows == j, side, 0)
        normal = (normal * inverse_root(dot(normal, normal)))[:, None]
        columns, images = (x - 2 * normal * dot(normal.T, x) for x in (columns, images))
        is_new = places[None] == j
        return columns, xp.where(is_new, 2 * normal, images), xp.where(is_new, normal, normals)

    if k == 0:
        return values
    columns = rescale_columns(columns)
    _, images, normals = repeat(k, reflect, (columns, *[xp.zeros_like(columns)] * 2))
    return values[k:] - dot(images[k:], dot(normals.T, values))
