"""Calibrations for time series: the sieve bootstrap, the block bootstrap, and Wiener paths."""

from dataclasses import dataclass, field

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import MAX_REPLICATES, Replicates
from jel.backend.compilation.effort import safeguards
from jel.backend.executors import Values, namespace
from jel.backend.keys import random_indices, random_normal, split
from jel.backend.machine import require_memory
from jel.backend.numerics.arrays import centre, dot
from jel.backend.numerics.columns import drop_dependent_columns, independent_columns, standardizer
from jel.calibration.autoregression import (
    Autoregression,
    fit_autoregression,
    simulate_autoregression,
)
from jel.calibration.base import OWN_ROWS, MonteCarlo, Resampling, keyed_replicates
from jel.likelihoods.base import Likelihood, evaluate, unchecked_ratio
from jel.likelihoods.dual_likelihood import simulated_ratio
from jel.likelihoods.ratio import Ratio, row_weights


@dataclass(frozen=True)
class SieveBootstrap(Resampling):
    """Fit a vector autoregression to the moments, and compute the statistic on its simulations.

    The order is chosen by AICc. The coefficients are corrected for their small-sample bias and
    kept stationary, and the shocks are resampled residuals.

    See Bühlmann (1997).

    Args:
        replicates: How many series (B).
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.SieveBootstrap()).pvalue:.3f}")
    0.164
    """

    allows_dependence = True
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if n < 2 * q + 4:
            self.refuse(
                likelihood,
                f"an autoregression in {q} columns needs at least {2 * q + 4} rows, and there "
                f"are {n}. Test fewer moments",
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        for_fit, for_replicates = split(key)
        centred = centre(g)
        white = dot(centred, standardizer(centred, row_weights(g, None)))
        colour = None if likelihood.affine_invariant else dot(white.T, centred) / n
        model = fit_autoregression(white, for_fit)
        draw = Partial(_draw_ratio, likelihood, model, colour, g[:, :0])
        return keyed_replicates(
            draw, for_replicates, self.replicates, likelihood.traits(n, q).entries, OWN_ROWS
        )


def _draw_ratio(
    likelihood: Likelihood, model: Autoregression, colour: Values | None, like: Values, key: Values
) -> Ratio:
    series = simulate_autoregression(model, len(like), key)
    if colour is None:
        return simulated_ratio(likelihood, series)
    return evaluate(likelihood, dot(series, colour))


@dataclass(frozen=True)
class BlockBootstrap(Resampling):
    """Rebuild the centred series from random runs of its rows, wrapping round at the end.

    It fits no model, but cuts the dependence between runs. So under strong autocorrelation it
    rejects too often, where `SieveBootstrap` does not.

    See Politis and Romano (1992).

    Args:
        replicates: How many series (B).
        length: Rows in a run. None is `sqrt(n)`, or twice the likelihood's block if that is
            longer, and at most n/4.
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.BlockBootstrap()).pvalue:.3f}")
    0.174
    """

    length: int | None = field(default=None, kw_only=True)
    allows_dependence = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("length", 1, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if self.length is not None and 2 * self.length > n:
            self.refuse(likelihood, f"runs of {self.length} rows leave fewer than 2 in {n} rows")
        if not likelihood.traits(n, q).allows_repeats:
            self.refuse(
                likelihood, "repeated rows inflate the statistic, and it almost never rejects"
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        block = likelihood.traits(n, q).block_length
        length = self.length or max(1, min(max(round(n**0.5), 2 * block), n // 4))
        rows = drop_dependent_columns(centre(g)) if likelihood.affine_invariant else centre(g)
        draw = Partial(
            _resample_runs, likelihood, rows, namespace(g).arange(length, dtype=np.int32)
        )
        return keyed_replicates(draw, key, self.replicates, likelihood.traits(n, q).entries)


def _resample_runs(likelihood: Likelihood, rows: Values, offsets: Values, key: Values) -> Ratio:
    n = len(rows)
    starts = random_indices(key, -(-n // len(offsets)), n)
    chosen = (starts[..., None] + offsets[None]).reshape(*starts.shape[:-1], -1)
    return evaluate(likelihood, rows[chosen[..., :n] % n])


@dataclass(frozen=True)
class WienerPaths(MonteCarlo):
    """Compute the statistic on the increments of simulated Wiener paths.

    For block likelihoods this is the fixed-b limit (Zhang and Shao 2014), in which the block
    length stays a fixed share of n. It depends on the data only through their shape and rank.

    Args:
        paths: How many paths.
        steps: Increments in a path. None is n, and at most 2,000 for `ExpansiveBlockEL`. Only
            that likelihood and `BlockEL`, whose blocks are rescaled, take another number.
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(20), jel.WienerPaths(999)).pvalue:.3f}")
    0.393
    """

    paths: int = 9999
    steps: int | None = field(default=None, kw_only=True)
    simultaneous = None  # its columns are independent, whatever the data's are
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("paths", 1, MAX_REPLICATES)
        self.check_integer("steps", 2, 10**7, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if not (likelihood.affine_invariant or likelihood.time_series):
            self.refuse(
                likelihood,
                "its null distribution depends on how the columns are correlated. "
                "Use its default calibration",
            )
        if self.steps is not None and likelihood.for_path(self.steps, n, q) is None:
            self.refuse(likelihood, "its law changes with the number of rows. Leave steps as None")
        if self.steps is not None:
            what = f"a Wiener path of {self.steps:,} steps in {q} dimensions"
            require_memory(4 * self.steps * q, what, "use fewer steps", in_a_kernel=True)

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return self.paths

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        steps = self.steps or min(n, likelihood.traits(n, q).path_steps or n)
        likelihood = likelihood.for_path(steps, n, q) or likelihood
        with safeguards(True):  # nothing that follows would fail on dependent columns
            spread = independent_columns(centre(g)).astype(g.dtype)
        draw = Partial(_path_ratio, likelihood, spread, namespace(g).zeros((steps, 0)))
        return keyed_replicates(
            draw, key, self.paths, likelihood.traits(steps, q).entries, OWN_ROWS
        )


def _path_ratio(likelihood: Likelihood, spread: Values, like: Values, key: Values) -> Ratio:
    increments = random_normal(key, (len(like), len(spread)))
    return unchecked_ratio(likelihood, increments.astype(spread.dtype) * spread[None])
