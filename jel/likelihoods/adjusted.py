"""Pseudo-rows that keep zero inside the convex hull."""

from dataclasses import dataclass, replace
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax

from jel.likelihoods.bartlett import independent_factor
from jel.likelihoods.base import Likelihood, row_weights, tuning
from jel.likelihoods.plain import empirical_ratio
from jel.likelihoods.ratio import Ratio, invalid_unless, marked
from jel.solver.arrays import centre, dot, weighted_mean
from jel.solver.columns import independent_columns, standardizer
from jel.solver.status import CONVERGED, OUTSIDE_HULL, first_of

Adjustment = float | Array | Literal["bartlett"] | None


@dataclass(frozen=True)
class AdjustedEL(Likelihood):
    """Adjusted EL (Chen, Variyath and Abraham 2008): plain EL with the extra row `-a * mean(g)`.

    The statistic is finite everywhere, and never exceeds `Ratio.ceiling`.

    Args:
        a: A number, at least 0; None for `log(n) / 2`; or "bartlett" for half the estimated
            Bartlett factor, which makes the chi-square approximation more accurate.

    >>> print(f"{jel.AdjustedEL()([1.0, 2.0, 3.0]).statistic:.3f}")
    2.456
    """

    a: Adjustment = None
    continuous = ("a",)
    _affine_invariant = True

    def __post_init__(self) -> None:
        self._set_number("a", zero=True, choices=(None, "bartlett"))

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        weights = row_weights(g, weights)
        if self.a is None:
            return adjusted_ratio(g, weights, jnp.log(jnp.maximum(weights.sum(), 1)) / 2)
        if isinstance(self.a, str):
            return two_point_ratio(g, weights, independent_factor(g, weights) / 2)
        return adjusted_ratio(g, weights, self.a)

    def _mixes_rows(self, n: int, q: int) -> bool:
        return isinstance(self.a, str)

    def _size(self, n: int, q: int) -> int:
        return super()._size(n, q) * (q if isinstance(self.a, str) else 1)


@dataclass(frozen=True)
class BalancedEL(Likelihood):
    """Emerson and Owen's (2009) balanced adjustment, which has no ceiling.

    One extra row lies `s` standard deviations beyond zero, on the side away from the mean of the
    rows. A second mirrors it in that mean, so the mean does not move. The statistic is infinite
    only if zero is off the plane that the rows lie in, as with a constant column that is not zero.

    Args:
        s: How far beyond zero the first row lies, in Mahalanobis distance.
    """

    s: float | Array = 1.9
    continuous = ("s",)
    _affine_invariant = True

    def __post_init__(self) -> None:
        self._set_number("s")

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        weights = row_weights(g, weights)
        s, valid = tuning(self.s, g)
        n, mean = weights.sum(), weighted_mean(g, weights)
        basis = standardizer(centre(g, weights), weights)
        white = dot(mean, basis)
        squared_distance = dot(white, white) * (n - 1) / n
        beyond = s * mean * lax.rsqrt(jnp.where(squared_distance > 0, squared_distance, 1))
        ratio = _with_rows(g, weights, jnp.stack([-beyond, 2 * mean + beyond]), 1.0)
        return invalid_unless(valid & (n > 1), outside_unless_spanned(ratio, g, weights, basis))

    def _mixes_rows(self, n: int, q: int) -> bool:
        return True


def outside_unless_spanned(ratio: Ratio, g: Array, weights: Array, basis: Array) -> Ratio:
    """Along a direction that the standardizing `basis` lacks, any distance is infinite."""
    rank = independent_columns(jnp.where(weights[:, None] > 0, g, 0)).sum()
    unreachable = rank > jnp.any(basis != 0, axis=0).sum()
    return marked(ratio, first_of((unreachable, OUTSIDE_HULL), otherwise=ratio.status))


def adjusted_ratio(rows: Array, weights: Array, a: float | Array, scale: float = 1.0) -> Ratio:
    """Plain EL of the rows and `-a * mean(rows)`, for a >= 0."""
    a, valid = tuning(a, rows, zero=True)
    ratio = _with_rows(rows, weights, -a * weighted_mean(rows, weights)[None], scale)
    return invalid_unless(valid, _finish(ratio, weights, a, jnp.zeros_like(a), scale))


def two_point_ratio(rows: Array, weights: Array, a: Array, scale: float = 1.0) -> Ratio:
    """`adjusted_ratio` for an estimated a. If negative, it is split into `-a` and `2a`."""
    behind, ahead = jnp.abs(a), jnp.maximum(-2 * a, 0)
    extra = jnp.stack([-behind, ahead])[:, None] * weighted_mean(rows, weights)[None]
    ratio = _with_rows(rows, weights, extra, scale)
    return _finish(ratio, weights, behind, ahead, scale)


def _with_rows(rows: Array, weights: Array, extra: Array, scale: float) -> Ratio:
    ones = jnp.ones(len(extra), weights.dtype)
    return empirical_ratio(jnp.concatenate([rows, extra]), jnp.concatenate([weights, ones]), scale)


def _finish(ratio: Ratio, weights: Array, behind: Array, ahead: Array, scale: float) -> Ratio:
    """Add the ceiling, and take the probability off a pseudo-row that is switched off."""
    solved = ratio.status == CONVERGED
    used = jnp.concatenate([jnp.ones(len(weights), bool), jnp.stack([behind, ahead]) > 0])
    kept = jnp.where(solved, jnp.where(used[: len(ratio.probabilities)], ratio.probabilities, 0), 1)
    return replace(
        ratio,
        probabilities=jnp.where(solved, kept / kept.sum(), jnp.nan),
        ceiling=scale * _ceiling(weights.sum(), behind, ahead),
    )


def _ceiling(n: Array, behind: Array, ahead: Array) -> Array:
    """-2 log R of n rows at 1, one at `-behind` and one at `ahead`: the limit far from the mean."""
    u, v = ahead, -jnp.where(behind > 0, behind, 1)
    quadratic, linear, constant = (n + 2) * u * v, (n + 1) * (u + v) + 2 * u * v, n + u + v
    root = 2 * constant / (jnp.sqrt(linear**2 - 4 * quadratic * constant) - linear)
    # At the root, n / (1 + root) + u / (1 + root u) + v / (1 + root v) = 0.
    last = -v / (n / (1 + root) + u / (1 + root * u))
    value = 2 * (n * jnp.log1p(root) + jnp.log1p(root * u) + jnp.log(last))
    return jnp.where(behind > 0, value, jnp.inf)
