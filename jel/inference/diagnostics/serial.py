"""Serial correlation, and telling it from rows that were only sorted.

Sorting independent rows makes neighbours alike too, but changes no estimate or interval. It shows
in one of two ways. Rows that are sorted by the value itself rise almost without a break, or in long
runs. Rows that are sorted by something related to it have a mean that drifts slowly, so a row is
as like the tenth after it as the next. In a time series the likeness fades.
"""

import math
from collections.abc import Iterator

import numpy as np

from jel.calibration.base import Calibration, is_chi_square
from jel.data.sample import Sample
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import lag_one_correlations

# Runs of rows spread through a long series give its autocorrelation to about 0.01.
_RUNS, _RUN_LENGTH = 16, 1024
_LONGER_LAGS = np.array([4, 6, 8, 10, 12])
_ROWS_FOR_BLOCKS = 4  # for each moment
_CLEAR_FADING = 2.5  # standard errors


def check_serial_correlation(
    likelihood: Likelihood, calibration: Calibration, g: np.ndarray, sample: Sample, is_sorted: bool
) -> Iterator[str]:
    """A warning if the method does not allow for serial correlation that the moments show.

    `is_sorted` is whether the data that they come from are known to be.
    """
    if likelihood.time_series and not is_chi_square(calibration):
        return
    if not likelihood.time_series and calibration.allows_dependence:
        return
    is_paired, g = likelihood.traits(*g.shape).pairs_rows, _some_runs(g)
    correlations, errors = lag_one_correlations(g)
    # Chance alone takes the largest of q correlations past this about once in a thousand times.
    chance = math.sqrt(10.8 + 2 * math.log(max(correlations.size, 1))) * errors
    least = 0.3 if likelihood.time_series else 0.1
    is_clear = np.abs(correlations + 1 / len(g)) > np.maximum(chance, least)
    if not is_clear.any():
        return
    columns = g[:, (g != g[0]).any(axis=0)][:, is_clear]
    correlations, errors = correlations[is_clear], errors[is_clear]
    if not (likelihood.time_series or is_paired):  # to those two, any order matters
        if is_sorted or any(map(looks_sorted, columns.T)):
            return
        correlations = correlations[(correlations < 0) | _fades(columns, errors)]
        if not correlations.size:
            return
    largest = max(correlations, key=abs)
    found = f"the rows are serially correlated (lag-1 autocorrelation {largest:.2f})"
    if likelihood.time_series:
        yield f"{found}, so the chi-square p-value is unreliable. Use calibration=SieveBootstrap()"
        return
    way_out = "If neighbours share a group, give clusters"
    if is_paired:
        way_out = "If they are only sorted, give SplitEL a shuffle"
    if sample.sampling_weights is None and len(g) > _ROWS_FOR_BLOCKS * g.shape[1]:
        way_out += "; for a time series use AdjustedBlockEL()"
    else:
        way_out += "; for a time series, give long runs of rows as clusters"
    yield f"{found}, and {type(likelihood).__name__} takes them to be independent. {way_out}"


def _some_runs(values: np.ndarray) -> np.ndarray:
    if len(values) <= _RUNS * _RUN_LENGTH:
        return values
    starts = np.linspace(0, len(values) - _RUN_LENGTH, _RUNS).astype(int)
    return np.concatenate([values[start : start + _RUN_LENGTH] for start in starts])


def looks_sorted(values: np.ndarray) -> bool:
    """Whether the values never turn back, or run one way and then jump back, group by group."""
    steps = np.diff(values)
    fewer, more = sorted((steps[steps > 0], -steps[steps < 0]), key=len)
    if not len(fewer):
        return True
    # A growing series seldom falls either, but then by far less than it has risen.
    return len(more) > 3 * len(fewer) + 8 and fewer.sum() > more.sum() / 3


def _fades(columns: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether rows some way apart differ clearly more than neighbours do, in each column."""
    columns = columns / abs(columns).max(axis=0)

    def variogram(lag: int) -> np.ndarray:
        return np.mean((columns[lag:] - columns[:-lag]) ** 2, axis=0)

    lags = np.minimum(_LONGER_LAGS, max(2, len(columns) // 8))
    ratios = np.mean([variogram(lag) for lag in lags], axis=0) / variogram(1)
    return np.log(ratios) > _CLEAR_FADING * errors
