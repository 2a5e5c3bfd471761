"""Resampling the rows: the bootstrap and sign flips for independent ones, and subsampling."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values
from jel.backend.keys import random_counts, random_signs
from jel.backend.numerics.arrays import rows_from
from jel.backend.settings import repr_with_option
from jel.calibration.base import MonteCarlo, Resampling, keyed_replicates
from jel.calibration.dependence import ALPHA_METHODS, estimate_alpha
from jel.calibration.distributions import Null, SimulatedNull
from jel.likelihoods import wide_data
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio, Variants

_FACTORS = {"m1": 0.5, "m2": 1.0, "m3": 2.0}


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """Resample the rows with replacement, after centring them so that the hypothesis is true.

    For `SplitEL` the pairs' two columns are centred and resampled.

    See Owen (1988).

    Args:
        replicates: How many resamples (B), up to 10^8.
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.mean_test(age, 45, calibration=jel.Bootstrap()).pvalue:.3f}")
    0.416
    """

    in_fits = "refit"
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self.require_independent_rows(likelihood)
        if not likelihood.traits(n, q).allows_repeats:
            self.refuse(
                likelihood,
                "it does not allow repeated rows. With more columns than rows, or with "
                "cross-fitting, they inflate the statistic and the test almost never rejects. "
                "Use SignFlip",
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood.ratio_by_weights(g)
        draw = Partial(_resample, variants, g[:0, 0])
        found = keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)
        if variants.reuse is None:
            return found
        # Resamples that share their rows are mostly matrix products, which NumPy does well.
        return replace(found, slowness=0.16 + min(variants.reuse, 200) / 600)


@dataclass(frozen=True)
class SignFlip(Resampling):
    """Multiply each row by a random sign and recompute the statistic.

    Exact when the rows are independent and symmetric about zero, whatever their number, their
    dimension and the dependence between columns.

    See Lehmann and Romano (2005), on randomization tests.

    Args:
        replicates: How many vectors of signs (B).
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> x = jel.simulate.short_range(0, 200, 100)
    >>> print(f"{jel.mean_test(x, 0, jel.PenalizedEL(), jel.SignFlip(199)).pvalue:.3f}")
    0.980
    """

    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self.require_independent_rows(likelihood)

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if len(g) <= 5:
            yield (
                f"the test cannot reject at the 5% level: {len(g)} rows have only "
                f"{2 ** (len(g) - 1)} distinct patterns of signs"
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood.ratio_by_signs(g)
        draw = Partial(_flip, variants, g[:0, 0])
        return keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)


def _resample(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_counts(key, variants.rows, like.dtype))


def _flip(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_signs(key, variants.rows, like.dtype))


@dataclass(frozen=True, repr=False)
class Subsampling(MonteCarlo):
    """Recompute the statistic on every run of m consecutive rows.

    For `PenalizedEL` this is the calibration of Lahiri and Mukhopadhyay (2012). Give it
    `variances="whole"`: variances from only m rows inflate the subsamples' statistics, so that by
    default the test almost never rejects.

    Args:
        size: The number of rows m, or a rule for it. "m1", "m2" and "m3" are the rules in the
            paper's section 5.2, and "balanced" is its equation (4.6) with C = 1. The default is
            "m2" for `PenalizedEL` and `n^(2/3)` otherwise. A rule's m is kept between 3 and n/2.
        alpha: For the rules, how fast the columns' correlation falls: 0 if it does not, and
            infinity for short-range dependence. The inference functions also take the name of
            a method of `estimate_alpha`.
        variances: Where `PenalizedEL` takes the columns' variances from, in each subsample:
            "subsample" for its own m rows, or "whole" for all n. Other likelihoods refuse "whole".
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, calibration=jel.Subsampling(20)).pvalue:.3f}")
    0.220
    >>> x, by_runs = jel.simulate.short_range(0, 200, 100), jel.Subsampling(variances="whole")
    >>> print(f"{jel.mean_test(x, 0, jel.PenalizedEL(), by_runs).pvalue:.2f}")
    0.97
    """

    size: int | Literal["m1", "m2", "m3", "balanced"] | None = None
    alpha: float | Literal["hurst", "invariant"] = field(default=math.inf, kw_only=True)
    variances: Literal["subsample", "whole"] = field(default="subsample", kw_only=True, repr=False)
    allows_dependence = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.size, str):
            self.check_choice("size", [*_FACTORS, "balanced"])
        else:
            self.check_integer("size", 2, optional=True)
        self.check_number("alpha", zero=True, choices=(math.inf, *ALPHA_METHODS))
        self.check_choice("variances", ["subsample", "whole"])

    def __repr__(self) -> str:
        return repr_with_option(self, "variances")

    def replicate_rows(self, likelihood: Likelihood, n: int, q: int) -> int:
        if isinstance(self.size, int):
            return self.size
        if self.size is None and not likelihood.traits(n, q).is_penalized:
            size = n ** (2 / 3)
        elif isinstance(self.alpha, str):
            raise ValueError(
                f"Subsampling(alpha={self.alpha!r}) makes the subsample's shape depend on the "
                "data, so it cannot run as a kernel. Give alpha as a number, from estimate_alpha"
            )
        else:
            size = _size_by_rule(self.size or "m2", self.alpha, n, q)
        return max(3, min(round(size), n // 2))

    def adapted_to(self, likelihood: Likelihood, g: np.ndarray) -> Self:
        if isinstance(self.alpha, str):
            alpha = float(estimate_alpha(g, self.alpha))
            # Only min(alpha, 1/2) matters, and an estimate of 0 is not the non-ergodic case.
            return replace(self, alpha=max(alpha, 1e-3) if alpha < 1 else math.inf).adapted_to(
                likelihood, g
            )
        return replace(self, size=self.replicate_rows(likelihood, *g.shape))

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if self.variances == "whole" and not _has_whole_variances(likelihood):
            self.refuse(
                likelihood,
                "variances='whole' is for the ratio of PenalizedEL, which scales each column by "
                "its variance. Leave variances out",
            )
        size = self.replicate_rows(likelihood, n, q)
        if size >= n:
            self.refuse(
                likelihood, f"a subsample ({size} rows) must be smaller than the data ({n})"
            )
        try:
            traits = likelihood.traits(size, q)
        except ValueError as error:
            self.refuse(likelihood, f"on subsamples of {size} rows, {error}. Raise size")
        rows, columns = traits.rows, traits.columns
        if traits.needs_hull and columns >= rows:
            self.refuse(
                likelihood,
                f"a subsample of {size} rows leaves {rows} to solve on, and their convex hull "
                f"has no interior in {columns} dimensions. Raise size, or use another calibration",
            )

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if likelihood.traits(*g.shape).is_penalized and self.variances == "subsample":
            yield (
                "Subsampling makes PenalizedEL very conservative. SignFlip() holds its level for "
                "independent rows, and Subsampling(variances='whole') comes near it"
            )
        if self.variances == "whole":
            size, c = self.replicate_rows(likelihood, *g.shape), likelihood.traits(*g.shape).penalty
            replicates = np.asarray(null.statistics) if isinstance(null, SimulatedNull) else None
            yield from wide_data.whole_variances(g, size, replicates, c and float(c))

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return n - self.replicate_rows(likelihood, n, q) + 1

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        size = self.replicate_rows(likelihood, n, q)
        if self.variances == "whole":
            return likelihood.ratio_by_windows(g, size)
        window = Partial(_window, likelihood, g, g[:size, :0])
        return Replicates(window, n - size + 1, likelihood.traits(size, q).entries)


def _has_whole_variances(likelihood: Likelihood) -> bool:
    """Whether its class defines `ratio_by_windows`, and has not since replaced its ratio."""
    return type(likelihood).ratio_by_windows is not Likelihood.ratio_by_windows


def _size_by_rule(rule: str, alpha: float, n: int, p: int) -> float:
    exponent = min(alpha, 0.5)
    balanced = (n * p) ** (exponent / (1 + exponent))
    if rule == "balanced":
        return balanced
    if alpha == 0:
        return n ** (1 / 3) if rule == "m1" else _FACTORS[rule] * math.sqrt(n)
    return _FACTORS[rule] * max(balanced, n ** (1 / 3))


def _window(
    likelihood: Likelihood, g: Values, like: Values, start: Values
) -> tuple[Values, Values]:
    ratio = evaluate(likelihood, rows_from(g, start, len(like)))
    return ratio.statistic, ratio.status
