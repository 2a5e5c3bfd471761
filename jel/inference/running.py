"""Choosing, checking and running a likelihood and its calibration on checked moments."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.batch import Replicates, padded_rows, require_memory, run_replicates
from jel.calibration.base import Calibration, MonteCarlo, ratio_and_null
from jel.calibration.chi_square import Bartlett, ChiSquare
from jel.calibration.defaults import default_calibration
from jel.calibration.null import ChiSquareNull, Null, SimulatedNull
from jel.calibration.subsampling import Subsampling
from jel.inference import advice
from jel.inference.messages import warn
from jel.inference.result import HypothesisTest
from jel.inference.wide_advice import about_wide_data
from jel.keys import as_key, checked_key
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio
from jel.solver.arrays import Values
from jel.solver.quick import quickly
from jel.solver.status import Status

T = TypeVar("T")


def require_instance(value: Any, kind: type, argument: str, example: str) -> None:
    """Refuse anything but a likelihood or calibration object, with the likely fix."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{argument} must be an object: write {value.__name__}() with parentheses")
    if not isinstance(value, kind):
        hint = ". Pass that as calibration=..." * isinstance(value, Calibration)
        raise TypeError(
            f"{argument} must be a jel.{kind.__name__}, such as {example}; got {value!r}{hint}"
        )


def chosen_calibration(calibration: Calibration | None, likelihood: Likelihood) -> Calibration:
    """The user's calibration, checked, or the likelihood's own."""
    if calibration is None:
        return default_calibration(likelihood)
    require_instance(calibration, Calibration, "calibration", "jel.Bootstrap()")
    return calibration


def run_test(
    g: np.ndarray,
    likelihood: Likelihood,
    calibration: Calibration | None,
    key: int | Array,
    hypothesis: str,
    label: Callable[[int], str],
    kept: np.ndarray,
) -> HypothesisTest:
    """Test that the finite float64 rows of `g` have mean zero.

    `label` names a column in messages, and `kept` marks the user's rows that are in `g`.
    """
    require_instance(likelihood, Likelihood, "likelihood", "jel.EL()")
    calibration, key = chosen_calibration(calibration, likelihood), checked_key(key)
    with jax.enable_x64(True):
        likelihood = likelihood._adapted(g)
        rows = advice.require_enough_rows(likelihood, *g.shape)
        calibration = calibration._adapted(likelihood, g)
        calibration.check(likelihood, *g.shape)
        ratio, null = calibrate(calibration, likelihood, g, key)
        rank = int(ratio.rank)
        notes = (
            *advice.about_the_status(Status(int(ratio.status))),
            *advice.about_the_null(null, float(ratio.ceiling), 0.95),
            *advice.about_the_data(likelihood, calibration, g, rows, rank),
            *advice.about_gaps(likelihood, calibration, kept),
            *about_wide_data(likelihood, calibration, g, null, label),
        )
    warn(notes)
    return HypothesisTest(
        statistic=float(ratio.statistic),
        pvalue=float(null.pvalue(ratio.statistic)),
        status=Status(int(ratio.status)),
        df=rank if likelihood.chi_square else None,
        n=len(g),
        hypothesis=hypothesis,
        likelihood=likelihood,
        calibration=calibration,
        ratio=ratio,
        warnings=notes,
        _null=null,
        _ceiling=float(ratio.ceiling),
    )


def calibrate(
    calibration: Calibration, likelihood: Likelihood, g: np.ndarray, key: Any
) -> tuple[Ratio, Null]:
    """The ratio and its null distribution, holding NumPy arrays."""
    require_room(calibration, likelihood, *g.shape)
    if isinstance(calibration, MonteCarlo):
        replicates = functools.partial(_replicates, calibration, likelihood, g, key)
        ratio = observed_ratio(likelihood, g)
        null = simulate_null(replicates, calibration.chunk_size)
        if isinstance(calibration, Subsampling) and np.isfinite(ratio.ceiling):
            subsample = g[: calibration._size(likelihood, *g.shape)]
            null = replace(null, ceiling=float(_ceiling(likelihood, subsample)))
        return ratio, null
    if type(calibration) is ChiSquare:
        ratio = observed_ratio(likelihood, g)
        return ratio, chi_square_null(int(ratio.rank))
    both = functools.partial(ratio_and_null, calibration, likelihood, g, key)
    return quick_first(both, lambda result: result[0].status)


