"""How the moments really change over a few standard errors, whatever their derivatives say."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jel.backend.numerics.arrays import column_units, weighted_mean
from jel.inference.search.numpy_surface import EagerProblem

_SPAN = 2  # standard errors on each side, which is about an interval
_MOST_KEPT = 2**22  # entries of the rows' own slopes
# A change that the derivatives miss counts if it is this many of the moment's standard errors, and
# this share of the whole change. The share allows for the error of the quadrature.
_LEAST_MISS, _LEAST_SHARE = 0.4, 0.05
_NODES = 8


class Secants(NamedTuple):
    """Central differences along each column of a basis, from a point near the estimate.

    Attributes:
        total: The number of rows, each counted by its weight.
        rows: The moments at theta. Of many rows, these are an even sample.
        shares: The weights of those, which sum to one.
        row_slopes: (p, rows, q).
        mean_slopes: (p, q), from all the rows.
        errors: The standard error of each moment's mean.
        is_linear: Whether every row was on a straight line.
    """

    theta: np.ndarray
    basis: np.ndarray
    total: float
    rows: np.ndarray
    shares: np.ndarray
    row_slopes: np.ndarray
    mean_slopes: np.ndarray
    errors: np.ndarray
    is_linear: bool


def secants_at(problem: EagerProblem, theta: np.ndarray, basis: np.ndarray) -> Secants:
    """A column of the basis should be about one standard error long."""
    g = problem.rows(theta)
    weights, units = problem.row_weights(g), column_units(g)
    kept = np.flatnonzero(weights)[:: 1 + g.size * len(theta) // _MOST_KEPT]
    row_slopes, mean_slopes, is_linear = [], [], True
    for step in _SPAN * basis.T:
        below, above = problem.rows(np.stack([theta - step, theta + step]))
        slopes = (above - below) / (2 * _SPAN)
        row_slopes.append(slopes[kept])
        mean_slopes.append(weighted_mean(slopes, weights))
        is_linear &= bool((np.abs(above + below - 2 * g) <= 1e-9 * units).all())
    return Secants(
        theta=theta,
        basis=basis,
        total=weights.sum(),
        rows=g[kept],
        shares=weights[kept] / weights[kept].sum(),
        row_slopes=np.array(row_slopes),
        mean_slopes=np.array(mean_slopes),
        errors=units * np.sqrt(weighted_mean((g / units) ** 2, weights) / weights.sum()),
        is_linear=is_linear,
    )


def about_jumps(problem: EagerProblem, secants: Secants) -> Iterator[str]:
    """Moments whose mean changes by other than the integral of its derivative."""
    theta, least = secants.theta, _LEAST_MISS * secants.errors
    changes = 2 * _SPAN * secants.mean_slopes
    misses = np.abs(changes - 2 * _SPAN * (problem.mean_slopes(theta) @ secants.basis).T)
    jumps = np.zeros(len(least), bool)
    # The derivative at one point also misses a smooth curve, so look along those axes.
    for axis in np.flatnonzero((misses > least).any(axis=1)):
        step = _SPAN * secants.basis[:, axis]
        nodes, shares = np.polynomial.legendre.leggauss(_NODES)
        slopes = np.array([problem.mean_slopes(theta + node * step) @ step for node in nodes])
        whole = np.abs(changes[axis]) + shares @ np.abs(slopes)
        jumps |= np.abs(changes[axis] - shares @ slopes) > np.maximum(least, _LEAST_SHARE * whole)
    if jumps.any():
        yield _described(jumps, "the estimate, standard errors, tests and intervals are all wrong")


def about_steps(problem: EagerProblem, theta: np.ndarray) -> Iterator[str]:
    """Where there are no standard errors to go by: moments that change but have no derivative."""
    is_flat, g = ~problem.mean_slopes(theta).any(axis=1), problem.rows(theta)
    jumps = np.zeros(g.shape[1], bool)
    for step in np.outer([-1, -0.1, 0.1, 1], np.maximum(np.abs(theta), 1)):
        is_still_flat = is_flat & ~problem.mean_slopes(theta + step).any(axis=1)
        jumps |= is_still_flat & (np.abs(problem.rows(theta + step) - g) > 0).any(axis=0)
    if jumps.any():
        yield _described(jumps, "no search can follow it")


def _described(jumps: np.ndarray, effect: str) -> str:
    places = ", ".join(map(str, np.flatnonzero(jumps)[:8]))
    subject = f"moment {places} changes" if jumps.sum() == 1 else f"moments {places} change"
    return (
        f"{subject} with the parameters in a way that the derivatives do not show, as with a "
        f"step function, a sign or a rounding (moments count from 0), so {effect}. Smooth each "
        "jump: write x <= t as jax.nn.sigmoid((t - x) / h), with h about half the standard error "
        "of t. For a quantile alone, use jel.models.Quantile"
    )
