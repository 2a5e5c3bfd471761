"""The bootstrap of censored times, which resamples pairs of time and event."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from jel.applied.survival.followup import Followup
from jel.applied.survival.means import CensoredMeans
from jel.backend.batch import Replicates
from jel.backend.executors import Values, eagerly
from jel.backend.keys import as_numpy_key, resampled_counts
from jel.backend.launching import run_replicates
from jel.calibration.base import Calibration, is_chi_square, keyed_replicates, refits_resamples
from jel.calibration.distributions import Null, SimulatedNull
from jel.data.sample import Sample
from jel.likelihoods.ratio import Ratio


def require_for_censoring(calibration: Calibration, followup: Followup | None = None) -> None:
    """Refuse a calibration that was derived for the moments of uncensored rows."""
    if not (is_chi_square(calibration) or refits_resamples(calibration)):
        raise ValueError(
            f"{type(calibration).__name__} works on each row's moments, which a censored row does "
            "not have. Use ChiSquare, or Bootstrap, which resamples pairs of time and event"
        )
    if refits_resamples(calibration) and followup is not None and followup.entering is not None:
        raise ValueError(
            "with late entry, an early risk set often dies out in a resample, which then has no "
            "curve. Use ChiSquare"
        )


@eagerly()
def bootstrap_nulls(
    means: CensoredMeans, sample: Sample, matrices: list[np.ndarray], count: int, key: Any
) -> list[Null]:
    """The null distribution for each `matrix @ theta`, from this many resamples.

    For quantiles, the means are the survival there, in units that give them the quantiles' errors.
    """
    owners, words = sample.owners(means.followup.row_count), as_numpy_key(key)
    jobs = [resampled_pairs(means, matrix, owners, words, count) for matrix in matrices]
    return [SimulatedNull(*found) for found in run_replicates(jobs)]


def resampled_pairs(
    means: CensoredMeans, matrix: Values, owners: Values, key: Values, count: int
) -> Replicates:
    """The statistic, in resamples of the rows, for the sample's own value of `matrix @ theta`."""
    value = (matrix * means.parameters(means.masses())[None]).sum(axis=1)
    draw = Partial(_resample, means, matrix, value, owners)
    return keyed_replicates(draw, key, count, means.followup.weights.size * (len(matrix) + 3))


def _resample(
    means: CensoredMeans, matrix: Values, value: Values, owners: Values, key: Values
) -> Ratio:
    counts = resampled_counts(key, owners, means.followup.row_count, value.dtype)
    return means.reweighted(counts).ratio(matrix, value)
