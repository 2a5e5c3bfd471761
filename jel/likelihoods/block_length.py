"""Automatic block lengths."""

import numpy as np

from jel.backend.numerics.arrays import column_units


def _longest(n: int, q: int) -> int:
    """The longest block length allowed.

    It leaves four disjoint blocks for each moment, or the convex hull rarely holds the mean.
    """
    return max(1, n // (4 * q))


def length_from_shape(n: int, q: int) -> int:
    """The block length n^(1/3), for kernels, whose shapes cannot depend on values."""
    return min(round(n ** (1 / 3)), _longest(n, q))


def rank_of(g: np.ndarray) -> int:
    """The number of moments that count towards a block length: at least 1."""
    return max(1, int(np.linalg.matrix_rank(g / column_units(g))))


def lag_one_correlations(g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag-1 autocorrelation of each column that is not constant, and its standard error.

    The error is that for independent rows, which may differ in variance.
    """
    columns = np.subtract(g.T, g[0][:, None], order="C")
    spread = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    if not spread.all():
        columns, spread = columns[spread > 0], spread[spread > 0]
    columns /= spread[:, None]
    columns -= columns.sum(axis=1, keepdims=True) / len(g)
    products, total = columns[:, 1:] * columns[:, :-1], np.vecdot(columns, columns)
    errors = np.maximum(np.sqrt(np.vecdot(products, products)) / total, len(g) ** -0.5)
    return products.sum(axis=1) / total, errors


def length_from_data(g: np.ndarray) -> int:
    """The block length that best estimates the long-run variance, if each column is AR(1).

    Overlapping blocks estimate it with the Bartlett kernel, whose mean squared error is least at
    `(1.5 n)^(1/3) (2 rho / (1 - rho^2))^(2/3)`. The last factor is averaged over the columns.
    """
    n = len(g)
    rho = np.clip(lag_one_correlations(g)[0], -0.97, 0.97)
    if rho.size == 0:
        return 1
    best = (1.5 * n * np.mean((2 * rho / (1 - rho**2)) ** 2)) ** (1 / 3)
    return int(np.clip(round(best), 1, _longest(n, rank_of(g))))
