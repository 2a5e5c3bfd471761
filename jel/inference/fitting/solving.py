"""From a model and its sample to the estimate and its profile, or to the reason for neither."""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from jel.backend.executors import take_lanes
from jel.backend.numerics.arrays import norm
from jel.calibration.base import Calibration
from jel.calibration.eager import observed_ratio
from jel.data.sample import Sample
from jel.inference.fitting.method import method_for
from jel.inference.fitting.moment_function import checked_equations, problem_of
from jel.inference.fitting.pseudo_values import solve_influences
from jel.inference.fitting.singular_designs import influences_if_singular
from jel.inference.fitting.solution import Nulls
from jel.inference.models.base import Model, Setup
from jel.inference.moments.constrained import plane_of
from jel.inference.moments.equations import CompiledEquations, Equations
from jel.inference.moments.mixing import about_mixed_rows
from jel.inference.profiles.identification import examine_identification
from jel.inference.profiles.parameters import Parameters
from jel.inference.profiles.secants import about_jumps, about_steps, secants_at
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.stepped import StepProfile
from jel.inference.profiles.tied_quantile import Tally
from jel.inference.search.numpy_surface import EagerProblem, EagerSurface
from jel.kernels.linearised_null import Linearisation, linearise, whitening_of
from jel.kernels.search.geometry import Unconstrained
from jel.kernels.search.gmm import Approach, approach
from jel.kernels.search.minimise import minimise
from jel.kernels.search.newton import Point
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


class Solution(NamedTuple):
    """What is known at the estimate, and the fit's own calibration.

    Attributes:
        doubts: Warnings about the estimate.
        facts: Labelled lines for the summary.
        parameters: The map to the user's parameters, if the search chose another.
    """

    nulls: Nulls
    calibration: Calibration
    doubts: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    parameters: Parameters | None = None


def solve_tied(
    probability: float, sample: Sample, likelihood: Likelihood, calibration: Calibration | None
) -> Solution:
    """The solution for a quantile of a column with ties, which is found by counting."""
    tally = Tally.of(sample, probability, likelihood)
    g, counts = tally.moments_at_the_estimate(), sample.weights
    if not g.any():
        raise ValueError("every cluster has the same share of rows below the quantile")
    method = method_for(g, sample, likelihood, calibration)
    ratio = observed_ratio(method.likelihood, g, counts)
    whitening = whitening_of(g, counts, rank=1)
    error = tally.standard_error(tally.effective_rows())
    profile = StepProfile(
        theta=np.array([tally.estimate()]),
        factor=np.array([[error]]),
        least=0.0,
        ceiling=float(ratio.ceiling),
        rows=method.rows,
        steps=replace(tally, likelihood=method.likelihood),
    )
    influence = -error * (len(g) if counts is None else counts.sum()) * abs(whitening)
    linearisation = Linearisation(whitening, influence, surplus=np.zeros((1, 0)))
    nulls = Nulls(profile, method.likelihood, g, ratio, sample, linearisation)
    return Solution(nulls, method.calibration)


