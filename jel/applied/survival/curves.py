"""Kaplan-Meier curves with EL intervals: at each time alone, or as a band for all times at once."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jel.applied.survival.events import (
    CensoredSample,
    check_late_entry,
    read_censored,
    samples_called,
)
from jel.applied.survival.followup import Followup
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.weighted_curve import weighted_intervals
from jel.backend.executors import eagerly
from jel.backend.keys import as_numpy_key
from jel.backend.messages import warn
from jel.calibration.distributions import chi_square_null
from jel.data.inputs import Missing, checked_level
from jel.data.sample import SamplingDesign
from jel.data.table import Table, TableWithNotes
from jel.inference.diagnostics.advice import check_frequencies

_PATHS, _STEPS = 100_000, 200
_OVERSHOOT = 0.5826  # of a path between its steps, in their standard deviations


class Curve(NamedTuple):
    """One group's curve.

    Attributes:
        rows: The time, estimate, lower and upper end, at the deaths that were asked for.
        censored: The times at which rows were censored.
        end: The group's largest time.
    """

    label: Any
    estimate: KaplanMeier
    rows: np.ndarray
    critical_value: float
    censored: np.ndarray
    end: float


def survival_curve(
    data: Any,
    level: float = 0.95,
    *,
    simultaneous: bool = False,
    between: Any = None,
    entry: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: Missing = "raise",
    key: int | Array = 0,
) -> Table:
    """The Kaplan-Meier curve with an EL interval at each time of death, or an EL band.

    The ends are where the statistic of `models.Survival` reaches a threshold. For intervals that is
    chi-square's. For a band it is the quantile of the largest `W(s)^2 / s` along simulated Wiener
    paths, over the range of Greenwood's variance s. A band runs from the first death to the last
    that leaves survivors.

    See Thomas and Grunkemeier (1975); Hollander, McKeague and Yang (1997).

    Args:
        data: `(time, event)` or `(time, event, group)`, as for `models.Survival`.
        level: The confidence level of each interval, or of each group's band.
        simultaneous: Whether the ends are to hold at all the times at once.
        between: Two times. Only the part of the curve between them is kept, which narrows a band.
        entry: When each row came under observation. It is at risk only after that.
        weights: How many times each row counts.
        sampling_weights: Each row's design or propensity weight. These cannot have a band.
        missing: "drop" leaves out rows that have a missing value.
        key: Seeds the band's paths.

    Returns:
        A `Table` of time, estimate, lower and upper. Each row holds until the next. With groups,
        each row's label is its group.

    >>> weeks, relapsed, _ = jel.datasets.load("remission").values()
    >>> jel.survival_curve((weeks, relapsed), between=(10, 10)).values.round(2)
    array([[10.  ,  0.57,  0.41,  0.71]])
    """
    sampling = SamplingDesign(weights, None, sampling_weights)
    sample = read_censored("survival_curve", data, sampling, missing, entry)
    curves = curves_of(sample, level, simultaneous, between, key)
    values = np.concatenate([curve.rows for curve in curves])
    labels = (
        [curve.label for curve in curves for _ in curve.rows]
        if sample.names
        else range(len(values))
    )
    title = f"Survival, with {described(level, simultaneous)}"
    thresholds = ", ".join(f"{curve.critical_value:.3g}" for curve in curves)
    notes = (f"Threshold: {thresholds}",) if simultaneous else ()
    return TableWithNotes(
        title, labels, ["time", "estimate", "lower", "upper"], values, footnotes=notes
    )


def described(level: float, simultaneous: bool) -> str:
    """Intervals or a band, in words."""
    return f"{100 * level:.4g}% {'simultaneous bands' if simultaneous else 'intervals'}"


@eagerly()
def curves_of(
    sample: CensoredSample,
    level: float,
    simultaneous: bool,
    between: Any,
    key: Any,
    most: float = np.inf,
) -> list[Curve]:
    """Each group's curve, with its ends at no more than `most` of its times."""
    level, followup = checked_level(level), Followup.of_sample(sample)
    first, last = (0, np.inf) if between is None else _read_times(between)
    if simultaneous and sample.sampling_weights is not None:
        raise ValueError(
            "a band needs independent increments, which a curve with sampling_weights lacks. Leave "
            "out simultaneous, or fit models.Survival at several times and use "
            "confint(simultaneous=True)"
        )
    estimates = [KaplanMeier.of(followup, k) for k in range(len(followup.weights))]
    warn([*check_frequencies(sample), *check_late_entry(sample, last)])
    curves = []
    for k, (estimate, name) in enumerate(zip(estimates, samples_called(sample), strict=True)):
        start, stop = estimate.times.searchsorted([first, last], "right")
        stop = min(stop, np.count_nonzero(estimate.survivors)) if simultaneous else stop
        counts = np.arange(max(start, 1), stop + 1)
        if len(counts) > most:
            counts = counts[np.linspace(0, len(counts) - 1, int(most)).round().astype(int)]
        critical = float(chi_square_null(1).critical_value(level))
        if not len(counts):
            note = f"{name} has no event to give an interval at. For a given time, fit Survival"
            warn([note] if most == np.inf else [])  # a plot still has a line to draw
        elif simultaneous:
            low, high = estimate.variances()[counts[[0, -1]] - 1]
            critical = band_threshold(math.log(high / low), level, key)
        if sample.sampling_weights is None:
            ends = estimate.intervals(counts, critical)
        else:
            ends = weighted_intervals(followup, k, estimate, counts, critical)
        rows = np.column_stack([estimate.times[counts - 1], estimate.survival()[counts - 1], ends])
        censored = np.unique(followup.time[~followup.event & (followup.weights[k] > 0)])
        label, end = sample.names[k] if sample.names else None, followup.largest_times()[k]
        curves.append(Curve(label, estimate, rows, critical, censored, end))
    return curves


def _read_times(between: Any) -> tuple[float, float]:
    if np.shape(between) != (2,) or not between[0] <= between[1]:
        raise ValueError(f"between must be two times in order, such as (1, 20); got {between!r}")
    return float(between[0]), float(between[1])


def band_threshold(length: float, level: float, key: Any) -> float:
    """The quantile of the largest `W(s)^2 / s` as `log(s)` runs over this length.

    In that time, `W(s) / sqrt(s)` is a stationary Ornstein-Uhlenbeck process.
    """
    if length == 0:
        return float(chi_square_null(1).critical_value(level))
    rng, step = np.random.default_rng(as_numpy_key(key)), length / _STEPS
    paths = rng.standard_normal(_PATHS, np.float32)
    largest = abs(paths)
    for _ in range(_STEPS):
        paths *= math.exp(-step / 2)
        paths += math.sqrt(-math.expm1(-step)) * rng.standard_normal(_PATHS, np.float32)
        np.maximum(largest, abs(paths), out=largest)
    return (float(np.quantile(largest, level)) + _OVERSHOOT * math.sqrt(step)) ** 2
