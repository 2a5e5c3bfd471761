"""From censored times to the estimate, its profile and its bootstrap."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jel.applied.survival.followup import Followup, Stretches
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.means import CensoredMeans, MeansProfile, from_levels
from jel.applied.survival.quantile_profiles import CensoredSteps, SeveralQuantiles, TwoQuantiles
from jel.backend.batch import Replicates
from jel.backend.executors import Values, eagerly
from jel.backend.keys import as_numpy_key, resampled_counts
from jel.backend.launching import run_replicates
from jel.backend.numerics.linalg import triangle_of
from jel.calibration.base import Calibration, is_chi_square, keyed_replicates, refits_resamples
from jel.calibration.chi_square import ChiSquare
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.one_sided import with_sign
from jel.data.sample import Sample
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.base import Profile, StepProfile
from jel.inference.profiles.targets import Target
from jel.kernels.nulls import Linearisation
from jel.likelihoods.base import Likelihood, is_plain
from jel.likelihoods.ratio import Ratio
from jel.solver.status import CONVERGED, Status

_TRACE = 1e-10  # of a parameter's size, as the least standard error, so that a factor is invertible
_FEW_DEATHS = 5


def require_plain_likelihood(likelihood: Likelihood, n: int) -> None:
    """Refuse any likelihood but plain EL, since no other has a form for censored times."""
    if not is_plain(likelihood, n, 1) or likelihood.traits(n, 1).rows != n:
        raise ValueError(
            f"censored times have a likelihood of their own, which is plain EL when nothing is "
            f"censored. It has no counterpart of {likelihood!r}: leave the likelihood out"
        )


@dataclass(frozen=True, kw_only=True)
class _CensoredSolution(Solution):
    """The solution of a censored fit. Its `moments` are each row's influence on the estimate."""

    followup: Followup

    def warnings_for(self, calibration: Calibration) -> Iterator[str]:
        require_for_censoring(calibration, self.followup)
        return self._check_stretches(calibration)  # the model has warned of few events

    def _check_stretches(self, calibration: Calibration) -> Iterator[str]:
        if self.followup.stretches is None:
            return
        deaths = self.followup.deaths_by_stretch()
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

    def warnings_for_a_test(self, calibration: Calibration, target: Target | None) -> Iterator[str]:
        return iter(())

    def check_status(self, status: Status, wald: float, df: int) -> Iterator[str]:
        if status != Status.OUTSIDE_HULL:
            yield from super().check_status(status, wald, df)
            return
        yield (
            "no distribution on the times of the events gives this value, so the statistic is "
            "infinite"
        )


def solve_censored_fit(problem: FitProblem) -> Solution:
    """The solution at the Kaplan-Meier estimate."""
    what, sample = problem.setup.censored, problem.sample
    assert what is not None
    followup, counts = Followup.of_sample(sample, Stretches.of(what)), sample.counts
    require_plain_likelihood(problem.likelihood, len(counts))
    calibration = ChiSquare() if problem.calibration is None else problem.calibration
    require_for_censoring(calibration, followup)
    steps = []
    if what.means_of is None:
        assert what.quantile is not None
        samples = range(len(followup.weights))
        steps = [CensoredSteps.of(KaplanMeier.of(followup, k), what.quantile) for k in samples]
        means, errors = _linearised_quantiles(followup, steps, counts)
    else:
        means = CensoredMeans.of(followup, what.means_of)
    masses, influences = means.masses(), means.influences()

    known = {"least": 0.0, "ceiling": np.inf, "rows": counts.sum()}
    profile: Profile
    if steps:
        theta = from_levels(np.array([[each.estimate()] for each in steps])).sum(axis=0)
        known |= {"theta": theta, "factor": triangle_of(from_levels(errors[:, None])).T}
        if len(steps) == 1:
            profile = StepProfile(**known, steps=steps[0])
        elif len(steps) == 2:
            profile = TwoQuantiles(**known, first=steps[0], second=steps[1])
        else:
            profile = SeveralQuantiles(**known, steps=steps, level_errors=errors)
    else:
        exact = triangle_of(means.greenwood_rows())
        sizes = np.abs(means.values).max(axis=(0, 2))
        trace = _TRACE * np.diag(np.where(sizes > 0, sizes, 1))
        factor = triangle_of(np.vstack([exact, means.spare_influences(), trace])).T
        known |= {"theta": means.parameters(masses), "factor": factor}
        profile = MeansProfile(**known, means=means, exact_factor=exact.T)

    whitening = np.linalg.inv(profile.factor).T / counts.sum()
    return _CensoredSolution.of(
        replace(problem, calibration=calibration),
        profile,
        moments=counts.sum() * influences,
        ratio=_at_the_estimate(followup.in_given_order(masses), len(profile.theta)),
        linearisation=Linearisation.of_influences(whitening),
        own_bootstrap=functools.partial(bootstrap_nulls, means, replace(sample, values=None)),
        followup=followup,
    )


