"""A regression's columns: their rank, a safe basis for them, and refusing data with no estimate.

The powers of a calendar year are alike to nine digits, and any sum of their squares has no digit
left of their differences. So a fit works with orthogonal combinations of such columns, and turns
its answers back at the end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jel.backend.numerics.arrays import column_units, power_of_two
from jel.backend.numerics.linalg import triangle_of
from jel.backend.numerics.products import accurate_product

# Each is what is left of a column beside the earlier ones, as a share of the terms that cancel.
_DISTINCT = 1e-2  # with more than this, the columns are used as they are
_ROUNDED = 1e-10  # data that were rounded for a file may differ from a combination by this
_EXACT = 1e-14  # whole numbers are not rounded, so they count as distinct down to this

_ALONE = 1e-12  # the share of a column's sum of squares that rounding can put in other clusters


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


def require_overlap(
    design: DesignMatrix, sides: np.ndarray, scores: np.ndarray, names: list[str]
) -> None:
    """Refuse data for which some direction raises the likelihood for ever (a linear program).

    `sides` is -1 or 1 for a row at an end of the response's range, which may be pushed further
    that way, and 0 for the rest, which must stay where they are. `scores` are at the best fit.
    """
    units = np.abs(design.columns).max(axis=0)
    scaled = design.columns / units
    if not sides.any() or _scores_balance(scaled, sides, scores):
        return
    from scipy.optimize import linprog

    free, held = (scaled * sides[:, None])[sides != 0], scaled[sides == 0]
    if has_full_rank(held):
        return
    found = linprog(
        -free.sum(axis=0), -free, np.zeros(len(free)), held, np.zeros(len(held)), (-1, 1)
    )
    if found.status == 0 and (free @ found.x).max() > 1e-6 * (1 + 1e6 * -(free @ found.x).min()):
        involved = ", ".join(_taking_part(design, found.x, units, names))
        raise ValueError(
            f"the data are separated: a combination of {involved} predicts the response perfectly "
            "in some rows, so the estimate is infinite. Drop or merge those terms"
        )


def _taking_part(
    design: DesignMatrix, scaled_direction: np.ndarray, units: np.ndarray, names: list[str]
) -> list[str]:
    """The quoted names of the user's columns whose terms in a direction do not cancel."""
    direction = np.where(np.abs(scaled_direction) > 1e-6, scaled_direction, 0) / units
    takes_part = np.abs(design.basis @ direction) > 1e-6 * np.abs(design.basis) @ abs(direction)
    return [repr(names[j]) for j in np.flatnonzero(takes_part)]


def _scores_balance(x: np.ndarray, sides: np.ndarray, scores: np.ndarray) -> bool:
    """Whether the fit itself rules separation out, which spares the linear program.

    It does if some combination of the rows is zero in which each row at an end of the range has
    the sign of its side. The scores nearly are one, and a small correction makes them exact.
    """
    at_an_end, sizes = sides != 0, np.abs(scores)
    if not np.isfinite(scores).all():
        return False
    correction = x @ least_squares(x, np.sign(scores), sizes)
    corrected = sides * (scores - sizes * correction)
    is_small = np.abs(correction).max() < 0.5
    return bool(is_small and corrected[at_an_end].min() > 1e-8 * sizes.max())


def require_residuals(x: np.ndarray, y: np.ndarray, mean: np.ndarray) -> None:
    """Refuse a fit in which some coefficient rests only on rows that it fits exactly."""
    inexact = np.abs(y - mean) > 1e-13 * np.abs(y).max() * np.sqrt(len(y))
    scaled = x[inexact] / np.abs(x).max(axis=0)
    if not inexact.any():
        raise ValueError("the model fits every row exactly, so there is no variation to measure")
    if not has_full_rank(scaled):
        raise ValueError(
            f"of the rows used, row {np.argmin(inexact)} is fitted exactly by a coefficient that "
            "no other row varies about, as with a factor level seen once, or one whose rows all "
            "have the same response. Its standard error would be 0. Drop or merge that level"
        )


def require_two_clusters(
    design: DesignMatrix, clusters: np.ndarray, labels: list[Any], names: list[str]
) -> None:
    """Refuse a design in which some combination of the columns is zero outside one cluster.

    The estimate makes that cluster's score zero, so no variation is left to measure. In an
    orthonormal basis, that cluster's rows then have a singular value of 1.
    """
    units = np.abs(design.columns).max(axis=0)
    axes, triangle = np.linalg.qr(design.columns / units)
    alone = {}
    for cluster in np.flatnonzero(np.bincount(clusters, np.vecdot(axes, axes)) > 1 - _ALONE):
        _, sizes, directions = np.linalg.svd(axes[clusters == cluster], full_matrices=False)
        if sizes[0] > 1 - _ALONE:
            alone[cluster] = np.linalg.solve(triangle, directions[0])
    if len(alone) == len(labels) > 2:
        raise ValueError(
            "the formula has an effect for each cluster, and one cluster cannot show how its own "
            "effect varies. Leaving the effects out may bias the slopes. In a linear model, absorb "
            "them instead, as in 'y ~ x | firm'"
        )
    for cluster, direction in alone.items():
        involved = _taking_part(design, direction / np.abs(direction).max(), units, names)
        what = involved[0] if len(involved) == 1 else f"a combination of {', '.join(involved[:5])}"
        raise ValueError(
            f"{what} is non-zero in only one cluster, {labels[cluster]!r}, so its effect cannot be "
            "told from that cluster's own noise, and has no interval. For the other coefficients, "
            "leave out both that term and that cluster's rows"
        )
