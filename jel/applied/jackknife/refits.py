"""The jackknife of a fit's own estimates: each unit is deleted, and the model fitted again."""

from dataclasses import replace

import numpy as np

from jel.applied.jackknife.least_squares import LeastSquares
from jel.applied.regression.predictions import Regression
from jel.applied.solvers import solve
from jel.backend.executors import eagerly
from jel.calibration.base import Calibration
from jel.data.sample import Sample
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.solution import Solution
from jel.inference.models.base import Basis
from jel.inference.models.deletions import Deletions, warn_of_a_wait
from jel.inference.profiles.smooth import SmoothProfile
from jel.kernels.search.geometry import Unconstrained
from jel.kernels.search.newton import minimise
from jel.solver.status import CONVERGED

_SECONDS_FOR_AN_ENTRY = 1e-7  # in a refit, roughly
_PATIENCE = 50  # Newton steps, for a refit that starts next to its answer


@eagerly()
def jackknifed(
    solution: Solution, regression: Regression | None, calibration: Calibration | None
) -> Solution:
    """`Fit.jackknife`."""
    profile, sample, parameters = solution.profile, solution.sample, solution.parameters
    if sample.strata is not None:
        raise ValueError(
            "a fit with strata has its design's variance already, and cannot be jackknifed"
        )
    if not isinstance(profile, SmoothProfile) or solution.likelihood.time_series:
        raise ValueError(
            "only a fit of smooth moments to independent units can be jackknifed: not one of tied "
            "quantiles, censored times or blocks, nor one that is by the jackknife already"
        )
    if sample.weights is not None and (sample.weights % 1).any():
        raise ValueError("the jackknife deletes one copy of a row, so the weights must be whole")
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
    init = parameters.structured(profile.theta)
    setup = solution.setup._replace(init=init, basis=basis, deletions=deletions, warnings=())
    return solve(FitProblem.of(setup, sample, None, calibration, solution.title))


def _by_refitting(profile: SmoothProfile, sample: Sample) -> np.ndarray:
    """The estimate less that without each unit, by searches that start from it."""
    surface, count = replace(profile.surface, value_only=False), profile.surface.shape[0]
    weights = np.ones(count) if sample.weights is None else sample.weights
    warn_of_a_wait(_SECONDS_FOR_AN_ENTRY * count * surface.entries, f"{count:,} refits")

    def of_group(units: np.ndarray) -> np.ndarray:
        without = surface.reweighted(weights - (units[:, None] == np.arange(count)))
        starts = np.tile(profile.theta, (len(units), 1))
        found = minimise(without, Unconstrained(surface.coordinates), starts, patience=_PATIENCE)
        return np.where(found.status[:, None] == CONVERGED, profile.theta - found.theta, np.nan)

    return surface.in_groups(count, "deletions", of_group)
