"""Fitting a model: from the arguments to a `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jel.applied.fit import Fit
from jel.applied.survival.events import read_censored
from jel.applied.survival.solution import solve_censored_fit
from jel.backend.compilation.editions import in_edition
from jel.backend.compilation.tracing import flattened
from jel.backend.executors import eagerly
from jel.backend.messages import warn
from jel.backend.transform_errors import eager_counterpart_of
from jel.calibration.base import Calibration
from jel.data.inputs import Missing
from jel.data.sample import Collection, Sample, with_padding
from jel.inference.diagnostics import advice, guards
from jel.inference.diagnostics.serial import looks_sorted
from jel.inference.fitting.method import require_fitting
from jel.inference.fitting.model_data import read_for_function, read_for_model
from jel.inference.fitting.pseudo_values import solve_influences, solve_jackknife
from jel.inference.fitting.solving import Solution, solve_smooth, solve_tied
from jel.inference.models.base import Model, Setup, default_names, setup_of
from jel.inference.moments.deletions import Influences
from jel.inference.profiles.parameters import Parameters
from jel.kernels.estimate import as_parameters
from jel.likelihoods.base import Likelihood
from jel.likelihoods.plain import EL


@eager_counterpart_of("jel.estimate, jel.interval, or for censored times jel.censored_ratio")
def fit(
    moments: Callable[[Any, Any], Any],
    data: Any,
    init: Any = None,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    *,
    weights: Any = None,
    names: Sequence[str] | None = None,
    missing: Missing = "raise",
    clusters: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    population_sizes: Any = None,
    entry: Any = None,
) -> Fit:
    """Estimate the parameters at which `moments(params, data)` has mean zero.

    See Qin and Lawless (1994).

    Args:
        moments: A model from `jel.models`, or a JAX function that returns (n, q) or (n,) moments.
            It must be twice differentiable in the parameters.
        data: For a function: an array, a data frame (which it sees as a mapping of columns), or
            a tuple or mapping of those.
        init: Where to start: a number, a vector or a pytree. Models bring their own.
            The estimate is the optimum that a search from there reaches. With spare moments a few
            other starts are tried too, and there is a warning if one does better.
        likelihood: None is `EL()`. Plain, adjusted and block likelihoods can be used.
        calibration: The default for the fit's tests and intervals. None is the likelihood's.
        weights: How many times each row counts. They are frequencies, not survey weights.
        names: A name for each entry of a vector of parameters. A pytree's paths are its names,
            in JAX's order, which sorts a dictionary's keys.
        missing: For a ready-made model, "drop" leaves out rows that have a missing value.
        clusters: A label for each row. Rows with the same label may be dependent in any way. Each
            cluster's sum of moments is then one row, so counts and resampling go by cluster.
        sampling_weights: For each row, the inverse of its chance of being sampled, in any units.
            They multiply the moments.
        strata: A label for each row. Units were sampled in each stratum apart, and clusters lie
            within strata. The default calibration is then `F`, on the units less the strata,
            counting those that have weight.
        population_sizes: For each row, the number of units in its stratum's population. They
            correct for sampling without replacement, and give the weights if there are none.
            Infinity stands for a size that is not known.
        entry: For censored times, when each row came under observation. It is at risk only after.

    Returns:
        A `Fit`, whose methods give tests, intervals and regions.

    Raises:
        ConvergenceError: If no estimate was found.

    >>> fit = jel.fit(jel.models.Variance(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["mean"].round(1)
    array([43.6, 48.8])
    """
    if isinstance(moments, type) and issubclass(moments, Model):
        raise TypeError(f"the model must be an object: write {moments.__name__}() with parentheses")
    if not callable(moments):
        way_out = "For a formula, use glm" if isinstance(moments, str) else "The data come second"
        raise TypeError(f"the first argument must be a model or a moment function. {way_out}")
    if isinstance(init, Likelihood):
        raise TypeError("the third argument is init; pass the likelihood as likelihood=...")
    has_own_start, collection = (
        init is None,
        Collection(weights, clusters, sampling_weights, strata, population_sizes),
    )
    if entry is not None and getattr(moments, "layout", None) != "censored":
        raise ValueError("entry is for the models of censored times, such as models.Survival")
    with eagerly():
        if isinstance(moments, Model):
            title = type(moments).__name__
            if moments.layout == "censored":
                sample: Sample = read_censored(title, data, collection, missing, entry)
            else:
                sample = read_for_model(title, moments.layout, data, collection, missing)
            setup = setup_of(moments, sample)
            if setup.subtitle:
                title += f" ({setup.subtitle})"
            if init is not None:
                setup = setup._replace(init=np.asarray(init, float).reshape(setup.init.shape))
        else:
            if init is None:
                raise TypeError("a moment function needs init, the parameters to start from")
            if missing != "raise":
                raise ValueError("missing='drop' is for ready-made models; drop the rows yourself")
            sample, title = read_for_function(data, collection), "Estimating equations"
            init = as_parameters(init, np)
            setup = Setup(moments, init, default_names(init), coefficients=True)
        return fit_prepared(
            renamed(setup, names), sample, likelihood, calibration, title, has_own_start
        )


def renamed(setup: Setup, names: Sequence[str] | None) -> Setup:
    """The setup with the user's names for its parameters, if there are any."""
    if names is None:
        return setup
    if len(jax.tree.leaves(setup.init)) > 1:
        raise ValueError("names is for an init that is one vector; a pytree names its own parts")
    if isinstance(names, str) or len(names) != len(setup.names):
        raise ValueError(f"names must list one name for each of {len(setup.names)} parameters")
    return setup._replace(names=list(map(str, names)))


def fit_prepared(
    setup: Setup,
    sample: Sample,
    likelihood: Likelihood | None,
    calibration: Calibration | None,
    title: str,
    has_own_start: bool = True,
) -> Fit:
    """Fit a sample that has been read. Call it `eagerly`. A user's start picks the optimum."""
    likelihood = EL() if likelihood is None else likelihood
    names = setup.names
    require_fitting(likelihood, calibration, sample)
    calibration = guards.for_the_design(calibration, sample)
    if len(set(names)) < len(names):
        raise ValueError(
            f"two parameters are both called {next(n for n in names if names.count(n) > 1)!r}"
        )
    theta, unravel = flattened(setup.init)
    if theta.size == 0 or not np.isfinite(theta).all():
        raise ValueError(f"init must hold finite numbers; got {setup.init!r}")
    # Only a likelihood that ignores linear maps of the moments lets them be changed.
    basis = setup.basis if likelihood.affine_invariant else None
    parameters = Parameters(names, unravel, basis and basis.parameters, terms=setup.terms)
    if setup.values is not None:
        sample = replace(sample, values=setup.values)
    if basis is not None:
        sample = replace(sample, values=basis.rewrite(sample.values))
    if isinstance(setup.deletions, Influences):
        found = Solution(*solve_influences(setup.deletions, sample, likelihood, calibration))
    elif setup.deletions is not None:
        found = Solution(
            *solve_jackknife(setup.deletions, parameters, sample, likelihood, calibration)
        )
    elif setup.censored is not None:
        found = Solution(*solve_censored_fit(setup.censored, sample, likelihood, calibration))
    elif setup.tied_quantile is None:
        start = parameters.theta_at(theta)
        found = solve_smooth(
            setup, parameters, start, sample, likelihood, calibration, may_move=has_own_start
        )
    else:
        found = solve_tied(setup.tied_quantile, sample, likelihood, calibration)

    bounded = replace(found.nulls.profile, bounds=setup.bounds)
    nulls = replace(found.nulls, profile=bounded, sample=replace(sample, values=None))
    if isinstance(setup.moments, Model) and setup.moments.layout != "table":
        # The outcome comes first. Sorted by a covariate, the rows may well be in order of time.
        nulls = replace(nulls, is_sorted=looks_sorted(np.ravel(jax.tree.leaves(sample.values)[0])))
    calibration, parameters = found.calibration, found.parameters or parameters
    likelihood, profile, ratio = nulls.likelihood, nulls.profile, nulls.ratio
    if basis is not None:
        ratio = replace(ratio, multiplier=basis.moments @ ratio.multiplier)
    influences = parameters.changes(nulls.moments @ nulls.linearisation.influence)
    notes = (
        *setup.warnings,
        *found.doubts,
        *advice.about_frequencies(sample),
        *nulls.doubts(calibration, parameters),
        *advice.about_gaps(likelihood, calibration, sample),
        *advice.about_influence(influences, sample, names),
    )
    warn(notes)
    factor = parameters.changes(profile.factor.T).T
    return Fit(
        params=parameters.structured(profile.theta.copy()),
        names=names,
        covariance=factor @ factor.T,
        ratio=replace(ratio, probabilities=with_padding(sample, ratio.probabilities)),
        n=len(nulls.moments),
        likelihood=in_edition(likelihood, None),
        calibration=calibration,
        dispersion=setup.dispersion,
        warnings=notes,
        _title=title,
        _nulls=nulls,
        _parameters=parameters,
        _setup=setup._replace(
            moments=None,
            basis=None,
            deletions=None,
            values=None,
            facts=(*setup.facts, *found.facts),
        ),
    )
