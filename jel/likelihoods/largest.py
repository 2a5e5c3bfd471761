"""The statistic that simultaneous tests and intervals are calibrated by."""

import functools
from dataclasses import dataclass, replace

import jax
import numpy as np

from jel.backend.executors import Values, by_lane, namespace
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio
from jel.likelihoods.traits import Traits


@dataclass(frozen=True)
class Largest(Likelihood):
    """The largest of a likelihood's statistics on each column alone. A NaN counts as largest."""

    each: Likelihood

    @property
    def time_series(self) -> bool:  # type: ignore[override]
        return self.each.time_series

    @property
    def runs_in_numpy(self) -> bool:  # type: ignore[override]
        return self.each.runs_in_numpy

    def traits(self, n: int, q: int) -> Traits:
        of_one = self.each.traits(n, 1)
        return replace(of_one, entries=q * of_one.entries)

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        if namespace(g, weights) is np:
            columns = np.split(g, g.shape[-1], axis=-1)
            return functools.reduce(_larger, (evaluate(self.each, x, weights) for x in columns))
        ratios = jax.vmap(lambda column: self.each(column, weights), 1)(g)
        largest = ratios.statistic.argmax()
        return jax.tree.map(lambda leaf: leaf[largest], ratios)


def _larger(first: Ratio, second: Ratio) -> Ratio:
    return by_lane(np.isnan(first.statistic) | (first.statistic >= second.statistic), first, second)
