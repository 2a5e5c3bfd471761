"""Reading times, events and groups."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jel.applied.survival.followup import (
    Followup,
    Stretches,
    is_indicator,
    is_time,
    tied_with_entries,
)
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.data.frames import read_labels
from jel.data.inputs import Columns, Missing, as_table, require_same_order, without_padding
from jel.data.libraries import named_columns, values_of
from jel.data.sample import Sample, SamplingDesign, read_sample

CODING = "event must be 1 or True for an event that was seen, and 0 or False for a censoring"
MAX_GROUPS = 100
_FEW_AT_RISK, _MOSTLY = 10, 0.75
_LONG_DELAY = 0.05  # of a group's first entry, as a share of the time that is studied


@dataclass(frozen=True, kw_only=True)
class CensoredSample(Sample):
    """Values `(time, event)` or `(time, event, group)`, with the groups' labels as the names.

    The group is a row's place among the labels, which with two is a Boolean.

    Attributes:
        entry: When each row came under observation, if any did so after time 0.
    """

    entry: np.ndarray | None = None


def read_censored(
    kind: str, data: Any, sampling: SamplingDesign, missing: Missing, entry: Any = None
) -> CensoredSample:
    """The times, events, any groups and any times of entry, checked."""
    if not isinstance(data, tuple | list) and (columns := named_columns(data)):
        data = [column for _, column in columns]
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise TypeError(
            f"{kind} takes its data as (time, event) or (time, event, group): a tuple, or a frame "
            "of just those columns in that order"
        )
    given = dict(zip(("time", "event", "group"), data, strict=False))
    require_same_order(**given, entry=entry, **sampling._asdict())
    is_padding = sampling.padding()
    tables = [_times(data[0], is_padding), _events(data[1], is_padding)]
    labels: list[Any] = []
    if len(data) == 3:
        codes, labels = read_labels(data[2], "group", keeps_order=True)
        tables.append(codes)
    if entry is not None:
        tables.append(_times(entry, is_padding, "entry"))
    sample = read_sample(tables, missing, sampling)
    time, event, *groups = (array[:, 0].copy() for array in sample.values)
    entry = None if entry is None else _before(groups.pop(), time, sample)
    if groups:
        present, places = np.unique(groups[0].astype(int), return_inverse=True)
        labels, groups = (
            [labels[k] for k in present],
            [places == 1 if len(present) == 2 else places],
        )
        if len(labels) > MAX_GROUPS:
            raise ValueError(
                f"group has {len(labels):,} values, past the limit of {MAX_GROUPS}. The order is "
                "(time, event, group), and times of entry are given as entry="
            )
    fields: dict[str, Any] = vars(sample) | {"values": (time, event == 1, *groups), "names": labels}
    return CensoredSample(**fields, entry=entry)


def samples_called(sample: Sample) -> list[str]:
    """How a message names each group, or the one sample."""
    return [f"group {label!r}" for label in sample.names] or ["the sample"]


def curves_by_count(sample: Sample, stretches: Stretches | None = None) -> list[KaplanMeier]:
    """Each group's curve with no sampling weights, so that its deaths and survivors are rows."""
    followup = Followup.of_sample(replace(sample, sampling_weights=None), stretches)
    return [KaplanMeier.of(followup, k) for k in range(len(followup.weights))]


def continuing_shares(sample: Sample) -> np.ndarray:
    """For each row, 1 if it only continues an earlier row's follow-up, and otherwise 0.

    Such a row enters when one of the same cluster, group and weight is censored. If more enter
    than are censored, they share those.
    """
    (time, event, *group), entry = sample.values, getattr(sample, "entry", None)
    if entry is None:
        return np.zeros(len(time))
    moments = np.concatenate(tied_with_entries(time, entry, sample.counts, None))
    clusters = [] if sample.clusters is None else [sample.clusters]
    owners = np.tile(np.column_stack([sample.counts, *clusters, *group]), (2, 1))
    kinds = np.unique(np.column_stack([owners, moments]), axis=0, return_inverse=True)[1]
    of_exit, of_entry = kinds.reshape(2, -1)
    censored = np.bincount(of_exit, ~event, kinds.max() + 1)[of_entry]
    return np.minimum(censored / np.bincount(of_entry)[of_entry], 1)