def solve_smooth(
    setup: Setup,
    parameters: Parameters,
    start: np.ndarray,
    sample: Sample,
    likelihood: Likelihood,
    calibration: Calibration | None,
    may_move: bool,
) -> Solution:
    """The solution for smooth moments. If `may_move`, it may be an optimum beyond the start's."""
    equations = checked_equations(setup.moments, parameters.unravel, start, sample)
    if influences := influences_if_singular(equations, start, sample):
        return Solution(*solve_influences(influences, sample, likelihood, calibration))
    problem = problem_of(equations, start, sample)
    near, mixed = approach(problem, start), []
    if isinstance(equations, CompiledEquations):
        mixed = list(about_mixed_rows(equations, near.theta, sample.clusters))
    may_be_tied = parameters.basis is None and not near.frame.basis.any(axis=0).all()
    if may_be_tied and (plane := plane_of(equations, near.theta)):
        parameters = replace(parameters, basis=plane.axes, origin=plane.origin)
        equations, start = plane, np.zeros(plane.axes.shape[1])
        problem = problem_of(equations, start, sample)
        near = approach(problem, start)
    _require_spread_between_clusters(equations, near, parameters, sample)
    _require_identified(problem, near, parameters)
    method = method_for(problem.rows(near.theta), sample, likelihood, calibration)
    surface = problem.surface(method.likelihood, near.frame)
    model = setup.moments if isinstance(setup.moments, Model) else None

    def solution_from(start: np.ndarray, may_move: bool) -> Solution:
        # The estimate. A search's Hessian is from before its last step, so it is run once more.
        point = _converged_search(problem, surface, start, parameters)
        point = _converged_search(problem, surface, point.theta, parameters)
        theta, least, basis = point.theta, float(point.statistic), near.frame.basis
        g = problem.rows(theta)
        ratio = observed_ratio(method.likelihood, g, sample.weights)
        whitening = _whitening(method.likelihood, g, sample.weights, int(ratio.rank), len(theta))

        # Unless the model is known to be regular: jumps, weak directions and other minima.
        for_values, identification = replace(surface, value_only=True), None
        doubts: list[str] = []
        if not (model and model.is_regular):
            secants = secants_at(problem, theta, basis)
            doubts += [] if model and model.has_closed_form else about_jumps(problem, secants)
            identification = examine_identification(problem, for_values, secants, least, whitening)
            if may_move and (better := identification.better_theta()) is not None:
                return solution_from(better, may_move=False)
            doubts = doubts or list(identification.doubts(parameters))

        # The profile, and the linear maps from which its null distributions are made.
        profile = SmoothProfile(
            theta=theta,
            factor=_covariance_factor(basis, surface.curvature_at(point), parameters),
            least=least,
            ceiling=float(ratio.ceiling) - least,
            rows=method.rows,
            surface=for_values,
            hint=point.hint,
            identification=identification,
            in_strata=sample.strata is not None,
        )
        linearisation = linearise(whitening, problem.mean_slopes(theta), basis)
        nulls = Nulls(profile, method.likelihood, g, ratio, sample, linearisation)
        facts = _moved_by_blocks(method.likelihood, near, profile, parameters, g.shape)
        return Solution(nulls, method.calibration, (*mixed, *doubts), facts, parameters)

    return solution_from(near.theta, may_move)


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
    is_lost = ~near.frame.basis.any(axis=0)
    is_tied_within_strata = parameters.origin is not None and sample.strata is not None
    if not is_lost.any() or (sample.clusters is None and not is_tied_within_strata):
        return
    by_row = problem_of(equations, near.theta, replace(sample, clusters=None, strata=None))
    basis = approach(by_row, near.theta, most_steps=1).frame.basis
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


def _require_identified(problem: EagerProblem, near: Approach, parameters: Parameters) -> None:
    where = parameters.shown(near.theta)
    if not np.isfinite(near.frame.basis).all():
        raise ConvergenceError(f"the moments have no finite derivative at {where}")
    for column in np.flatnonzero(~near.frame.basis.any(axis=0))[:1]:
        _fail(
            f"{parameters.names[column]!r} is not identified at {where}",
            next(about_steps(problem, near.theta), None)
            or "the moments' mean does not change with it, or changes as with earlier parameters. "
            "The design may be rank-deficient, the data separated, init too far off, a "
            "moment a step function, or the function's arguments not in the order (params, data)",
        )


def _converged_search(
    problem: EagerProblem, surface: EagerSurface, start: np.ndarray, parameters: Parameters
) -> Point:
    point = take_lanes(minimise(surface, Unconstrained(surface.frame), start[None]), 0)
    if point.status == Status.CONVERGED:
        return point
    where = parameters.shown(point.theta)
    jump = next(about_jumps(problem, secants_at(problem, start, surface.frame.basis)), None)
    if point.status == Status.OUTSIDE_HULL:
        has_spare = problem.shape[1] > len(start)
        cause = (
            "the moments may contradict each other" if has_spare else "the data may be separated"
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
