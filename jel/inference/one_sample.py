"""Tests of a given value."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jel.backend.compilation.tracing import in_edition
from jel.backend.executors import eagerly
from jel.backend.keys import checked_key
from jel.backend.messages import eager_counterpart_of, warn
from jel.backend.numerics.arrays import by_columns
from jel.calibration.base import Calibration
from jel.calibration.distributions import SimulatedNull
from jel.calibration.eager import Versions, median_test, ratio_with_its_null
from jel.calibration.one_sided import (
    Alternative,
    checked_direction,
    one_sided_null,
    require_a_signed_root,
    side_of,
    signed_root,
    without_signs,
)
from jel.data.inputs import (
    Missing,
    as_table,
    as_vector,
    require_same_order,
)
from jel.data.sample import Sample, SamplingDesign, read_matrix, with_padding
from jel.inference.diagnostics import advice, guards
from jel.inference.diagnostics.level import check_rare_outcomes
from jel.inference.hypothesis_test import HypothesisTest
from jel.likelihoods.base import Likelihood, current_likelihood
from jel.likelihoods.plain import EL
from jel.solver.status import Status

_A_TEST = "jel.EL()(g) for the statistic, or jel.ChiSquare()(jel.EL(), g) for the p-value"


@eager_counterpart_of(f"with g = x - mean, {_A_TEST}")
def mean_test(
    x: Any,
    mean: Any = 0.0,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    key: int | Array = 0,
    *,
    missing: Missing = "raise",
    clusters: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    population_sizes: Any = None,
    alternative: Alternative = "two-sided",
) -> HypothesisTest:
    """Test that the rows of `x` have this mean.

    See Owen (1988, 1990).

    Args:
        x: A row for each observation: a list, array, mapping of columns, series or data frame.
        mean: One number, one for each column, or a mapping or pandas series by column name.
        likelihood: By default `EL()`.
        calibration: How the null distribution is found. Each likelihood has its own default.
        key: An integer seed or a JAX key, for calibrations that draw at random.
        missing: "raise", or "drop" to leave out the rows that have a missing value.
        clusters: A label for each row. Rows with the same label may be dependent in any way. Each
            cluster's sum of moments is then one row, so the sample size is the number of clusters,
            and whole clusters are resampled.
        sampling_weights: For each row, the inverse of its chance of being sampled, in any units.
            They multiply the moments.
        strata: A label for each row. Units were sampled separately in each stratum, and clusters
            lie within strata. The default calibration is then `F`. Its degrees of freedom are the
            number of units less the number of strata.
        population_sizes: For each row, the number of units in its stratum's population. They
            correct for sampling without replacement, and give the weights if there are none.
        alternative: For one column, "less" or "greater" looks only for a true mean on that side of
            `mean`. The statistic is then the square root of the usual one, and is negative if the
            sample's mean is below `mean`.

    Returns:
        A `HypothesisTest`.

    >>> result = jel.mean_test(jel.datasets.load("anes")["age"], 45)
    >>> print(f"{result.statistic:.3f} {result.pvalue:.3f}")
    0.745 0.388
    >>> result = jel.mean_test(jel.datasets.load("anes")["age"], 45, alternative="greater")
    >>> print(f"{result.statistic:.3f} {result.pvalue:.3f}")
    0.863 0.194
    """
    table, direction = as_table(x, "x"), checked_direction(alternative)
    if direction and table.values.shape[1] != 1:
        raise ValueError(
            f"a one-sided test is of one column, and x has {table.values.shape[1]}. Test each "
            "alone, and adjust the p-values"
        )
    if table.values.shape[1] == 1 and hasattr(mean, "shape") and math.prod(mean.shape) > 1:
        raise ValueError(
            f"mean must be one number for one column; got shape {mean.shape}. To compare two "
            "samples, use two_sample_test, or fit(models.TwoSample(), [x, y])"
        )
    centre = as_vector(mean, "mean", table.names, table.values.shape[1])
    sampling = SamplingDesign(None, clusters, sampling_weights, strata, population_sizes)
    require_same_order(x=x, **sampling._asdict())
    sample = read_matrix(table, missing, sampling)
    with refusing_overflow():
        moments = replace(sample, values=by_columns(sample.values) - centre)
    likelihood = EL() if likelihood is None else likelihood
    relation = {"two-sided": "is", "less": "is at least", "greater": "is at most"}[alternative]
    words = f"the mean {relation} {shown(centre)}"
    return sample_test(moments, likelihood, calibration, key, words, alternative=alternative)


@eager_counterpart_of(_A_TEST)
def moment_test(
    g: Any,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    key: int | Array = 0,
    *,
    missing: Missing = "raise",
    clusters: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    population_sizes: Any = None,
) -> HypothesisTest:
    """Test that the rows of any moment matrix `g` have mean zero.

    No parameter may have been estimated from the same data.

    See Owen (1990).

    Args:
        g: An (n, q) matrix, in any form that `mean_test` takes.
        likelihood: By default `EL()`.
        calibration: How the null distribution is found. Each likelihood has its own default.
        key: Seeds the calibration.
        missing: "raise", or "drop" to leave out the rows that have a missing value.
        clusters: A label for each row. Rows with the same label may be dependent in any way.
        sampling_weights: For each row, the inverse of its chance of being sampled, in any units.
        strata: As in `mean_test`.
        population_sizes: As in `mean_test`.

    Returns:
        A `HypothesisTest`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.moment_test((age <= 40) - 0.5).pvalue:.3f}")  # is the median 40?
    0.111
    """
    sampling = SamplingDesign(None, clusters, sampling_weights, strata, population_sizes)
    require_same_order(g=g, **sampling._asdict())
    moments = read_matrix(as_table(g, "g"), missing, sampling)
    likelihood = EL() if likelihood is None else likelihood
    return sample_test(moments, likelihood, calibration, key, "the moments have mean 0")


def sample_test(
    moments: Sample,
    likelihood: Likelihood,
    calibration: Calibration | None,
    key: int | Array,
    hypothesis: str,
    versions: Versions | None = None,
    alternative: Alternative = "two-sided",
    warnings: tuple[str, ...] = (),
) -> HypothesisTest:
    """Test that the sample's values, a finite float64 matrix, have mean zero.

    If they are one of several `versions`, the test is the median of them all. `warnings` are
    about the data that they were made from.
    """
    guards.require_likelihood(likelihood)
    calibration = guards.for_the_design(calibration, moments)
    guards.require_plain_series(likelihood, moments)
    g, key, direction = moments.values, checked_key(key), checked_direction(alternative)
    if (units := moments.units) is not None:
        with refusing_overflow():
            g = units.moments(g)
    with eagerly():
        likelihood = current_likelihood(likelihood.adapted_to(g), g)
        rows = guards.require_enough_rows(likelihood, *g.shape, unit=moments.unit_name)
        if direction:
            require_a_signed_root(likelihood, len(g))
        calibration = guards.chosen_calibration(calibration, likelihood, *g.shape)
        calibration = calibration.adapted_to(likelihood, g)
        calibration.check(likelihood, *g.shape)
        guards.require_room(likelihood, *g.shape)
        if versions is None:
            ratio, null = ratio_with_its_null(likelihood, calibration, g, key, bool(direction))
        else:
            g, ratio, null = median_test(likelihood, calibration, versions, key)
        status, rank, ceiling = Status(int(ratio.status)), int(ratio.rank), float(ratio.ceiling)
        statistic, unsigned = ratio.statistic, null
        if direction:
            statistic = signed_root(statistic, side_of(likelihood, g, None, ratio))
            are_subsamples = calibration.replicate_rows(likelihood, *g.shape) < len(g)
            null, ceiling = one_sided_null(null, direction, are_subsamples), math.sqrt(ceiling)
            unsigned = without_signs(unsigned)
        replicates = unsigned.statistics if isinstance(unsigned, SimulatedNull) else None
        pvalue, rare = float(null.pvalue(statistic)), []
        if likelihood.affine_invariant and not advice.are_few(rows, rank - 1):
            two_sided, is_outside = (2 if direction else 1) * pvalue, status == Status.OUTSIDE_HULL
            rare = list(check_rare_outcomes(g, two_sided, is_outside, moments.label))
        notes = (
            *warnings,
            *(rare or advice.check_status(status, likelihood)),
            *advice.check_balancing(likelihood, g, status, moments),
            *calibration.doubts_about(likelihood, g, unsigned),
            *advice.check_null(null, ceiling, 0.95),
            *advice.check_data(likelihood, calibration, g, rows, rank, moments),
            *advice.check_gaps(likelihood, calibration, moments),
            *likelihood.doubts_about(g, replicates, moments.label),
        )
    warn(notes)
    return HypothesisTest(
        statistic=float(statistic),
        pvalue=pvalue,
        status=status,
        df=rank if likelihood.chi_square else None,
        n=len(g),
        hypothesis=hypothesis,
        likelihood=in_edition(likelihood, None),
        calibration=calibration,
        ratio=replace(ratio, probabilities=with_padding(moments, ratio.probabilities)),
        warnings=notes,
        null=null,
        ceiling=ceiling,
        clustered_rows=moments.clustered_rows,
        alternative=alternative,
    )


@contextlib.contextmanager
def refusing_overflow() -> Iterator[None]:
    """Turn an overflow in making the moments into an error that says so."""
    try:
        with np.errstate(over="raise", under="ignore"):
            yield
    except FloatingPointError:
        raise ValueError("the moments overflow float64; rescale the data") from None


def shown(vector: np.ndarray) -> str:
    """A hypothesised vector as brief text."""
    if (vector == vector[0]).all():
        return f"{vector[0]:.6g}"
    more = ", ..." if len(vector) > 4 else ""
    return f"({', '.join(f'{value:.6g}' for value in vector[:4])}{more})"
