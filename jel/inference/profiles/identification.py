"""The statistic away from the estimate: whether it jumps, levels off or has other minima.

Along a direction in which the moments' mean changes by little more than its own noise, the
statistic does not keep rising. For linear instruments the level that it reaches is the statistic
for a first stage of zero, which is about F times the number of over-identifying instruments plus
one.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.backend.executors import eagerly
from jel.backend.numerics.arrays import column_units, matvec, norm, weighted_mean
from jel.calibration.eager import observed_ratio
from jel.inference.profiles.numpy_surface import EagerProblem, EagerSurface
from jel.inference.profiles.targets import Parameters
from jel.kernels.search.geometry import Unconstrained
from jel.kernels.search.gmm import approach
from jel.likelihoods.base import is_plain
from jel.likelihoods.plain import EL

_SPAN = 2  # standard errors on each side, which is about an interval
_MOST_KEPT = 2**22  # entries of the rows' own slopes
# A change that the derivatives miss counts if it is this many of the moment's standard errors, and
# this share of the whole change. The share allows for the error of the quadrature.
_LEAST_MISS, _LEAST_SHARE = 0.4, 0.05
_NODES = 8

_WEAK_F = 10  # Staiger and Stock's rule of thumb
_CLEAR_SIGNAL = 30  # times the noise; such a direction is not worth a closer look
_MOST_LINES = 3
_FAR = 1e4  # times the distance over which the rows turn
_SCAN_POINTS, _START_POINTS = 48, 8  # on a line
_START_SPREADS = np.array([0.7, 2.0, 5.0])  # times the size of the estimate
_SAME_POINT = 0.1  # standard errors
_HIGHEST_MINIMUM = 50


class Secants(NamedTuple):
    """Central differences along each column of a basis, from a point near the estimate.

    Attributes:
        total: The number of rows, each counted by its weight.
        rows: The moments at theta. Of many rows, these are an even sample.
        shares: The weights of those, which sum to one.
        row_slopes: (p, rows, q).
        mean_slopes: (p, q), from all the rows.
        errors: The standard error of each moment's mean.
        is_linear: Whether every row was on a straight line.
    """

    theta: np.ndarray
    basis: np.ndarray
    total: float
    rows: np.ndarray
    shares: np.ndarray
    row_slopes: np.ndarray
    mean_slopes: np.ndarray
    errors: np.ndarray
    is_linear: bool


def secants_at(problem: EagerProblem, theta: np.ndarray, basis: np.ndarray) -> Secants:
    """A column of the basis should be about one standard error long."""
    g = problem.rows(theta)
    weights, units = problem.row_weights(g), column_units(g)
    kept = np.flatnonzero(weights)[:: 1 + g.size * len(theta) // _MOST_KEPT]
    row_slopes, mean_slopes, is_linear = [], [], True
    for step in _SPAN * basis.T:
        below, above = problem.rows(np.stack([theta - step, theta + step]))
        slopes = (above - below) / (2 * _SPAN)
        row_slopes.append(slopes[kept])
        mean_slopes.append(weighted_mean(slopes, weights))
        is_linear &= bool((np.abs(above + below - 2 * g) <= 1e-9 * units).all())
    return Secants(
        theta=theta,
        basis=basis,
        total=weights.sum(),
        rows=g[kept],
        shares=weights[kept] / weights[kept].sum(),
        row_slopes=np.array(row_slopes),
        mean_slopes=np.array(mean_slopes),
        errors=units * np.sqrt(weighted_mean((g / units) ** 2, weights) / weights.sum()),
        is_linear=is_linear,
    )


def check_jumps(problem: EagerProblem, secants: Secants) -> Iterator[str]:
    """Moments whose mean changes by other than the integral of its derivative."""
    theta, least = secants.theta, _LEAST_MISS * secants.errors
    changes = 2 * _SPAN * secants.mean_slopes
    misses = np.abs(changes - 2 * _SPAN * (problem.mean_slopes(theta) @ secants.basis).T)
    jumps = np.zeros(len(least), bool)
    # The derivative at one point also misses a smooth curve, so look along those axes.
    for axis in np.flatnonzero((misses > least).any(axis=1)):
        step = _SPAN * secants.basis[:, axis]
        nodes, shares = np.polynomial.legendre.leggauss(_NODES)
        slopes = np.array([problem.mean_slopes(theta + node * step) @ step for node in nodes])
        whole = np.abs(changes[axis]) + shares @ np.abs(slopes)
        jumps |= np.abs(changes[axis] - shares @ slopes) > np.maximum(least, _LEAST_SHARE * whole)
    if jumps.any():
        yield _described(jumps, "the estimate, standard errors, tests and intervals are all wrong")


def check_steps(problem: EagerProblem, theta: np.ndarray) -> Iterator[str]:
    """Where there are no standard errors to go by: moments that change but have no derivative."""
    is_flat, g = ~problem.mean_slopes(theta).any(axis=1), problem.rows(theta)
    jumps = np.zeros(g.shape[1], bool)
    for step in np.outer([-1, -0.1, 0.1, 1], np.maximum(np.abs(theta), 1)):
        is_still_flat = is_flat & ~problem.mean_slopes(theta + step).any(axis=1)
        jumps |= is_still_flat & (np.abs(problem.rows(theta + step) - g) > 0).any(axis=0)
    if jumps.any():
        yield _described(jumps, "no search can follow it")


def _described(jumps: np.ndarray, effect: str) -> str:
    places = ", ".join(map(str, np.flatnonzero(jumps)[:8]))
    subject = f"moment {places} changes" if jumps.sum() == 1 else f"moments {places} change"
    return (
        f"{subject} with the parameters in a way that the derivatives do not show, as with a "
        f"step function, a sign or a rounding (moments count from 0), so {effect}. Smooth each "
        "jump: write x <= t as jax.nn.sigmoid((t - x) / h), with h about half the standard error "
        "of t. For a quantile alone, use jel.models.Quantile"
    )


class Line(NamedTuple):
    """The points `centre + t * step`, along which the rows turn by about `arctan(t)`."""

    centre: np.ndarray
    step: np.ndarray
    far_statistic: float

    def points(self, count: int) -> np.ndarray:
        """Points on the line, at which the rows have turned by evenly spaced angles."""
        angles = np.pi * ((np.arange(count) + 0.5) / count - 0.5)
        return self.centre + np.outer(np.tan(angles), self.step)


class LocalMinima(NamedTuple):
    """Other local minima, the lowest first."""

    theta: np.ndarray
    statistic: np.ndarray


@dataclass(frozen=True)
class Identification:
    """How well the parameters are identified, for a model that is not known to be regular.

    Attributes:
        extra_moments: How many more moments there are than parameters.
        is_linear: Whether the moments are linear in the parameters.
        lines: The weakest directions, weakest first.
    """

    problem: EagerProblem
    surface: EagerSurface
    theta: np.ndarray
    least: float
    extra_moments: int
    is_linear: bool
    lines: list[Line]

    @property
    def strength(self) -> float:
        """The far statistic in the weakest direction, on the scale of a first-stage F."""
        return self._lowest_level / (self.extra_moments + 1)

    @property
    def _lowest_level(self) -> float:
        return self.lines[0].far_statistic if self.lines else np.inf

    def levels_off(self, critical_value: float) -> bool:
        """Whether a set for this critical value may be unbounded, or near to it."""
        return self.strength < _WEAK_F or self._lowest_level - self.least < 2 * critical_value

    def has_one_minimum(self, critical_value: float) -> bool:
        """Whether the moments are linear, well identified and can all hold, so have one minimum."""
        return (
            self.is_linear
            and not self.levels_off(critical_value)
            and self.least < 4 * self.extra_moments + 10
        )

    def weak_lines(self) -> list[np.ndarray]:
        """Points along each line, for a scan."""
        return [line.points(_SCAN_POINTS) for line in self.lines]

    @functools.cached_property
    def other_minima(self) -> LocalMinima:
        """The other local minima that a few other starts lead to, sought when first needed."""
        with eagerly():
            starts = [] if self.has_one_minimum(_WEAK_F) else list(self._other_starts())
            if not starts:
                return LocalMinima(np.empty((0, len(self.theta))), np.empty(0))
            found = self.surface.minima(Unconstrained(self.surface.coordinates), np.array(starts))
        seen, kept = [self.theta], []
        for k in np.argsort(found.statistic):
            is_new = self._distances(np.array(seen), found.theta[k]).min() > _SAME_POINT
            if is_new and found.statistic[k] < self.least + _HIGHEST_MINIMUM:
                seen.append(found.theta[k])
                kept.append(k)
        return LocalMinima(found.theta[kept], found.statistic[kept])

    def _other_starts(self) -> Iterator[np.ndarray]:
        for line in self.lines:
            yield from line.points(_START_POINTS)
        if self.is_linear:
            return
        sizes = np.abs(self.theta) + 10 * norm(self.surface.coordinates.basis)
        signs = np.random.default_rng(0).choice([-1, 1], (len(_START_SPREADS), len(sizes)))
        shifts = _START_SPREADS[:, None] * signs * sizes
        for start in (-self.theta, *(self.theta + shifts), *(self.theta - shifts)):
            if np.isfinite(self.problem.rows(start)).all():
                # A rough approach is cheap, and most lead back to the estimate.
                near = approach(self.problem, start, near_enough=1.0, most_steps=20)
                if near.distance <= 1 and self._distances(self.theta, near.theta) > 2:
                    yield near.theta

    def _distances(self, points: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return norm(matvec(self.surface.coordinates.inverse, points - theta))

    def warnings_for(self, parameters: Parameters) -> Iterator[str]:
        """Warnings of weak identification, and of an optimum that is only local."""
        if self.strength < _WEAK_F:
            coordinates, step = self.surface.coordinates, self.lines[0].step
            direction = parameters.changes(step) / norm(coordinates.inverse @ step)
            shares = np.abs(direction) / norm(parameters.changes(coordinates.basis.T).T)
            weak = [repr(parameters.names[j]) for j in np.flatnonzero(shares >= 0.8 * shares.max())]
            yield (
                f"the moments identify {', '.join(weak[:5])} only weakly (strength "
                f"{self.strength:.1f} on the scale of a first-stage F, where {_WEAK_F} is wanted). "
                "The estimate and its standard error mean little, and tests may reject too often. "
                "See confidence_set(), which may be unbounded or in pieces"
            )
        if (better := self.better_theta()) is not None:
            yield (
                f"the estimate is only a local optimum: its statistic is {self.least:.4g}, and "
                f"another start reached {self.other_minima.statistic[0]:.4g} at "
                f"{parameters.shown(better)}. Fit again with that as init"
            )

    def better_theta(self) -> np.ndarray | None:
        """Where the statistic is lower than at the estimate, if that was found anywhere."""
        if (
            self.extra_moments
            and (self.other_minima.statistic < self.least - 1e-6 * (1 + self.least)).any()
        ):
            return self.other_minima.theta[0]
        return None


def examine_identification(
    problem: EagerProblem,
    surface: EagerSurface,
    secants: Secants,
    least: float,
    whitening: np.ndarray,
) -> Identification:
    """Find and measure the weak directions. `whitening` makes the moments orthonormal."""
    theta = secants.theta
    lines = [_measured(problem, surface, line) for line in _weak_lines(secants, whitening)]
    lines.sort(key=lambda line: line.far_statistic)
    extra_moments = whitening.shape[1] - len(theta)
    return Identification(problem, surface, theta, least, extra_moments, secants.is_linear, lines)


def _weak_lines(secants: Secants, whitening: np.ndarray) -> Iterator[Line]:
    """The directions in which the moments' mean changes least beside the noise in that change.

    Let `J_i u` be the change in the whitened row i along the direction u, and `M u` the mean of
    those changes. Scale u so that `|M u| = 1`. Then

        noise(u) = mean(|J_i u|^2) - 1

    is the variance of the changes, and `n / noise(u)` is like a first-stage F. The weakest
    directions maximise that quadratic form, so they are its leading eigenvectors.
    """
    roots = np.sqrt(secants.shares)[:, None]  # so that a sum of squares is a weighted mean
    rows = (secants.rows @ whitening * roots).ravel()
    changes = (secants.row_slopes @ whitening * roots).reshape(len(secants.theta), -1)  # J'
    mean_changes = secants.mean_slopes @ whitening  # M'
    if not (np.isfinite(changes).all() and np.isfinite(mean_changes).all()):
        return

    to_direction = np.linalg.pinv(mean_changes.T)  # u, from a unit vector M u
    mean_squares, axes = np.linalg.eigh(to_direction.T @ (changes @ changes.T) @ to_direction)
    is_weak = secants.total < _CLEAR_SIGNAL * (mean_squares - 1)
    for k in np.flatnonzero(is_weak)[::-1][:_MOST_LINES]:
        u = to_direction @ axes[:, k]
        yield _line_along(secants.theta, secants.basis @ u, rows, u @ changes)


def _line_along(
    theta: np.ndarray, direction: np.ndarray, rows: np.ndarray, change: np.ndarray
) -> Line:
    """The line on which the flattened rows, at `theta + s * direction`, are `rows + s * change`.

    Its centre is where they are shortest. One step from there adds a change as long as they are,
    and at right angles to them, so t steps turn them by `arctan(t)`.
    """
    shortest_at = -(rows @ change) / (change @ change)
    step = norm(rows + shortest_at * change) / norm(change)
    return Line(theta + shortest_at * direction, step * direction, far_statistic=np.inf)


def _measured(problem: EagerProblem, surface: EagerSurface, line: Line) -> Line:
    """The line with its far statistic: plain EL's, since an adjustment levels off by itself."""
    likelihood, far = surface.likelihood, np.inf
    for side in (-_FAR, _FAR):
        g = problem.rows(line.centre + side * line.step)
        ratio = observed_ratio(likelihood, g, problem.weights)
        statistic = float(ratio.statistic)
        if np.isfinite(statistic) and not is_plain(likelihood, *g.shape):
            plain = observed_ratio(EL(), np.asarray(likelihood.solved_rows(g)), problem.weights)
            statistic *= float(plain.log_ratio / ratio.log_ratio)
        far = np.fmin(far, statistic)
    return line._replace(far_statistic=float(far))
