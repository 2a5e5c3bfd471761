"""The test and the interval for a quantile that is found by counting, on either executor.

A t is the quantile of probability u if `P(X < t) <= u <= P(X <= t)`. The statistic is 0 where the
data's own shares satisfy that. Elsewhere the nearer inequality is made an equation. So it changes
only at the data's values and rises on each side of the estimate, and an end is found by bisection.
"""

import abc
import functools
from dataclasses import dataclass, field

import numpy as np

from jel.backend.executors import Values, iterate, namespace, special_functions, where
from jel.backend.numerics.arrays import eps
from jel.solver.status import CONVERGED

ROUNDING = 1e-12  # a share or a value that differs by less, relatively, is the same


def reaches_quantile(share: Values, probability: float) -> Values:
    """Whether this share of a distribution is the probability or more, but for rounding."""
    return share >= probability * (1 - ROUNDING)


@dataclass(frozen=True)
class QuantileSteps(abc.ABC):
    """One sample's values, in order. Gap k is the stretch that has k of them below it.

    Attributes:
        values: In NumPy they are distinct. In JAX they may repeat, or have no probability.
        shares: For each gap, the estimated probability of lying below it.
    """

    values: Values
    shares: Values
    probability: float
    _known: dict[int, tuple[Values, Values]] = field(default_factory=dict, kw_only=True)

    @abc.abstractmethod
    def _tested(self, gap: Values) -> tuple[Values, Values]:
        """The statistic and status for the hypothesis that the probability lies below the gap."""

    @functools.cached_property
    def quantiles(self) -> tuple[Values, Values]:
        """The places of the first and the last value that is a sample quantile."""
        shares = self.shares[1:]
        is_past = (shares >= self.probability * (1 + ROUNDING)) | (shares == shares[-1])
        first = reaches_quantile(shares, self.probability).argmax()
        return first.astype(np.int32), is_past.argmax().astype(np.int32)

    def estimate(self) -> Values:
        """The value midway between the first and last sample quantile, as with the usual median."""
        first, last = self.quantiles
        return (self.values[first] + self.values[last]) / 2

    def in_gap(self, gap: Values) -> tuple[Values, Values]:
        """The statistic for a quantile in this gap, and its status."""
        first, last = self.quantiles
        is_estimate = (first < gap) & (gap <= last)
        if namespace(self.values) is not np:
            statistic, status = self._tested(gap)
            return where(is_estimate, 0, statistic), where(is_estimate, CONVERGED, status)
        if gap not in self._known:
            self._known[gap] = (0.0, CONVERGED) if is_estimate else self._tested(gap)
        return self._known[gap]

    def at(self, value: Values) -> tuple[Values, Values]:
        """The statistic and status for this quantile: those of the gap towards the estimate."""
        first, last = self.quantiles
        lowest, highest = (self.values.searchsorted(value, side) for side in ("left", "right"))
        is_estimate = (self.values[first] <= value) & (value <= self.values[last])
        statistic, status = self.in_gap(where(value < self.values[first], highest, lowest))
        return where(is_estimate, 0.0, statistic), where(is_estimate, CONVERGED, status)

    def end(self, sign: Values, critical_value: Values) -> Values:
        """The place of the lower (sign -1) or upper (sign 1) end of the interval.

        That is the value just inside the nearest gap that is rejected, or one past all the values.
        """
        xp, (first, last) = namespace(self.values), self.quantiles
        is_upper = xp.greater(sign, 0)

        def halve(gaps: tuple[Values, Values]) -> tuple[Values, Values]:
            accepted, rejected = gaps
            middle = (accepted + rejected) // 2
            is_inside = xp.less_equal(self.in_gap(middle)[0], critical_value)
            return where(is_inside, middle, accepted), where(is_inside, rejected, middle)

        # Neither of the gaps that it starts from is ever tested.
        inner, outer = where(is_upper, last, first + 1), where(is_upper, len(self.values) + 1, -1)
        start = inner, xp.full_like(inner, outer)[()]
        accepted, _ = iterate(lambda gaps: abs(gaps[0] - gaps[1]) > 1, halve, start)
        return where(is_upper, accepted, accepted - 1)

    def within(self, critical_value: float) -> tuple[int, int]:
        """The places of both ends of the interval, in NumPy."""
        return int(self.end(-1, critical_value)), int(self.end(1, critical_value))

    def padded(self, margin: float = 1.0) -> Values:
        """The values, between two points this many ranges out that stand for all beyond them."""
        xp, beyond = namespace(self.values), margin * self.width()
        return xp.concatenate([self.values[:1] - beyond, self.values, self.values[-1:] + beyond])

    def width(self) -> Values:
        """The size of the values' range, which is never zero."""
        spread, size = self.values[-1] - self.values[0], abs(self.values[0])
        return where(spread > 0, spread, where(size > 0, size, 1.0))

    def standard_error(self, n: float) -> float:
        """The estimate's spread over all resamples of n rows (Maritz and Jarrett), kept above 0."""
        rank = np.clip(np.ceil(n * self.probability), 1, n)
        shares = np.append(self.shares[:-1], 1)
        chances = np.diff(special_functions().betainc(rank, n - rank + 1, shares))
        scaled = (self.values - self.estimate()) / self.width()
        spread = np.sqrt(chances @ (scaled - chances @ scaled) ** 2)
        return float(self.width() * max(spread, eps(self.values)))
