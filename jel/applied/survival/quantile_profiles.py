"""The profile of a censored quantile, and of several samples' quantiles together."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.means import shares_of
from jel.backend.executors import Values, namespace
from jel.inference.profiles.base import Profile, least_where
from jel.inference.profiles.targets import Target
from jel.kernels.intervals.counting import ROUNDING, QuantileSteps, reaches_quantile
from jel.solver.status import CONVERGED, OUTSIDE_HULL, Statistics, first_of

# Ranges of the data out, for a quantile that may be beyond the follow-up. An end that differs
# between the two is unbounded.
_FAR, _FARTHER = 1e6, 1e8
_HALVINGS = 45


@dataclass(frozen=True)
class CensoredSteps(QuantileSteps):
    """The steps of one censored sample's quantile, at its times of death."""

    curve: KaplanMeier

    @classmethod
    def of(cls, curve: KaplanMeier, probability: float) -> Self:
        """The steps of this curve. They mean nothing unless the quantile `is_identified`."""
        shares = namespace(curve.times).append(0.0, 1 - curve.survival())
        return cls(curve.times, shares, probability, curve)

    def is_identified(self) -> Values:
        """Whether the curve falls as far as the quantile."""
        return reaches_quantile(self.shares[-1], self.probability)

    def _tested(self, gap: Values) -> tuple[Values, Values]:
        return _with_status(self.curve.statistic(gap, 1 - self.probability))


def _with_status(statistic: Values) -> tuple[Values, Values]:
    return statistic, first_of((statistic == np.inf, OUTSIDE_HULL), otherwise=CONVERGED)


@dataclass(frozen=True, kw_only=True)
class TwoQuantiles(Profile):
    """The statistic is the sum of the two samples', so a region is a staircase of rectangles.

    A target is taken to be monotone in each quantile, as a difference and a ratio are. Its extremes
    are then at the corners.
    """

    first: QuantileSteps
    second: QuantileSteps

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        least = self._least if selection.shape[1] == 1 else self._of_both
        found = [_with_status(least(target, *lane)) for lane in zip(selection, values, strict=True)]
        return Statistics(*map(np.array, zip(*found, strict=True)))

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        if critical_value == np.inf:
            return np.array([[-np.inf, np.inf]])
        return self._ends(target, np.eye(len(target.labels))[component], critical_value)[None]

    def _of_both(self, target: Target, rows: np.ndarray, values: np.ndarray) -> float:
        if target.function is not None:
            raise ValueError("a joint test of two quantiles must be of the parameters themselves")
        difference, baseline = np.linalg.solve(rows @ target.gradients, values)
        pairs = (self.first, baseline + difference), (self.second, baseline)
        return sum(least_where(steps, steps.padded(), value)[0] for steps, value in pairs)

    def _least(self, target: Target, rows: np.ndarray, values: np.ndarray) -> float:
        """The statistic, as the least critical value whose interval holds the value."""

        def holds(critical_value: float) -> bool:
            lower, upper = self._ends(target, rows[0], critical_value)
            rounding = ROUNDING * abs(values[0])
            return bool(lower - rounding <= values[0] <= upper + rounding)

        everything = [steps.within(np.finfo(float).max) for steps in (self.first, self.second)]
        most = sum(
            max(_at_place(steps, place) for place in ends)
            for steps, ends in zip((self.first, self.second), everything, strict=True)
        )
        low, high = 0.0, 0.0
        while not holds(high):
            if high > most:
                return np.inf
            low, high = high, 2 * high + 1
        for _ in range(_HALVINGS if high else 0):
            middle = (low + high) / 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high

    def _ends(self, target: Target, row: np.ndarray, critical_value: float) -> np.ndarray:
        lower, upper = self.second.within(critical_value)
        places = np.arange(lower, upper + 1)
        room = critical_value - np.array(
            [_at_place(self.second, place) for place in places.tolist()]
        )
        others = np.array([self.first.within(each) for each in room])
        ends = []
        for margin in (_FAR, _FARTHER):
            first = self.first.padded(margin)[others.ravel() + 1]
            second = self.second.padded(margin)[places.repeat(2) + 1]
            image = target.at(np.column_stack([first - second, second])) @ row
            ends.append(np.array([image.min(), image.max()]))
        error = np.hypot.reduce(row @ target.gradients @ self.factor)
        with np.errstate(invalid="ignore"):
            return np.where(abs(ends[1] - ends[0]) > error / 100, [-np.inf, np.inf], ends[1])


