"""Regression from a formula."""

from dataclasses import replace
from typing import Any

import numpy as np

from jel.applied.fit import Fit, fit_from
from jel.applied.jackknife.least_squares import absorbed_setup
from jel.applied.regression.changed_rows import absorbed_columns
from jel.applied.regression.formula import GROUPED, Reading, read_formula
from jel.applied.regression.predictions import Regression
from jel.applied.solvers import solve
from jel.backend.executors import eagerly
from jel.backend.messages import eager_counterpart_of
from jel.calibration.base import Calibration
from jel.data.inputs import Missing
from jel.data.sample import Sample, SamplingDesign
from jel.inference.fitting.problem import FitProblem
from jel.inference.models.base import Setup
from jel.inference.models.glm import FAMILIES, GLM, InstrumentalVariables
from jel.likelihoods.base import Likelihood


@eager_counterpart_of("jel.estimate or jel.interval, with the model's scores as the moments")
def glm(
    formula: str,
    data: Any,
    family: str = "gaussian",
    link: str | None = None,
    *,
    offset: Any = None,
    weights: Any = None,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    missing: Missing = "raise",
    clusters: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    population_sizes: Any = None,
) -> Fit:
    """Fit a generalised linear model by empirical likelihood.

    The estimates are the usual ones. The tests and intervals need only the model for the mean to
    be right, not the family's variance.

    See Owen (1991); Kolaczyk (1994).

    Args:
        formula: Such as "y ~ a + np.log(b) + C(group)", in formulaic's grammar. Text and
            categorical columns are factors. A term "offset(x)" adds x to the linear predictor.
            A binomial response is a share, a Boolean, a factor whose second level is the success,
            or "cbind(successes, failures)", where each row is one independent unit.
            In a linear model, "y ~ x | firm + year" absorbs fixed effects, and is fitted by the
            jackknife; and "y ~ w + [x ~ z1 + z2]" gives x the instruments z1 and z2.
            A formula is evaluated as Python code, so take none from a source you do not trust.
        data: A pandas or polars data frame, or a mapping of columns.
        family: "gaussian", "binomial", "quasibinomial", "poisson", "quasipoisson" or "gamma".
        link: By default, the first in the family's list. Gaussian: "identity", "log", "inverse".
            Binomial: "logit", "probit", "cloglog", "log". Poisson: "log", "identity", "sqrt".
            Gamma: "inverse", "log", "identity".
        offset: A column's name, or values, to add to the linear predictor.
        weights: A column's name, or values: how many times each row counts.
        likelihood: By default `EL()`. Any can be used except `PenalizedEL`, `SplitEL` and
            `ExpansiveBlockEL`, which have no theory for estimated parameters.
        calibration: How the fit's tests and intervals find their critical values, unless they are
            given another. Each likelihood has its own default.
        missing: "raise", or "drop" to leave out rows with a missing value in a column that is used.
        clusters: A column's name, or a label for each row. Rows with the same label may be
            dependent in any way. A dot in the formula leaves the column out.
        sampling_weights: A column's name, or values: the inverse of each row's chance of being
            sampled, in any units. A dot in the formula leaves the column out.
        strata: A column's name, or a label for each row, as in `fit`.
        population_sizes: A column's name, or values, as in `fit`.

    Returns:
        A `Fit`.

    >>> votes = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
    >>> votes.names
    ['Intercept', 'selfLR', 'age']
    """
    if not isinstance(family, str):
        raise TypeError(
            f"family must be a name, such as 'binomial'; got a {type(family).__name__}. "
            "The order is glm(formula, data, family)"
        )
    family = family.lower().replace("-", "").replace("_", "")
    model = GLM(family, FAMILIES.get(family, "-")[0] if link is None else link)
    sampling = SamplingDesign(weights, clusters, sampling_weights, strata, population_sizes)
    reading = read_formula(formula, data, model.is_binomial, offset, sampling, missing)
    response = reading.response
    is_share = model.is_binomial and response.trials is None and (response.values % 1).any()
    if is_share and weights is not None:
        raise ValueError(
            f"weights count copies of a row, not the trials behind a proportion. {GROUPED}"
        )
    is_linear = (family, model.link) == ("gaussian", "identity")
    if (reading.instruments or reading.effects) and not is_linear:
        way_out = ". For a few levels, write C(group)" * bool(reading.effects)
        what = "absorbed effects" if reading.effects else "instruments"
        raise ValueError(f"{what} need the gaussian family with the identity link{way_out}")
    with eagerly():
        setup, sample, kind = _prepared(model, reading)
        setup = setup._replace(terms=reading.terms, warnings=(*setup.warnings, *reading.warnings))
        problem = FitProblem.of(setup, sample, likelihood, calibration, f"{formula} ({kind})")
        solution = solve(problem)
    regression = Regression(
        recipe=reading.recipe,
        link=model.link,
        model=setup.moments,
        sample=sample,
        basis=setup.basis,
        absorbed_columns=absorbed_columns(reading.recipe, reading.effects.values()),
        is_least_squares=is_linear and not reading.instruments,
    )
    return fit_from(solution, regression)


def _prepared(model: GLM, reading: Reading) -> tuple[Setup, Sample, str]:
    """The model that a formula stands for, the sample as that takes it, and its name."""
    sample = reading.sample
    if reading.effects and reading.instruments:
        raise ValueError(
            "effects cannot be absorbed in a fit with instruments, whose deletions have no exact "
            "formula. For a few levels, write C(group)"
        )
    if reading.effects:
        setup, sample = absorbed_setup(sample, reading.effects)
        if reading.absorbed:
            margins = f"{', '.join(reading.absorbed)}, which the effects absorb"
            setup = setup._replace(facts=(*setup.facts, ("left out", margins)))
        return setup, sample, "least squares, with absorbed effects"
    if reading.instruments:
        (y, x, offset), (z, z_names) = sample.values, reading.instruments
        names = [["y"], sample.names, z_names]
        sample = replace(sample, values=((y - offset)[:, None], x, z), names=names)
        setup = InstrumentalVariables().setup(sample)
        slopes = np.eye(len(setup.names))[[name != "Intercept" for name in setup.names]]
        facts = (("instruments", ", ".join(name for name in z_names if name not in setup.names)),)
        return setup._replace(hypothesis=slopes, facts=facts), sample, "instrumental variables"
    setup = model.setup(sample)
    if reading.response.success:
        setup = setup._replace(facts=(("success", reading.response.success),))
    return setup, sample, f"{model.family} family, {model.link} link"
