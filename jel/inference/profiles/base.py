"""What a fit asks of its statistic, however that is found; and the simplest case, a quantile's."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from jel.backend.numerics.arrays import divide
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.counting import ROUNDING, QuantileSteps
from jel.solver.status import Statistics


@dataclass(frozen=True, kw_only=True)
class Profile(abc.ABC):
    """The least statistic at each value of a target.

    Attributes:
        theta: The estimate.
        factor: Its covariance is `factor @ factor.T`. That product would lose half the digits.
        least: The statistic at the estimate, from which all the others are measured.
        ceiling: The most that they can be.
        rows: How many were solved on, each counted by its weight.
        bounds: The least and the greatest that each entry of theta can be, if an end may pass that.
        in_strata: Whether the moments are centred in strata, so that the statistic may level off.
    """

    theta: np.ndarray
    factor: np.ndarray
    least: float
    ceiling: float
    rows: float
    bounds: tuple[Any, Any] | None = None
    in_strata: bool = False

    def errors(self, target: Target) -> np.ndarray:
        """The standard error of each component."""
        return self.errors_by_factor(target)

    def errors_by_factor(self, target: Target) -> np.ndarray:
        """The standard errors that `factor` implies. None is zero, whatever `errors` reports."""
        return np.hypot.reduce(target.gradients @ self.factor, axis=1, initial=0)

    def within_bounds(self, target: Target, component: int, values: np.ndarray) -> np.ndarray:
        """Values of a component, cut to the range that it can have if it is linear."""
        if self.bounds is None or target.function is not None:
            return values
        gradient = target.gradients[component]
        extremes = np.sort([gradient * bound for bound in self.bounds], axis=0).sum(axis=1)
        return values.clip(*(target.constants[component] + extremes))

    def require_testable(self, target: Target) -> None:  # noqa: B027
        """Refuse a target that can have no joint test."""

    @abc.abstractmethod
    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        """In each lane, the statistic for `selection @ target` having these values."""

    @abc.abstractmethod
    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        """One component's whole confidence set, as rows of lower and upper ends."""

    def sets(self, target: Target, critical_values: np.ndarray) -> list[np.ndarray]:
        """`pieces` for each component, but found quickly if there is no sign of a second."""
        return [self.pieces(target, j, value) for j, value in enumerate(critical_values)]

    def distances(self, target: Target, offsets: np.ndarray, critical_value: float) -> np.ndarray:
        """For each row of offsets, the t at which `estimates + t * offset` leaves the region."""
        raise ValueError("the statistic of quantiles moves in steps, so it has no smooth region")

    def directions(self, target: Target) -> np.ndarray:
        """Unit rows whose products are the correlations of the target's components."""
        return divide(target.gradients @ self.factor, self.errors_by_factor(target)[:, None])


def piece_round(estimate: float, pieces: np.ndarray) -> int:
    """Which piece holds the estimate, or else is nearest to it."""
    gaps = np.fmax(pieces[:, 0] - estimate, estimate - pieces[:, 1])
    return int(np.argmin(np.nan_to_num(gaps, nan=0.0)))


@dataclass(frozen=True, kw_only=True)
class StepProfile(Profile):
    """The profile of one sample's quantile, which is a step function."""

    steps: QuantileSteps

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        images, found = target.at(self.steps.padded()[:, None]), []
        for row, value in zip(selection[:, 0], values[:, 0], strict=True):
            found.append(least_where(self.steps, images @ row, value))
        return Statistics(*map(np.array, zip(*found, strict=True)))

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        lower, upper = self.steps.within(critical_value)
        image = target.at(self.steps.padded()[:, None])[:, component]
        inside = image[lower + 1 : upper + 2].copy()
        if lower < 0:
            inside[0] = np.copysign(np.inf, image[1] - image[2])
        if upper == len(self.steps.values):
            inside[-1] = np.copysign(np.inf, image[-1] - image[-2] or image[-2] - image[-3])
        return np.array([[inside.min(), inside.max()]])


def least_where(steps: QuantileSteps, image: np.ndarray, value: float) -> tuple[float, int]:
    """The least statistic at which a function, given at the `padded` values, has this value."""
    is_met = np.isclose(image, value, rtol=ROUNDING, atol=0)
    sides = np.where(is_met, 0, np.sign(image - value))
    gaps = np.flatnonzero(sides[:-1] * sides[1:] < 0).tolist()
    places = np.flatnonzero(is_met[1:-1]).tolist()
    if not (gaps or places):  # beyond the data, on the side that is nearer
        is_below = abs(image[1] - value) < abs(image[-2] - value)
        if len(image) == 3:
            is_below = abs(image[0] - value) < abs(image[-1] - value)
        gaps = [0 if is_below else len(image) - 2]
    return min([*map(steps.in_gap, gaps), *map(steps.at, steps.values[places])])
