"""What the jackknife starts from: a statistic, and its change when each unit is deleted."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jel.backend.messages import progress, warn
from jel.data.sample import Sample

_LONG_WAIT = 600  # seconds, past which work says how long it will be
_TIMED = 1.0  # the seconds of work from which that is foretold
_FEWER_UNITS = "For fewer, give random groups of rows as clusters, such as np.arange(n) % 200"


class Deletions(NamedTuple):
    """A statistic T of G units, which are rows or clusters.

    Attributes:
        estimate: T, as a vector.
        changes: (G, p): T less its value without each unit, or one copy of a row with a weight.
    """

    estimate: np.ndarray
    changes: np.ndarray


class Influences(NamedTuple):
    """An estimate from G units, to first order. It stands in where EL of the moments cannot.

    Attributes:
        changes: (G, p): each unit's influence, after any map for strata. Their sum of squares is
            the estimate's covariance.
        unseen: (k, p): changes that one unit could have made, though none did, as by a death where
            none was seen. If None, what has no spread is known exactly.
    """

    estimate: np.ndarray
    changes: np.ndarray
    unseen: np.ndarray | None = None


def unit_called(sample: Sample, unit: int) -> str:
    """How a message names a row, by its place in the user's data, or a cluster."""
    if sample.cluster_labels is not None:
        return f"cluster {sample.cluster_labels[unit]!r}"
    return f"row {unit if sample.kept is None else np.flatnonzero(sample.kept)[unit]}"


def by_deleting(
    statistic: Callable[[np.ndarray], np.ndarray], estimate: np.ndarray, sample: Sample, n: int
) -> np.ndarray:
    """The `changes`, by computing the statistic afresh on the places of the rows that are left."""
    units = np.arange(n) if sample.clusters is None else sample.clusters
    count = int(units.max()) + 1
    changes, start, is_told = np.empty((count, len(estimate))), 0.0, False
    with progress(count, "deletions") as advance:
        for unit in range(count):
            try:
                changes[unit] = estimate - statistic(np.flatnonzero(units != unit))
            except Exception as error:
                error.add_note(f"This happened when {unit_called(sample, unit)} was deleted.")
                raise
            start = start or time.monotonic()  # the first may have compiled something
            if not is_told and (taken := time.monotonic() - start) > _TIMED:
                is_told = True
                warn_of_a_wait(taken / unit * count, f"{count:,} deletions")
            advance(1)
    return changes


def warn_of_a_wait(seconds: float, what: str, way_out: str = _FEWER_UNITS) -> None:
    """Say how long some work will take, if that is long."""
    if seconds > _LONG_WAIT:
        amount = f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.0f} hours"
        warn([f"{what} will take about {amount}. Ctrl-C stops them. {way_out}"])
