"""From deletions, or from influences, to a fit.

With G units, and T(-g) the statistic T without unit g, the pseudo-values

    V_g = T + (G - 1) (mean of the T(-h) - T(-g))

have the mean T and are nearly independent. EL for their mean gives the tests and intervals
(Jing, Yuan and Zhou 2009).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jel.backend.numerics.arrays import centre, column_units, eps
from jel.backend.numerics.linalg import triangle_of
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.chi_square import ChiSquare
from jel.calibration.eager import observed_ratio
from jel.calibration.resampling import Bootstrap
from jel.data.sample import Sample
from jel.inference.diagnostics import advice, level
from jel.inference.fitting.solution import Nulls
from jel.inference.moments.deletions import Deletions, Influences, unit_called
from jel.inference.profiles.parameters import Parameters
from jel.inference.profiles.projected import ProjectedProfile, spanning_basis
from jel.kernels.linearised_null import Linearisation
from jel.likelihoods.base import Likelihood, current_likelihood

_FEWEST_UNITS = 3


@dataclass(frozen=True)
class JackknifeNulls(Nulls):
    """Each null is that of the projected pseudo-values, so only their own columns cast doubt."""

    def doubts(self, calibration: Calibration, parameters: Parameters) -> Iterator[str]:
        if (strata := self.sample.strata) is not None:
            count = len(parameters.names)
            yield from advice.about_strata(calibration, strata.degrees_of_freedom, count)
        if not is_chi_square(calibration):
            return
        weights = np.ones(len(self.moments)) if self.sample.weights is None else self.sample.weights
        for name, column in zip(parameters.names, parameters.changes(self.moments).T, strict=True):
            if column.any():
                white = (
                    column[:, None]
                    @ spanning_basis(column[:, None], weights)
                    / weights.sum() ** 0.5
                )
                leverages = level.Leverages.of(white, self.sample, self.likelihood)
                if notes := list(level.about_each(leverages, white, [name])):
                    yield from notes
                    return


# A fit's nulls, its calibration, the doubts about it, and facts for its summary.
Solved = tuple[Nulls, Calibration, tuple[str, ...], tuple[tuple[str, str], ...]]


def solve_jackknife(
    deletions: Deletions,
    parameters: Parameters,
    sample: Sample,
    likelihood: Likelihood,
    calibration: Calibration | None,
) -> Solved:
    """The fit of the pseudo-values that these deletions give."""
    estimate, changes = deletions
    weights = np.ones(len(changes)) if sample.weights is None else sample.weights
    count, unit = weights.sum(), sample.unit_name[:-1]
    _require_usable(deletions, parameters, sample, likelihood)
    calibration = Bootstrap() if calibration is None else calibration
    calibration.check(likelihood, len(changes), 1)

    is_constant = np.ptp(changes, axis=0) <= 16 * eps(changes) * abs(estimate)
    deviations = np.where(is_constant, 0, (count - 1) * centre(changes, weights))
    if sample.strata is not None:
        deviations = sample.strata.applied(deviations)
        deviations *= len(deviations) / len(changes)
    nulls = _nulls_of_a_mean(estimate, deviations, sample, likelihood)
    doubts = tuple(
        f"{name!r} is the same whichever {unit} is deleted, as with an AUC of 1 or a median of "
        "tied values. The jackknife then sees no spread, so its interval is NaN"
        for name, column in zip(parameters.names, parameters.changes(deviations).T, strict=True)
        if not column.any()
    )
    return nulls, calibration, doubts[:3], (("method", f"jackknife EL, deleting each {unit}"),)


def solve_influences(
    influences: Influences, sample: Sample, likelihood: Likelihood, calibration: Calibration | None
) -> Solved:
    """The fit of pseudo-values that are the estimate plus G times each unit's influence."""
    estimate, changes, unseen = influences
    count, calibration = len(changes), ChiSquare() if calibration is None else calibration
    calibration.check(likelihood, count, 1)
    unseen = None if unseen is None else count * unseen
    deviations = count * centre(changes)
    nulls = _nulls_of_a_mean(
        estimate, deviations, sample, likelihood, unseen, may_be_exact=unseen is None
    )
    facts = (("method", f"EL of each {sample.unit_name[:-1]}'s influence"),)
    return nulls, calibration, (), facts


def _nulls_of_a_mean(
    estimate: np.ndarray,
    deviations: np.ndarray,
    sample: Sample,
    likelihood: Likelihood,
    unseen: np.ndarray | None = None,
    may_be_exact: bool = False,
) -> Nulls:
    """The nulls for the mean of rows that are `estimate + deviations`."""
    weights = np.ones(len(deviations)) if sample.weights is None else sample.weights
    count, p = weights.sum(), len(estimate)
    likelihood = current_likelihood(likelihood, deviations)

    def factor_of(rows: np.ndarray) -> np.ndarray:
        units = column_units(rows)
        return (triangle_of(rows / units) * units).T / count

    scaled = deviations * np.sqrt(weights)[:, None]
    whitening = spanning_basis(deviations, weights) / np.sqrt(count)
    ratio = observed_ratio(likelihood, np.zeros((len(deviations), 1)), sample.weights)
    ratio = replace(ratio, multiplier=np.zeros(p), rank=np.int32(whitening.shape[1]))  # type: ignore[arg-type]
    exact_factor = factor_of(scaled)
    profile = ProjectedProfile(
        theta=estimate,
        factor=exact_factor if unseen is None else factor_of(np.vstack([scaled, unseen])),
        exact_factor=exact_factor,
        least=0.0,
        ceiling=float(ratio.ceiling),
        rows=count,
        deviations=deviations,
        weights=sample.weights,
        likelihood=likelihood,
        unseen=unseen,
        may_be_exact=may_be_exact,
    )
    linearisation = Linearisation(whitening, influence=np.eye(p), surplus=np.zeros((p, 0)))
    return JackknifeNulls(profile, likelihood, deviations, ratio, sample, linearisation)


def _require_usable(
    deletions: Deletions, parameters: Parameters, sample: Sample, likelihood: Likelihood
) -> None:
    if likelihood.time_series or not likelihood.affine_invariant:
        raise ValueError(
            f"the jackknife deletes independent units, so it cannot use "
            f"{type(likelihood).__name__}. For a time series, give long runs of rows as clusters"
        )
    if len(deletions.changes) < _FEWEST_UNITS:
        raise ValueError(
            f"the jackknife needs {_FEWEST_UNITS} {sample.unit_name}; got {len(deletions.changes)}"
        )
    for unit, place in np.argwhere(~np.isfinite(deletions.changes))[:1]:
        raise ValueError(
            f"{parameters.names[place]!r} has no value without {unit_called(sample, unit)}, as "
            "when that is the only one of its kind, or the rest are separated. So the jackknife "
            "cannot measure its spread. Leave out that unit, or the term that rests on it"
        )
