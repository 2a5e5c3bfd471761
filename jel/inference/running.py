"""Choosing, checking and running a likelihood and its calibration on checked moments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jel.calibration.base import Calibration, MonteCarlo, null_given
from jel.calibration.chi_square import Bartlett
from jel.calibration.defaults import default_calibration
from jel.calibration.null import ChiSquareNull, Null, SimulatedNull
from jel.calibration.subsampling import Subsampling
from jel.diagnostics import advice
from jel.diagnostics.wide_advice import about_wide_data
from jel.inference.result import HypothesisTest
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio
from jel.numerics.arrays import by_columns
from jel.results.messages import warn
from jel.runtime.batch import Replicates, require_memory
from jel.runtime.compiling import is_short
from jel.runtime.executors import eagerly, to_numpy
from jel.runtime.keys import as_key, as_numpy_key, checked_key, splits_alike
from jel.runtime.launching import run_replicates
from jel.solver.status import Status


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
    with eagerly():
        likelihood = likelihood._adapted(g)
        rows = advice.require_enough_rows(likelihood, *g.shape)
        calibration = calibration._adapted(likelihood, g)
        calibration.check(likelihood, *g.shape)
        require_room(calibration, likelihood, *g.shape)
        ratio = observed_ratio(likelihood, g)
        (null,) = nulls_for(calibration, likelihood, [g], key, [ratio])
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
    """The ratio on the data, holding NumPy arrays."""
    if not likelihood._runs_in_numpy or _suits_an_accelerator(likelihood, g):
        return to_numpy(likelihood(g, counts))
    return evaluate(to_numpy(likelihood), g, counts)


def _suits_an_accelerator(likelihood: Likelihood, g: np.ndarray) -> bool:
    """On a CPU, BLAS solves one problem of any size about as fast as a compiled kernel does."""
    return not is_short(likelihood._size(*g.shape)) and jax.default_backend() != "cpu"


def nulls_for(
    calibration: Calibration,
    likelihood: Likelihood,
    samples: Sequence[np.ndarray],
    key: Any,
    ratios: Sequence[Ratio] | None = None,
) -> list[Null]:
    """The null distribution, holding NumPy arrays, for each of some moments of one shape.

    `ratios` are those on the same moments, if they are known.
    """
    if isinstance(calibration, MonteCarlo):
        return _simulated_nulls(calibration, likelihood, samples, key)
    ratios = ratios or [observed_ratio(likelihood, g) for g in samples]
    pairs = zip(samples, ratios, strict=True)
    if calibration._runs_in_numpy:
        return [calibration.null(likelihood, g, ratio, key) for g, ratio in pairs]
    return [to_numpy(null_given(calibration, likelihood, g, ratio, key)) for g, ratio in pairs]


def _simulated_nulls(
    calibration: MonteCarlo, likelihood: Likelihood, samples: Sequence[np.ndarray], key: Any
) -> list[Null]:
    if likelihood._runs_in_numpy and splits_alike(key):
        own, words = to_numpy(likelihood), as_numpy_key(key)
        jobs = [calibration._replicates(own, own._for_null(by_columns(g)), words) for g in samples]
    else:
        jobs = [_replicates(calibration, likelihood, g, key) for g in samples]
    results = run_replicates(jobs, calibration.chunk_size)
    return [
        SimulatedNull(statistics, status, _subsample_ceiling(calibration, likelihood, g))
        for (statistics, status), g in zip(results, samples, strict=True)
    ]


@jax.jit
def _replicates(calibration: MonteCarlo, likelihood: Likelihood, g: Array, key: Any) -> Replicates:
    return calibration._replicates(likelihood, likelihood._for_null(g), as_key(key))


def _subsample_ceiling(
    calibration: Calibration, likelihood: Likelihood, g: np.ndarray
) -> float | None:
    if not isinstance(calibration, Subsampling):
        return None
    ceiling = float(
        observed_ratio(likelihood, g[: calibration._size(likelihood, *g.shape)]).ceiling
    )
    return ceiling if np.isfinite(ceiling) else None
