"""The outcome of a fit to one data set of censored times, which is what a study maps over."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.applied.survival.followup import Followup, checked_followup
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.means import CensoredMeans, MeansRay
from jel.applied.survival.pairs_bootstrap import resampled_pairs
from jel.applied.survival.quantile_profiles import CensoredSteps
from jel.applied.survival.stretches import Stretches
from jel.backend.batch import map_replicates
from jel.backend.numerics.arrays import dot, norm
from jel.calibration.base import Calibration
from jel.calibration.distributions import SimulatedNull, chi_square_null
from jel.inference.models.base import Censored
from jel.kernels.intervals.ends import exact_probe, find_end
from jel.likelihoods.plain import EL
from jel.solver.status import CONVERGED, INVALID_INPUT, first_of
from jel.studies.outcomes.fits import wald_outcome
from jel.studies.outcomes.outcome import Outcome, Question, fitted


def of_means(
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
        origin = exact_probe(*[jnp.zeros_like(error)] * 3)
        found = find_end(ray, origin, jnp.where(is_valid & (error > 0), critical_value, 0))
        return found.value(estimate, sign * error)

    statistic = None
    if question.value is not None:
        statistic = means.ratio(matrix, question.value[None]).statistic
    ends = lax.map(end, question.ends_sought(null)) if question.levels else None
    return fitted(null, _status(is_valid), estimate, statistic, ends)


def of_a_quantile(probability: float, question: Question, data: Any, key: Array) -> Outcome:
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
