"""Empirical likelihood of block means, for stationary time series, and the length of the blocks."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from jel.backend.executors import Values, unfused
from jel.backend.numerics.arrays import by_columns, column_units
from jel.backend.numerics.columns import without_cancelled
from jel.likelihoods.adjusted import (
    Adjustment,
    adjusted_ratio,
    bias_corrected_factor,
    is_adjusted,
    one_point,
    two_points,
)
from jel.likelihoods.dual_likelihood import AnyDivergence, DualLikelihood, empirical_ratio
from jel.likelihoods.ratio import Ratio, Traits, row_weights


@dataclass(frozen=True, repr=False)
class FixedBlocks(AnyDivergence):
    """What the likelihoods on blocks of one length share."""

    length: int | Literal["auto"] | None = None
    step: int = 1
    time_series = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.length, str):
            self.check_choice("length", ["auto"])
        else:
            self.check_integer("length", 1, optional=True)
        self.check_integer("step", 1)

    def _length(self, n: int, q: int) -> int:
        if isinstance(self.length, str):
            raise ValueError(
                "length='auto' makes the blocks' shape depend on the data, so it cannot run as a "
                "kernel. Give a number or None, or use an inference function such as mean_test"
            )
        length = self.length or min(round(n ** (1 / 3)), _longest(n, q))
        if length > n:
            raise ValueError(f"the block length {length} is longer than the series ({n} rows)")
        return length

    def _count(self, n: int, q: int) -> int:
        return (n - self._length(n, q)) // self.step + 1

    def traits(self, n: int, q: int) -> Traits:
        length = self._length(n, q)
        return replace(
            super().traits(n, q),
            rows=self._count(n, q),
            block_length=length,
            mixes_rows=8 * (length + self.step) > n,
        )

    def combined_rows(self, values: Values) -> Values:
        return block_means(_stored_by_columns(values), self._length(*values.shape[-2:]), self.step)

    def shared_out(self, weights: np.ndarray, n: int) -> np.ndarray:
        # A row's share is the mean of the weights placed on the `length` rows up to it.
        length = self._length(n, 1)
        placed = np.zeros((*weights.shape[:-1], n + length - 1, 1))
        placed[..., length - 1 : n : self.step, 0] = weights
        return block_means(placed, length, 1)[..., 0]

    def solved_rows(self, g: Values) -> Values:
        g = _stored_by_columns(g)
        sizes = unfused(abs(g.mT))  # part of the gain of `_stored_by_columns`
        return without_cancelled(self.combined_rows(g), sizes.mean(axis=-1))

    def statistic_scale(self, n: int, q: int) -> float:
        """The scale n / (Q M), which makes up for overlap. Blocks with gaps have none."""
        length = self._length(n, q)
        return n / (self._count(n, q) * length) if self.step <= length else 1.0

    def adapted_to(self, g: np.ndarray) -> Self:
        if isinstance(self.length, int):
            return self
        if self.length == "auto":
            return replace(self, length=length_from_data(g))
        return replace(self, length=self._length(len(g), rank_of(g)))


@dataclass(frozen=True, repr=False)
class BlockEL(FixedBlocks):
    """Block EL for time series (Kitamura 1997): plain EL of the means of blocks of rows.

    With Q blocks of M consecutive rows, the statistic is `-2 n/(QM) log R`.

    Args:
        length: The number of rows in a block (M). By default it is `min(n^(1/3), n/(4q))`, for q
            moments. With "auto", tests and fits choose it from the data's autocorrelation.
        step: The number of rows from the start of one block to the start of the next (L).
        divergence: How to measure the distance of the probabilities from equal, as in `EL`.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.BlockEL(5)(flow - 900).statistic:.3f}")
    0.535
    """

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        scale, divergence = self.statistic_scale(*g.shape[-2:]), self.solved_divergence()
        return empirical_ratio(self.solved_rows(g), weights, scale, divergence=divergence)

    def for_path(self, steps: int, n: int, q: int) -> Self:
        """The likelihood whose blocks are the same share of a series of `steps` rows."""
        old = self._length(n, q)
        length = max(1, round(old * steps / n))
        step = 1 if self.step == 1 < old else max(1, round(self.step * length / old))
        return replace(self, length=length, step=step)


@dataclass(frozen=True, repr=False)
class AdjustedBlockEL(FixedBlocks):
    """Adjusted block EL (Wang and Polonik 2019): `BlockEL` with the extra block `-a * mean`.

    The extra row keeps zero inside the convex hull, so the statistic is always finite. It has an
    upper limit, `Ratio.ceiling`, and a test whose critical value is above that cannot reject.

    Args:
        length: As in `BlockEL`.
        step: As in `BlockEL`.
        a: The size of the adjustment: a number that is at least 0, or by default `log(n) / 2`.
            "bartlett" takes the paper's equation (16), estimated from disjoint blocks with a
            block-bootstrap bias correction.
        divergence: How to measure the distance of the probabilities from equal, as in `EL`.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.AdjustedBlockEL()(flow - 900).statistic:.3f}")
    0.508
    """

    a: Adjustment = None
    continuous = ("a",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_number("a", zero=True, choices=(None, "bartlett"))
        self.require_likelihood_for_bartlett()

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        return adjusted_block_ratio(self, g, weights)

    def multiples_of_mean(self, g: Values, weights: Values) -> Values:
        n, q = g.shape[-2:]
        if not isinstance(self.a, str):
            return given_point(self.a, g)
        length = self._length(n, q)
        disjoint = block_means(g, length, max(length, self.step))
        return two_points(bias_corrected_factor(disjoint) / (2 * self.statistic_scale(n, q)))

    def estimates_multiples(self) -> bool:
        return isinstance(self.a, str)

    def traits(self, n: int, q: int) -> Traits:
        usual = replace(super().traits(n, q), has_ceiling=is_adjusted(self.a))
        if self.estimates_multiples():
            return replace(usual, mixes_rows=True, entries=8 * q * usual.entries)
        return usual


def _stored_by_columns(g: Values) -> Values:
    """The series with its entries together in memory: a block bootstrap gains 10 to 20%."""
    return unfused(by_columns(g).mT).mT


def given_point(a: Values | None, g: Values) -> Values:
    """`one_point` for a series, where None means `log(n) / 2` however few the blocks."""
    return one_point(math.log(g.shape[-2]) / 2 if a is None else a, g)


def adjusted_block_ratio(likelihood: DualLikelihood, g: Values, weights: Values | None) -> Ratio:
    """Adjusted EL of the likelihood's blocks."""
    if weights is not None and likelihood.estimates_multiples():
        raise ValueError(
            "a='bartlett' is estimated from neighbouring blocks, so it takes no weights"
        )
    blocks = likelihood.solved_rows(g)
    weights = row_weights(blocks, weights)
    multiples = likelihood.multiples_of_mean(g, weights)
    scale = likelihood.statistic_scale(*g.shape[-2:])
    return adjusted_ratio(blocks, weights, multiples, scale, likelihood.solved_divergence())


def block_means(g: Values, length: int, step: int) -> Values:
    """The means of `length` consecutive rows, one every `step` rows."""
    *lanes, n, q = g.shape
    if step == length:
        return g[..., : n - n % length, :].reshape(*lanes, -1, length, q).mean(axis=-2)
    # Sums of 1, 2, 4, ... rows. Differences of a running sum would lose digits after an outlier.
    # They run along the last axis, where XLA vectorises.
    count, parts, covered = n - length + 1, [], 0
    windows = g.mT / length
    for width in (1 << bit for bit in range(length.bit_length())):
        if width > 1:
            windows = windows[..., : -(width // 2)] + windows[..., width // 2 :]
        if length & width:
            parts.append(windows[..., covered : covered + count : step])
            covered += width
    return sum(parts[1:], parts[0]).mT


def _longest(n: int, q: int) -> int:
    """The longest block length allowed.

    It leaves four disjoint blocks for each moment, or the convex hull rarely holds the mean.
    """
    return max(1, n // (4 * q))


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
