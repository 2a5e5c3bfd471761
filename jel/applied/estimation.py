"""The function `fit`: from its arguments to a problem, its solution and a `Fit`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jel.applied.fit import Fit, fit_from
from jel.applied.solvers import solve
from jel.applied.survival.events import read_censored
from jel.backend.executors import eagerly
from jel.backend.messages import eager_counterpart_of
from jel.calibration.base import Calibration
from jel.data.inputs import Missing
from jel.data.sample import Sample, SamplingDesign
from jel.inference.fitting.model_data import read_for_function, read_for_model
from jel.inference.fitting.problem import FitProblem
from jel.inference.models.base import Model, Setup, default_names, setup_of
from jel.kernels.estimate import as_parameters
from jel.likelihoods.base import Likelihood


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
        init: Where to start: a number, a vector or a pytree. A ready-made model needs none. The
            estimate is the optimum that a search from there reaches. With over-identifying moments
            a few other starts are tried too, and there is a warning if one does better.
        likelihood: By default `EL()`. Any can be used except `PenalizedEL`, `SplitEL` and
            `ExpansiveBlockEL`, which have no theory for estimated parameters.
        calibration: How the fit's tests and intervals find their critical values, unless they are
            given another. Each likelihood has its own default.
        weights: How many times each row counts. They are frequencies, not survey weights.
        names: A name for each entry of a vector of parameters. A pytree's paths are its names,
            in JAX's order, which sorts a dictionary's keys.
        missing: For a ready-made model, "drop" leaves out rows that have a missing value.
        clusters: A label for each row. Rows with the same label may be dependent in any way. Each
            cluster's sum of moments is then one row, so the sample size is the number of clusters,
            and whole clusters are resampled.
        sampling_weights: For each row, the inverse of its chance of being sampled, in any units.
            They multiply the moments.
        strata: A label for each row. Units were sampled separately in each stratum, and clusters
            lie within strata. The default calibration is then `F`. Its degrees of freedom are the
            number of units with positive weight, less the number of their strata.
        population_sizes: For each row, the number of units in its stratum's population. They
            correct for sampling without replacement, and give the weights if there are none.
            Infinity stands for a size that is not known.
        entry: For censored times, when each row came under observation. It is at risk only after
            that.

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
    if entry is not None and getattr(moments, "layout", None) != "censored":
        raise ValueError("entry is for the models of censored times, such as models.Survival")
    sampling = SamplingDesign(weights, clusters, sampling_weights, strata, population_sizes)
    with eagerly():
        if isinstance(moments, Model):
            setup, sample, title = _of_a_model(moments, data, init, sampling, missing, entry)
        else:
            setup, sample, title = _of_a_function(moments, data, init, sampling, missing)
        setup, may_move = renamed(setup, names), init is None  # a user's start picks the optimum
        problem = FitProblem.of(setup, sample, likelihood, calibration, title, may_move)
        return fit_from(solve(problem))


def _of_a_model(
    model: Model, data: Any, init: Any, sampling: SamplingDesign, missing: Missing, entry: Any
) -> tuple[Setup, Sample, str]:
    """The setup, the sample and the title, for a model that brings its own start."""
    name = type(model).__name__
    if model.layout == "censored":
        sample: Sample = read_censored(name, data, sampling, missing, entry)
    else:
        sample = read_for_model(name, model.layout, data, sampling, missing)
    setup = setup_of(model, sample)
    if init is not None:
        setup = setup._replace(init=np.asarray(init, float).reshape(setup.init.shape))
    return setup, sample, f"{name} ({setup.subtitle})" if setup.subtitle else name


def _of_a_function(
    moments: Callable[[Any, Any], Any],
    data: Any,
    init: Any,
    sampling: SamplingDesign,
    missing: Missing,
) -> tuple[Setup, Sample, str]:
    """The same, for the user's own moment function."""
    if init is None:
        raise TypeError("a moment function needs init, the parameters to start from")
    if missing != "raise":
        raise ValueError("missing='drop' is for ready-made models; drop the rows yourself")
    sample, init = read_for_function(data, sampling), as_parameters(init, np)
    setup = Setup(moments, init, default_names(init), coefficients=True)
    return setup, sample, "Estimating equations"


def renamed(setup: Setup, names: Sequence[str] | None) -> Setup:
    """The setup with the user's names for its parameters, if there are any."""
    if names is None:
        return setup
    if len(jax.tree.leaves(setup.init)) > 1:
        raise ValueError("names is for an init that is one vector; a pytree names its own parts")
    if isinstance(names, str) or len(names) != len(setup.names):
        raise ValueError(f"names must list one name for each of {len(setup.names)} parameters")
    return setup._replace(names=list(map(str, names)))
