"""The profile of moments that have derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jel.inference.profiles.base import Profile, Statistics
from jel.inference.profiles.identification import Identification
from jel.inference.profiles.pieces import Scanner
from jel.inference.profiles.rays import Rays
from jel.inference.profiles.targets import Target
from jel.inference.search.numpy_surface import EagerSurface
from jel.inference.search.restrictions import Restriction, restriction
from jel.likelihoods.base import is_plain

_FEW_ROWS = 25  # for each moment; with fewer, a profile often has more than one local minimum
_CLOUD = 96  # points about the estimate, at which a function's values are scanned


@dataclass(frozen=True, kw_only=True)
class SmoothProfile(Profile):
    """A profile that follows the minimum out from the estimate, and scans the line if it must.

    Attributes:
        hint: From the surface's expansion at the estimate, to make the next ones quicker.
        identification: What is known of the statistic far away. None for a regular model.
    """

    surface: EagerSurface
    hint: Any
    identification: Identification | None

    @property
    def has_few_rows(self) -> bool:
        """Whether a search may end in the wrong local minimum."""
        return self.rows < _FEW_ROWS * self.surface.shape[1]

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = self.rays(target, selection, values - selection @ target.estimates).tests()
        return Statistics(found.statistic, found.status)

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        if critical_value == np.inf or self._has_one_piece(target, critical_value):
            return self._intervals(target, [component], np.array([critical_value]))
        return self._scanned(target, component, critical_value)

    def sets(self, target: Target, critical_values: np.ndarray) -> list[np.ndarray]:
        # Where the statistic levels off, a standard error is no guide to where the ends are.
        followed = [j for j, value in enumerate(critical_values) if not self._levels_off(value)]
        intervals = self._intervals(target, followed, critical_values[followed])
        sets = {
            j: ends[None]
            for j, ends in zip(followed, intervals, strict=True)
            if not self._may_have_more(target, j, critical_values[j], ends)
        }
        return [
            sets[j] if j in sets else self._scanned(target, j, value)
            for j, value in enumerate(critical_values)
        ]

    def distances(self, target: Target, offsets: np.ndarray, critical_value: float) -> np.ndarray:
        count, k = offsets.shape
        rays = self.rays(target, np.tile(np.eye(k), (count, 1, 1)), offsets)
        return rays.ends(np.full(count, critical_value)).distance

    def rays(self, target: Target, selection: np.ndarray, offsets: np.ndarray) -> Rays:
        """In each lane, the values `selection @ estimates + t * offsets` of the target."""
        gradients = selection @ target.gradients
        # The shortest move, in standard errors, that changes the target by the offset.
        axes, triangle = np.linalg.qr((gradients @ self.factor).mT)
        moves = (axes @ np.linalg.solve(triangle.mT, offsets[..., None]))[..., 0]
        return Rays(
            surface=self.surface,
            estimate=self.theta,
            least=self.least,
            hint=self.hint,
            origin=self.held_at_the_estimate(target, selection),
            offsets=offsets,
            tangents=moves @ self.factor.T,
            is_curved=target.function is not None,
            has_few_rows=self.has_few_rows,
            other_minima=self._other_minima,
        )

    def held_at_the_estimate(self, target: Target, selection: np.ndarray) -> Restriction:
        """In each lane, the constraint that `selection @ target` keeps its estimated value."""
        matrix = selection @ target.gradients if target.function is None else selection
        coordinates = self.surface.coordinates._replace(least_size=target.size)
        value = selection @ (target.estimates - target.constants)
        return restriction(coordinates, target.function, matrix, value)

    def _other_minima(self) -> np.ndarray:
        if self.identification is None:
            return np.empty((0, len(self.theta)))
        return self.identification.other_minima.theta

    def _intervals(
        self, target: Target, components: list[int], critical_values: np.ndarray
    ) -> np.ndarray:
        """For each component, the two ends of the stretch round the estimate."""
        if not components:
            return np.empty((0, 2))
        selection = np.repeat(np.eye(len(target.labels))[components, None], 2, axis=0)
        offsets = np.outer(self.errors(target)[components], [-1, 1]).ravel()
        ends = self.rays(target, selection, offsets[:, None]).ends(critical_values.repeat(2))
        return ends.value(target.estimates[components].repeat(2), offsets).reshape(-1, 2)

    def _has_one_piece(self, target: Target, critical_value: float) -> bool:
        # With plain EL, a regular model's region is the image of a convex set of weights.
        known = self.identification
        is_connected = known is None or known.has_one_minimum(critical_value)
        is_connected &= is_plain(self.surface.likelihood, *self.surface.shape)
        return is_connected and target.function is None

    def _levels_off(self, critical_value: float) -> bool:
        known = self.identification
        return known is not None and critical_value < np.inf and known.levels_off(critical_value)

    def _may_have_more(
        self, target: Target, component: int, critical_value: float, ends: np.ndarray
    ) -> bool:
        """Whether there is a sign of another piece beyond these ends."""
        is_regular = self.identification is None
        if critical_value == np.inf or (is_regular and self._has_one_piece(target, critical_value)):
            return False
        # A set that runs off to infinity may come back from the other side, as a ratio's does.
        if np.isinf(ends).sum() == 1 or (target.function is not None and np.isinf(ends).any()):
            return True
        if self.identification is None:
            return False
        minima = self.identification.other_minima
        accepted = minima.theta[minima.statistic - self.least <= critical_value]
        values = target.at(accepted)[:, component]
        return bool(((values < ends[0]) | (values > ends[1])).any())

    def _scanned(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        """The pieces, by a scan that takes in the other minima and the weak directions."""
        thetas = [self._other_minima()]
        if self.identification is not None:
            thetas += self.identification.weak_lines()
        if target.function is not None:
            cloud = np.random.default_rng(0).normal(size=(_CLOUD, len(self.theta)))
            thetas.append(self.theta + 2 * cloud @ self.factor.T)
        row = np.eye(len(target.labels))[None, [component]]
        scanner = Scanner(
            rays=lambda offsets: self.rays(target, row.repeat(len(offsets), 0), offsets[:, None]),
            theta=self.theta,
            estimate=target.estimates[component],
            error=self.errors(target)[component],
            critical_value=critical_value,
            is_curved=target.function is not None,
        )
        starts = np.concatenate(thetas)
        return scanner.pieces(target.at(starts)[:, component], starts)
