"""Solving a fit by EL of pseudo-values, which come from deletions or from influences.

With G units, and T(-g) the statistic T without unit g, the pseudo-values

    V_g = T + (G - 1) (mean of the T(-h) - T(-g))

have the mean T and are nearly independent. EL for their mean gives the tests and intervals
(Jing, Yuan and Zhou 2009).

A survey may give some combination of the moments no variance. That happens when a stratum that was
sampled in full has a term of its own, or when there are more moments than degrees of freedom. EL of
all the moments at once then has nothing to solve. But the estimate is as good as any, so each
question is put to the units' influences on it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jel.backend.numerics.arrays import centre, column_units, eps
from jel.backend.numerics.columns import independent_columns, whitener, whitening_of
from jel.backend.numerics.linalg import triangle_of
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.chi_square import ChiSquare
from jel.calibration.eager import observed_ratio
from jel.calibration.resampling import Bootstrap
from jel.data.sample import Sample
from jel.inference.diagnostics import advice, level
from jel.inference.fitting.moment_function import problem_of
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.solution import Solution
from jel.inference.models.deletions import Deletions, Influences, unit_called
from jel.inference.models.equations import Equations
from jel.inference.profiles.projected import ProjectedProfile
from jel.inference.profiles.targets import Parameters
from jel.kernels.nulls import Linearisation
from jel.kernels.search.gmm import approach
from jel.likelihoods.base import Likelihood, current_likelihood

_FEWEST_UNITS = 3

_SOLVED = 1e-9  # standard errors
_NO_SPREAD = 1e-7  # as a share of the spread that the rows would have without the design


class _PseudoValueSolution(Solution):
    """Each null is that of the projected pseudo-values, so only their own columns are checked."""

    def warnings_for(self, calibration: Calibration) -> Iterator[str]:
        names = self.parameters.names
        if (strata := self.sample.strata) is not None:
            yield from advice.check_strata(calibration, strata.degrees_of_freedom, len(names))
        if not is_chi_square(calibration):
            return
        weights = np.ones(len(self.moments)) if self.sample.weights is None else self.sample.weights
        for name, column in zip(names, self.parameters.changes(self.moments).T, strict=True):
            if column.any():
                white = column[:, None] @ whitening_of(column[:, None], weights)
                leverages = level.Leverages.of(white, self.sample, self.likelihood)
                if notes := list(level.check_each_parameter(leverages, white, [name])):
                    yield from notes
                    return


def solve_pseudo_values(problem: FitProblem) -> Solution:
    """The solution for a setup that has deletions, or influences in their place."""
    deletions, sample, parameters = problem.setup.deletions, problem.sample, problem.parameters
    assert deletions is not None
    if isinstance(deletions, Influences):
        return solve_influences(problem, deletions)
    estimate, changes = deletions
    weights = np.ones(len(changes)) if sample.weights is None else sample.weights
    count, unit = weights.sum(), sample.unit_name[:-1]
    _require_usable(deletions, parameters, sample, problem.likelihood)
    problem = _calibrated(problem, len(changes), default=Bootstrap())

    is_constant = np.ptp(changes, axis=0) <= 16 * eps(changes) * abs(estimate)
    deviations = np.where(is_constant, 0, (count - 1) * centre(changes, weights))
    if sample.strata is not None:
        deviations = sample.strata.applied(deviations)
        deviations *= len(deviations) / len(changes)
    notes = tuple(
        f"{name!r} is the same whichever {unit} is deleted, as with an AUC of 1 or a median of "
        "tied values. The jackknife then sees no spread, so its interval is NaN"
        for name, column in zip(parameters.names, parameters.changes(deviations).T, strict=True)
        if not column.any()
    )
    method = f"jackknife EL, deleting each {unit}"
    return _solution_for_a_mean(problem, method, estimate, deviations, warnings=notes[:3])


def solve_influences(problem: FitProblem, influences: Influences) -> Solution:
    """The solution for pseudo-values that are the estimate plus G times each unit's influence."""
    estimate, changes, unseen = influences
    count = len(changes)
    return _solution_for_a_mean(
        _calibrated(problem, count, default=ChiSquare()),
        f"EL of each {problem.sample.unit_name[:-1]}'s influence",
        estimate,
        count * centre(changes),
        unseen=None if unseen is None else count * unseen,
        may_be_exact=unseen is None,
    )


def _calibrated(problem: FitProblem, units: int, default: Calibration) -> FitProblem:
    calibration = default if problem.calibration is None else problem.calibration
    calibration.check(problem.likelihood, units, 1)
    return replace(problem, calibration=calibration)


