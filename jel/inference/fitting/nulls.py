"""A fit's null distributions.

A calibration's `in_fits` chooses among the chi-square limit, the linearised null and the refitted
bootstrap. Studies have the same last two, from `kernels/nulls.py`. A linear regression also has the
refitted sieve, from `calibration/regression_sieve.py`.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jel.backend.batch import in_chunks
from jel.backend.executors import Values, by_lane, concatenated, eagerly, namespace
from jel.backend.keys import as_numpy_key, fold_in, resampled_counts
from jel.calibration.base import Calibration, draws_from_a_process, is_chi_square, refits_resamples
from jel.calibration.distributions import Null, SimulatedNull, chi_square_null
from jel.calibration.eager import nulls_for, regression_nulls
from jel.calibration.one_sided import Signed, with_signed_replicates
from jel.calibration.time_series import refits_regressions
from jel.inference.diagnostics.guards import require_room
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.restrictions import Restriction
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Target
from jel.kernels.nulls import (
    PredictedRefits,
    Refits,
    has_an_exact_fit,
    is_refitted,
    null_rows,
    nulls_from,
)
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio, Traits
from jel.solver.status import Statistics

_NORMAL_DRAWS = 199_999
_DRAWS_AT_ONCE = 2**20  # rows drawn at a time; frequency weights can make a resample very long


def null_for_target(
    solution: Solution, target: Target, calibration: Calibration, key: Any, signed: bool = False
) -> Null:
    """The null distribution for the joint test of the target.

    For one equation, `signed` negates each replicate whose estimate is below the true value.
    """
    whole = np.eye(len(target.labels))[None]
    return _of_parts(solution, target, whole, calibration, key, signed)[0]


def nulls_for_each(
    solution: Solution, target: Target, calibration: Calibration, key: Any
) -> list[Null]:
    """A null distribution for each component alone. The latest are kept for `summary`."""
    question = as_numpy_key(key).tobytes(), target.gradients.tobytes(), target.function
    latest = solution.latest_nulls[:]
    if not (latest and latest[0] is calibration and latest[1] == question):
        parts = np.eye(len(target.labels))[:, None]
        latest = [calibration, question, _of_parts(solution, target, parts, calibration, key)]
        solution.latest_nulls[:] = latest
    return latest[2]


def null_for_overidentification(solution: Solution, calibration: Calibration, key: Any) -> Null:
    """The null distribution for the test of over-identification."""
    if profile := _to_refit(solution, calibration):
        return _refitted(solution, profile, [], calibration, key)[-1]
    return _linearised(solution, [solution.linearisation.overidentifying], calibration, key)[0]


def _of_parts(
    solution: Solution,
    target: Target,
    parts: np.ndarray,
    calibration: Calibration,
    key: Any,
    signed: bool = False,
) -> list[Null]:
    """A null distribution for the joint test of each `part @ target`."""
    if refits_resamples(calibration) and solution.own_bootstrap is not None:
        matrices = [part @ target.gradients for part in parts]
        count = calibration.draw_count(solution.likelihood, *solution.moments.shape)
        return solution.own_bootstrap(matrices, count, key, signed)
    if solution.regression is not None and refits_regressions(calibration):
        matrices = [part @ target.gradients for part in parts]
        likelihood = Signed(solution.likelihood) if signed else solution.likelihood
        with eagerly():
            return regression_nulls(calibration, likelihood, *solution.regression, matrices, key)
    if profile := _to_refit(solution, calibration):
        hypotheses = [profile.held_at_the_estimate(target, part[None]) for part in parts]
        gradient = target.gradients[0] if signed else None
        return _refitted(solution, profile, hypotheses, calibration, key, gradient)[:-1]
    influences = [solution.linearisation.influence @ (part @ target.gradients).T for part in parts]
    return _linearised(solution, influences, calibration, key, signed)


def null_for_largest(
    solution: Solution, target: Target, calibration: Calibration, key: Any
) -> Null:
    """The null distribution of the largest statistic, when each component is tested alone."""
    if calibration.simultaneous == "normal":
        factor = solution.profile.directions(target)
        rng = np.random.default_rng(as_numpy_key(key))
        blocks = np.array_split(np.arange(_NORMAL_DRAWS), 20)
        draws = (rng.normal(size=(len(block), factor.shape[1])) @ factor.T for block in blocks)
        largest = np.concatenate([np.max(draw**2, axis=1) for draw in draws])
        return SimulatedNull(largest, np.zeros(len(largest), np.int8))
    if calibration.simultaneous is None:
        raise ValueError(
            f"{type(calibration).__name__} knows nothing of how the estimates are correlated, "
            "so it cannot be simultaneous. Use ChiSquare, or resampling if there are no strata"
        )
    if solution.regression is not None and refits_regressions(calibration):
        return _largest_of(nulls_for_each(solution, target, calibration, key))
    calibration.check(solution.likelihood, len(solution.moments), len(target.labels))
    rows = _rows(solution, solution.linearisation.influence @ target.gradients.T)
    return _calibrated(solution, calibration, Largest(solution.likelihood), [rows], key)[0]


def _largest_of(nulls: list[Any]) -> Null:
    """The largest of simulated nulls whose replicates are of the same simulated data."""
    statistics = np.max([null.statistics for null in nulls], axis=0)
    return SimulatedNull(statistics, np.max([null.status for null in nulls], axis=0))


def _linearised(
    solution: Solution,
    combinations: list[np.ndarray],
    calibration: Calibration,
    key: Any,
    signed: bool = False,
) -> list[Null]:
    df = combinations[0].shape[1]
    if is_chi_square(calibration):
        return [chi_square_null(df)] * len(combinations)
    if draws_from_a_process(calibration):
        return _from_a_process(solution, combinations, calibration, key, signed)
    if not calibration.allows_estimates and df < solution.rank:
        raise ValueError(
            f"{type(calibration).__name__} does not allow for parameters that are estimated. "
            "Use Bootstrap"
        )
    return _calibrated(
        solution,
        calibration,
        solution.likelihood,
        [_rows(solution, each) for each in combinations],
        key,
        signed,
    )


def _from_a_process(
    solution: Solution,
    combinations: list[np.ndarray],
    calibration: Calibration,
    key: Any,
    signed: bool,
) -> list[Null]:
    """The null of the statistic on all the moments, which is a fit's if nothing is profiled out."""
    (q, df), likelihood = combinations[0].shape, solution.likelihood
    if df < q:
        raise ValueError(
            f"Simulated draws the moments at the true parameters, so it does not allow for any "
            f"that are estimated. This question is about {df} of the {q} moments. Test all the "
            "parameters of a fit that has as many moments, or use Bootstrap"
        )
    null: Any = _calibrated(solution, calibration, likelihood, [solution.moments], key, signed)[0]
    if signed and combinations[0][0, 0] < 0:  # the target falls as the moment's mean rises
        null = replace(null, statistics=-null.statistics)
    return [null] * len(combinations)


