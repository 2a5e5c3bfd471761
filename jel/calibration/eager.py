"""Running a likelihood and its calibration, or its default one, eagerly on checked moments."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jel.backend.batch import Replicates
from jel.backend.compilation.effort import is_short, is_worth_optimising
from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import to_numpy
from jel.backend.jax_state import backend, on_the_cpu
from jel.backend.keys import as_key, as_numpy_key, splits_alike
from jel.backend.launching import run_replicates
from jel.backend.messages import progress
from jel.backend.numerics.arrays import by_columns, by_rows
from jel.backend.numerics.columns import spans_a_constant
from jel.calibration.base import (
    Calibration,
    MonteCarlo,
    as_monte_carlo,
    current_calibration,
    null_given,
)
from jel.calibration.chi_square import ChiSquare
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.one_sided import with_signed_replicates
from jel.calibration.regression_sieve import RegressionSieve
from jel.calibration.resampling import Bootstrap, SignFlip
from jel.calibration.time_series import SieveBootstrap, WienerPaths
from jel.likelihoods.base import Likelihood, evaluate, for_a_null
from jel.likelihoods.dual_likelihood import fails_on_hard_data
from jel.likelihoods.ratio import Ratio
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, first_of

_CALL_COST = 2**12  # entries that take as long as the Python of one solve in NumPy


def default_calibration(likelihood: Likelihood, n: int, q: int) -> Calibration:
    """The likelihood's default calibration, which `calibration=None` stands for."""
    if likelihood.time_series:
        return SieveBootstrap() if likelihood.chi_square else WienerPaths()
    if likelihood.traits(n, q).pairs_rows:
        return Bootstrap()
    return ChiSquare() if likelihood.chi_square else SignFlip()


def observed_ratio(
    likelihood: Likelihood, g: np.ndarray, counts: np.ndarray | None = None
) -> Ratio:
    """The ratio on the data, holding NumPy arrays."""
    if not likelihood.runs_in_numpy or _suits_an_accelerator(likelihood, g):
        with on_the_cpu(is_short(likelihood.traits(*g.shape).entries)):
            return to_numpy(likelihood(g, counts))
    return evaluate(to_numpy(likelihood), g, counts)


def tested_ratio(likelihood: Likelihood, g: np.ndarray) -> Ratio:
    """The ratio on the data, for a test.

    A long loop of small tests is worth a kernel, which is twice as quick.
    """
    is_small = g.size <= _CALL_COST
    if is_small and is_worth_optimising((jax.tree.structure(likelihood), g.shape), _CALL_COST):
        with on_the_cpu():
            return to_numpy(likelihood(by_rows(g)))
    return observed_ratio(likelihood, g)


def ratio_with_its_null(
    likelihood: Likelihood, calibration: Calibration, g: np.ndarray, key: Any, signed: bool = False
) -> tuple[Ratio, Null]:
    """The ratio on the data, and its null distribution, whose replicates may have signs."""
    ratio = tested_ratio(likelihood, g)
    likelihood = with_signed_replicates(likelihood, calibration) if signed else likelihood
    return ratio, nulls_for(calibration, likelihood, [g], key, [ratio])[0]


class Versions(NamedTuple):
    """Moments that are made from the same data at random: `of(k)`, for each k below `total`."""

    of: Callable[[int], np.ndarray]
    total: int


def median_test(
    likelihood: Likelihood, calibration: Calibration, versions: Versions, key: Any
) -> tuple[np.ndarray, Ratio, Null]:
    """The version with the median statistic, its ratio, and the median of the nulls.

    The k-th smallest replicate of that null is the median of the versions' k-th smallest.
    """
    ratios, nulls, middle = [], [], (versions.total - 1) // 2
    with progress(versions.total, "pairings") as advance:
        for k in range(versions.total):
            ratio, null = ratio_with_its_null(likelihood, calibration, versions.of(k), key)
            ratios.append(ratio)
            nulls.append(null)
            advance(1)
    chosen = int(np.argsort([ratio.statistic for ratio in ratios], kind="stable")[middle])
    null = nulls[chosen]
    if simulated := [each for each in nulls if isinstance(each, SimulatedNull)]:
        medians = np.sort(np.sort([each.statistics for each in simulated]), axis=0)[middle]
        cases = (np.isnan(medians), NOT_CONVERGED), (np.isinf(medians), OUTSIDE_HULL)
        null = replace(
            simulated[chosen], statistics=medians, status=first_of(*cases, otherwise=CONVERGED)
        )
    return versions.of(chosen), ratios[chosen], null