def _linearised_quantiles(
    followup: Followup, steps: list[CensoredSteps], counts: np.ndarray
) -> tuple[CensoredMeans, np.ndarray]:
    """The quantiles to first order, as multiples of the survival there; and their errors."""
    limits, scales, errors = [], [], []
    for each in steps:
        place, curve = each.quantiles[0], each.curve
        place -= place > 0 and curve.survivors[place] == 0  # a survival of zero cannot vary
        survival = curve.survival()[place]
        variance = survival**2 * curve.variances()[place]
        effective_rows = survival * (1 - survival) / variance if survival else counts.sum()
        errors.append(each.standard_error(effective_rows))
        scales.append(errors[-1] / np.sqrt(variance) if survival else 0.0)
        limits.append(curve.times[place])

    def scaled_indicators(time: np.ndarray) -> np.ndarray:
        return (np.array(scales)[:, None] * (time > np.array(limits)[:, None]))[:, None]

    return CensoredMeans.of(followup, scaled_indicators), np.array(errors)


def _at_the_estimate(masses: np.ndarray, p: int) -> Ratio:
    fields: dict[str, Values] = {
        "statistic": np.float64(0),
        "log_ratio": np.float64(0),
        "probabilities": masses,
        "multiplier": np.zeros(p),
        "status": np.int8(CONVERGED),
        "rank": np.int32(p),
    }
    return Ratio(**fields)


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
    means: CensoredMeans,
    sample: Sample,
    matrices: list[np.ndarray],
    count: int,
    key: Any,
    signed: bool,
) -> list[Null]:
    """The null distribution for each `matrix @ theta`, from this many resamples.

    For quantiles, the means are the survival there, in units that give them the quantiles' errors.
    """
    owners, words = sample.owners(means.followup.row_count), as_numpy_key(key)
    jobs = [resampled_pairs(means, matrix, owners, words, count, signed) for matrix in matrices]
    return [SimulatedNull(*found) for found in run_replicates(jobs, len(jobs))]


def resampled_pairs(
    means: CensoredMeans,
    matrix: Values,
    owners: Values,
    key: Values,
    count: int,
    signed: bool = False,
) -> Replicates:
    """The statistic, in resamples of the rows, for the sample's own value of `matrix @ theta`."""
    value = (matrix * means.parameters(means.masses())[None]).sum(axis=1)
    draw = Partial(_signed_resample if signed else _resample, means, matrix, value, owners)
    return keyed_replicates(draw, key, count, means.followup.weights.size * (len(matrix) + 3))


def _resample(
    means: CensoredMeans, matrix: Values, value: Values, owners: Values, key: Values
) -> Ratio:
    return _resampled(means, owners, key, value).ratio(matrix, value)


def _signed_resample(
    means: CensoredMeans, matrix: Values, value: Values, owners: Values, key: Values
) -> Ratio:
    resample = _resampled(means, owners, key, value)
    ratio, excess = resample.ratio(matrix, value), resample.excess(matrix, value)
    return replace(ratio, statistic=with_sign(ratio.statistic, excess[..., 0]))


def _resampled(means: CensoredMeans, owners: Values, key: Values, like: Values) -> CensoredMeans:
    return means.reweighted(resampled_counts(key, owners, means.followup.row_count, like.dtype))
