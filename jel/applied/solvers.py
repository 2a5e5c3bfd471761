"""Choosing the solver for a fit, and warning of what it found."""

from collections.abc import Callable
from dataclasses import replace

from jel.applied.survival.solution import solve_censored_fit
from jel.backend.messages import warn
from jel.inference.diagnostics import advice
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.pseudo_values import solve_pseudo_values
from jel.inference.fitting.smooth_moments import solve_smooth
from jel.inference.fitting.solution import Solution
from jel.inference.fitting.tied_quantile import solve_tied_quantile
from jel.inference.models.base import Setup


def solve(problem: FitProblem) -> Solution:
    """The problem's solution, with all its warnings issued and listed. Call it `eagerly`."""
    solution = _solver_for(problem.setup)(problem)
    sample, calibration = problem.sample, solution.calibration
    notes = (
        *problem.setup.warnings,
        *solution.warnings,
        *advice.check_frequencies(sample),
        *solution.warnings_for(calibration),
        *advice.check_gaps(solution.likelihood, calibration, sample),
        *advice.check_influence(solution.influences(), sample, solution.parameters.names),
    )
    warn(notes)
    return replace(solution, warnings=notes)


def _solver_for(setup: Setup) -> Callable[[FitProblem], Solution]:
    """A setup has smooth moments, unless it names one of three things in their place."""
    if setup.deletions is not None:
        return solve_pseudo_values
    if setup.censored is not None:
        return solve_censored_fit
    if setup.tied_quantile is not None:
        return solve_tied_quantile
    return solve_smooth
