"""Fits by the jackknife: of any statistic, and of a fit's own estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jel.applied.estimation import fit_prepared, renamed
from jel.applied.fit import Fit
from jel.applied.jackknife.least_squares import LeastSquares
from jel.applied.jackknife.statistic import Statistic, as_numbers
from jel.backend.executors import eagerly
from jel.calibration.base import Calibration
from jel.data.frames import catalogue
from jel.data.inputs import require_same_order
from jel.data.libraries import is_pandas
from jel.data.sample import Collection, Sample, read_sample
from jel.inference.models.base import Basis, Setup, default_names
from jel.inference.moments.deletions import Deletions, warn_of_a_wait
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import name_of
from jel.kernels.search.geometry import Unconstrained
from jel.kernels.search.minimise import minimise
from jel.solver.status import CONVERGED

_SECONDS_FOR_AN_ENTRY = 1e-7  # in a refit, roughly
_PATIENCE = 50  # Newton steps, for a refit that starts next to its answer


def jackknife(
    statistic: Callable[[Any], Any],
    data: Any,
    *,
    clusters: Any = None,
    names: Sequence[str] | None = None,
    calibration: Calibration | None = None,
    strata: Any = None,
    population_sizes: Any = None,
) -> Fit:
    """Tests and intervals for any smooth statistic, by jackknife empirical likelihood.

    With G units, and T(-g) the statistic T without unit g, the pseudo-values are
    `T + (G - 1) (mean of the T(-h) - T(-g))`. The fit is that of their mean, which is T. The
    statistic is called once for each unit. It must be smooth: a median or a maximum is not.

    See Jing, Yuan and Zhou (2009).

    Args:
        statistic: A function of the data, in NumPy, JAX or anything else. It returns a number, an
            array, a pandas series or a mapping.
        data: An array, a list or a data frame, or a tuple or mapping of those with the same rows.
            The statistic gets it in that form.
        clusters: A label for each row, or a column's name. Whole clusters are then deleted.
        names: A name for each number that the statistic returns.
        calibration: The default for the fit's tests and intervals. None is `Bootstrap()`.
        strata: Labels or a column's name, as in `fit`. The statistic must do its own weighting.
        population_sizes: Values or a column's name, as in `fit`.

    Returns:
        A `Fit`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> fit = jel.jackknife(lambda x: x.std() / x.mean(), age, names=["variation"])
    >>> fit.confint()["variation"].round(2)
    array([0.33, 0.39])
    """
    if not callable(statistic):
        raise TypeError("the first argument must be a function of the data. The data come second")
    given = None, clusters, None, strata, population_sizes
    collection = Collection(
        *(catalogue(data).column(x) if isinstance(x, str) else x for x in given)
    )
    require_same_order(data=data, **collection._asdict())
    with eagerly():
        of_rows, sample = Statistic(statistic, data), Sample(values=None)
        if any(each is not None for each in collection):
            if collection.population_sizes is not None:  # which are not to give weights
                ones = np.ones(len(collection.population_sizes))
                collection = collection._replace(sampling_weights=ones)
            sample = read_sample([], "raise", collection)
            if sample.kept is not None and (count := len(sample.kept)) != of_rows.n:
                raise ValueError(f"the data have {of_rows.n} rows, and their labels {count}")
        setup = renamed(_named(of_rows.result, name_of(statistic, "statistic")), names)
        changes = of_rows.changes(sample)
        setup = setup._replace(
            deletions=Deletions(of_rows.estimate, changes),
            warnings=tuple(of_rows.doubts(changes, setup.names, sample)),
        )
        return fit_prepared(setup, sample, None, calibration, "A statistic")


def _named(result: Any, name: str) -> Setup:
    """The statistic's value as a fit's parameters, with a name for each."""
    params = as_numbers(result)
    if isinstance(result, Mapping):
        return Setup(None, params, default_names(params))
    names = list(map(str, result.index)) if is_pandas(result, "Series") else None
    names = names or ([name] if params.size == 1 else default_names({name: params}))
    return Setup(None, np.atleast_1d(params), names)


@eagerly()
def jackknifed(fit: Fit, calibration: Calibration | None) -> Fit:
    """`Fit.jackknife`."""
    profile, sample, parameters = fit._profile, fit._nulls.sample, fit._parameters
    if sample.strata is not None:
        raise ValueError(
            "a fit with strata has its design's variance already, and cannot be jackknifed"
        )
    if not isinstance(profile, SmoothProfile) or fit.likelihood.time_series:
        raise ValueError(
            "only a fit of smooth moments to independent units can be jackknifed: not one of tied "
            "quantiles, censored times or blocks, nor one that is by the jackknife already"
        )
    if sample.weights is not None and (sample.weights % 1).any():
        raise ValueError("the jackknife deletes one copy of a row, so the weights must be whole")
    regression = fit._regression
    if regression is not None and regression.is_least_squares:
        y, x, offset = regression.values_in(parameters)
        changes = LeastSquares(y - offset, x, regression.sample).changes()
    else:
        changes = _by_refitting(profile, sample)

    deletions, basis = Deletions(profile.theta, changes), None
    if parameters.origin is not None:
        deletions = Deletions(parameters.flat(profile.theta), parameters.changes(changes))
    elif parameters.basis is not None:
        basis = Basis(parameters.basis, parameters.basis, lambda values: values)
    setup = fit._setup._replace(init=fit.params, basis=basis, deletions=deletions, warnings=())
    found = fit_prepared(setup, sample, None, calibration, fit._title)
    return replace(found, _regression=regression)


def _by_refitting(profile: SmoothProfile, sample: Sample) -> np.ndarray:
    """The estimate less that without each unit, by searches that start from it."""
    surface, count = replace(profile.surface, value_only=False), profile.surface.shape[0]
    weights = np.ones(count) if sample.weights is None else sample.weights
    warn_of_a_wait(_SECONDS_FOR_AN_ENTRY * count * surface.entries, f"{count:,} refits")

    def of_group(units: np.ndarray) -> np.ndarray:
        without = surface.reweighted(weights - (units[:, None] == np.arange(count)))
        starts = np.tile(profile.theta, (len(units), 1))
        found = minimise(without, Unconstrained(surface.frame), starts, patience=_PATIENCE)
        return np.where(found.status[:, None] == CONVERGED, profile.theta - found.theta, np.nan)

    return surface.in_groups(count, "deletions", of_group)