def chi_square_null(df: int) -> Null:
    """The chi-square law, holding NumPy values."""
    return ChiSquareNull(np.float64(df), np.float64(1))


def require_room(calibration: Calibration, likelihood: Likelihood, n: int, q: int) -> None:
    """Refuse, before any work, a test that would not fit in memory."""
    size = likelihood._size(n, q)
    settings = "a plainer likelihood (no cross_fit, no a='bartlett'), " * (size > 2 * n * q)
    require_memory(
        size, f"{likelihood!r} on {n:,} rows of {q:,}", f"use {settings}fewer rows or fewer columns"
    )
    if isinstance(calibration, Bartlett):
        require_memory(q * q * (n + q), f"Bartlett's factor for {q:,} moments", "use Bootstrap")


def observed_ratio(
    likelihood: Likelihood, g: np.ndarray, counts: np.ndarray | None = None
) -> Ratio:
    """The ratio on the data. Padded with rows of weight zero, many sizes share a compilation."""
    n, q = g.shape
    size = (
        padded_rows(n, q) if likelihood._affine_invariant and not likelihood.time_series else None
    )
    if size is None:
        return quick_first(lambda: likelihood(g, counts), lambda ratio: ratio.status)
    rows, weights = np.zeros((size, q)), np.zeros(size)
    rows[:n], weights[:n] = g, 1 if counts is None else counts
    packed = quick_first(lambda: _packed(likelihood, rows, weights), lambda packed: packed[0])
    (status, rank, statistic, log_ratio, ceiling), shares = packed[:5], packed[5 + q :]
    arrays: Values = packed[5 : 5 + q], np.concatenate([shares[:n], shares[size:]])
    codes: Values = np.int8(status), np.int32(rank)
    return Ratio(
        statistic=statistic,
        log_ratio=log_ratio,
        multiplier=arrays[0],
        probabilities=arrays[1],
        status=codes[0],
        rank=codes[1],
        ceiling=ceiling,
    )


@jax.jit
def _packed(likelihood: Likelihood, rows: Array, weights: Array) -> Array:
    """The ratio as one vector: fetching each field on its own takes longer than a small solve."""
    ratio = likelihood(rows, weights)
    numbers = ratio.status, ratio.rank, ratio.statistic, ratio.log_ratio, ratio.ceiling
    parts = *numbers, ratio.multiplier, ratio.probabilities
    return jnp.concatenate([jnp.asarray(part, rows.dtype).ravel() for part in parts])


def quick_first(compute: Callable[[], T], status: Callable[[T], Any]) -> T:
    """Compute into NumPy arrays, compiling the solver's fallbacks only if they are needed."""
    with quickly():
        result = to_numpy(compute())
    return to_numpy(compute()) if np.any(status(result) == Status.NOT_CONVERGED) else result


def simulate_null(replicates: Callable[[], Replicates], chunk_size: int | None) -> SimulatedNull:
    """Run every replicate without the solver's fallbacks, then with them those that failed."""
    with quickly():
        statistics, status = run_replicates(replicates(), chunk_size)
    failed = np.flatnonzero(status == Status.NOT_CONVERGED)
    if failed.size:
        statistics[failed], status[failed] = run_replicates(replicates(), chunk_size, failed)
    return SimulatedNull(statistics, status)


def to_numpy(tree: Any) -> Any:
    """The pytree with NumPy arrays, which stay float64 whatever JAX's flag says."""
    return jax.tree.map(np.asarray, tree)


@jax.jit
def _replicates(calibration: MonteCarlo, likelihood: Likelihood, g: Array, key: Any) -> Replicates:
    return calibration._replicates(likelihood, likelihood._for_null(g), as_key(key))


@jax.jit
def _ceiling(likelihood: Likelihood, g: Array) -> Array | float:
    return likelihood(g).ceiling
