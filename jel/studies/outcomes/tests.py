"""The outcome of a test of given moments on one data set, which is what a study maps over.

`whole_null` and `decision` run on either executor, if the likelihood and the calibration do.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import Replicates, fold_replicates
from jel.backend.executors import Values, namespace
from jel.calibration.base import Calibration, as_monte_carlo, is_chi_square
from jel.calibration.distributions import ChiSquareNull, HotellingNull, Null, reaches
from jel.inference.hotelling import hotelling_statistic, t_squared
from jel.likelihoods.arguments import finite_moments
from jel.likelihoods.base import Likelihood, evaluate, for_a_null
from jel.likelihoods.ratio import Ratio
from jel.studies.outcomes.outcome import Outcome, status_of, tested

# Fixed, so that where a calibration stops does not depend on the machine or the chunk size.
STRIDE = 64


def moments_of(data: Any, shift: Values) -> Values:
    """The moments: of a regression's `(X, residuals)`, or else the data themselves, shifted."""
    return data[0] * data[1][..., None] if isinstance(data, tuple) else data + shift[None]


def whole_null(
    likelihood: Likelihood, calibration: Calibration, shift: Values, data: Any, key: Values
) -> Outcome:
    """The outcome, with the null distribution. With the chi-square limit, NumPy may have lanes."""
    g = moments_of(data, shift)
    ratio = evaluate(likelihood, g)
    if not is_chi_square(calibration):  # which does not look at the rows
        g = for_a_null(likelihood, finite_moments(g)[0])
    null = calibration.null(likelihood, g, ratio, key)
    return tested(null, ratio.statistic, ratio.status, ratio.ceiling)


def hotelling(calibration: Calibration, shift: Array, data: Any, key: Array) -> Outcome:
    """Hotelling's test: of the coefficients if the data are a regression's, or else of the mean."""
    if isinstance(data, tuple):
        statistic, rank = hotelling_statistic(*data)
    else:
        statistic, rank = t_squared(moments_of(data, shift))
    df = rank.astype(statistic.dtype)
    null: Null = ChiSquareNull(df, jnp.ones_like(df))
    if not is_chi_square(calibration):
        null = HotellingNull(df, jnp.full_like(df, len(data)))
    return tested(null, statistic, status_of(statistic), jnp.inf)


def own_rival(rival: Partial, shift: Array | None, data: Any, key: Array) -> Outcome:
    """The p-value from the user's own function. Anything outside 0 to 1 is a failure."""
    if shift is not None:
        data = data + shift.reshape(1, *data.shape[1:])
    pvalue = jnp.asarray(rival(data, key), float).reshape(())
    pvalue = jnp.where((pvalue >= 0) & (pvalue <= 1), pvalue, jnp.nan)
    return Outcome(status_of(pvalue), jnp.zeros((), int), pvalue, jnp.zeros(()))


def decision(
    likelihood: Likelihood,
    calibration: Calibration,
    shift: Values,
    significance: Values,
    data: Any,
    key: Values,
) -> Outcome:
    """The outcome, with p-values that are exact up to `significance` and only bounds above it."""
    monte_carlo = as_monte_carlo(calibration)
    if monte_carlo is None:
        return whole_null(likelihood, calibration, shift, data, key)._replace(null=None)
    g = moments_of(data, shift)
    ratio = evaluate(likelihood, g)
    g = for_a_null(likelihood, finite_moments(g)[0])
    return _curtailed(ratio, monte_carlo.simulation(likelihood, g, key), significance)


def _curtailed(ratio: Ratio, replicates: Replicates, significance: Array) -> Outcome:
    """Stop once so many replicates exceed the statistic that the rest cannot make it significant.

    The decision is the one that all the replicates would give, in about a fifth of the time under
    the null. A run that has met a replicate at the ceiling goes on until that count settles too.
    """
    xp = namespace(ratio.statistic)

    def pvalue(count: Values) -> Values:
        return (count + 1).astype(ratio.statistic.dtype) / (replicates.count + 1)

    def count(results: tuple[Values, Values]) -> Values:
        values = results[0]
        marks = reaches(values, ratio.statistic), reaches(values, ratio.ceiling), xp.isnan(values)
        return xp.stack(marks, axis=-1).astype(xp.int32)

    def unsettled(counts: Values) -> Values:
        is_open = pvalue(counts) <= significance
        return is_open[0] | (is_open[1] & (counts[1] > 0))

    counts = fold_replicates(replicates, count, xp.zeros(3, xp.int32), unsettled, STRIDE)
    found = xp.where(xp.isnan(ratio.statistic), xp.nan, pvalue(counts[0]))
    return Outcome(ratio.status, counts[2], found, pvalue(counts[1]))
