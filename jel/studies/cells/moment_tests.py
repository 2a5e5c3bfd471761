"""Cells that test given moments, and their kernels for one data set.

The kernels run on either executor, if the likelihood and the calibration do.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import Replicates, fold_replicates
from jel.backend.executors import Values, namespace
from jel.backend.keys import splits_alike
from jel.calibration.base import Calibration, as_monte_carlo, is_chi_square
from jel.calibration.chi_square import ChiSquare, F
from jel.calibration.distributions import ChiSquareNull, HotellingNull, Null, reaches
from jel.inference.hotelling import hotelling_statistic, t_squared
from jel.likelihoods.base import Likelihood, evaluate, for_a_null
from jel.likelihoods.ratio import Ratio, finite_moments
from jel.studies.cells.base import Cell, LikelihoodCell
from jel.studies.cells.outcome import Outcome, status_of, tested
from jel.studies.cells.rivals import Rival
from jel.studies.measures import Measure

# Fixed, so that where a calibration stops does not depend on the machine or the chunk size.
STRIDE = 64


class MomentTestCell(LikelihoodCell):
    """A cell that tests by a likelihood whether each data set's moments have mean zero."""

    def runs_in_numpy(self) -> bool:
        if self.has_users_method:
            return False
        likelihood, calibration = self.methods()
        return likelihood.runs_in_numpy and calibration.runs_in_numpy and splits_alike(0)

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        if keeps_runs or not measure.needs_only_decisions:
            return Partial(exact_outcome, *self.methods_in_a_run(), self.column_shifts())
        return Partial(
            early_decision,
            *self.methods_in_a_run(),
            self.column_shifts(),
            max(measure.significances),
        )


class HotellingCell(Cell):
    """A cell that makes the same test by Hotelling's statistic."""

    def methods(self) -> tuple[Rival, Calibration]:
        rival, calibration = self._chosen_methods()
        rival.check(*self.shape, has_model=False)
        allowed = [ChiSquare()] if self.is_regression else [F(), ChiSquare()]
        if calibration not in (None, *allowed):
            name = type(rival).__name__
            raise ValueError(f"{name} is calibrated by {' or '.join(map(repr, allowed))}")
        return rival, calibration or allowed[0]

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        return Partial(hotelling, self.methods()[1], self.column_shifts())


def moments_of(data: Any, shift: Values) -> Values:
    """The moments: of a regression's `(X, residuals)`, or else the data themselves, shifted."""
    return data[0] * data[1][..., None] if isinstance(data, tuple) else data + shift[None]


def exact_outcome(
    likelihood: Likelihood, calibration: Calibration, shift: Values, data: Any, key: Values
) -> Outcome:
    """The outcome from the whole null distribution. With chi-square, NumPy may have lanes."""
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


def early_decision(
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
        return exact_outcome(likelihood, calibration, shift, data, key)._replace(null=None)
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
