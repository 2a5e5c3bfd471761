"""Studies of censored times: their cells, and the kernels for one data set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.applied.survival.events import read_censored
from jel.applied.survival.followup import Followup, Stretches, checked_followup
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.means import CensoredMeans, MeansRay
from jel.applied.survival.quantile_profiles import CensoredSteps
from jel.applied.survival.solution import (
    require_for_censoring,
    require_plain_likelihood,
    resampled_pairs,
)
from jel.backend.batch import map_replicates
from jel.backend.numerics.arrays import dot, norm
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.distributions import SimulatedNull, chi_square_null
from jel.inference.models.base import Censored
from jel.kernels.intervals.ends import exact_value, find_end
from jel.likelihoods.base import Likelihood
from jel.likelihoods.plain import EL
from jel.solver.status import CONVERGED, INVALID_INPUT, first_of
from jel.studies.catalogue import CensoredTimes
from jel.studies.cells.base import Cell, with_constants
from jel.studies.cells.fits import FitCell, WaldCell, wald_outcome
from jel.studies.cells.outcome import Outcome, Question, fitted
from jel.studies.cells.rivals import Rival, Sandwich
from jel.studies.measures import Measure


def add_to_studies() -> None:
    """Tell studies how to read and analyse censored times. Importing jel does so."""
    CensoredTimes.read = read_censored
    CensoredTimes.fit_cell, CensoredTimes.wald_cell = CensoredFitCell, GreenwoodCell


class CensoredFitCell(FitCell):
    """A cell that fits censored times by their own likelihood."""

    def require_suitable(self, likelihood: Likelihood, calibration: Calibration) -> None:
        super().require_suitable(likelihood, calibration)
        n, q = self.shape
        require_plain_likelihood(likelihood, n)
        require_for_censoring(calibration)
        if _estimated(self).means_of is None and (q > 1 or not is_chi_square(calibration)):
            raise ValueError(
                "a study of a censored quantile is of one sample, with ChiSquare. For the rest, "
                "call jel.fit in a loop"
            )

    def may_omit_safeguards(self) -> bool:
        return False

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        what, question = _estimated(self), self.question(measure, keeps_runs)
        if what.means_of is None:
            return Partial(with_constants(_outcome_for_a_quantile, what.quantile), question)
        return Partial(with_constants(_outcome_for_means, what), question, self.methods()[1])


class GreenwoodCell(WaldCell):
    """A cell that answers the same questions by Wald's method, with Greenwood's variance."""

    def methods(self) -> tuple[Rival, None]:
        rival, _ = super().methods()
        if _estimated(self).means_of is None or not isinstance(rival, Sandwich):
            raise ValueError(
                "censored times have only Sandwich as a rival, and quantiles have none"
            )
        return rival, None

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        question = self.question(measure, keeps_runs)
        return Partial(with_constants(_outcome_for_means, _estimated(self)), question, None)


def _estimated(cell: Cell) -> Censored:
    assert cell.fitting.censored is not None
    return cell.fitting.censored


def _outcome_for_means(
    what: Censored,
    question: Question,
    calibration: Calibration | None,
    data: Any,
    key: Array,
) -> Outcome:
    """The outcome for a mean, by the censored likelihood or, with no calibration, by Greenwood."""
    (followup, is_valid), values = _followup(data, Stretches.of(what)), what.means_of
    assert values is not None
    is_valid &= followup.identifies(values).all()
    means, matrix = CensoredMeans.of(followup, values), jax.jacfwd(question.of)(question.init)[None]
    estimate = jnp.where(is_valid, dot(matrix[0], means.parameters(means.masses())), jnp.nan)
    error = norm(dot(means.influences(), matrix[0]))
    null = chi_square_null(1)
    if calibration is None:
        return wald_outcome(question, null, estimate, error)
    if count := calibration.draw_count(EL(), followup.row_count, 1):
        null = SimulatedNull(*map_replicates(resampled_pairs(means, matrix, None, key, count)))

    error = jnp.hypot(error, norm(dot(means.spare_influences(), matrix[0])))  # the search's scale

    def end(sought: tuple[Array, Array]) -> Array:
        sign, critical_value = sought
        ray = MeansRay(means, matrix, estimate[None], (sign * error)[None])
        origin = exact_value(*[jnp.zeros_like(error)] * 3)
        found = find_end(ray, origin, jnp.where(is_valid & (error > 0), critical_value, 0))
        return found.value(estimate, sign * error)

    statistic = None
    if question.value is not None:
        statistic = means.ratio(matrix, question.value[None]).statistic
    ends = lax.map(end, question.ends_sought(null)) if question.levels else None
    return fitted(null, _status(is_valid), estimate, statistic, ends)


def _outcome_for_a_quantile(
    probability: float, question: Question, data: Any, key: Array
) -> Outcome:
    """The outcome for one sample's quantile, by the chi-square limit."""
    followup, is_valid = _followup(data)
    steps, null = CensoredSteps.of(KaplanMeier.of(followup, 0), probability), chi_square_null(1)
    estimate, status = steps.estimate(), _status(is_valid & steps.is_identified())
    statistic = None if question.value is None else steps.at(question.value)[0]
    ends = None
    if question.levels:
        ends = steps.padded(jnp.inf)[jax.vmap(steps.end)(*question.ends_sought(null)) + 1]
    return fitted(null, status, estimate, statistic, ends)


def _followup(data: Any, stretches: Stretches | None = None) -> tuple[Followup, Array]:
    """The follow-up of `(time, event)`, perhaps with any two labels, and whether it is valid."""
    time, event, *group = (jnp.ravel(array).astype(float) for array in data)
    is_second = group[0] == group[0].max() if group else None
    return checked_followup(time, event, is_second, stretches=stretches)


def _status(is_valid: Array) -> Array:
    return first_of((~is_valid, INVALID_INPUT), otherwise=CONVERGED)
