"""The questions that a fit answers: joint tests, intervals, regions and profile curves.

An interval ends where the profile meets a null's critical value. A test's warnings are listed, and
are for the caller to issue.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jel.backend.compilation.tracing import in_edition
from jel.backend.executors import eagerly, to_numpy
from jel.backend.messages import warn
from jel.backend.numerics.linalg import triangle_of
from jel.calibration.base import Calibration
from jel.calibration.distributions import Null, chi_square_null
from jel.calibration.one_sided import Alternative, checked_direction, one_sided_null, signed_root
from jel.data.table import Table
from jel.inference.diagnostics import advice
from jel.inference.fitting.nulls import null_for_overidentification, null_for_target
from jel.inference.fitting.solution import Solution
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.profiles.base import Profile, piece_round
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Target, independent_part, well_posed
from jel.kernels.intervals.ends import infinite_if_unreachable
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.solver.status import Status

_CURVE_POINTS = 61
_FAR_END = 4  # times as far from the estimate as the normal approximation's


def joint_test(
    solution: Solution,
    of: Any,
    value: Any,
    calibration: Calibration,
    key: Any,
    alternative: Alternative = "two-sided",
) -> HypothesisTest:
    """The test that `of` equals `value`, as `Fit.test` takes them."""
    (target, values), profile = solution.hypothesis(of, value), solution.profile
    if (direction := checked_direction(alternative)) and len(values) != 1:
        raise ValueError(
            f"a one-sided test is of one quantity; choose from {', '.join(target.labels)}"
        )
    errors = profile.errors_by_factor(solution.target(None))
    profile.require_testable(target)
    target, values = independent_part(target, values, profile.factor, errors)
    relation = {"two-sided": "=", "less": ">=", "greater": "<="}[alternative]
    words = ", ".join(f"{a} {relation} {b:.6g}" for a, b in zip(target.labels, values, strict=True))
    target, values = well_posed(target, values, profile.theta, profile.factor)
    null = null_for_target(solution, target, calibration, key, signed=bool(direction))
    found = profile.at(target, np.eye(len(values))[None], values[None])
    status = Status(found.status[0])
    with eagerly():
        gaps = values - target.estimates
        shortest = np.linalg.lstsq(target.gradients @ profile.factor, gaps, rcond=0)[0]
        notes = solution.check_status(status, shortest @ shortest, len(values))
    statistic, excess = found.statistic[0], -gaps[0]
    test = _result(
        solution, target, words, statistic, status, calibration, null, notes, alternative, excess
    )
    if direction and test.pvalue <= 0.05 and isinstance(profile, SmoothProfile):
        further = _check_further_values(
            profile, target, values[0], float(test.null.critical_value(0.95))
        )
        return replace(test, warnings=(*test.warnings, *further))
    return test


def _check_further_values(
    profile: Profile, target: Target, value: float, critical_root: float
) -> Iterator[str]:
    """A warning if a one-sided test rejects this value, but not all those that lie beyond it."""
    (pieces,) = profile.sets(target, np.array([critical_root**2]))
    _, others = _interval_and_other_pieces(profile, target, 0, pieces)
    is_beyond = (np.sign(critical_root) * (others - value) < 0).any(axis=1)
    for lower, upper in others[is_beyond][:1]:
        yield (
            f"this p-value is for the value {value:.6g} alone, and is not evidence against the "
            f"whole hypothesis: the values from {lower:.6g} to {upper:.6g} are not rejected. "
            "See confidence_set()"
        )


def overidentification_test(
    solution: Solution, calibration: Calibration, key: Any
) -> HypothesisTest | None:
    """The test that all the moments can hold at once. None if the fit is just identified."""
    if not solution.linearisation.overidentifying.size:
        return None
    null = null_for_overidentification(solution, calibration, key)
    words = "all the moment conditions hold"
    return _result(
        solution, None, words, solution.profile.least, Status.CONVERGED, calibration, null
    )


def three_overidentification_tests(solution: Solution) -> Table:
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
    alternative: Alternative = "two-sided",
    excess: float = 0.0,
) -> HypothesisTest:
    """The result. A one-sided test needs `excess`, the estimate less the tested value."""
    null = to_numpy(null)
    df = solution.linearisation.overidentifying.shape[1] if target is None else len(target.labels)
    ceiling = solution.profile.ceiling + (solution.profile.least if target is None else 0)
    shown = np.maximum(statistic, 0)
    if direction := checked_direction(alternative):
        shown, null = signed_root(shown, excess), one_sided_null(null, direction)
        ceiling = math.sqrt(ceiling)
    notes = [*check_status, *advice.check_null(null, ceiling, 0.95)]
    if df > 1 or target is None:  # the fit has warned of tests of one parameter
        with eagerly():
            notes += solution.warnings_for_a_test(calibration, target)
    if statistic < -1e-6:
        notes.append(
            "the hypothesis fits better than the estimate, which is only a local optimum; "
            "refit from another init"
        )
    return HypothesisTest(
        statistic=float(shown),
        pvalue=float(null.pvalue(float(shown))),
        status=status,
        df=df,
        n=len(solution.moments),
        hypothesis=words,
        likelihood=in_edition(solution.likelihood, None),
        calibration=calibration,
        ratio=None,
        warnings=tuple(notes),
        null=null,
        ceiling=ceiling,
        clustered_rows=solution.sample.clustered_rows,
        alternative=alternative,
    )


class ProfileCurve(NamedTuple):
    """One quantity's profile on a grid, with its interval and the critical value."""

    label: str
    values: np.ndarray
    statistics: np.ndarray
    ends: np.ndarray
    critical: float


