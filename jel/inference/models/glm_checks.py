"""Refusing data on which a regression has no estimate, or nothing to measure its error by."""

from typing import Any

import numpy as np

from jel.inference.models.design_matrix import DesignMatrix, has_full_rank, least_squares

_ALONE = 1e-12  # the share of a column's sum of squares that rounding can put in other clusters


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
