"""Closing in on one end of an interval, with care for peaks, jumps and failed searches."""

import numpy as np

_FAR = 1e6  # standard errors at which an interval that has not closed is taken to be unbounded


class Bracket:
    """Newton's method on the profile's square root, which is nearly linear, inside a bracket."""

    def __init__(self, height: float, theta: np.ndarray, heading: np.ndarray) -> None:
        self.goal, self.t = np.sqrt(height), np.sqrt(height)
        self.low, self.high = 0.0, np.inf
        self.inner, self.heading = theta, heading  # the solution at `low`
        self.last = 0.0, theta  # the latest solution, on either side
        self.answer: float | None = None if 0 < height < np.inf else height
        self.failures = 0
        self.rising, self.past_peak = True, np.inf  # whether it rises at `low`; where it fell

    def start(self) -> np.ndarray:
        if self.t == self.high:
            return self.inner
        return self.last[1] + (self.t - self.last[0]) * self.heading

    def update(self, statistic: float, slope: float, theta: np.ndarray) -> None:
        t = self.t
        if np.isnan(statistic):
            self.failures += 1
            self.t, self.last = (self.low + t) / 2, (self.low, self.inner)
            if self.failures > 30:
                self.answer = np.inf if self.low > _FAR**0.5 else np.nan
            return
        root, rechecked = np.sqrt(max(statistic, 0)), t == self.high
        if np.isfinite(statistic):
            if abs(t - self.last[0]) > 1e-3 * t:
                self.heading = (theta - self.last[1]) / (t - self.last[0])
            self.last = t, theta
        newton = (
            t + 2 * root * (self.goal - root) / slope if slope > 0 and root < np.inf else np.nan
        )
        if abs(newton - t) < 1e-6 * t:
            self.answer = newton
        elif root < self.goal and self.rising and slope < 0 and t - self.low > 1e-3 * t:
            self.past_peak = t  # the step crossed a peak, which may be above the goal
        elif root < self.goal:
            self.rising = slope > 0
            self.past_peak = self.past_peak if self.rising else np.inf
            # `high` may have been found in a higher valley than this one.
            self.low, self.inner = t, theta
            self.high = (
                np.inf if rechecked or newton > self.high > t > 0.999 * self.high else self.high
            )
            self.answer = np.inf if t > _FAR else None
        else:
            self.high, self.answer = t, t if rechecked else None
        limit = min(self.high, self.low * (2 if self.low < 20 else 8) if self.low else np.inf)
        if self.high - self.low < 1e-9 * self.low:
            self.t = self.high  # a jump: look at its far side again, from next door
        elif self.past_peak < self.high:
            self.t, self.last = (self.low + self.past_peak) / 2, (self.low, self.inner)
        elif self.low < newton < limit:
            self.t = newton
        else:
            self.t = limit if self.high > limit else (self.low + self.high) / 2
