"""Solving a fit of smooth moments: the estimate and its profile, or the reason for neither."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from jel.backend.executors import take_lanes
from jel.backend.numerics.arrays import norm
from jel.backend.numerics.columns import whitening_of
from jel.calibration.eager import observed_ratio
from jel.data.sample import Sample
from jel.inference.fitting.moment_function import check_mixed_rows, checked_equations, problem_of
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.pseudo_values import influences_if_singular, solve_influences
from jel.inference.fitting.solution import Solution
from jel.inference.models.base import Model
from jel.inference.models.equations import CompiledEquations, Equations, plane_of
from jel.inference.profiles.identification import (
    check_jumps,
    check_steps,
    examine_identification,
    secants_at,
)
from jel.inference.profiles.numpy_surface import EagerProblem, EagerSurface
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Parameters
from jel.kernels.nulls import linearise
from jel.kernels.search.geometry import Unconstrained
from jel.kernels.search.gmm import Approach, approach
from jel.kernels.search.newton import Point, minimise
from jel.likelihoods.base import Likelihood
from jel.solver.status import Status

_VISIBLE_SHIFT = 0.005  # standard errors


class ConvergenceError(ValueError):
    """The search for an estimate failed. The message says how.

    >>> try:
    ...     jel.fit(lambda t, x: x + 0 * t, np.arange(9.0), 0.0)
    ... except jel.ConvergenceError as error:
    ...     print(str(error)[:25])
    'theta' is not identified
    """


def solve_smooth(problem: FitProblem) -> Solution:
    """The solution for smooth moments: by GMM to near the estimate, and then by Newton's steps."""
    sample, parameters, start = problem.sample, problem.parameters, problem.start
    equations = checked_equations(problem.setup.moments, parameters.unravel, start, sample)
    if influences := influences_if_singular(equations, start, sample):
        return solve_influences(problem, influences)
    moments = problem_of(equations, start, sample)
    near, mixed = approach(moments, start), []
    if isinstance(equations, CompiledEquations):
        mixed = list(check_mixed_rows(equations, near.theta, sample.clusters))

    # Parameters that seem not to be identified may satisfy an exact equation.
    may_be_tied = parameters.basis is None and not near.coordinates.basis.any(axis=0).all()
    if may_be_tied and (plane := plane_of(equations, near.theta)):
        parameters = replace(parameters, basis=plane.axes, origin=plane.origin)
        equations, start = plane, np.zeros(plane.axes.shape[1])
        moments = problem_of(equations, start, sample)
        near = approach(moments, start)
    _require_spread_between_clusters(equations, near, parameters, sample)
    _require_identified(moments, near, parameters)
    problem = problem.adapted_to(moments.rows(near.theta))
    return _searched(
        replace(problem, parameters=parameters, start=near.theta), moments, near, mixed
    )


def _searched(
    problem: FitProblem, moments: EagerProblem, near: Approach, earlier_warnings: list[str]
) -> Solution:
    """The solution at the minimum that the problem's start leads to, or at a better one."""
    likelihood, parameters, weights = problem.likelihood, problem.parameters, problem.sample.weights
    surface = moments.surface(likelihood, near.coordinates)
    # A search's Hessian is from before its last step, so it is run once more.
    point = _converged_search(moments, surface, problem.start, parameters)
    point = _converged_search(moments, surface, point.theta, parameters)
    theta, least, basis = point.theta, float(point.statistic), near.coordinates.basis
    g = moments.rows(theta)
    ratio = observed_ratio(likelihood, g, weights)
    whitening = _whitening(likelihood, g, weights, int(ratio.rank), len(theta))

    # Unless the model is known to be regular: jumps, weak directions and other minima.
    model = problem.setup.moments if isinstance(problem.setup.moments, Model) else None
    for_values, identification = replace(surface, value_only=True), None
    notes: list[str] = []
    if not (model and model.is_regular):
        secants = secants_at(moments, theta, basis)
        notes += [] if model and model.has_closed_form else check_jumps(moments, secants)
        identification = examine_identification(moments, for_values, secants, least, whitening)
        if problem.may_move and (better := identification.better_theta()) is not None:
            moved = replace(problem, start=better, may_move=False)
            return _searched(moved, moments, near, earlier_warnings)
        notes = notes or list(identification.warnings_for(parameters))

    profile = SmoothProfile(
        theta=theta,
        factor=_covariance_factor(basis, surface.curvature_at(point), parameters),
        least=least,
        ceiling=float(ratio.ceiling) - least,
        rows=problem.solved_row_count(g),
        surface=for_values,
        hint=point.hint,
        identification=identification,
        in_strata=problem.sample.strata is not None,
    )
    return Solution.of(
        problem,
        profile,
        facts=_moved_by_blocks(likelihood, near, profile, parameters, g.shape),
        moments=g,
        ratio=ratio,
        linearisation=linearise(whitening, moments.mean_slopes(theta), basis),
        warnings=(*earlier_warnings, *notes),
    )


