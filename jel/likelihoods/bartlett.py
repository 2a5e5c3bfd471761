"""Estimates of the Bartlett factor b, for which the mean of -2 log R is about q (1 + b / n)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.batch import Replicates, map_replicates
from jel.solver.arrays import centre, dot, einsum
from jel.solver.columns import standardizer

BIAS_REPLICATES = 64


def _whitened(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The rows with mean zero and identity covariance, and their rank (at least 1)."""
    centred = centre(rows, weights)
    basis = standardizer(centred, weights)
    rank = jnp.any(basis != 0, axis=0).sum()
    return dot(centred, basis), jnp.maximum(rank, 1).astype(rows.dtype)


def independent_factor(rows: Array, weights: Array) -> Array:
    """`(1/q) [sum E(Y_r^2 Y_s^2) / 2 - sum (E Y_r Y_s Y_t)^2 / 3]` at the sample moments."""
    y, rank = _whitened(rows, weights)
    shares = weights / weights.sum()
    third = einsum("n,nr,ns,nt->rst", shares, y, y, y)
    return (dot(shares, jnp.sum(y**2, axis=1) ** 2) / 2 - jnp.sum(third**2) / 3) / rank


def dependent_factor(blocks: Array) -> Array:
    """Wang and Polonik's (17) at the sample moments of consecutive, disjoint blocks.

    The terms carry the paper's names, summed over r = i. Whitening takes out the powers of the
    block length, and t_1a has the factor 1/3 that the printed formula lacks.
    """
    count = len(blocks)
    y, rank = _whitened(blocks, jnp.ones(count, blocks.dtype))
    padded = jnp.pad(y, ((2, 2), (0, 0)))
    within_one = padded[1:-3] + y + padded[3:-1]
    within_two = padded[:-4] + within_one + padded[4:]

    alpha = einsum("nr,nk,nl->rkl", y, y, y) / count
    tilde = einsum("nr,nk,nl->rkl", y, y, within_one) / count  # alpha-tilde^{rk,l}
    own, mixed = jnp.sum(alpha**2), jnp.sum(alpha * tilde)
    u, v = einsum("rkk->r", alpha), einsum("rkk->r", tilde)
    lengths = jnp.sum(y**2, axis=1)

    t_1a = (3 * mixed - 2 * own) / 3
    t_1b = 3 / 8 * einsum("rkl,lkr->", tilde, tilde) - 5 / 3 * mixed + 8 / 9 * own
    t_1c = (1 / 4 - 2 / 3) * mixed + 2 / 9 * own
    t_2a = 3 / 8 * dot(v, v) - 5 / 6 * dot(u, v) + 4 / 9 * dot(u, u)
    t_2b = dot(v, v) / 4 - dot(u, v) / 3 + dot(u, u) / 9
    # The terms in alpha-tilde^{rk,ik} cancel between t_3a, t_3b and t_3c.
    t_3b = jnp.mean(lengths * jnp.sum(y * within_two, axis=1) - 3 / 4 * lengths**2)
    return (2 * (t_1a + t_1b + t_2a + t_3b) + t_1c + t_2b) / rank


def bias_corrected_factor(blocks: Array) -> Array:
    """`dependent_factor` less its bias, as found by resampling the blocks.

    Resampled blocks are independent, so the true factor in their world is `independent_factor`.
    The seed is fixed, which keeps the likelihood a function of its data.
    """
    count, q = blocks.shape
    resamples = Replicates(Partial(_resampled_factor, blocks), BIAS_REPLICATES, q * q * (count + q))
    truth = independent_factor(blocks, jnp.ones(count, blocks.dtype))
    return dependent_factor(blocks) - (map_replicates(resamples, chunk_size=8).mean() - truth)


def _resampled_factor(blocks: Array, index: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(0), index)
    chosen = jax.random.randint(key, (len(blocks),), 0, len(blocks), jnp.int32)
    return dependent_factor(blocks[chosen])
