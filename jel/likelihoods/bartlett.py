"""Estimates of the Bartlett factor b, for which the mean of -2 log R is about q (1 + b / n)."""

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates, map_replicates
from jel.backend.executors import Values, namespace
from jel.backend.keys import fold_in, random_words, split, zero_key
from jel.backend.numerics.arrays import centre, dot, vecdot
from jel.backend.numerics.columns import standardizer

BIAS_REPLICATES = 64
_THREE_AXES = (-3, -2, -1)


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
