"""Empirical likelihood of block means, for stationary time series."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.likelihoods.adjusted import Adjustment, adjusted_ratio, two_point_ratio
from jel.likelihoods.bartlett import bias_corrected_factor
from jel.likelihoods.base import Likelihood, row_weights
from jel.likelihoods.block_length import length_from_data, length_from_shape, rank_of
from jel.likelihoods.plain import empirical_ratio
from jel.likelihoods.ratio import Ratio
from jel.solver.columns import without_cancelled


@dataclass(frozen=True)
class FixedBlocks(Likelihood):
    """What the likelihoods on blocks of one length share."""

    length: int | Literal["auto"] | None = None
    step: int = 1
    time_series = True
    _affine_invariant = True

    def __post_init__(self) -> None:
        if isinstance(self.length, str):
            self._check_choice("length", ["auto"])
        else:
            self._set_integer("length", 1, optional=True)
        self._set_integer("step", 1)

    def _length(self, n: int, q: int) -> int:
        if isinstance(self.length, str):
            raise ValueError(
                "length='auto' makes the blocks' shape depend on the data, so it cannot run as a "
                "kernel. Give a number or None, or use an inference function such as mean_test"
            )
        length = length_from_shape(n, q) if self.length is None else self.length
        if length > n:
            raise ValueError(f"the block length {length} is longer than the series ({n} rows)")
        return length

    def _mixes_rows(self, n: int, q: int) -> bool:
        return 8 * (self._length(n, q) + self.step) > n

    def _rows(self, g: Array) -> Array:
        means = block_means(g, self._length(*g.shape), self.step)
        return without_cancelled(means, jnp.mean(jnp.abs(g), axis=0))

    def _scale(self, g: Array, blocks: Array) -> float:
        """n / (Q M) makes up for overlap. Blocks with gaps between them have none."""
        length = self._length(*g.shape)
        return len(g) / (len(blocks) * length) if self.step <= length else 1.0

    def _adapted(self, g: np.ndarray) -> Self:
        if isinstance(self.length, int):
            return self
        if self.length == "auto":
            return replace(self, length=length_from_data(g))
        return replace(self, length=self._length(len(g), rank_of(g)))


@dataclass(frozen=True)
class BlockEL(FixedBlocks):
    """Block EL (Kitamura 1997): plain EL of Q block means, with the statistic `-2 n/(QM) log R`.

    Args:
        length: Rows in a block (M). None is `min(n^(1/3), n/(4q))`. With "auto", the inference
            functions choose it from the data's autocorrelation.
        step: Rows from the start of one block to the start of the next (L).
    """

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        blocks = self._rows(g)
        return empirical_ratio(blocks, weights, self._scale(g, blocks))


@dataclass(frozen=True)
class AdjustedBlockEL(FixedBlocks):
    """Adjusted block EL (Wang and Polonik 2019): `BlockEL` with the extra block `-a * mean`.

    The statistic is finite everywhere, and never exceeds `Ratio.ceiling`.

    Args:
        length: As in `BlockEL`.
        step: As in `BlockEL`.
        a: A number, at least 0; None for `log(n) / 2`; or "bartlett" for the paper's (16),
            estimated from disjoint blocks with a block-bootstrap bias correction.
    """

    a: Adjustment = None
    continuous = ("a",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_number("a", zero=True, choices=(None, "bartlett"))

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        blocks, length = self._rows(g), self._length(*g.shape)
        disjoint = block_means(g, length, max(length, self.step))
        return adjusted_block_ratio(
            blocks, weights, self.a, len(g), self._scale(g, blocks), disjoint
        )

    def _mixes_rows(self, n: int, q: int) -> bool:
        return isinstance(self.a, str) or super()._mixes_rows(n, q)

    def _size(self, n: int, q: int) -> int:
        return super()._size(n, q) * (8 * q if isinstance(self.a, str) else 1)


def adjusted_block_ratio(
    blocks: Array, weights: Array | None, a: Adjustment, n: int, scale: float, disjoint: Array
) -> Ratio:
    """Adjusted EL of the blocks of a series of n rows; "bartlett" is estimated from `disjoint`."""
    if not isinstance(a, str):
        a = math.log(n) / 2 if a is None else a
        return adjusted_ratio(blocks, row_weights(blocks, weights), a, scale)
    if weights is not None:
        raise ValueError(
            "a='bartlett' is estimated from neighbouring blocks, so it takes no weights"
        )
    a = bias_corrected_factor(disjoint) / (2 * scale)
    return two_point_ratio(blocks, row_weights(blocks, None), a, scale)


def block_means(g: Array, length: int, step: int) -> Array:
    """The means of `length` consecutive rows, one every `step` rows."""
    n, q = g.shape
    if step == length:
        return g[: n - n % length].reshape(-1, length, q).mean(axis=1)
    # Sums of 1, 2, 4, ... rows. Differences of a running sum would lose digits after an outlier.
    count, parts, covered = n - length + 1, [], 0
    windows = g / length
    for width in (1 << bit for bit in range(length.bit_length())):
        if length & width:
            parts.append(windows[covered : covered + count : step])
            covered += width
        windows = windows[:-width] + windows[width:]
    return sum(parts[1:], parts[0])
