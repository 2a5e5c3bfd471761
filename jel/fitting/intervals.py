"""Intervals, regions and profile curves: where the profile meets each null's critical value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jel.calibration.null import Null
from jel.diagnostics import advice
from jel.fitting.inversion import Profile
from jel.fitting.targets import Target
from jel.results.messages import warn

_CURVE_POINTS = 61


class Curve(NamedTuple):
    """One quantity's profile on a grid, with its interval and the critical value."""

    label: str
    values: np.ndarray
    statistics: np.ndarray
    ends: np.ndarray
    critical: float


def each_statistic(profile: Profile, target: Target, values: np.ndarray) -> np.ndarray:
    """The statistic for each component of the target alone."""
    selection = np.eye(len(values))[:, None]
    found = profile.rays(target, selection, (values - target.estimates)[:, None]).at_ends()
    warn(_failures(found.statistic, target.labels, "the statistic"))
    return np.maximum(found.statistic, 0)


def interval_ends(profile: Profile, target: Target, nulls: list[Null], level: float) -> np.ndarray:
    """A row of lower and upper ends for each component, from a null for each or one for all."""
    errors = np.sqrt(np.diag(_spread(profile, target)))
    selection = np.repeat(np.eye(len(errors))[:, None], 2, axis=0)
    offsets = np.outer(errors, [-1, 1]).reshape(-1, 1)
    heights = np.repeat(np.broadcast_to(_heights(profile, nulls, level), len(errors)), 2)
    return _boundary(profile, target, selection, offsets, heights).reshape(-1, 2)


def require_a_plane(profile: Profile, target: Target) -> None:
    """Refuse a target that cannot have a region."""
    spread = _spread(profile, target)
    if spread.shape != (2, 2) or spread[0, 1] ** 2 >= (1 - 1e-12) * spread[0, 0] * spread[1, 1]:
        raise ValueError(f"a region needs two distinct quantities; got {', '.join(target.labels)}")


def region_boundary(
    profile: Profile, target: Target, null: Null, level: float, points: int
) -> np.ndarray:
    """Points in order round the joint region of two components."""
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = circle @ np.linalg.cholesky(_spread(profile, target)).T
    heights = np.repeat(_heights(profile, [null], level), points)
    return _boundary(profile, target, np.tile(np.eye(2), (points, 1, 1)), offsets, heights)


def profile_curve(profile: Profile, target: Target, null: Null, level: float) -> Curve:
    """The profile of one quantity, somewhat past the ends of its interval."""
    ends, centre = interval_ends(profile, target, [null], level)[0], target.estimates[0]
    usual = 8 * np.sqrt(_spread(profile, target)[0, 0])
    widths = np.where(np.isfinite(ends), 1.4 * np.abs(ends - centre), usual)
    offsets = np.linspace(-widths[0], widths[1], _CURVE_POINTS)
    found = profile.rays(target, np.ones((_CURVE_POINTS, 1, 1)), offsets[:, None]).at_ends()
    critical = float(null.critical_value(level))
    return Curve(target.labels[0], centre + offsets, found.statistic, ends, critical)


def _spread(profile: Profile, target: Target) -> np.ndarray:
    return target.gradients @ profile.covariance @ target.gradients.T


def _heights(profile: Profile, nulls: list[Null], level: float) -> np.ndarray:
    """The critical values, with infinity for one that the profile cannot reach."""
    notes = (n for null in nulls for n in advice.about_the_null(null, profile.headroom, level))
    warn(dict.fromkeys(notes))
    heights = np.array([float(null.critical_value(level)) for null in nulls])
    return np.where(heights >= profile.headroom * (1 - 1e-9), np.inf, heights)


def _boundary(
    profile: Profile,
    target: Target,
    selection: np.ndarray,
    offsets: np.ndarray,
    heights: np.ndarray,
) -> np.ndarray:
    distances = profile.rays(target, selection, offsets).crossings(heights)
    warn(_failures(distances, [target.labels[np.argmax(rows[0])] for rows in selection], "a limit"))
    return selection @ target.estimates + np.where(offsets == 0, 0, distances[:, None]) * offsets


def _failures(values: np.ndarray, labels: list[str], what: str) -> Iterator[str]:
    if failed := dict.fromkeys(labels[j] for j in np.flatnonzero(np.isnan(values))):
        yield f"the search for {what} of {', '.join(failed)} did not converge, so it is NaN"
