"""What a study can measure. Each measure adds up the runs' outcomes into columns of results."""

import abc
import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jel.solver.status import Status
from jel.studies.cells.outcome import Outcome

Totals = dict[str, Any]

_SLACK = 1e-12  # so that 1 - 0.9 is not below a p-value of 0.1
_BINS_IN_AN_OCTAVE = 4096  # of lengths, whose median is then within 1e-4 of itself


def add_totals(first: Totals, second: Totals) -> Totals:
    """The totals of two sets of runs. A mapping in them counts the runs in each bin."""

    def added(old: Any, new: Any) -> Any:
        if isinstance(new, dict):
            return dict(collections.Counter(old or {}) + collections.Counter(new))
        return np.add(old, new).tolist()

    return {name: added(first.get(name, 0), value) for name, value in second.items()} or first


@dataclass(frozen=True)
class Measure(abc.ABC):
    """One value of a config's `measure`, at its confidence levels.

    Attributes:
        shown: The columns that a summary shows. A plot shows the one that comes first in a row,
            with its Monte Carlo error from the column `standard_error`.
        needs_only_decisions: Whether it only compares p-values with the `significances`. A run may
            then stop its replicates early, and its outcome has no null and only a bound for a
            larger p-value.
        needs_ends: Whether the measure needs the ends of a fit's intervals.
    """

    levels: Sequence[float]
    shown: ClassVar[tuple[str, ...]]
    needs_only_decisions: ClassVar[bool] = False
    needs_ends: ClassVar[bool] = False

    @property
    def significances(self) -> np.ndarray:
        """The significance level for each confidence level: a test rejects at p-values up to it."""
        return 1 - np.array(self.levels) + _SLACK

    def totals(self, outcomes: Outcome, truth: float) -> Totals:
        """Sums over some runs, which add up across spans and processes."""
        return self._shared(outcomes) | {
            "unconverged": np.sum(np.isnan(outcomes.pvalue)),
            "rejections": self._rejections(outcomes.pvalue),
        }

    @abc.abstractmethod
    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        """This measure's columns of a cell's row, for the level in this place."""

    def _shared(self, outcomes: Outcome) -> Totals:
        return {
            "runs": len(outcomes.status),
            "outside_hull": np.sum(outcomes.status == Status.OUTSIDE_HULL),
            "unconverged_replicates": np.sum(outcomes.failed_replicates),
            "cannot_reject": np.sum(outcomes.ceiling_pvalue > self.significances[:, None], axis=1),
        }

    def _rejections(self, pvalues: np.ndarray) -> np.ndarray:
        return np.sum(pvalues <= self.significances[:, None], axis=1)


class Rejection(Measure):
    """How often the test rejects."""

    shown = "rejection_rate", "coverage", "standard_error"
    needs_only_decisions = True

    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        runs, rejections = totals["runs"], totals["rejections"][place]
        rate, error = _rate(rejections, runs)
        return {
            "rejections": rejections,
            "rejection_rate": rate,
            "coverage": (runs - rejections - totals["unconverged"]) / runs,
            "standard_error": error,
        }


class CriticalValue(Measure):
    """The mean of the critical value."""

    shown = "critical_value", "standard_error"

    def totals(self, outcomes: Outcome, truth: float) -> Totals:
        assert outcomes.null is not None
        values = np.array([outcomes.null.critical_value(level) for level in self.levels])
        values[:, np.isnan(outcomes.pvalue)] = np.nan  # that null is not of the run's data
        finite = np.where(np.isfinite(values), values, 0)
        return super().totals(outcomes, truth) | {
            "critical_missing": np.sum(np.isnan(values), axis=1),
            "critical_infinite": np.sum(np.isinf(values), axis=1),
            "critical_sum": finite.sum(axis=1),
            "critical_squares": (finite**2).sum(axis=1),
        }

    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        mean, error = _mean(
            totals["critical_sum"][place], totals["critical_squares"][place], totals["runs"]
        )
        if totals["critical_missing"][place]:
            mean = error = math.nan
        elif totals["critical_infinite"][place]:
            mean, error = math.inf, math.nan
        return {"critical_value": mean, "standard_error": error}