def each_statistic(profile: Profile, target: Target, values: np.ndarray) -> np.ndarray:
    """The statistic for each component of the target alone."""
    found = profile.at(target, np.eye(len(values))[:, None], values[:, None])
    hypotheses = [
        f"{label} = {value:g}" for label, value in zip(target.labels, values, strict=True)
    ]
    statistics = np.where(profile.errors(target) == 0, 0, found.statistic)
    warn(_failures(statistics, hypotheses, "the test"))
    return np.maximum(found.statistic, 0)


def interval_ends(
    profile: Profile, target: Target, nulls: list[Null], level: float
) -> tuple[np.ndarray, list[str]]:
    """Each component's two ends, from a null for each or one for all, and the warnings issued."""
    critical_values = np.broadcast_to(_critical_values(profile, nulls, level), len(target.labels))
    ends, notes = np.empty((len(critical_values), 2)), []
    for j, pieces in enumerate(profile.sets(target, critical_values)):
        ends[j], others = _interval_and_other_pieces(profile, target, j, pieces)
        if len(others):
            shown = " and ".join(f"from {a:.6g} to {b:.6g}" for a, b in others[:3])
            notes.append(
                f"the interval for {target.labels[j]!r} is only the piece round the estimate: "
                f"the test does not reject the values {shown} either. See confidence_set()"
            )
    if profile.in_strata:
        notes += _check_far_ends(profile, target, ends, critical_values)
    is_constant = np.isnan(ends).all(axis=1) & (profile.errors(target) == 0)
    notes += [
        f"{target.labels[j]} has no spread, so its interval is NaN"
        for j in np.flatnonzero(is_constant)[:3]
    ]
    notes += _failures(np.where(is_constant, 0, ends.max(axis=1)), target.labels, "a limit")
    warn(notes)
    return ends, notes


def _interval_and_other_pieces(
    profile: Profile, target: Target, component: int, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The piece of a confidence set that is round the estimate, and the rest."""
    pieces = profile.within_bounds(target, component, pieces)
    place = piece_round(target.estimates[component], pieces)
    return pieces[place], np.delete(pieces, place, axis=0)


def _check_far_ends(
    profile: Profile, target: Target, ends: np.ndarray, critical_values: np.ndarray
) -> Iterator[str]:
    """A warning of a survey's intervals that reach far beyond what their standard errors say."""
    usual = profile.errors(target) * np.sqrt(critical_values)
    is_far = (abs(ends - target.estimates[:, None]) > _FAR_END * usual[:, None]).any(axis=1)
    if is_far.any():
        labels = ", ".join(repr(target.labels[j]) for j in np.flatnonzero(is_far)[:5])
        yield (
            f"the interval for {labels} reaches far beyond its standard error, since the statistic "
            "levels off, as it does when a few units of the design carry an estimate. The data "
            "then say little, and a far end is only roughly placed. See influence()"
        )


def all_pieces(profile: Profile, target: Target, null: Null, level: float) -> np.ndarray:
    """The two ends of each piece of the confidence set, for a target with one component."""
    pieces = profile.pieces(target, 0, _critical_values(profile, [null], level)[0])
    warn(_failures(pieces.ravel(), target.labels * pieces.size, "a limit"))
    return profile.within_bounds(target, 0, pieces)


def require_a_plane(profile: Profile, target: Target) -> None:
    """Refuse a target that cannot have a region."""
    rows = profile.directions(target)
    if len(rows) != 2 or np.linalg.matrix_rank(rows, rtol=1e-9) < 2:
        raise ValueError(f"a region needs two distinct quantities; got {', '.join(target.labels)}")


def region_boundary(
    profile: Profile, target: Target, null: Null, level: float, points: int
) -> np.ndarray:
    """The boundary of the joint region of two components, as points in order round it."""
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    triangle = triangle_of((target.gradients @ profile.factor).T)
    offsets = np.column_stack([np.cos(angles), np.sin(angles)]) @ triangle
    distances = profile.distances(target, offsets, _critical_values(profile, [null], level)[0])
    warn(_failures(distances, target.labels[:1] * points, "a limit"))
    return target.estimates + np.where(offsets == 0, 0, distances[:, None]) * offsets


def profile_curve(profile: Profile, target: Target, null: Null, level: float) -> ProfileCurve:
    """The profile of one quantity, somewhat past the ends of its interval."""
    (ends,), _ = interval_ends(profile, target, [null], level)
    centre, usual = target.estimates[0], 8 * profile.errors(target)[0]
    widths = np.where(np.isfinite(ends), 1.4 * np.abs(ends - centre), usual)
    widths = np.where(widths > 0, widths, widths.max() or max(usual, 1))  # ties can close a side
    values = centre + np.linspace(-widths[0], widths[1], _CURVE_POINTS)
    if (ends == centre).any():
        values[np.abs(values - centre).argmin()] = centre
    found = profile.at(target, np.ones((_CURVE_POINTS, 1, 1)), values[:, None])
    critical = float(null.critical_value(level))
    return ProfileCurve(target.labels[0], values, found.statistic, ends, critical)


def _critical_values(profile: Profile, nulls: list[Null], level: float) -> np.ndarray:
    """The critical values, with infinity for one that the profile cannot reach."""
    notes = (n for null in nulls for n in advice.check_null(null, profile.ceiling, level))
    warn(dict.fromkeys(notes))
    critical_values = np.array([float(null.critical_value(level)) for null in nulls])
    return infinite_if_unreachable(critical_values, profile.ceiling)


def _failures(values: np.ndarray, labels: list[str], what: str) -> Iterator[str]:
    if failed := dict.fromkeys(labels[j] for j in np.flatnonzero(np.isnan(values))):
        yield f"the search for {what} of {', '.join(failed)} did not converge, so it is NaN"