def _moved_by_blocks(
    likelihood: Likelihood,
    near: Approach,
    profile: SmoothProfile,
    parameters: Parameters,
    shape: tuple[int, ...],
) -> tuple[tuple[str, str], ...]:
    """A line for the summary, if blocks move an estimate that is otherwise the usual one."""
    if not likelihood.time_series or shape[1] > len(near.theta):
        return ()
    errors = norm(parameters.changes(profile.factor.T).T)
    shift = (abs(parameters.changes(profile.theta - near.theta)) / errors).max()
    words = (
        f"up to {shift:.2f} standard errors from the usual one, since blocks give the first and "
        "last rows less weight"
    )
    return (("estimate", words),) if shift >= _VISIBLE_SHIFT else ()


def _whitening(
    likelihood: Likelihood, g: np.ndarray, weights: np.ndarray | None, rank: int, p: int
) -> np.ndarray:
    if rank < p:
        raise ValueError(
            f"at the estimate only {rank} moments vary independently, which cannot identify "
            f"{p} parameters. Some moment is constant, or a combination of the others"
        )
    rows = np.asarray(likelihood.solved_rows(g)) if likelihood.time_series else g
    return whitening_of(rows, weights, rank)


def _covariance_factor(
    basis: np.ndarray, hessian: np.ndarray, parameters: Parameters
) -> np.ndarray:
    """A factor of the covariance: Cholesky's, in the user's parameters. Normal draws use it."""
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 4)
    factor = basis @ axes / np.sqrt(np.abs(curvatures))
    rotation, triangle = np.linalg.qr(parameters.changes(factor.T))
    return factor @ rotation * np.where(triangle.diagonal() < 0, -1, 1)


def _require_spread_between_clusters(
    equations: Equations, near: Approach, parameters: Parameters, sample: Sample
) -> None:
    """Name the cause if the rows identify the parameters, and only their sums by cluster do not."""
    is_lost = ~near.coordinates.basis.any(axis=0)
    is_tied_within_strata = parameters.origin is not None and sample.strata is not None
    if not is_lost.any() or (sample.clusters is None and not is_tied_within_strata):
        return
    by_row = problem_of(equations, near.theta, replace(sample, clusters=None, strata=None))
    basis = approach(by_row, near.theta, most_steps=1).coordinates.basis
    if not (np.isfinite(basis).all() and basis.any(axis=0).all()):
        return
    if parameters.origin is not None:
        _fail(
            "the design gives some parameter no variance, and the parameters are also tied",
            "some columns sum to a constant, as a factor's dummies do. Leave out one of them",
        )
    _fail(
        f"the clusters give {parameters.names[is_lost.argmax()]!r} no variance",
        "a moment sums to zero within each, as when it is non-zero in only one cluster, or in "
        "a few that have the same mean. That does not make it certain, so it has no interval. "
        "Merge its level with another, or leave out its term",
    )


def _require_identified(moments: EagerProblem, near: Approach, parameters: Parameters) -> None:
    where = parameters.shown(near.theta)
    if not np.isfinite(near.coordinates.basis).all():
        raise ConvergenceError(f"the moments have no finite derivative at {where}")
    for column in np.flatnonzero(~near.coordinates.basis.any(axis=0))[:1]:
        _fail(
            f"{parameters.names[column]!r} is not identified at {where}",
            next(check_steps(moments, near.theta), None)
            or "the moments' mean does not change with it, or changes as with earlier parameters. "
            "The design may be rank-deficient, the data separated, init too far off, a "
            "moment a step function, or the function's arguments not in the order (params, data)",
        )


def _converged_search(
    moments: EagerProblem, surface: EagerSurface, start: np.ndarray, parameters: Parameters
) -> Point:
    point = take_lanes(minimise(surface, Unconstrained(surface.coordinates), start[None]), 0)
    if point.status == Status.CONVERGED:
        return point
    where = parameters.shown(point.theta)
    jump = next(check_jumps(moments, secants_at(moments, start, surface.coordinates.basis)), None)
    if point.status == Status.OUTSIDE_HULL:
        is_overidentified = moments.shape[1] > len(start)
        cause = (
            "the moments may contradict each other"
            if is_overidentified
            else "the data may be separated"
        )
        _fail(
            "no parameters were found that put zero inside the convex hull of the moments (the "
            f"search ended at {where})",
            jump or f"{cause}; or try another init",
        )
    _fail(
        f"the search did not converge ({Status(point.status).name}), and ended at {where}",
        jump
        or "the estimate may be infinite, as with separated data or a useless instrument, or the "
        "moments not smooth. Try another init",
    )


def _fail(what: str, why: str) -> NoReturn:
    raise ConvergenceError(f"{what}: {why}")
