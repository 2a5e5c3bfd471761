"""Null distributions for a fit of censored times."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jel.applied.survival.followup import Followup
from jel.applied.survival.means import CensoredMeans
from jel.backend.batch import Replicates
from jel.backend.executors import Values, eagerly
from jel.backend.keys import as_numpy_key
from jel.backend.launching import run_replicates
from jel.calibration.base import Calibration, is_chi_square, keyed_replicates, refits_resamples
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.draws import resampled_counts
from jel.inference.fitting.solution import Nulls
from jel.inference.profiles.parameters import Parameters
from jel.inference.profiles.targets import Target
from jel.likelihoods.ratio import Ratio
from jel.solver.status import Status

_FEW_DEATHS = 5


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


@dataclass(frozen=True, kw_only=True)
class CensoredNulls(Nulls):
    """The nulls of a censored fit. The `moments` are each row's influence on the estimate.

    Attributes:
        means: The parameters or, for quantiles, the survival there, in units that give
            them the quantiles' standard errors.
    """

    means: CensoredMeans

    def doubts(self, calibration: Calibration, parameters: Parameters) -> Iterator[str]:
        require_for_censoring(calibration, self.means.followup)
        return self._about_the_stretches(calibration)  # the model has warned of few events

    def _about_the_stretches(self, calibration: Calibration) -> Iterator[str]:
        if self.means.followup.stretches is None:
            return
        deaths = self.means.followup.deaths_by_stretch()
        if refits_resamples(calibration) and not deaths.all():
            yield (
                "a stretch of time has no event, so no resample has one there either, and the "
                "bootstrap's critical value may be too small. Use ChiSquare()"
            )
        elif deaths.shape[1] > 2 and (sparse := np.sum(deaths < _FEW_DEATHS)) > deaths.size / 4:
            yield (
                f"{sparse} of the {deaths.size} stretches between the times have fewer than "
                f"{_FEW_DEATHS} events, so a joint test rejects too often. Use fewer times"
            )

    def doubts_about_a_test(self, calibration: Calibration, target: Target | None) -> Iterator[str]:
        return iter(())

    def about_the_status(self, status: Status, wald: float, df: int) -> Iterator[str]:
        if status != Status.OUTSIDE_HULL:
            yield from super().about_the_status(status, wald, df)
            return
        yield (
            "no distribution on the times of the events gives this value, so the statistic is "
            "infinite"
        )

    def _of_parts(
        self, target: Target, parts: np.ndarray, calibration: Calibration, key: Any
    ) -> list[Null]:
        if not refits_resamples(calibration):
            return super()._of_parts(target, parts, calibration, key)
        count = calibration.draw_count(self.likelihood, *self.moments.shape)
        owners, words = self.sample.owners(len(self.moments)), as_numpy_key(key)
        with eagerly():
            jobs = [
                resampled_pairs(self.means, part @ target.gradients, owners, words, count)
                for part in parts
            ]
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
