"""Cells that fit a model, and their kernels for one data set.

The searches and the nulls are those of `fit`, but with no other starts and no scan for more pieces.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import map_replicates
from jel.backend.keys import random_counts
from jel.backend.numerics.arrays import centre, dot, einsum, norm
from jel.backend.numerics.columns import independent_columns, whitener, whitening_of
from jel.backend.numerics.linalg import solve_lanes
from jel.calibration.base import (
    Calibration,
    draws_from_a_process,
    is_chi_square,
    keyed_replicates,
    ratio_and_null,
)
from jel.calibration.distributions import ChiSquareNull, HotellingNull, Null, chi_square_null
from jel.calibration.time_series import check_in_a_fit, refits_regressions
from jel.inference.diagnostics.guards import NO_UNITS_TO_DRAW, require_moments_to_draw
from jel.inference.fitting.problem import require_theory_for_estimates
from jel.kernels.intervals.search_tasks import (
    Optimum,
    end_tasks,
    estimate_task,
    near_the_optimum,
    run_search_tasks,
    tested_value_task,
)
from jel.kernels.nulls import (
    Refits,
    has_an_exact_fit,
    is_refitted,
    linearise,
    null_rows,
    nulls_from,
)
from jel.kernels.search.geometry import Constraint
from jel.kernels.search.gmm import approach
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import block_means
from jel.likelihoods.plain import EL
from jel.solver.status import CONVERGED, Statistics
from jel.studies.cells.base import Cell, LikelihoodCell, with_constants
from jel.studies.cells.outcome import Outcome, Question, fitted, status_of
from jel.studies.cells.rivals import HAC, HC3, Rival
from jel.studies.estimand import as_regression
from jel.studies.measures import Measure

_NEAR_ENOUGH, _UNSETTLED = 1e-7, 1e-4  # standard errors


class FitCell(LikelihoodCell):
    """A cell that fits its model by a likelihood, for a test or an interval."""

    def require_suitable(self, likelihood: Likelihood, calibration: Calibration) -> None:
        require_theory_for_estimates(likelihood, self.shape)
        if draws_from_a_process(calibration):
            assert self.estimand is not None
            require_moments_to_draw(self.fitting.has_moments_to_draw)
            if self.estimand.cluster_size > 1:
                raise ValueError(NO_UNITS_TO_DRAW)
        if self.shape[1] > 1 and not calibration.allows_estimates:
            raise ValueError(
                f"{type(calibration).__name__} does not allow for estimated parameters"
            )

    def check_calibration(self, likelihood: Likelihood, calibration: Calibration) -> None:
        check_in_a_fit(calibration, likelihood, *self.shape, self.fitting.is_linear_regression)

    def may_be_padded(self) -> bool:
        assert self.estimand is not None
        if self.estimand.model.is_users or not self.may_omit_safeguards():
            return False
        likelihood, calibration = self.methods()
        if likelihood.time_series or not is_chi_square(calibration):
            return False
        lengths = {leaf.shape[0] for leaf in jax.tree.leaves(self.generator.shapes())}
        return lengths == {self.shape[0]}

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        return Partial(by_likelihood, self.question(measure, keeps_runs), *self.methods_in_a_run())


class WaldCell(Cell):
    """A cell that answers the same questions by Wald's method."""

    def methods(self) -> tuple[Rival, None]:
        rival, calibration = self._chosen_methods()
        rival.check(*self.shape, has_model=True)
        if calibration is not None:
            name = type(rival).__name__
            raise ValueError(f"{name} has its own critical value: list it under rival")
        return rival, None

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        rival = self.methods()[0]
        lags = rival.lag_count(self.shape[0]) if isinstance(rival, HAC) else 0
        by_its_variance = with_constants(by_wald, isinstance(rival, HC3), lags)
        return Partial(by_its_variance, self.question(measure, keeps_runs))


def by_likelihood(
    question: Question, likelihood: Likelihood, calibration: Calibration, data: Any, key: Array
) -> Outcome:
    """The outcome by a likelihood and its calibration."""
    moments = Partial(question.moments, data)
    problem = TracedProblem(moments, likelihood, question.weights, question.of, value=jnp.zeros(1))
    optimum = near_the_optimum(problem, question.init)

    # A chi-square null does not depend on the estimate, so one loop then runs all the tasks.
    tasks = {"estimate": estimate_task(float)}
    if not is_chi_square(calibration):
        optimum, _ = run_search_tasks(problem, optimum, estimate=tasks.pop("estimate"))
    if refits_regressions(calibration):
        y, x, _ = as_regression(data)
        gradient = jax.jacfwd(problem.violation)(optimum.theta)
        null = calibration.regression_null(
            likelihood, y, x, gradient, key, has_intercept=question.has_intercept
        )
        overidentification_null = None
    else:
        null, overidentification_null = _nulls(
            problem, optimum, calibration, question.is_regular, key
        )
    if question.levels:
        tasks["ends"] = end_tasks(*question.ends_sought(null))
    if question.value is not None:
        tasks["test"] = tested_value_task(jnp.asarray(question.value, float))
    optimum, found = run_search_tasks(problem, optimum, **tasks)

    statistic = ends = None
    if "test" in found:
        statistic = found["test"].latest.statistic[0]
    if "ends" in found:
        ends = found["ends"].value(optimum.estimate, tasks["ends"].sign * optimum.error)
    outcome = fitted(null, optimum.status, optimum.estimate, statistic, ends, optimum.ceiling)
    if overidentification_null is None:
        return outcome
    least = jnp.where(optimum.status == CONVERGED, optimum.least, jnp.nan)
    return outcome._replace(overidentification_pvalue=overidentification_null.pvalue(least))