def _suits_an_accelerator(likelihood: Likelihood, g: np.ndarray) -> bool:
    """Whether to solve on an accelerator. On a CPU, BLAS is about as fast as a compiled kernel."""
    return not is_short(likelihood.traits(*g.shape).entries) and backend() != "cpu"


def nulls_for(
    calibration: Calibration,
    likelihood: Likelihood,
    moments: Sequence[np.ndarray],
    key: Any,
    ratios: Sequence[Ratio] | None = None,
) -> list[Null]:
    """The null distribution, holding NumPy arrays, for each of some moments of one shape.

    `ratios` are the likelihood's ratios on those moments, if they are known.
    """
    calibration = current_calibration(calibration, likelihood, moments[0])
    if monte_carlo := as_monte_carlo(calibration):
        return _simulated_nulls(monte_carlo, likelihood, moments, key)
    ratios = ratios or [observed_ratio(likelihood, g) for g in moments]
    pairs = zip(moments, ratios, strict=True)
    if calibration.runs_in_numpy:
        return [calibration.null(likelihood, g, ratio, key) for g, ratio in pairs]
    with on_the_cpu(
        is_short(moments[0].size * (1 + calibration.draw_count(likelihood, *moments[0].shape)))
    ):
        return [to_numpy(null_given(calibration, likelihood, g, ratio, key)) for g, ratio in pairs]


def _simulated_nulls(
    calibration: MonteCarlo, likelihood: Likelihood, moments: Sequence[np.ndarray], key: Any
) -> list[Null]:
    if calibration.runs_in_numpy and likelihood.runs_in_numpy and splits_alike(key):
        own, words = to_numpy(likelihood), as_numpy_key(key)
        jobs = [calibration.simulation(own, for_a_null(own, by_columns(g)), words) for g in moments]
    else:
        jobs = [_replicates(calibration, likelihood, g, key) for g in moments]
    may_omit_safeguards = fails_on_hard_data(likelihood, *moments[0].shape)
    results = run_replicates(jobs, len(jobs), calibration.chunk_size, may_omit_safeguards)
    return [
        SimulatedNull(statistics, status, _subsample_ceiling(calibration, likelihood, g))
        for (statistics, status), g in zip(results, moments, strict=True)
    ]


@kernel
def _replicates(calibration: MonteCarlo, likelihood: Likelihood, g: Array, key: Any) -> Replicates:
    return calibration.simulation(likelihood, for_a_null(likelihood, g), as_key(key))


def regression_nulls(
    calibration: SieveBootstrap,
    likelihood: Likelihood,
    y: np.ndarray,
    x: np.ndarray,
    matrices: Sequence[np.ndarray],
    key: Any,
) -> list[Null]:
    """`calibration.regression_null` for each of some matrices of one shape, from one sieve."""
    calibration.check_regression(likelihood, *x.shape)
    has_intercept = spans_a_constant(x)
    if not (likelihood.runs_in_numpy and splits_alike(key)):
        null_of = functools.partial(calibration.regression_null, has_intercept=has_intercept)
        return [to_numpy(null_of(likelihood, y, x, matrix, key)) for matrix in matrices]
    sieve = RegressionSieve.fitted(y, x, has_intercept, as_numpy_key(key))
    jobs = [sieve.replicates(to_numpy(likelihood), x, calibration.replicates) for x in matrices]
    may_omit_safeguards = fails_on_hard_data(likelihood, len(y), len(matrices[0]))
    results = run_replicates(jobs, len(jobs), calibration.chunk_size, may_omit_safeguards)
    return [SimulatedNull(statistics, status) for statistics, status in results]


def _subsample_ceiling(
    calibration: Calibration, likelihood: Likelihood, g: np.ndarray
) -> float | None:
    rows = calibration.replicate_rows(likelihood, *g.shape)
    ceiling = float(observed_ratio(likelihood, g[:rows]).ceiling) if rows < len(g) else np.inf
    return ceiling if np.isfinite(ceiling) else None
