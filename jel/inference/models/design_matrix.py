"""A regression's columns: their rank, and a basis for them in which rounding does no harm.

The powers of a calendar year are alike to nine digits, and any sum of their squares has no digit
left of their differences. So a fit works with orthogonal combinations of such columns, and turns
its answers back at the end.
"""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from jel.backend.numerics.arrays import column_units, power_of_two
from jel.backend.numerics.linalg import triangle_of
from jel.backend.numerics.products import accurate_product

# Each is what is left of a column beside the earlier ones, as a share of the terms that cancel.
_DISTINCT = 1e-2  # with more than this, the columns are used as they are
_ROUNDED = 1e-10  # data that were rounded for a file may differ from a combination by this
_EXACT = 1e-14  # whole numbers are not rounded, so they count as distinct down to this


class DesignMatrix(NamedTuple):
    """A well-conditioned design: `columns` is the user's matrix times upper triangular `basis`."""

    columns: np.ndarray
    basis: np.ndarray

    @property
    def is_changed(self) -> bool:
        """Whether the basis is other than the identity."""
        return not np.array_equal(self.basis, np.eye(len(self.basis)))


@np.errstate(all="ignore")
def well_conditioned(matrix: np.ndarray, names: Sequence[str], kind: str) -> DesignMatrix:
    """The columns in a safe basis. One that is a combination of earlier ones is refused by name.

    With `matrix = Q R`, the basis is the inverse of R. Two shares say how distinct column j is:

        left         = R_jj / |x_j|, the part of it that the earlier columns do not explain;
        distinctness = 1 / sum_i(|x_i| |inverse(R)_ij|), that part over the terms that cancel in it.
    """
    n, p = matrix.shape
    if p > n:
        raise ValueError(
            f"there are more columns in {kind} ({p}) than rows ({n}). To test given values, "
            "use coefficient_test"
        )
    units = power_of_two(column_units(matrix))
    triangle = triangle_of(matrix / units)
    lengths = np.linalg.norm(triangle, axis=0)
    left = np.nan_to_num(triangle.diagonal() / lengths)
    np.fill_diagonal(triangle, np.maximum(triangle.diagonal(), _EXACT**2))
    inverse = np.linalg.inv(triangle)
    distinctness = 1 / (lengths @ np.abs(inverse))
    if np.minimum(left, distinctness).min() > _DISTINCT:
        return DesignMatrix(matrix, np.eye(p))

    basis = inverse / units[:, None] * np.sqrt(n)
    columns = accurate_product(matrix, basis)
    # Where the first factorisation found only its own rounding error, a second finds nothing.
    distinctness *= triangle_of(columns).diagonal() / np.sqrt(n)
    is_whole = np.logical_and.accumulate(((matrix % 1 == 0) & (np.abs(matrix) < 2**53)).all(axis=0))
    is_distinct = (distinctness > _EXACT) & (left > np.where(is_whole, _EXACT, _ROUNDED))
    for column in np.flatnonzero(~is_distinct)[:1].tolist():
        _refuse(matrix / units, column, names, kind, is_exact=left[column] < _EXACT)
    return DesignMatrix(columns, basis)


def _refuse(
    scaled: np.ndarray, column: int, names: Sequence[str], kind: str, is_exact: bool
) -> NoReturn:
    shares = np.linalg.lstsq(scaled[:, :column], scaled[:, column])[0]
    others = ", ".join(repr(names[j]) for j, share in enumerate(shares) if abs(share) > 1e-8)
    cause = f"is a linear combination of {others}" if others else "is zero in every row"
    way_out = "drop it"
    if not is_exact:
        cause += ", to rounding error"
        way_out += ". If it varies little about a large value, or is a power of such, centre that"
    raise ValueError(f"{kind} is rank-deficient: {names[column]!r} {cause}; {way_out}")


def has_full_rank(rows: np.ndarray) -> bool:
    """Whether some rows of a well-conditioned design still tell all its columns apart."""
    return len(rows) >= rows.shape[1] and np.linalg.matrix_rank(rows, rtol=1e-11) == rows.shape[1]


def least_squares(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares, unaffected by the units of the columns."""
    root, units = np.sqrt(weights), np.abs(design).max(axis=0)
    return np.linalg.lstsq(design / units * root[:, None], response * root, rcond=0)[0] / units
