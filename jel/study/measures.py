"""What a study can measure. Each measure says what a run computes, what adds up, and what shows."""

import abc
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import Partial

from jel.calibration.base import Calibration
from jel.likelihoods.base import Likelihood
from jel.solver.status import Status
from jel.study.kernels import Outcome, decision, whole_null

Totals = dict[str, Any]

_SLACK = 1e-12  # so that 1 - 0.9 is not below a p-value of 0.1


@dataclass(frozen=True)
class Measure(abc.ABC):
    """One value of a config's `measure`, at its confidence levels.

    Attributes:
        shown: The columns that a summary shows. A plot shows the first.
        needs_whole_null: Whether a run holds all its replicates, and not a few at a time.
    """

    levels: Sequence[float]
    shown: ClassVar[tuple[str, ...]]
    needs_whole_null: ClassVar[bool] = False

    @abc.abstractmethod
    def kernel(
        self, likelihood: Likelihood | None, calibration: Calibration, shift: np.ndarray
    ) -> Partial:
        """From one data set and a key to an `Outcome`."""

    def totals(self, outcomes: Outcome) -> Totals:
        """Sums over some runs, which add up across spans and processes."""
        assert outcomes.pvalue is not None
        assert outcomes.ceiling_pvalue is not None
        significances = 1 - np.array(self.levels)[:, None] + _SLACK
        return {
            "runs": len(outcomes.status),
            "outside_hull": np.sum(outcomes.status == Status.OUTSIDE_HULL),
            "unconverged": np.sum(np.isnan(outcomes.pvalue)),
            "unconverged_replicates": np.sum(outcomes.failed_replicates),
            "rejections": np.sum(outcomes.pvalue <= significances, axis=1),
            "cannot_reject": np.sum(outcomes.ceiling_pvalue > significances, axis=1),
        }

    @abc.abstractmethod
    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        """Its part of a cell's row, for the level in this place."""


class Rejection(Measure):
    """How often the test rejects."""

    shown = "rejection_rate", "coverage"

    def kernel(
        self, likelihood: Likelihood | None, calibration: Calibration, shift: np.ndarray
    ) -> Partial:
        significance = np.float64(1 - min(self.levels) + _SLACK)
        return Partial(decision, likelihood, calibration, shift, significance)

    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        runs, rejections = totals["runs"], totals["rejections"][place]
        rate = rejections / runs
        return {
            "rejections": rejections,
            "rejection_rate": rate,
            "coverage": (runs - rejections - totals["unconverged"]) / runs,
            "standard_error": math.sqrt(rate * (1 - rate) / runs),
        }


class CriticalValue(Measure):
    """The mean of the critical value."""

    shown = ("critical_value",)
    needs_whole_null = True

    def kernel(
        self, likelihood: Likelihood | None, calibration: Calibration, shift: np.ndarray
    ) -> Partial:
        return Partial(whole_null, likelihood, calibration, shift)

    def totals(self, outcomes: Outcome) -> Totals:
        assert outcomes.null is not None
        assert outcomes.pvalue is not None
        values = np.array([outcomes.null.critical_value(level) for level in self.levels])
        values[:, np.isnan(outcomes.pvalue)] = np.nan  # that null is not of the run's data
        finite = np.where(np.isfinite(values), values, 0)
        return super().totals(outcomes) | {
            "critical_missing": np.sum(np.isnan(values), axis=1),
            "critical_infinite": np.sum(np.isinf(values), axis=1),
            "critical_sum": finite.sum(axis=1),
            "critical_squares": (finite**2).sum(axis=1),
        }

    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        runs = totals["runs"]
        if totals["critical_missing"][place]:
            return {"critical_value": math.nan, "standard_error": math.nan}
        if totals["critical_infinite"][place]:
            return {"critical_value": math.inf, "standard_error": math.nan}
        mean = totals["critical_sum"][place] / runs
        variance = totals["critical_squares"][place] / runs - mean**2
        if variance <= 1e-12 * mean**2:  # only rounding, which depends on the chunks
            variance = 0.0
        error = math.sqrt(variance / (runs - 1)) if runs > 1 else math.nan
        return {"critical_value": mean, "standard_error": error}


MEASURES: dict[str, type[Measure]] = {"rejection": Rejection, "critical_value": CriticalValue}


def shown_in(row: dict[str, Any]) -> tuple[str, ...]:
    """The columns to show of whichever measure made this row."""
    return next(measure.shown for measure in MEASURES.values() if measure.shown[0] in row)
