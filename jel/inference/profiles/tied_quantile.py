"""A quantile of data with ties. The ratio in a gap is that of an indicator less the probability."""

from dataclasses import dataclass

import numpy as np

from jel.backend.executors import eagerly
from jel.calibration.eager import observed_ratio
from jel.data.sample import Sample
from jel.kernels.intervals.counting import QuantileSteps
from jel.likelihoods.base import Likelihood


@dataclass(frozen=True)
class Tally(QuantileSteps):
    """The steps of a quantile of one column, from the counts of its values.

    Attributes:
        places: Which value each row has.
    """

    places: np.ndarray
    sample: Sample
    likelihood: Likelihood

    @classmethod
    def of(cls, sample: Sample, probability: float, likelihood: Likelihood) -> "Tally":
        """The steps of a sample of one column."""
        x, counts = sample.values[:, 0], sample.counts
        values, places = np.unique(x, return_inverse=True)
        below = np.concatenate([[0], np.cumsum(np.bincount(places, counts))])
        return cls(values, below / below[-1], probability, places, sample, likelihood)

    def effective_rows(self) -> float:
        """The number of independent rows whose quantile would be as precise."""
        counts, units = self.sample.counts, self.sample.units
        if units is None:
            return counts.sum()
        rows = self._rows_at_the_estimate()
        return max(counts.sum() * (counts @ rows**2).item() / np.sum(units.summed(rows) ** 2), 1)

    def moments_at_the_estimate(self) -> np.ndarray:
        """The moments, with rows at the quantile counted partly below it so that the mean is 0."""
        return self._by_unit(self._rows_at_the_estimate())

    def _tested(self, gap: int) -> tuple[float, int]:
        g = self._by_unit((self.places < gap)[:, None] - self.probability)
        with eagerly():
            ratio = observed_ratio(self.likelihood, g, self.sample.weights)
        return float(ratio.statistic), int(ratio.status)

    def _rows_at_the_estimate(self) -> np.ndarray:
        place = self.quantiles[0]
        part = min((self.probability - self.shares[place]) / np.diff(self.shares)[place], 1)
        return ((self.places < place) + part * (self.places == place))[:, None] - self.probability

    def _by_unit(self, rows: np.ndarray) -> np.ndarray:
        units = self.sample.units
        return rows if units is None else units.moments(rows)
