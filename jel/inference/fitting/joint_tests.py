"""A fit's joint tests. Their warnings are listed, and are for the caller to issue."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jel.backend.compilation.editions import in_edition
from jel.backend.executors import eagerly, to_numpy
from jel.calibration.base import Calibration
from jel.calibration.distributions import Null, chi_square_null
from jel.data.table import Table
from jel.inference.diagnostics import advice
from jel.inference.fitting.nulls import null_for_overidentification, null_for_target
from jel.inference.fitting.solution import Solution
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.profiles.targets import Target, independent_part, well_posed
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.solver.status import Status


def of_target(
    solution: Solution, of: Any, value: Any, calibration: Calibration, key: Any
) -> HypothesisTest:
    """The test that `of` equals `value`, as `Fit.test` takes them."""
    (target, values), profile = solution.hypothesis(of, value), solution.profile
    errors = profile.errors_by_factor(solution.target(None))
    profile.require_testable(target)
    target, values = independent_part(target, values, profile.factor, errors)
    words = ", ".join(f"{a} = {b:.6g}" for a, b in zip(target.labels, values, strict=True))
    target, values = well_posed(target, values, profile.theta, profile.factor)
    null = null_for_target(solution, target, calibration, key)
    found = profile.at(target, np.eye(len(values))[None], values[None])
    status = Status(found.status[0])
    with eagerly():
        gaps = values - target.estimates
        shortest = np.linalg.lstsq(target.gradients @ profile.factor, gaps, rcond=0)[0]
        notes = solution.check_status(status, shortest @ shortest, len(values))
    return _result(solution, target, words, found.statistic[0], status, calibration, null, notes)


def of_overidentification(
    solution: Solution, calibration: Calibration, key: Any
) -> HypothesisTest | None:
    """The test that all the moments can hold at once. None if the fit is just identified."""
    if not solution.linearisation.overidentifying.size:
        return None
    null, words = (
        null_for_overidentification(solution, calibration, key),
        "all the moment conditions hold",
    )
    return _result(
        solution, None, words, solution.profile.least, Status.CONVERGED, calibration, null
    )


def three_of_overidentification(solution: Solution) -> Table:
    """The ratio, LM and J tests of over-identification, each against chi-square."""
    likelihood, df = solution.likelihood, solution.linearisation.overidentifying.shape[1]
    if not df:
        raise ValueError("there are no more moments than parameters, so there is nothing to test")
    if not (isinstance(likelihood, DualLikelihood) and likelihood.has_closed_form):
        raise ValueError(
            f"the LM test needs the multiplier of an exact constraint, which "
            f"{type(likelihood).__name__} is not known to have. Use overidentification"
        )
    rows = likelihood.solved_rows(solution.moments)
    weights = np.ones(len(rows)) if solution.sample.weights is None else solution.sample.weights
    scale = likelihood.statistic_scale(*solution.moments.shape)
    lm = weights @ (rows @ solution.ratio.multiplier) ** 2
    j = np.sum((weights @ rows @ solution.linearisation.whitening) ** 2)
    statistics = np.array([solution.profile.least, scale * lm, scale * j])
    values = np.column_stack([statistics, np.full(3, df), chi_square_null(df).pvalue(statistics)])
    title = "Tests that all the moment conditions hold, ChiSquare()"
    return Table(title, ["ratio", "LM", "J"], ["statistic", "df", "pvalue"], values)


def _result(
    solution: Solution,
    target: Target | None,
    words: str,
    statistic: float,
    status: Status,
    calibration: Calibration,
    null: Null,
    check_status: Iterable[str] = (),
) -> HypothesisTest:
    df = solution.linearisation.overidentifying.shape[1] if target is None else len(target.labels)
    ceiling = solution.profile.ceiling + (solution.profile.least if target is None else 0)
    notes = [*check_status, *advice.check_null(null, ceiling, 0.95)]
    if df > 1 or target is None:  # the fit has warned of tests of one parameter
        with eagerly():
            notes += solution.warnings_for_a_test(calibration, target)
    if statistic < -1e-6:
        notes.append(
            "the hypothesis fits better than the estimate, which is only a local optimum; "
            "refit from another init"
        )
    statistic = float(np.maximum(statistic, 0))
    return HypothesisTest(
        statistic=statistic,
        pvalue=float(null.pvalue(statistic)),
        status=status,
        df=df,
        n=len(solution.moments),
        hypothesis=words,
        likelihood=in_edition(solution.likelihood, None),
        calibration=calibration,
        ratio=None,
        warnings=tuple(notes),
        null=to_numpy(null),
        ceiling=ceiling,
        clustered_rows=solution.sample.clustered_rows,
    )