def _nulls(
    problem: TracedProblem, optimum: Optimum, calibration: Calibration, is_regular: bool, key: Array
) -> tuple[Null, Null | None]:
    """The null distribution for the target, and that of over-identification if there is any."""
    theta, coordinates, likelihood = optimum.theta, optimum.coordinates, problem.likelihood
    g = problem.rows(theta)
    (n, q), p = g.shape, len(theta)
    solved_rows = likelihood.solved_rows(g)
    rank = independent_columns(solved_rows).sum() if q > p else p

    if is_chi_square(calibration):
        overidentification_null: Null = ChiSquareNull(jnp.asarray(rank - p, float), 1.0)
        return chi_square_null(1), overidentification_null if q > p else None

    if is_refitted(calibration, likelihood, n, q):
        centred = TracedSurface(replace(problem, offset=g.mean(axis=0)), coordinates)
        hypothesis = problem.constraint_in(coordinates).shifted(optimum.estimate[None])
        resamples = Refits(centred, theta, has_an_exact_fit(is_regular, likelihood, n, q, p))
        draw = Partial(_refit, resamples, hypothesis, g[:, 0])
        count = calibration.draw_count(likelihood, n, q)
        refits = map_replicates(keyed_replicates(draw, key, count, n * q * (p + 1)))
        null, overidentification_null = nulls_from(Statistics(*refits))
        return null, overidentification_null if q > p else None

    def on(combinations: Array) -> Null:
        return ratio_and_null(calibration, likelihood, null_rows(g, combinations), key)[1]

    maps = linearise(
        whitening_of(solved_rows, None, rank), problem.mean_slopes(theta), coordinates.basis
    )
    gradient = jax.jacfwd(problem.violation)(theta)
    return on(dot(maps.influence, gradient.T)), on(maps.overidentifying) if q > p else None


def _refit(refits: Refits, hypothesis: Constraint, column: Array, key: Array) -> Statistics:
    return refits.refit(random_counts(key, len(column), column.dtype), [hypothesis])


def by_wald(leave_out: bool, lags: int, question: Question, data: Any, key: Array) -> Outcome:
    """The outcome by the sandwich and the normal law or, with `leave_out`, HC3 and Student's."""
    free = TracedProblem(Partial(question.moments, data), EL())
    estimate, error = wald_estimate(free, question.of, question.init, leave_out, lags)
    df = len(jax.eval_shape(free.rows, question.init)) - len(question.init)
    null = HotellingNull(1.0, df + 1.0) if leave_out else chi_square_null(1)
    return wald_outcome(question, null, estimate, error)


def wald_outcome(question: Question, null: Null, estimate: Array, error: Array) -> Outcome:
    """The outcome by Wald's method. The null is that of the squared distance in standard errors."""
    statistic = None if question.value is None else ((estimate - question.value) / error) ** 2
    signs, critical_values = question.ends_sought(null)
    ends = estimate + signs * error * jnp.sqrt(critical_values) if question.levels else None
    return fitted(null, status_of(estimate + error), estimate, statistic, ends)


def wald_estimate(
    free: TracedProblem, of: Partial, init: Array, leave_out: bool, lags: int = 0
) -> tuple[Array, Array]:
    """`of` at the iterated GMM estimate, and its standard error. NaN if there is none.

    The variance is the sandwich or, with `leave_out`, the sum of the squares of one Newton step
    to the estimate without each row. For least squares those are HC0 and HC3. With `lags`, the
    sandwich has Newey and West's weights on the products of rows that are up to that far apart.
    """
    near = approach(free, init, _NEAR_ENOUGH)
    theta, basis = near.theta, near.coordinates.basis
    rows = free.rows(theta)
    slopes = jax.jacfwd(lambda u: free.rows(theta + dot(basis, u)))(jnp.zeros_like(theta))
    white = whitener(centre(rows), independent_columns(centre(rows)))
    # The p combinations of the moments that the estimate sets to zero.
    mixing = dot(white, dot(white.T, slopes.sum(axis=0)))
    scores, own = dot(rows, mixing), einsum("qk,nqp->nkp", mixing, slopes)
    systems = own.sum(axis=0, keepdims=True) - (own if leave_out else 0 * own)
    squares, sides = einsum("nkp,nkr->prn", systems, systems), einsum("nkp,nk->pn", systems, scores)
    gradient = dot(jax.grad(lambda theta: of(theta).reshape(()))(theta), basis)
    influences = dot(gradient, solve_lanes(squares, sides)[0])
    if lags:  # two rows that are j apart share `lags + 1 - j` of these runs
        runs = block_means(jnp.pad(influences, lags)[:, None], lags + 1, 1)[:, 0]
        influences = math.sqrt(lags + 1) * runs
    error = norm(influences)
    is_found = (norm(scores.sum(axis=0)) < _UNSETTLED) & (near.distance < _UNSETTLED) & (error > 0)
    return jnp.where(is_found, of(theta).reshape(()), jnp.nan), error
