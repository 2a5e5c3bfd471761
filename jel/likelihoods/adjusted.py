"""Pseudo-rows that keep zero inside the convex hull."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jax import Array

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import centre, inverse_root, joined, vecdot, vecmat, weighted_mean
from jel.backend.numerics.columns import is_spanned, standardizer
from jel.likelihoods.arguments import row_weights, tuning
from jel.likelihoods.bartlett import independent_factor
from jel.likelihoods.dual_likelihood import (
    AnyDivergence,
    DualLikelihood,
    empirical_ratio,
    with_pseudo_rows,
)
from jel.likelihoods.plain import variants_by_weights
from jel.likelihoods.ratio import Ratio, Traits, Variants, invalid_unless
from jel.solver.cressie_read import Divergence
from jel.solver.status import CONVERGED

Adjustment = float | Array | Literal["bartlett"] | None


@dataclass(frozen=True, repr=False)
class AdjustedEL(AnyDivergence):
    """Adjusted EL (Chen, Variyath and Abraham 2008): plain EL with the extra row `-a * mean(g)`.

    The statistic is finite everywhere, and never exceeds `Ratio.ceiling`.

    Args:
        a: A number, at least 0; None for `log(n) / 2`; or "bartlett" for half the estimated
            Bartlett factor, which makes the chi-square approximation more accurate.
        divergence: How to measure the distance of the probabilities from equal, as in `EL`.

    >>> print(f"{jel.AdjustedEL()([1.0, 2.0, 3.0]).statistic:.3f}")
    2.456
    """

    a: Adjustment = None
    continuous = ("a",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_number("a", zero=True, choices=(None, "bartlett"))
        self.require_likelihood_for_bartlett()

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        weights = row_weights(g, weights)
        multiples = self.multiples_of_mean(g, weights)
        return adjusted_ratio(g, weights, multiples, 1.0, self.solved_divergence())

    def multiples_of_mean(self, g: Values, weights: Values) -> Values:
        xp = namespace(g, weights)
        if self.a is None:
            return one_point(xp.log(xp.maximum(weights.sum(axis=-1), 1)) / 2, g)
        if isinstance(self.a, str):
            return two_points(independent_factor(g, weights) / 2)
        return one_point(self.a, g)

    def estimates_multiples(self) -> bool:
        return isinstance(self.a, str)

    def ratio_by_weights(self, g: Values) -> Variants:
        if self.estimates_multiples():
            return super().ratio_by_weights(g)
        return variants_by_weights(_replicate, self, g)

    def traits(self, n: int, q: int) -> Traits:
        usual = replace(super().traits(n, q), has_ceiling=is_adjusted(self.a))
        if self.estimates_multiples():
            return replace(usual, mixes_rows=True, entries=q * usual.entries)
        return usual


def _replicate(likelihood: AdjustedEL, rows: Values, weights: Values) -> Ratio:
    multiples, divergence = (
        likelihood.multiples_of_mean(rows, weights),
        likelihood.solved_divergence(),
    )
    return adjusted_ratio(rows, weights, multiples, 1.0, divergence, value_only=True)


@dataclass(frozen=True)
class BalancedEL(DualLikelihood):
    """Emerson and Owen's (2009) balanced adjustment, which has no ceiling.

    One extra row lies `s` standard deviations beyond zero, on the side away from the mean of the
    rows. A second mirrors it in that mean, so the mean does not move. The statistic is infinite
    only if zero is off the plane that the rows lie in, as with a constant column that is not zero.

    Args:
        s: How far beyond zero the first row lies, in Mahalanobis distance.

    >>> print(f"{jel.BalancedEL()([1.0, 2.0, 3.0]).statistic:.3f}")
    3.153
    """

    s: float | Array = 1.9
    continuous = ("s",)

    def __post_init__(self) -> None:
        self.check_number("s")

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        weights = row_weights(g, weights)
        ratio = empirical_ratio(*with_pseudo_rows(g, weights, self.multiples_of_mean(g, weights)))
        return invalid_unless(tuning(self.s, g)[1] & (weights.sum(axis=-1) > 1), ratio)

    def multiples_of_mean(self, g: Values, weights: Values) -> Values:
        xp, n = namespace(g, weights), weights.sum(axis=-1)
        basis = standardizer(centre(g, weights), weights)
        white = vecmat(weighted_mean(g, weights), basis)
        beyond = tuning(self.s, g)[0] * inverse_root(vecdot(white, white) * (n - 1) / n)
        # No distance reaches a point off the rows' plane, so it is left outside the hull.
        reachable = is_spanned(g, weights, basis)[..., None]
        return xp.where(reachable, xp.stack([-beyond, 2 + beyond], axis=-1), 0)

    def estimates_multiples(self) -> bool:
        return True

    def traits(self, n: int, q: int) -> Traits:
        return replace(super().traits(n, q), mixes_rows=True)


def is_adjusted(a: Adjustment) -> bool:
    """Whether the adjustment may be anything but zero."""
    return not (isinstance(a, float) and a == 0)


def one_point(a: Values, like: Values) -> Values:
    """The multiple of the mean for a given adjustment, in the dtype of `like`."""
    return -namespace(a, like).asarray(a).astype(like.dtype)[..., None]


def two_points(a: Values) -> Values:
    """The multiples for an estimated adjustment. If negative, it is split into `-a` and `2a`."""
    xp = namespace(a)
    return xp.stack([-abs(a), xp.maximum(-2 * a, 0)], axis=-1)


def adjusted_ratio(
    rows: Values,
    weights: Values,
    multiples: Values,
    scale: float,
    divergence: Divergence,
    value_only: bool = False,
) -> Ratio:
    """Plain EL of the rows and of `one_point` or `two_points` more, with its ceiling."""
    xp = namespace(rows, weights, multiples)
    sides = xp.asarray([-1, 1][: multiples.shape[-1]], rows.dtype)  # behind zero, then ahead
    sizes, valid = tuning(sides * multiples, rows, zero=True)
    with_more = with_pseudo_rows(rows, weights, sides * sizes, divergence)
    ratio = empirical_ratio(*with_more, scale, value_only, divergence, head=rows)
    if value_only:
        return invalid_unless(valid.all(axis=-1), ratio)

    # A pseudo-row that is switched off is zero, and its probability goes back to the others.
    solved = (ratio.status == CONVERGED)[..., None]
    used = joined([xp.ones(rows.shape[-2], bool), sizes > 0], axis=-1)
    kept = xp.where(solved, xp.where(used, ratio.probabilities, 0), 1)
    behind, ahead = sizes[..., 0], sizes[..., 1:].sum(axis=-1)
    if divergence.is_likelihood:
        ceiling = _ceiling(weights.sum(axis=-1), behind, ahead)
    else:
        ceiling = _ceiling_of_a_power(weights.sum(axis=-1), behind, divergence)
    probabilities = kept / kept.sum(axis=-1, keepdims=True)
    ratio = replace(ratio, probabilities=probabilities, ceiling=scale * ceiling)
    return invalid_unless(valid.all(axis=-1), ratio)


def _ceiling_of_a_power(n: Values, behind: Values, divergence: Divergence) -> Values:
    """The statistic of the probabilities that balance any rows: equal, but for the pseudo-row's.

    ETEL does not minimise its own statistic, so that is no bound on it.
    """
    xp, c, a = (
        namespace(n, behind),
        divergence.power,
        namespace(behind).where(behind > 0, behind, 1),
    )
    each, pseudo = (n + 1) * a / (n * (1 + a)), (n + 1) / (1 + a)  # times the equal share
    if c == 0:
        value = 2 * (n * each * xp.log(each) + pseudo * xp.log(pseudo))
    else:
        value = 2 * (n * (each ** (c + 1) - 1) + pseudo ** (c + 1) - 1) / (c * (c + 1))
    return xp.where((behind > 0) & (not divergence.is_etel), value, np.inf)


def _ceiling(n: Values, behind: Values, ahead: Values) -> Values:
    """-2 log R of n rows at 1, one at `-behind` and one at `ahead`: the limit far from the mean."""
    xp = namespace(n, behind)
    u, v = ahead, -xp.where(behind > 0, behind, 1)
    quadratic, linear, constant = (n + 2) * u * v, (n + 1) * (u + v) + 2 * u * v, n + u + v
    root = 2 * constant / (xp.sqrt(linear**2 - 4 * quadratic * constant) - linear)
    # At the root, n / (1 + root) + u / (1 + root u) + v / (1 + root v) = 0.
    last = -v / (n / (1 + root) + u / (1 + root * u))
    value = 2 * (n * xp.log1p(root) + xp.log1p(root * u) + xp.log(last))
    return xp.where(behind > 0, value, np.inf)