class Intervals(Measure):
    """The coverage and length of a fit's interval, and the accuracy of its estimate."""

    shown = "coverage", "standard_error", "median_length", "bias", "rmse", "overidentification_rate"
    needs_ends = True

    def totals(self, outcomes: Outcome, truth: float) -> Totals:
        if outcomes.ends is None:  # a rival that gives only a p-value
            failed = np.isnan(outcomes.pvalue)
            covered = np.sum(~failed) - self._rejections(outcomes.pvalue)
            return self._shared(outcomes) | {"unconverged": failed.sum(), "covered": covered}
        lower, upper = outcomes.ends.T
        errors = outcomes.estimate[~np.isnan(outcomes.estimate)] - truth
        totals = self._shared(outcomes) | {
            "outside_hull": np.sum(
                (outcomes.status == Status.OUTSIDE_HULL) & np.isnan(outcomes.estimate)
            ),
            "unconverged": np.isnan(outcomes.ends).any(axis=(1, 2)).sum(),
            "covered": np.sum((lower <= truth) & (truth <= upper), axis=1),
            "unbounded": np.sum(np.isinf(lower) | np.isinf(upper), axis=1),
            "estimates": len(errors),
            "error_powers": [np.sum(errors**power) for power in (1, 2, 4)],
            **{f"lengths {place}": _binned(each) for place, each in enumerate(upper - lower)},
        }
        if outcomes.overidentification_pvalue is not None:
            totals["surplus_rejections"] = self._rejections(outcomes.overidentification_pvalue)
        return totals

    def columns(self, totals: Totals, place: int) -> dict[str, Any]:
        count = totals.get("estimates", 0)
        (first, second, fourth) = totals.get("error_powers", [0] * 3)
        squared, its_error = _mean(second, fourth, count)
        rmse, overidentifying = math.sqrt(squared), totals.get("surplus_rejections")
        measured = {
            "median_length": _median(totals.get(f"lengths {place}", {})),
            "bias": _mean(first, second, count),
            "rmse": (rmse, its_error / (2 * rmse) if rmse else 0.0),
            "overidentification_rate": _rate(overidentifying[place], count)
            if overidentifying
            else _NOTHING,
        }
        coverage, error = _rate(totals["covered"][place], totals["runs"])
        row = {"coverage": coverage, "standard_error": error}
        for name, (value, error) in measured.items():
            row |= {name: value, f"{name}_error": error}
        return row | {"unbounded": totals["unbounded"][place] if "unbounded" in totals else 0}


_NOTHING = math.nan, math.nan


def _rate(count: int, runs: int) -> tuple[float, float]:
    """The share `count / runs`, and its Monte Carlo standard error."""
    return (count / runs, math.sqrt(count / runs * (1 - count / runs) / runs)) if runs else _NOTHING


def _mean(total: float, squares: float, runs: int) -> tuple[float, float]:
    if not runs:
        return _NOTHING
    mean = total / runs
    variance = squares / runs - mean * mean
    if variance <= 1e-12 * mean * mean:  # only rounding, which depends on the chunks
        variance = 0.0
    return mean, math.sqrt(variance / (runs - 1)) if runs > 1 else math.nan


def _median(bins: dict[str, int]) -> tuple[float, float]:
    if not bins:
        return _NOTHING
    places, counts = np.array(sorted((float(place), count) for place, count in bins.items())).T
    lengths, ranks, runs = np.exp2(places / _BINS_IN_AN_OCTAVE), counts.cumsum(), counts.sum()
    middle, spread = (runs + 1) / 2, math.sqrt(runs)  # two standard errors of the median's rank
    wanted = np.clip(
        [middle - spread, math.floor(middle), math.ceil(middle), middle + spread], 1, runs
    )
    low, left, right, high = lengths[np.searchsorted(ranks, wanted)].tolist()
    return (left + right) / 2, (high - low) / 4


def _binned(lengths: np.ndarray) -> dict[str, int]:
    """Counts of the lengths in logarithmic bins, whose room does not grow with the runs."""
    with np.errstate(divide="ignore"):
        places = np.round(_BINS_IN_AN_OCTAVE * np.log2(lengths[lengths >= 0])) + 0.0
    places, counts = np.unique(places, return_counts=True)
    return {f"{place:.0f}": int(count) for place, count in zip(places, counts, strict=True)}


MEASURES: dict[str, type[Measure]] = {
    "rejection": Rejection,
    "critical_value": CriticalValue,
    "interval": Intervals,
}
