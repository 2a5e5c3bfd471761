"""Split-sample empirical likelihood, for any number of moments."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jel.backend.executors import Values, namespace
from jel.backend.keys import as_key
from jel.backend.numerics.arrays import power_of_two
from jel.backend.numerics.columns import clip_unweighted_rows, without_cancelled
from jel.backend.settings import repr_with_option
from jel.likelihoods import wide_data
from jel.likelihoods.base import Likelihood
from jel.likelihoods.dual_likelihood import empirical_ratio
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import Ratio, Traits, Variants, row_weights
from jel.solver.status import CONVERGED


@dataclass(frozen=True, repr=False)
class SplitEL(Likelihood):
    """Split-sample EL (Peng, Qi and Wang 2014).

    With m = n // 2, row i is paired with row i + m. Plain EL is applied to the two columns
    `W = g_i . g_(i+m)` and `W* = direction . (g_i + g_(i+m))`, so there are 2 degrees of freedom
    whatever the number of moments. The columns of g should be on comparable scales. If n is odd,
    the last row is not used.

    Most of the power against small departures comes from W*, in which departures of opposite sign
    cancel. If the signs are not known, use `PenalizedEL(cross_fit=True)`.

    Args:
        shuffle: A seed or JAX key with which to shuffle the rows before pairing them. The method
            assumes rows in random order, so give one if they are sorted or grouped.
        direction: A number for each column, in order, such as the sign that its mean would have if
            the hypothesis were false. By default all are 1. It must not be chosen from the same
            data.

    >>> print(f"{jel.SplitEL()(jel.simulate.independent(0, 100, 500)).statistic:.2f}")
    0.09
    >>> signs = np.resize([1, -1], 500)
    >>> g = jel.simulate.independent(0, 100, 500) + 0.02 * signs
    >>> print(f"{jel.SplitEL()(g).statistic:.1f} {jel.SplitEL(direction=signs)(g).statistic:.1f}")
    0.1 20.0
    """

    shuffle: int | Array | None = None
    direction: ArrayLike | Sequence[float] | None = field(default=None, kw_only=True, repr=False)
    continuous = ("shuffle", "direction")
    runs_in_numpy = True

    def __post_init__(self) -> None:
        if isinstance(self.shuffle, int) and not 0 <= self.shuffle < 2**31:
            raise ValueError(
                f"SplitEL: shuffle must be between 0 and 2**31 - 1; got {self.shuffle}"
            )
        if self.shuffle is not None and type(self.shuffle) is not int:
            as_key(self.shuffle)
        if self.direction is not None:
            vars(self)["direction"] = _checked_direction(self.direction)

    def __repr__(self) -> str:
        return repr_with_option(self, "direction")

    def _require_columns(self, q: int) -> None:
        if self.direction is not None and (count := np.shape(self.direction)[0]) != q:
            raise ValueError(
                f"SplitEL: direction must have a number for each of the {q} columns; got {count}"
            )

    def traits(self, n: int, q: int) -> Traits:
        self._require_columns(q)
        return Traits(
            rows=_count_pairs(n),
            columns=2,
            entries=n * q,
            needs_hull=False,  # of its two columns, but not of the moments
            fewest_rows=6,
            allows_estimates=False,
            is_plain=True,
            pairs_rows=True,
        )

    def doubts_about(
        self, g: np.ndarray, replicates: np.ndarray | None, label: Callable[[int], str]
    ) -> Iterator[str]:
        yield from wide_data.constant_columns(g, label, type(self).__name__)
        yield from wide_data.unequal_scales(g, label)

    def solved_rows(self, g: Values) -> Values:
        return self._split(g, None)[0]

    def _split(self, g: Values, weights: Values | None) -> tuple[Values, Values]:
        """The columns (W, W*), and the unit of g in which its products do not overflow."""
        xp, m = namespace(g, weights), _count_pairs(g.shape[-2])
        if self.shuffle is not None:
            g = g[..., xp.asarray(jax.random.permutation(as_key(self.shuffle), g.shape[-2])), :]
        g = g[..., : 2 * m, :]
        if weights is not None:
            g = clip_unweighted_rows(g, xp.tile(row_weights(g[..., :m, :], weights), 2))
        unit = power_of_two(abs(g).max(axis=(-2, -1)))
        g = g / unit[..., None, None]
        first, second = g[..., :m, :], g[..., m:, :]
        products = (first * second).sum(axis=-1, keepdims=True)
        if self.direction is not None:
            self._require_columns(g.shape[-1])
            g = g * xp.broadcast_to(xp.asarray(self.direction, g.dtype), g.shape)
        totals = (g[..., :m, :] + g[..., m:, :]).sum(axis=-1, keepdims=True)
        # Shares of a whole have a constant total, so their W* is zero but for rounding.
        totals = without_cancelled(totals, abs(g).sum(axis=(-2, -1))[..., None] / m)
        return xp.concatenate([products, totals], -1), unit

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        xp, (rows, unit) = namespace(g, weights), self._split(g, weights)
        ratio, units = empirical_ratio(rows, weights), xp.stack([unit, xp.ones_like(unit)], -1)
        solved = (ratio.status == CONVERGED)[..., None]
        multiplier = xp.where(solved, ratio.multiplier, 0) / unit[..., None] / units
        return replace(ratio, multiplier=xp.where(solved, multiplier, np.nan))

    def ratio_by_weights(self, g: Values) -> Variants:
        return EL().ratio_by_weights(self.solved_rows(g))


def _checked_direction(direction: Any) -> Values:
    """The direction as a vector of floats. The values of a traced one cannot be checked."""
    if hasattr(direction, "keys"):  # a mapping or a series, whose labels would be ignored
        raise TypeError(
            "SplitEL: direction goes by the order of the columns, and not by their names. Give a "
            "list or an array, such as [direction[name] for name in X.columns]"
        )
    is_traced = isinstance(direction, jax.core.Tracer)
    vector = direction if is_traced else np.asarray(direction)
    if vector.ndim != 1 or vector.dtype.kind not in "iuf":
        raise ValueError(
            "SplitEL: direction must be a vector with a number for each column, such as 1 or -1; "
            f"got an array of shape {vector.shape} and type {vector.dtype}"
        )
    if is_traced:
        return vector
    if not (np.isfinite(vector).all() and vector.any()):
        raise ValueError("SplitEL: direction must hold finite numbers that are not all zero")
    return vector.astype(float)


def _count_pairs(n: int) -> int:
    if n < 2:
        raise ValueError("SplitEL needs at least 2 rows to make a pair; got 1")
    return n // 2
