"""The function `jackknife`: a fit of any statistic."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jel.applied.estimation import renamed
from jel.applied.fit import Fit, fit_from
from jel.applied.jackknife.statistic import Statistic, as_numbers
from jel.applied.solvers import solve
from jel.backend.executors import eagerly
from jel.calibration.base import Calibration
from jel.data.frames import catalogue
from jel.data.inputs import require_same_order
from jel.data.libraries import is_pandas
from jel.data.sample import Collection, Sample, read_sample
from jel.inference.fitting.problem import FitProblem
from jel.inference.models.base import Setup, default_names
from jel.inference.moments.deletions import Deletions
from jel.inference.profiles.targets import name_of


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
        return fit_from(solve(FitProblem.of(setup, sample, None, calibration, "A statistic")))


def _named(result: Any, name: str) -> Setup:
    """The statistic's value as a fit's parameters, with a name for each."""
    params = as_numbers(result)
    if isinstance(result, Mapping):
        return Setup(None, params, default_names(params))
    names = list(map(str, result.index)) if is_pandas(result, "Series") else None
    names = names or ([name] if params.size == 1 else default_names({name: params}))
    return Setup(None, np.atleast_1d(params), names)
