"""The profile of a quantile that is found by counting, and of functions of it."""

from dataclasses import dataclass

import numpy as np

from jel.inference.profiles.base import Profile, Statistics
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.counting import ROUNDING, QuantileSteps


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