def _calibrated(
    solution: Solution,
    calibration: Calibration,
    likelihood: Likelihood,
    moments: list[np.ndarray],
    key: Any,
    signed: bool = False,
) -> list[Null]:
    def of_alike(calibration: Calibration, moments: list[np.ndarray]) -> list[Null]:
        calibration.check(likelihood, *moments[0].shape)
        require_room(likelihood, *moments[0].shape)
        calibrated = with_signed_replicates(likelihood, calibration) if signed else likelihood
        return nulls_for(calibration, calibrated, moments, key)

    with eagerly():
        adapted = [calibration.adapted_to(likelihood, rows) for rows in moments]
        if all(each is calibration for each in adapted):
            return of_alike(calibration, moments)
        return [of_alike(each, [rows])[0] for each, rows in zip(adapted, moments, strict=True)]


def _rows(solution: Solution, combinations: np.ndarray) -> np.ndarray:
    return null_rows(solution.moments, combinations, solution.sample.owners(len(solution.moments)))


def _to_refit(solution: Solution, calibration: Calibration) -> SmoothProfile | None:
    """The profile, if it is one that can be searched and the calibration refits."""
    if not isinstance(solution.profile, SmoothProfile):
        return None
    return (
        solution.profile
        if is_refitted(calibration, solution.likelihood, *solution.moments.shape)
        else None
    )


def _refitted(
    solution: Solution,
    profile: SmoothProfile,
    hypotheses: list[Restriction],
    calibration: Calibration,
    key: Any,
    gradient: np.ndarray | None = None,
) -> list[Null]:
    """A null distribution for each hypothesis, and then that of over-identification.

    Given the gradient of a hypothesis of one equation, its replicates have signs.
    """
    (n, q), words = solution.moments.shape, as_numpy_key(key)
    calibration.check(solution.likelihood, n, q)
    owners = solution.sample.owners(n)
    mean = solution.moments[owners].mean(axis=0)
    centred = replace(profile.surface, offset=mean)
    is_regular = profile.identification is None
    is_exact = has_an_exact_fit(is_regular, solution.likelihood, n, q, len(profile.theta))
    refits = Refits(centred, profile.theta, is_exact)
    influences = (solution.moments - mean) @ solution.linearisation.influence
    # Over-identifying moments, like few rows, can make other local minima that a prediction would
    # not see.
    if q == len(profile.theta) and not profile.has_few_rows:
        refits = PredictedRefits(centred, profile.theta, is_exact, influences)

    def of_group(indices: np.ndarray) -> Statistics:
        chunks = in_chunks(len(indices), max(1, _DRAWS_AT_ONCE // len(owners)))
        keys = (fold_in(words, indices[chunk]) for chunk in chunks)
        counts = concatenated(resampled_counts(each, owners, n, float) for each in keys)
        in_each_lane = np.zeros(len(indices), int)
        shift = None if gradient is None else counts @ (influences @ gradient)
        return refits.refit(counts, [each.lanes(in_each_lane) for each in hypotheses], shift)

    count = calibration.draw_count(solution.likelihood, n, q)
    return nulls_from(centred.in_groups(count, "replicates", of_group))


@dataclass(frozen=True)
class Largest(Likelihood):
    """The largest of a likelihood's statistics on each column alone. A NaN counts as largest."""

    each: Likelihood

    @property
    def time_series(self) -> bool:  # type: ignore[override]
        return self.each.time_series

    @property
    def runs_in_numpy(self) -> bool:  # type: ignore[override]
        return self.each.runs_in_numpy

    def traits(self, n: int, q: int) -> Traits:
        of_one = self.each.traits(n, 1)
        return replace(of_one, entries=q * of_one.entries)

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        if namespace(g, weights) is np:
            columns = np.split(g, g.shape[-1], axis=-1)
            return functools.reduce(_larger, (evaluate(self.each, x, weights) for x in columns))
        ratios = jax.vmap(lambda column: self.each(column, weights), 1)(g)
        largest = ratios.statistic.argmax()
        return jax.tree.map(lambda leaf: leaf[largest], ratios)


def _larger(first: Ratio, second: Ratio) -> Ratio:
    return by_lane(np.isnan(first.statistic) | (first.statistic >= second.statistic), first, second)
