"""The limits of the penalized statistic K as p grows (Lahiri and Mukhopadhyay's section 3)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.batch import MAX_REPLICATES, Replicates, map_replicates
from jel.backend.keys import fold_in, random_normal
from jel.backend.numerics.arrays import divide, dot
from jel.backend.numerics.linalg import eigenvalues
from jel.calibration.base import Calibration
from jel.calibration.dependence import (
    KAPPA_METHODS,
    estimate_alpha,
    estimate_kappa,
    fractional_correlations,
    lag_correlations,
    varying_columns,
)
from jel.calibration.distributions import BandNull, NormalNull, Null, SimulatedNull
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio

_ROSENBLATT_GRID = 128


class _PenalizedLimit(Calibration):
    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if likelihood.traits(n, q).penalty is None:
            self.refuse(likelihood, "it is the limit of PenalizedEL(cross_fit=False) alone")
        if q < 2:
            self.refuse(likelihood, "it is a limit in the number of columns, and there is one")


def _constant(likelihood: Likelihood, g: Array) -> tuple[Array, Array]:
    """The penalty's c, and the centre of K: c times the share of columns that are not constant."""
    c = jnp.asarray(likelihood.traits(*g.shape).penalty).astype(g.dtype)
    return c, c * jnp.any(g != g[:1], axis=0).astype(g.dtype).mean()


@dataclass(frozen=True)
class Normal(_PenalizedLimit):
    """The normal limit of `PenalizedEL`'s statistic K, for weakly dependent columns.

    Its mean is c and its standard deviation `kappa / sqrt(p)` (Theorem 3.2).
    It needs column correlations that fall faster than `k^(-1/2)`, and p well below n^2.

    See Lahiri and Mukhopadhyay (2012).

    Args:
        kappa: A number, or the name of a method of `estimate_kappa`.

    >>> x = jel.simulate.short_range(0, 200, 100)
    >>> print(f"{jel.mean_test(x, 0, jel.PenalizedEL(), jel.Normal()).pvalue:.3f}")
    0.963
    """

    kappa: float | Array | Literal["lags", "threshold"] = "lags"
    continuous = ("kappa",)

    def __post_init__(self) -> None:
        self.check_number("kappa", choices=KAPPA_METHODS)

    def null(self, likelihood: Likelihood, g: Array, ratio: Ratio, key: Array) -> Null:
        c, mean = _constant(likelihood, g)
        kappa = estimate_kappa(g, self.kappa, c=c) if isinstance(self.kappa, str) else self.kappa
        # Constant columns add nothing to K but count in p, which lowers c by their share.
        share = lax.stop_gradient(mean / c)
        return NormalNull(mean, jnp.asarray(kappa).astype(g.dtype) * jnp.sqrt(share / g.shape[1]))

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if not isinstance(null, NormalNull):
            return
        # Dividing by sample variances raises the mean of K by about 3 / n of itself.
        n, p = g.shape
        bias = 3 * null.mean / n
        if bias > 0.3 * null.deviation:
            yield (
                f"with {n} rows for {p} columns the statistic lies about "
                f"{bias / null.deviation:.1f} standard deviations above the normal law, so the "
                "test rejects too often. Use SignFlip()"
            )


@dataclass(frozen=True)
class Conservative(_PenalizedLimit):
    """Reject when `PenalizedEL`'s statistic is more than `log(n) / n` from c (Remark 3.2).

    The p-value is 0 or 1. The test is conservative only when `p^min(alpha, 1/2)` far exceeds
    `n / log(n)`; otherwise it rejects far too often, and the inference functions say so.

    See Lahiri and Mukhopadhyay (2012).

    >>> x = jel.simulate.independent(0, 10, 5000)
    >>> print(jel.Conservative()(jel.PenalizedEL(), x + 1).pvalue)
    0.0
    """

    def null(self, likelihood: Likelihood, g: Array, ratio: Ratio, key: Array) -> Null:
        width = jnp.asarray(math.log(len(g)) / len(g), g.dtype)
        return BandNull(_constant(likelihood, g)[1], width)

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if null is None:
            return
        n, p = g.shape
        rate = p ** min(float(estimate_alpha(g, "invariant")), 0.5)
        if rate < 5 * n / math.log(n):
            yield (
                f"the conservative test needs p^min(alpha, 1/2) (about {rate:.3g}) to far exceed "
                f"n / log(n) ({n / math.log(n):.3g}), and here rejects too often. Use SignFlip()"
            )


