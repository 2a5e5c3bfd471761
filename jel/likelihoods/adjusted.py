"""Pseudo-rows that keep zero inside the convex hull, and the Bartlett factors that can size them.

With the Bartlett factor b, the mean of -2 log R is about q (1 + b / n).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import Replicates, map_replicates
from jel.backend.executors import Values, namespace
from jel.backend.keys import fold_in, random_words, split, zero_key
from jel.backend.numerics.arrays import (
    centre,
    dot,
    inverse_root,
    joined,
    vecdot,
    vecmat,
    weighted_mean,
)
from jel.backend.numerics.columns import is_spanned, standardizer
from jel.likelihoods.dual_likelihood import (
    AnyDivergence,
    DualLikelihood,
    empirical_ratio,
    with_pseudo_rows,
)
from jel.likelihoods.plain import variants_by_weights
from jel.likelihoods.ratio import Ratio, Traits, Variants, invalid_unless, row_weights, tuning
from jel.solver.cressie_read import Divergence
from jel.solver.status import CONVERGED

Adjustment = float | Array | Literal["bartlett"] | None

BIAS_REPLICATES = 64
_THREE_AXES = (-3, -2, -1)


@dataclass(frozen=True, repr=False)
class AdjustedEL(AnyDivergence):
    """Adjusted EL (Chen, Variyath and Abraham 2008): plain EL with the extra row `-a * mean(g)`.

    The extra row keeps zero inside the convex hull, so the statistic is always finite. It has an
    upper limit, `Ratio.ceiling`, and a test whose critical value is above that cannot reject.

    Args:
        a: The size of the adjustment: a number that is at least 0, or by default `log(n) / 2`.
            "bartlett" takes half the estimated Bartlett factor, which makes the chi-square
            approximation more accurate.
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
    multiples = likelihood.multiples_of_mean(rows, weights)
    divergence = likelihood.solved_divergence()
    return adjusted_ratio(rows, weights, multiples, 1.0, divergence, value_only=True)


@dataclass(frozen=True)
class BalancedEL(DualLikelihood):
    """Emerson and Owen's (2009) balanced adjustment of EL, whose statistic has no upper limit.

    One extra row lies `s` standard deviations beyond zero, on the side away from the mean of the
    rows. A second extra row lies equally far from that mean on the opposite side, so the mean does
    not move. The statistic is infinite only if zero is off the plane that the rows lie in, as with
    a constant column that is not zero.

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
    xp = namespace(n, behind)
    c = divergence.power
    a = namespace(behind).where(behind > 0, behind, 1)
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


def _whitened(rows: Values, weights: Values) -> tuple[Values, Values]:
    """The rows with mean zero and identity covariance, and their rank (at least 1)."""
    centred = centre(rows, weights)
    basis = standardizer(centred, weights)
    rank = (basis != 0).any(axis=-2).sum(axis=-1)
    return dot(centred, basis), namespace(rank).maximum(rank, 1).astype(rows.dtype)


def _third_moments(y: Values, last: Values) -> Values:
    """The sums over the rows of `y_r y_s last_t`, as a (q, q, q) array."""
    *lanes, n, q = y.shape
    pairs = (y[..., :, None] * y[..., None, :]).reshape(*lanes, n, q * q)
    return dot(pairs.mT, last).reshape(*lanes, q, q, q)


def independent_factor(rows: Values, weights: Values) -> Values:
    """The Bartlett factor for independent rows, at the sample moments of the whitened rows Y.

    It is `(1/q) [sum E(Y_r^2 Y_s^2) / 2 - sum (E Y_r Y_s Y_t)^2 / 3]`.
    """
    y, rank = _whitened(rows, weights)
    shares = weights / weights.sum(axis=-1, keepdims=True)
    third = _third_moments(y, shares[..., None] * y)
    fourth = vecdot(shares, (y**2).sum(axis=-1) ** 2)
    return (fourth / 2 - (third**2).sum(axis=_THREE_AXES) / 3) / rank


def dependent_factor(blocks: Values) -> Values:
    """The Bartlett factor of consecutive, disjoint blocks: Wang and Polonik's (17), estimated.

    The terms carry the paper's names, summed over r = i. Whitening takes out the powers of the
    block length, and t_1a has the factor 1/3 that the printed formula lacks.
    """
    xp, count = namespace(blocks), blocks.shape[-2]
    y, rank = _whitened(blocks, xp.ones(count, blocks.dtype))
    padded = xp.pad(y, [(0, 0)] * (y.ndim - 2) + [(2, 2), (0, 0)])
    within_one = padded[..., 1:-3, :] + y + padded[..., 3:-1, :]
    within_two = padded[..., :-4, :] + within_one + padded[..., 4:, :]

    alpha = _third_moments(y, y) / count
    tilde = _third_moments(y, within_one) / count  # alpha-tilde^{rk,l}
    own, mixed = (alpha**2).sum(axis=_THREE_AXES), (alpha * tilde).sum(axis=_THREE_AXES)
    crossed = (tilde * tilde.swapaxes(-3, -1)).sum(axis=_THREE_AXES)
    u, v = alpha.trace(0, -2, -1), tilde.trace(0, -2, -1)
    lengths = (y**2).sum(axis=-1)

    t_1a = (3 * mixed - 2 * own) / 3
    t_1b = 3 / 8 * crossed - 5 / 3 * mixed + 8 / 9 * own
    t_1c = (1 / 4 - 2 / 3) * mixed + 2 / 9 * own
    t_2a = 3 / 8 * vecdot(v, v) - 5 / 6 * vecdot(u, v) + 4 / 9 * vecdot(u, u)
    t_2b = vecdot(v, v) / 4 - vecdot(u, v) / 3 + vecdot(u, u) / 9
    # The terms in alpha-tilde^{rk,ik} cancel between t_3a, t_3b and t_3c.
    t_3b = (lengths * (y * within_two).sum(axis=-1) - 3 / 4 * lengths**2).mean(axis=-1)
    return (2 * (t_1a + t_1b + t_2a + t_3b) + t_1c + t_2b) / rank


def bias_corrected_factor(blocks: Values) -> Values:
    """`dependent_factor` less its bias, as found by resampling the blocks.

    Resampled blocks are independent, so the true factor in their world is `independent_factor`.
    The seed is fixed, which keeps the likelihood a function of its data.
    """
    xp, (count, q) = namespace(blocks), blocks.shape[-2:]
    resamples = Replicates(Partial(_resampled_factor, blocks), BIAS_REPLICATES, q * q * (count + q))
    truth = independent_factor(blocks, xp.ones(count, blocks.dtype))
    bias = map_replicates(resamples, chunk_size=8).mean(axis=0) - truth
    return dependent_factor(blocks) - bias


def _resampled_factor(blocks: Values, index: Values) -> Values:
    xp, count = namespace(blocks, index), blocks.shape[-2]
    # These are the draws of `jax.random.randint`: 64 random bits, modulo the count.
    high, low = (random_words(key, count) % count for key in split(fold_in(zero_key(xp), index)))
    chosen = (high * np.uint32((2**16 % count) ** 2 % 2**32 % count) + low) % count
    return dependent_factor(blocks[..., chosen, :]).T