def _solution_for_a_mean(
    problem: FitProblem,
    method: str,
    estimate: np.ndarray,
    deviations: np.ndarray,
    *,
    unseen: np.ndarray | None = None,
    may_be_exact: bool = False,
    warnings: tuple[str, ...] = (),
) -> Solution:
    """The solution for the mean of rows that are `estimate + deviations`."""
    sample, likelihood = problem.sample, current_likelihood(problem.likelihood, deviations)
    weights = np.ones(len(deviations)) if sample.weights is None else sample.weights
    count, p = weights.sum(), len(estimate)

    def factor_of(rows: np.ndarray) -> np.ndarray:
        units = column_units(rows)
        return (triangle_of(rows / units) * units).T / count

    scaled = deviations * np.sqrt(weights)[:, None]
    whitening = whitening_of(deviations, weights)
    ratio = observed_ratio(likelihood, np.zeros((len(deviations), 1)), sample.weights)
    ratio = replace(ratio, multiplier=np.zeros(p), rank=np.int32(whitening.shape[1]))  # type: ignore[arg-type]
    exact_factor = factor_of(scaled)
    profile = ProjectedProfile(
        theta=estimate,
        factor=exact_factor if unseen is None else factor_of(np.vstack([scaled, unseen])),
        exact_factor=exact_factor,
        least=0.0,
        ceiling=float(ratio.ceiling),
        rows=count,
        deviations=deviations,
        weights=sample.weights,
        likelihood=likelihood,
        unseen=unseen,
        may_be_exact=may_be_exact,
    )
    return _PseudoValueSolution.of(
        replace(problem, likelihood=likelihood),
        profile,
        facts=(("method", method),),
        moments=deviations,
        ratio=ratio,
        linearisation=Linearisation.of_influences(whitening),
        warnings=warnings,
    )


def _require_usable(
    deletions: Deletions, parameters: Parameters, sample: Sample, likelihood: Likelihood
) -> None:
    if likelihood.time_series or not likelihood.affine_invariant:
        raise ValueError(
            f"the jackknife deletes independent units, so it cannot use "
            f"{type(likelihood).__name__}. For a time series, give long runs of rows as clusters"
        )
    if len(deletions.changes) < _FEWEST_UNITS:
        raise ValueError(
            f"the jackknife needs {_FEWEST_UNITS} {sample.unit_name}; got {len(deletions.changes)}"
        )
    for unit, place in np.argwhere(~np.isfinite(deletions.changes))[:1]:
        raise ValueError(
            f"{parameters.names[place]!r} has no value without {unit_called(sample, unit)}, as "
            "when that is the only one of its kind, or the rest are separated. So the jackknife "
            "cannot measure its spread. Leave out that unit, or the term that rests on it"
        )


def influences_if_singular(
    equations: Equations, start: np.ndarray, sample: Sample
) -> Influences | None:
    """The estimate and the units' influences, or None if the ordinary search is to be made."""
    if sample.strata is None or (q := equations.rows(start).shape[1]) != len(start):
        return None
    by_row = problem_of(equations, start, replace(sample, strata=None, clusters=None))
    near = approach(by_row, start, near_enough=_SOLVED)
    rows = by_row.rows(near.theta)
    is_solved = near.distance <= _SOLVED and np.isfinite(near.coordinates.basis).all()
    if not (
        is_solved and near.coordinates.basis.any(axis=0).all() and independent_columns(rows).all()
    ):
        return None

    whitening, g = whitener(rows, np.ones(q, bool)), equations.rows(near.theta)
    units = sample.units
    assert units is not None

    def rank(sums: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(centre(sums) @ whitening, tol=_NO_SPREAD))

    in_design, totals = units.summed(g), replace(units, strata=None).summed(g)
    # A moment that lies in one unit sums to zero there, and that is no sign that it is certain.
    has_a_lone_unit = rank(totals) < min(q, len(totals) - 1)
    if has_a_lone_unit or q <= min(rank(in_design), sample.strata.degrees_of_freedom):
        return None
    slopes = len(rows) * whitening.T @ by_row.mean_slopes(near.theta) @ near.coordinates.basis
    to_theta = -near.coordinates.basis @ np.linalg.solve(slopes, whitening.T)
    # What the design leaves of a direction that it fixes is only rounding error.
    left, sizes, axes = np.linalg.svd(centre(in_design) @ whitening, full_matrices=False)
    cleaned = left * np.where(sizes > _NO_SPREAD, sizes, 0) @ axes
    changes = cleaned @ np.linalg.solve(whitening, to_theta.T)
    is_fixed = np.linalg.norm(changes, axis=0) <= _NO_SPREAD * np.linalg.norm(
        rows @ to_theta.T, axis=0
    )
    return Influences(near.theta, np.where(is_fixed, 0, changes))
