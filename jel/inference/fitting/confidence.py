"""Intervals, regions and profile curves: where the profile meets each null's critical value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jel.backend.messages import warn
from jel.backend.numerics.linalg import triangle_of
from jel.calibration.distributions import Null
from jel.inference.diagnostics import advice
from jel.inference.profiles.base import Profile, piece_round
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.ends import infinite_if_unreachable

_CURVE_POINTS = 61
_FAR_END = 4  # times as far from the estimate as the normal approximation's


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
    warn(
        _failures(
            np.where(profile.errors(target) == 0, 0, found.statistic),
            target.labels,
            "the statistic",
        )
    )
    return np.maximum(found.statistic, 0)


def interval_ends(
    profile: Profile, target: Target, nulls: list[Null], level: float
) -> tuple[np.ndarray, list[str]]:
    """Each component's two ends, from a null for each or one for all, and the warnings issued."""
    critical_values = np.broadcast_to(_critical_values(profile, nulls, level), len(target.labels))
    ends, notes = np.empty((len(critical_values), 2)), []
    for j, pieces in enumerate(profile.sets(target, critical_values)):
        pieces = profile.within_bounds(target, j, pieces)
        place = piece_round(target.estimates[j], pieces)
        ends[j], others = pieces[place], np.delete(pieces, place, axis=0)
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