@dataclass(frozen=True)
class LimitLaw(_PenalizedLimit):
    """The limit of `PenalizedEL`'s statistic K when the columns are too dependent for `Normal`.

    The last two cases suppose that columns k apart have a correlation near `C k^-alpha`. They
    are approached slowly in p.

    See Lahiri and Mukhopadhyay (2012).

    Args:
        case: "non-ergodic" (Theorem 3.1) is `c sum_k e_k chi2_1 / (1 + 2 c e_k)`, with `e_k` the
            eigenvalues of the sample correlation matrix over p. "rosenblatt" (Theorem 3.3) is
            for alpha below 1/2. "boundary" (Theorem 3.4) is the normal law for alpha = 1/2.
        alpha: The rate for "rosenblatt". By default it comes from `estimate_alpha`, and is kept
            within 0.01 to 0.49.
        constant: The C of `C k^-alpha`. By default it is estimated from the correlations at the
            first lags.
        draws: How many values to draw from a law that is not normal.

    >>> x = jel.simulate.non_ergodic(0, 200, 50)
    >>> print(f"{jel.mean_test(x, 0, jel.PenalizedEL(), jel.LimitLaw(draws=99)).pvalue:.3f}")
    0.120
    """

    case: Literal["non-ergodic", "rosenblatt", "boundary"] = "non-ergodic"
    alpha: float | Array | None = field(default=None, kw_only=True)
    constant: float | Array | None = field(default=None, kw_only=True)
    draws: int = field(default=9999, kw_only=True)
    continuous = ("alpha", "constant")

    def __post_init__(self) -> None:
        self.check_choice("case", ["non-ergodic", "rosenblatt", "boundary"])
        self.check_number("alpha", choices=(None,))
        self.check_number("constant", choices=(None,))
        self.check_integer("draws", 1, MAX_REPLICATES)
        if self.alpha is not None and self.case != "rosenblatt":
            raise ValueError(f"LimitLaw: alpha belongs to the 'rosenblatt' case, not {self.case!r}")
        if self.constant is not None and self.case == "non-ergodic":
            raise ValueError("LimitLaw: the 'non-ergodic' case has no constant")
        if isinstance(self.alpha, float) and self.alpha >= 0.5:
            raise ValueError(
                f"LimitLaw: the 'rosenblatt' case needs alpha below 0.5; got {self.alpha}. "
                "Use the 'boundary' case at 0.5, and Normal() above it"
            )

    def null(self, likelihood: Likelihood, g: Array, ratio: Ratio, key: Array) -> Null:
        c, mean = _constant(likelihood, g)
        z, count = varying_columns(g)
        if self.case == "non-ergodic":
            return self._non_ergodic(z, c, key)
        # Constant columns count in p, so the others have the penalty `mean` in place of c.
        count = jnp.maximum(count, 2)
        if self.case == "boundary":
            return self._boundary(z, count, mean)
        return self._rosenblatt(z, count, mean, self._alpha(g), key)

    def _non_ergodic(self, z: Array, c: Array, key: Array) -> Null:
        """The non-ergodic limit (Theorem 3.1), from the correlation matrix's eigenvalues over p."""
        n, p = z.shape
        gram = dot(z.T, z) if p < n else dot(z, z.T)  # the smaller; they differ only by zeros
        e = jnp.maximum(eigenvalues(gram) / (n * p), 0)
        weights = c * e / (1 + 2 * c * e)
        return self._quadratic_form(key, weights.sum(), weights, jnp.zeros_like(c))

    def _boundary(self, z: Array, p: Array, c: Array) -> Null:
        """The limit at alpha = 1/2 (Theorem 3.4): normal, of variance `4 c^2 C^2 log(p) / p`."""
        return NormalNull(c, 2 * c * self._tail(z, p, 0.5) * jnp.sqrt(jnp.log(p) / p))

    def _rosenblatt(self, z: Array, p: Array, c: Array, alpha: Array, key: Array) -> Null:
        """The Rosenblatt limit (Theorem 3.3): `p^alpha (K - c) -> c C sum_k l_k (chi2_1 - 1)`.

        The l_k are the eigenvalues of the kernel `|u - v|^-alpha` on [0, 1]. Its averages over a
        grid are fractional noise's correlations, which gives the leading ones. Those that the grid
        misses are small, and sum to a normal term.
        """
        cells = jnp.arange(_ROSENBLATT_GRID, dtype=z.dtype)
        kernel = fractional_correlations(jnp.abs(cells[:, None] - cells[None]), alpha)
        leading = eigenvalues(kernel) * 2 * len(cells) ** (alpha - 1) / ((1 - alpha) * (2 - alpha))
        all_squares = 1 / ((1 - 2 * alpha) * (1 - alpha))
        missed_squares = jnp.maximum(all_squares - dot(leading, leading), 0)
        scale = c * self._tail(z, p, alpha) * p**-alpha
        return self._quadratic_form(key, c, scale * leading, scale * jnp.sqrt(2 * missed_squares))

    def _alpha(self, g: Array) -> Array:
        if self.alpha is not None:
            return jnp.asarray(self.alpha).astype(g.dtype)
        return jnp.clip(jnp.nan_to_num(estimate_alpha(g), nan=1), 0.01, 0.49)

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return 0 if self.case == "boundary" else self.draws

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if self.case == "non-ergodic" or not isinstance(null, NormalNull | SimulatedNull):
            return
        # These laws keep only the long lags. The first few alone give K this much spread.
        c, varying = likelihood.traits(*g.shape).penalty, np.sum((g != g[0]).any(axis=0))
        assert c is not None  # `check` has refused the rest
        least = float(c * estimate_kappa(g)) * math.sqrt(varying) / g.shape[1]
        spread = null.deviation if isinstance(null, NormalNull) else np.std(null.statistics)
        if spread < 0.8 * least:
            yield (
                f"the columns are not dependent enough for the {self.case!r} law at this "
                f"p: its spread is {spread / least:.0%} of what their first lags alone give, so "
                "the test rejects too often. Use SignFlip()"
            )

    def _tail(self, z: Array, count: Array, alpha: float | Array) -> Array:
        """The constant C: as given, or by least squares of the lag correlations on `k^-alpha`."""
        if self.constant is not None:
            return jnp.asarray(self.constant).astype(z.dtype)
        correlations, used = lag_correlations(z, count)
        shape = jnp.where(used, jnp.arange(1, len(used) + 1, dtype=z.dtype) ** -alpha, 0)
        return divide(jnp.abs(dot(correlations, shape)), dot(shape, shape))

    def _quadratic_form(self, key: Array, mean: Array, weights: Array, deviation: Array) -> Null:
        draw = Partial(_draw_quadratic_form, key, mean, weights, deviation)
        values = map_replicates(Replicates(draw, self.draws, len(weights)))
        return SimulatedNull(values, jnp.zeros_like(values, jnp.int8))


def _draw_quadratic_form(
    key: Array, mean: Array, weights: Array, deviation: Array, index: Array
) -> Array:
    normal = random_normal(fold_in(key, index), (len(weights) + 1,)).astype(weights.dtype)
    return mean + dot(weights, normal[1:] ** 2 - 1) + deviation * normal[0]
