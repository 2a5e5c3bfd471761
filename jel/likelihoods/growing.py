"""Time-series likelihoods whose blocks grow, so that there is no length to choose."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.likelihoods.adjusted import Adjustment
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import adjusted_block_ratio
from jel.likelihoods.plain import empirical_ratio
from jel.likelihoods.ratio import Ratio
from jel.solver.columns import without_cancelled

_WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "constant": np.ones_like,
    "linear": lambda t: t,
    "cosine": lambda t: (1 - np.cos(2 * np.pi * t)) / 2,
}


@dataclass(frozen=True)
class ProgressiveBlockEL(Likelihood):
    """Progressive block EL (Kim, Lahiri and Nordman 2013): EL of sums of 2, 4, 6, ... rows.

    Rows after the last whole block, fewer than `2 sqrt(n) + 1` of them, are not used.

    Args:
        a: The adjustment, as in `AdjustedBlockEL`. The default, 0, is none.
    """

    a: Adjustment = 0.0
    continuous = ("a",)
    time_series = True
    _affine_invariant = True

    def __post_init__(self) -> None:
        self._set_number("a", zero=True, choices=(None, "bartlett"))

    def _rows(self, g: Array) -> Array:
        count = (math.isqrt(4 * len(g) + 1) - 1) // 2
        if count == 0:
            raise ValueError("the first progressive block needs 2 rows; got 1")
        block = np.repeat(np.arange(count), 2 * np.arange(1, count + 1))
        sums = jax.ops.segment_sum(g[: len(block)], block, count, indices_are_sorted=True)
        return without_cancelled(sums, 2 * count * jnp.mean(jnp.abs(g), axis=0))

    def _mixes_rows(self, n: int, q: int) -> bool:
        return True

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        blocks = self._rows(g)
        return adjusted_block_ratio(blocks, weights, self.a, len(g), 1.0, blocks)


@dataclass(frozen=True)
class ExpansiveBlockEL(Likelihood):
    """Expansive block EL (Nordman, Bunzel and Lahiri 2013): EL of weighted partial sums.

    Row i is `w(i/n)` times the sum of the first i moments, and the statistic is `-log(R) / n`.
    Its limit is the same functional of a Wiener path, not chi-square.

    Args:
        weight: w(t): "constant" is 1, "linear" is t, and "cosine" is `(1 - cos(2 pi t)) / 2`.
        scans: "forward", or "both" to add the sums that run back from the last row.
    """

    weight: Literal["constant", "linear", "cosine"] = "constant"
    scans: Literal["forward", "both"] = "both"
    time_series = True
    _affine_invariant = True
    chi_square = False

    def __post_init__(self) -> None:
        self._check_choice("weight", _WEIGHTS)
        self._check_choice("scans", ["forward", "both"])

    def _mixes_rows(self, n: int, q: int) -> bool:
        return True

    def _rows(self, g: Array) -> Array:
        w = jnp.asarray(_WEIGHTS[self.weight](np.arange(1, len(g) + 1) / len(g)), g.dtype)
        scans = [g] if self.scans == "forward" else [g, g[::-1]]
        return jnp.concatenate([w[:, None] * jnp.cumsum(scan, axis=0) for scan in scans])

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        return empirical_ratio(self._rows(g), weights, 1 / (2 * len(g)))
