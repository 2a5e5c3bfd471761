"""A quantile of data with ties. The ratio in a gap is that of an indicator less the probability."""

from dataclasses import dataclass, replace

import numpy as np

from jel.backend.executors import eagerly
from jel.backend.numerics.columns import whitening_of
from jel.calibration.eager import observed_ratio
from jel.data.sample import Sample
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.base import StepProfile
from jel.kernels.intervals.counting import QuantileSteps
from jel.kernels.nulls import Linearisation
from jel.likelihoods.base import Likelihood


@dataclass(frozen=True)
class CountedSteps(QuantileSteps):
    """The steps of a quantile of one column, from the counts of its values.

    Attributes:
        places: Which value each row has.
    """

    places: np.ndarray
    sample: Sample
    likelihood: Likelihood

    @classmethod
    def of(cls, sample: Sample, probability: float, likelihood: Likelihood) -> "CountedSteps":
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


def solve_tied_quantile(problem: FitProblem) -> Solution:
    """The solution for a quantile of a column with ties, which is found by counting."""
    assert problem.setup.tied_quantile is not None
    steps = CountedSteps.of(problem.sample, problem.setup.tied_quantile, problem.likelihood)
    g, counts = steps.moments_at_the_estimate(), problem.sample.weights
    if not g.any():
        raise ValueError("every cluster has the same share of rows below the quantile")
    problem = problem.adapted_to(g)
    ratio = observed_ratio(problem.likelihood, g, counts)
    whitening = whitening_of(g, counts, rank=1)
    error = steps.standard_error(steps.effective_rows())
    profile = StepProfile(
        theta=np.array([steps.estimate()]),
        factor=np.array([[error]]),
        least=0.0,
        ceiling=float(ratio.ceiling),
        rows=problem.solved_row_count(g),
        steps=replace(steps, likelihood=problem.likelihood),
    )
    influence = -error * (len(g) if counts is None else counts.sum()) * abs(whitening)
    linearisation = Linearisation(whitening, influence, overidentifying=np.zeros((1, 0)))
    return Solution.of(problem, profile, moments=g, ratio=ratio, linearisation=linearisation)
