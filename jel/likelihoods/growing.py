"""Time-series likelihoods whose blocks grow, so that there is no length to choose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import run_sums, running_sums
from jel.backend.numerics.columns import without_cancelled
from jel.likelihoods.adjusted import Adjustment, bias_corrected_factor, is_adjusted, two_points
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import adjusted_block_ratio, given_point
from jel.likelihoods.dual_likelihood import DualLikelihood, empirical_ratio
from jel.likelihoods.ratio import Ratio, Traits

_WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "constant": np.ones_like,
    "linear": lambda t: t,
    "cosine": lambda t: (1 - np.cos(2 * np.pi * t)) / 2,
}


@dataclass(frozen=True)
class ProgressiveBlockEL(DualLikelihood):
    """Progressive block EL (Kim, Lahiri and Nordman 2013): EL of sums of 2, 4, 6, ... rows.

    Rows after the last whole block, fewer than `2 sqrt(n) + 1` of them, are not used.

    Args:
        a: The adjustment, as in `AdjustedBlockEL`. The default, 0, is none.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.ProgressiveBlockEL()(flow - 900).statistic:.3f}")
    0.543
    """

    a: Adjustment = 0.0
    continuous = ("a",)
    time_series = True

    def __post_init__(self) -> None:
        self.check_number("a", zero=True, choices=(None, "bartlett"))

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        return adjusted_block_ratio(self, g, weights)

    def traits(self, n: int, q: int) -> Traits:
        usual = replace(super().traits(n, q), has_ceiling=is_adjusted(self.a))
        return replace(usual, rows=len(_lengths(n)), mixes_rows=True)

    def combined_rows(self, values: Values) -> Values:
        lengths = _lengths(values.shape[-2])
        blocks = np.repeat(np.arange(len(lengths)), lengths)
        return run_sums(values[..., : len(blocks), :], lengths, blocks)

    def shared_out(self, weights: np.ndarray, n: int) -> np.ndarray:
        lengths, shares = _lengths(n), np.zeros((*weights.shape[:-1], n))
        shares[..., : lengths.sum()] = np.repeat(weights, lengths, axis=-1)
        return shares

    def solved_rows(self, g: Values) -> Values:
        sums = self.combined_rows(g)
        return without_cancelled(sums, 2 * sums.shape[-2] * abs(g).mean(axis=-2))

    def multiples_of_mean(self, g: Values, weights: Values) -> Values:
        if isinstance(self.a, str):
            return two_points(bias_corrected_factor(self.solved_rows(g)) / 2)
        return given_point(self.a, g)

    def estimates_multiples(self) -> bool:
        return isinstance(self.a, str)


def _lengths(n: int) -> np.ndarray:
    """The lengths of the whole progressive blocks in n rows."""
    count = (math.isqrt(4 * n + 1) - 1) // 2
    if count == 0:
        raise ValueError("the first progressive block needs 2 rows; got 1")
    return 2 * np.arange(1, count + 1)


@dataclass(frozen=True)
class ExpansiveBlockEL(Likelihood):
    """Expansive block EL (Nordman, Bunzel and Lahiri 2013): EL of weighted partial sums.

    Row i is `w(i/n)` times the sum of the first i moments, and the statistic is `-log(R) / n`.
    Its limit is the same functional of a Wiener path, not chi-square.

    Args:
        weight: w(t): "constant" is 1, "linear" is t, and "cosine" is `(1 - cos(2 pi t)) / 2`.
        scans: "forward", or "both" to add the sums that run back from the last row.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.ExpansiveBlockEL()(flow - 900).statistic:.3f}")
    0.145
    """

    weight: Literal["constant", "linear", "cosine"] = "constant"
    scans: Literal["forward", "both"] = "both"
    time_series = True
    affine_invariant = True
    runs_in_numpy = True
    chi_square = False

    def __post_init__(self) -> None:
        self.check_choice("weight", _WEIGHTS)
        self.check_choice("scans", ["forward", "both"])

    def traits(self, n: int, q: int) -> Traits:
        rows = n if self.scans == "forward" else 2 * n
        return Traits(
            rows=rows,
            columns=q,
            entries=rows * q + q * q,
            needs_hull=True,
            mixes_rows=True,
            path_steps=2000,
        )

    def for_path(self, steps: int, n: int, q: int) -> Self:
        """This likelihood unchanged, since its limit is the same for any long series."""
        return self

    def solved_rows(self, g: Values) -> Values:
        xp, n = namespace(g), g.shape[-2]
        w = xp.asarray(_WEIGHTS[self.weight](np.arange(1, n + 1) / n), g.dtype)
        scans = [g] if self.scans == "forward" else [g, g[..., ::-1, :]]
        return xp.concatenate([w[:, None] * running_sums(scan) for scan in scans], axis=-2)

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        return empirical_ratio(self.solved_rows(g), weights, 1 / (2 * g.shape[-2]))
