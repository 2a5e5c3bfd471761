"""The bootstrap of a fit, which estimates the parameters again in each replicate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jel.batch import concatenated, in_chunks
from jel.calibration.draws import count_each, random_indices
from jel.calibration.null import Null, SimulatedNull
from jel.estimation.eager import EagerSurface
from jel.estimation.restrictions import Restriction
from jel.estimation.search import Point
from jel.inference.inversion import Profile
from jel.inference.profiler import in_groups, search_from
from jel.keys import fold_in
from jel.solver.arrays import matvec, weighted_mean
from jel.solver.status import CONVERGED

_DRAWS_AT_ONCE = 2**20
_SLACK = 1e-7  # leaves a replicate within about 1e-11


@dataclass(frozen=True)
class Refits:
    """Resamples of a world in which the fitted model is true.

    Attributes:
        moments: At the estimate.
        pull: The (q, p) map from a row of moments to its pull on theta.
        owners: The row that each observation is a copy of.
    """

    profile: Profile
    moments: np.ndarray
    pull: np.ndarray
    owners: np.ndarray

    def nulls(self, hypotheses: Restriction | None, replicates: int, key: np.ndarray) -> list[Null]:
        """For the hypothesis in each lane or, with None, for the test of over-identification."""
        offset = self.moments[self.owners].mean(axis=0)
        centred = replace(self.profile.surface, offset=offset)

        def of_group(indices: np.ndarray) -> list[Null]:
            surface = replace(centred, weights=self._counts(key, indices))
            free = _least(surface, self._free_starts(surface))
            if hypotheses is None:
                return [SimulatedNull(free.statistic, free.status)]
            places = range(len(hypotheses.value))
            each = (hypotheses.lanes(np.full(len(indices), place)) for place in places)
            return [_excess(self._held(surface, free, hypothesis), free) for hypothesis in each]

        return in_groups(centred, replicates, "replicates", of_group)

    def _counts(self, key: np.ndarray, indices: np.ndarray) -> np.ndarray:
        total = len(self.owners)
        chunks = in_chunks(len(indices), max(1, _DRAWS_AT_ONCE // total))
        draws = (random_indices(fold_in(key, indices[chunk]), total, total) for chunk in chunks)
        return concatenated(count_each(self.owners[d], len(self.moments), float) for d in draws)

    def _free_starts(self, surface: EagerSurface) -> np.ndarray:
        """The refits to first order. With few rows that may be in another valley: stay put."""
        assert surface.weights is not None
        change = (weighted_mean(self.moments, surface.weights) - surface.offset) @ self.pull
        return self.profile.theta + (0 * change if self.profile.has_few_rows else change)

    def _held(self, surface: EagerSurface, free: Point, hypothesis: Restriction) -> Point:
        """The least statistic under the hypothesis, from where the free refit predicts it."""
        starts = np.tile(self.profile.theta, (len(free.theta), 1))
        solved = np.flatnonzero(free.status == CONVERGED)
        if self.profile.has_few_rows or not solved.size:
            return _least(surface, starts, hypothesis)
        near, theta = hypothesis.lanes(solved), free.theta[solved]
        gradients = near.gradients(starts[solved])
        spread = np.linalg.solve(free.hessian[solved], gradients)
        # The hypothesis holds at the estimate, and is taken to be flat there.
        violation = matvec(gradients.mT, matvec(surface.frame.inverse, theta - starts[solved]))
        shift = spread @ np.linalg.solve(gradients.mT @ spread, violation[..., None])
        starts[solved] = theta - matvec(surface.frame.basis, shift[..., 0])
        return _least(surface, starts, hypothesis, free.hint)


def _least(
    surface: EagerSurface, starts: np.ndarray, held: Restriction | None = None, hint: Any = None
) -> Point:
    point = search_from(surface, starts, held, hint, _SLACK)
    rest = np.where(point.status == CONVERGED, point.decrement / 2, 0)
    return point._replace(statistic=np.maximum(point.statistic - rest, 0))


def _excess(held: Point, free: Point) -> SimulatedNull:
    excess = np.maximum(held.statistic - free.statistic, 0)
    statistics = np.where(np.isinf(held.statistic), np.inf, excess)
    return SimulatedNull(statistics, np.maximum(held.status, free.status))