def check_late_entry(sample: Sample, until: float) -> Iterator[str]:
    """Warnings of risk sets, up to a time, that are empty or so small that they decide a curve."""
    if (entry := getattr(sample, "entry", None)) is None:
        return
    (time, event, *group), curves = sample.values, curves_by_count(sample)
    time, entry = tied_with_entries(time, entry, sample.counts, None)
    is_by_row = sample.units is not None and sample.clusters is None
    if is_by_row and continuing_shares(sample)[entry > 0].mean() > _MOSTLY:
        yield (
            "most rows that enter late seem to continue another's follow-up, but in a weighted "
            "sample each row is taken to be another person. Join each person's rows into one, or "
            "in a fit give the person as clusters"
        )
    way_out = (
        "Condition on living to a later time: drop the rows that end by then, and raise each "
        "earlier entry to it"
    )
    for k, (curve, name) in enumerate(zip(curves, samples_called(sample), strict=True)):
        is_own = group[0] == k if group else np.ones(len(time), bool)
        at_risk, first = curve.deaths + curve.survivors, entry[is_own].min()
        most_later = np.maximum.accumulate(at_risk[::-1])[::-1]
        is_thin = (at_risk < _FEW_AT_RISK) & (2 * at_risk < most_later)
        gaps = [gap for gap in _gaps(entry[is_own], time[is_own]) if gap[0] < until]
        # First entries always differ a little. That matters once there is time for a death.
        span = min(until, time.max()) - entry.min()
        if (time[event] <= first).any() or first - entry.min() > _LONG_DELAY * span:
            gaps.insert(0, (entry.min(), first))
        if (curve.survivors == 0).any() and time[is_own].max() > curve.times[-1] * (1 + 1e-6):
            yield (
                f"all who are at risk in {name} die at {curve.times[-1]:g}, so its curve is 0 from "
                f"then on, whoever enters later. {way_out}"
            )
        elif gaps:
            yield (
                f"no row of {name} is at risk from {gaps[0][0]:g} to {gaps[0][1]:g}, so its "
                "survival over that stretch is not known. It was taken to be 1, which estimates "
                f"and intervals do not allow for. {way_out}"
            )
        elif is_thin.any():
            place = np.flatnonzero(is_thin)[-1]
            yield (
                f"only {at_risk[place]:.0f} rows of {name} are at risk at the death at "
                f"{curve.times[place]:g}, so a few rows decide the whole curve, and intervals may "
                f"cover too little. {way_out}"
            )


def _gaps(entry: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The start and the end of each stretch, after the first entry, with no row at risk."""
    order = np.argsort(entry)
    stretches = np.column_stack([np.maximum.accumulate(time[order])[:-1], entry[order][1:]])
    return stretches[stretches[:, 0] < stretches[:, 1]]


def _before(entry: np.ndarray, time: np.ndarray, sample: Sample) -> np.ndarray | None:
    """The times of entry, checked to come before the rows' own times by more than rounding."""
    tied_time, tied_entry = tied_with_entries(time, entry, sample.counts, None)
    for row in np.flatnonzero(tied_entry >= tied_time)[:1]:
        place = np.flatnonzero(np.asarray(sample.kept))[row]
        raise ValueError(
            f"a row must enter before its time, and row {place} has the entry {entry[row]:g} and "
            f"the time {time[row]:g}. Such a row was never at risk: drop it"
        )
    return entry if entry.any() else None


def _times(time: Any, is_padding: np.ndarray | None, name: str = "time") -> Columns:
    first = np.ma.compressed(values_of(time))[:1]
    is_duration = any(isinstance(item, datetime.timedelta) for item in first)
    if first.dtype.kind == "m" or is_duration:
        raise TypeError(
            f"{name} holds durations, and jel will not guess their unit. Give numbers, such as "
            "time / numpy.timedelta64(1, 'D'), or in polars time.dt.total_days()"
        )
    table = _one_column(without_padding(as_table(time, name), is_padding))
    for row in np.flatnonzero(np.isfinite(table.values) & ~is_time(table.values))[:1]:
        raise ValueError(f"{name} must not be negative; row {row} has {table.values[row, 0]:g}")
    return table


def _events(event: Any, is_padding: np.ndarray | None) -> Columns:
    try:
        table = _one_column(without_padding(as_table(event, "event"), is_padding))
    except TypeError as error:
        if "holds text" not in str(error):
            raise
        raise TypeError(
            f"{CODING}. It holds text: pass a comparison, as in event == 'died'"
        ) from None
    codes = np.unique(table.values[~np.isnan(table.values)])
    if not is_indicator(codes).all():
        way_out = "Pass a comparison, as in event == 2"
        if np.isin(codes, [1, 2]).all():
            way_out = "For R's coding, where 2 is an event, pass event == 2"
        elif len(codes) > 4:
            way_out = "The order is (time, event)"
        shown = ", ".join(f"{code:g}" for code in codes[:4]) + (", ..." if len(codes) > 4 else "")
        raise ValueError(f"{CODING}; it holds {shown}. {way_out}")
    return table


def _one_column(table: Columns) -> Columns:
    if table.values.shape[1] != 1:
        raise ValueError(f"{table.argument} must be one column; got shape {table.values.shape}")
    return table
