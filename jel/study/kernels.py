"""What a study computes for one data set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jel.calibration.base import Calibration, as_monte_carlo, ratio_and_null
from jel.calibration.null import ChiSquareNull, Null, SimulatedNull, reaches
from jel.estimation.hotelling import hotelling_statistic
from jel.likelihoods.arguments import finite_moments
from jel.likelihoods.base import Likelihood, for_a_null
from jel.likelihoods.ratio import Ratio
from jel.runtime.batch import Replicates, fold_replicates
from jel.solver.status import CONVERGED, NOT_CONVERGED, first_of

# Fixed, so that where a calibration stops does not depend on the machine or the chunk size.
STRIDE = 64


class Outcome(NamedTuple):
    """One run. `ceiling_pvalue` is the least p-value that any statistic could have had."""

    status: Array
    failed_replicates: Array
    pvalue: Array | None = None
    ceiling_pvalue: Array | None = None
    null: Null | None = None


def _moments(data: Any, shift: Array) -> Array:
    return data[0] * data[1][:, None] if isinstance(data, tuple) else data + shift[None]


def whole_null(
    likelihood: Likelihood | None,
    calibration: Calibration,
    shift: Array,
    data: Any,
    key: Array,
) -> Outcome:
    """The outcome, with the null distribution. With no likelihood, the test is Hotelling's."""
    null: Null
    if likelihood is None:
        statistic, rank = hotelling_statistic(*data)
        null = ChiSquareNull(rank.astype(statistic.dtype), jnp.ones_like(statistic))
        status = first_of((jnp.isnan(statistic), NOT_CONVERGED), otherwise=CONVERGED)
        ceiling: Array | float = jnp.inf
    else:
        ratio, null = ratio_and_null(calibration, likelihood, _moments(data, shift), key)
        statistic, status, ceiling = ratio.statistic, ratio.status, ratio.ceiling
    failed = (
        jnp.isnan(null.statistics).sum() if isinstance(null, SimulatedNull) else jnp.zeros((), int)
    )
    pvalues = null.pvalue(jnp.stack([statistic, ceiling]))
    return Outcome(status, failed, pvalues[0], pvalues[1], null)


def decision(
    likelihood: Likelihood | None,
    calibration: Calibration,
    shift: Array,
    significance: Array,
    data: Any,
    key: Array,
) -> Outcome:
    """The outcome, with p-values that are exact up to `significance` and only bounds above it."""
    monte_carlo = as_monte_carlo(calibration)
    if likelihood is None or monte_carlo is None:
        return whole_null(likelihood, calibration, shift, data, key)._replace(null=None)
    g = _moments(data, shift)
    ratio = likelihood(g)
    g = for_a_null(likelihood, finite_moments(g)[0])
    return _curtailed(ratio, monte_carlo.simulation(likelihood, g, key), significance)


def _curtailed(ratio: Ratio, replicates: Replicates, significance: Array) -> Outcome:
    """Stop once so many replicates exceed the statistic that the rest cannot make it significant.

    The decision is the one that all the replicates would give, in about a fifth of the time under
    the null. A run that has met a replicate at the ceiling goes on until that count settles too.
    """

    def pvalue(count: Array) -> Array:
        return (count + 1).astype(ratio.statistic.dtype) / (replicates.count + 1)

    def count(results: tuple[Array, Array]) -> Array:
        values = results[0]
        marks = reaches(values, ratio.statistic), reaches(values, ratio.ceiling), jnp.isnan(values)
        return jnp.stack(marks, axis=-1).astype(jnp.int32)

    def unsettled(counts: Array) -> Array:
        is_open = pvalue(counts) <= significance
        return is_open[0] | (is_open[1] & (counts[1] > 0))

    counts = fold_replicates(replicates, count, jnp.zeros(3, jnp.int32), unsettled, STRIDE)
    found = jnp.where(jnp.isnan(ratio.statistic), jnp.nan, pvalue(counts[0]))
    return Outcome(ratio.status, counts[2], found, pvalue(counts[1]))