@dataclass(frozen=True, kw_only=True)
class SeveralQuantiles(Profile):
    """Three samples or more. A target may involve any two of them, or be all their differences.

    Attributes:
        level_errors: The standard error of each sample's quantile.
    """

    steps: list[CensoredSteps]
    level_errors: np.ndarray

    def at(self, target: Target, selection: np.ndarray, values: np.ndarray) -> Statistics:
        found = []
        for rows, value in zip(selection, values, strict=True):
            if len(rows) > 1:
                found.append(self._of_differences(self._linear(target, rows), value))
            else:
                pair, own = self._pair(target, rows)
                found.append(pair.at(own, np.ones((1, 1, 1)), value[None]).statistic[0])
        return Statistics(*_with_status(np.array(found)))

    def pieces(self, target: Target, component: int, critical_value: float) -> np.ndarray:
        pair, own = self._pair(target, np.eye(len(target.labels))[[component]])
        return pair.pieces(own, 0, critical_value)

    @staticmethod
    def _linear(target: Target, rows: np.ndarray) -> np.ndarray:
        if target.function is not None:
            raise ValueError("a function of quantiles needs a fit of just the two groups in it")
        return rows @ target.gradients

    def _pair(self, target: Target, rows: np.ndarray) -> tuple[TwoQuantiles, Target]:
        """The profile of the two samples that one combination involves, and that as its target."""
        coefficients = shares_of(len(self.steps)) @ self._linear(target, rows)[0]
        if np.count_nonzero(coefficients) > 2:
            raise ValueError("a combination of quantiles may involve only two groups")
        a, b = np.argsort(coefficients == 0, kind="stable")[:2]
        first, second = self.steps[a], self.steps[b]
        theta = np.array([first.estimate() - second.estimate(), second.estimate()])
        factor = shares_of(2).T * self.level_errors[[a, b]]
        known = {"least": self.least, "ceiling": self.ceiling, "rows": self.rows}
        pair = TwoQuantiles(theta=theta, factor=factor, first=first, second=second, **known)  # type: ignore[arg-type]
        gradients = np.array([[coefficients[a], coefficients[a] + coefficients[b]]])
        return pair, Target(None, [""], gradients @ theta, gradients, np.zeros(1))

    def _of_differences(self, matrix: np.ndarray, values: np.ndarray) -> float:
        """The least sum of the samples' statistics, over the baseline that is left free."""
        if len(matrix) != len(self.steps) - 1 or matrix[:, -1].any():
            raise ValueError("a joint test of quantiles must be of all the differences")
        gaps = np.append(np.linalg.solve(matrix[:, :-1], values), 0)
        pairs = list(zip(self.steps, gaps, strict=True))
        # Each statistic is least at its own estimate, and at a value no more than on either side.
        estimates = np.array([steps.estimate() - gap for steps, gap in pairs])
        baselines = np.concatenate([estimates, *(steps.values - gap for steps, gap in pairs)])
        baselines = baselines[(estimates.min() <= baselines) & (baselines <= estimates.max())]
        return min(
            sum(least_where(steps, steps.padded(), baseline + gap)[0] for steps, gap in pairs)
            for baseline in np.unique(baselines)
        )


def _at_place(steps: QuantileSteps, place: int) -> float:
    """The statistic at one of the values or, one past either end, for all that lie beyond them."""
    first, last = steps.quantiles
    return 0.0 if first <= place <= last else steps.in_gap(place + int(place < first))[0]
