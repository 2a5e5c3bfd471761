"""A null distribution that is simulated once for a cell, and shared by all its runs.

The runs then share its Monte Carlo error too, which no number of them can average away.
"""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jel.backend.executors import Values, eagerly
from jel.calibration.base import Calibration
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.eager import nulls_for
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio

NO_RUN = np.array([2**31 - 1], np.int32)  # an index whose key no run of a study has


@dataclass(frozen=True)
class SharedNull(Calibration):
    """Stands in for a calibration in each run, with the replicates that it gave for the cell."""

    statistics: Values
    status: Values

    @classmethod
    def of(
        cls, calibration: Calibration, likelihood: Likelihood, shape: tuple[int, int], key: Values
    ) -> "SharedNull":
        """Simulate the null of a calibration that looks only at the shape of the moments."""
        with eagerly():
            null: Any = nulls_for(calibration, likelihood, [np.zeros(shape)], key)[0]
        return cls(null.statistics, null.status)

    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        return SimulatedNull(self.statistics, self.status)

    def error_of_critical_value(self, level: float) -> float:
        """Its standard error: half the distance between the quantiles one error of rank away."""
        null, error = (
            SimulatedNull(self.statistics, self.status),
            _of_level(level, len(self.status)),
        )
        lower, upper = (float(null.critical_value(level + side * error)) for side in (-1, 1))
        return (upper - lower) / 2


def error_of_rate(rate: float, level: float, replicates: int) -> float:
    """The standard error that a shared null gives a rejection rate.

    The test's true size misses its nominal one by the error of a quantile. The rate moves with the
    size as it would for a normal statistic whose mean is shifted. Under the null that is exact.
    """
    if not 0 < rate < 1:
        return 0.0
    normal = NormalDist()
    slope = normal.pdf(normal.inv_cdf(rate)) / normal.pdf(normal.inv_cdf(level))
    return slope * _of_level(level, replicates)


def _of_level(level: float, replicates: int) -> float:
    return math.sqrt(level * (1 - level) / (replicates + 2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CriticalValues:
    """All that a measure needs of a null: its critical value at each of the study's levels."""

    values: Values
    levels: tuple[float, ...] = field(metadata={"static": True})

    def critical_value(self, level: float) -> Values:
        """The critical value at one of the levels."""
        return self.values[..., self.levels.index(level)]


def without_replicates(levels: tuple[float, ...], kernel: Partial, data: Any, key: Values) -> Any:
    """A kernel's outcome, without its own copy of all the shared replicates."""
    outcome = kernel(data, key)
    if outcome.null is None:
        return outcome
    values = jnp.stack([outcome.null.critical_value(level) for level in levels])
    return outcome._replace(null=CriticalValues(values, levels))
