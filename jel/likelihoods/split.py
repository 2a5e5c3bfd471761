"""Split-sample empirical likelihood, for any number of moments."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from jel.keys import as_key
from jel.likelihoods.base import Likelihood, Variants, row_weights
from jel.likelihoods.plain import EL, empirical_ratio
from jel.likelihoods.ratio import Ratio
from jel.solver.arrays import power_of_two
from jel.solver.columns import tamed, without_cancelled
from jel.solver.status import CONVERGED


@dataclass(frozen=True)
class SplitEL(Likelihood):
    """Split-sample EL (Peng, Qi and Wang 2014).

    With m = n // 2, row i is paired with row i + m. Plain EL is applied to the two columns
    `W = g_i . g_(i+m)` and `W* = sum(g_i + g_(i+m))`, so there are 2 degrees of freedom whatever
    the number of moments. The columns of g should be on comparable scales. If n is odd, the last
    row is not used.

    Args:
        shuffle: A seed or JAX key with which to shuffle the rows before pairing them. The method
            assumes rows in random order, so give one if they are sorted or grouped.
    """

    shuffle: int | Array | None = None
    continuous = ("shuffle",)

    def __post_init__(self) -> None:
        if isinstance(self.shuffle, int) and not 0 <= self.shuffle < 2**31:
            raise ValueError(
                f"SplitEL: shuffle must be between 0 and 2**31 - 1; got {self.shuffle}"
            )
        if self.shuffle is not None and type(self.shuffle) is not int:
            as_key(self.shuffle)

    def _rows(self, g: Array) -> Array:
        return self._split(g, None)[0]

    def _split(self, g: Array, weights: Array | None) -> tuple[Array, Array]:
        """The columns (W, W*), and the unit of g in which its products do not overflow."""
        m = len(g) // 2
        if m == 0:
            raise ValueError("SplitEL needs at least 2 rows to make a pair; got 1")
        if self.shuffle is not None:
            g = jax.random.permutation(as_key(self.shuffle), g)
        g = g[: 2 * m]
        if weights is not None:
            g = tamed(g, jnp.tile(row_weights(g[:m], weights), 2))
        unit = power_of_two(jnp.max(jnp.abs(g)))
        first, second = g[:m] / unit, g[m:] / unit
        # Shares of a whole have a constant total, so their W* is zero but for rounding.
        totals = without_cancelled(
            jnp.sum(first + second, axis=1, keepdims=True), jnp.sum(jnp.abs(g / unit)) / m
        )
        return jnp.column_stack([jnp.sum(first * second, axis=1), totals]), unit

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        rows, unit = self._split(g, weights)
        ratio, units = empirical_ratio(rows, weights), jnp.stack([unit, jnp.ones_like(unit)])
        multiplier = jnp.where(ratio.status == CONVERGED, ratio.multiplier, 0) / unit / units
        return replace(ratio, multiplier=jnp.where(ratio.status == CONVERGED, multiplier, jnp.nan))

    def _size(self, n: int, q: int) -> int:
        return n * q

    def _reweighted(self, g: Array) -> Variants:
        return EL()._reweighted(self._rows(g))
