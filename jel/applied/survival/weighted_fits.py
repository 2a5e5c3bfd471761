"""Censored times with sampling weights, clusters or strata, as plain EL of pseudo-values.

The censored likelihood is chi-square only for independent rows of equal weight. So with weights w,
and e a group's weighted Kaplan-Meier estimate, each of its rows gets the pseudo-value

    z_i = e + sum(w) de/dw_i.

The moments `z_i - theta`, in a column for each group, then go the way of any others.

If a group has no death between two tested times, those moments do not vary, though a death there
was possible. The fit is then of the influences themselves, with that death as an unseen one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jel.applied.survival.events import continuing_shares, samples_called
from jel.applied.survival.followup import Followup, Stretches, weights_by_sample
from jel.applied.survival.means import CensoredMeans, shares_of
from jel.backend.executors import Values
from jel.backend.numerics.arrays import matvec
from jel.data.sample import Sample
from jel.inference.models.base import Model, Setup
from jel.inference.models.deletions import Influences
from jel.inference.models.equations import Derivatives, Differentiate

_STEP = 1e-4  # the share of a death by which its change is measured
_ROUNDING = 1e-7  # of a time


class _PseudoValues(NamedTuple):
    """The data of `_GroupLevels`. A *level* is one group's own survival or restricted mean.

    Attributes:
        values: (n, p): each row's z, in the columns of its group's levels.
        marks: (n, p): 1 in those columns, shared among a person's rows, and 0 elsewhere.
        to_levels: (p, p): the map from the parameters, which are differences, to the levels.
    """

    values: Values
    marks: Values
    to_levels: Values


@dataclass(frozen=True)
class _GroupLevels(Model):
    """The means of `_PseudoValues`."""

    has_closed_form = True
    is_regular = True

    def moments(self, params: Values, data: _PseudoValues) -> Values:
        return data.values - data.marks * matvec(data.to_levels, params)[..., None, :]

    def setup(self, sample: Sample) -> Setup:
        raise NotImplementedError("`weighted_setup` makes its data")

    def derivatives_along(self, basis: np.ndarray, data: _PseudoValues) -> Differentiate:
        marks, moves = data.marks, data.to_levels @ basis

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            tilts, total = -(marks * lam[:, None]) @ moves, -(weights @ marks)[..., None] * moves
            return Derivatives(tilts, total, curvature=0.0)

        return differentiate


def weighted_setup(setup: Setup, sample: Sample) -> Setup:
    """A censored model's setup, made over for a sample whose rows are weighted or in a design."""
    assert setup.censored is not None
    if (function := setup.censored.means_of) is None:
        raise ValueError(
            "a censored quantile has no influence for each row, so it takes no sampling_weights, "
            "clusters or strata. Use Survival or RestrictedMean, or read it from survival_curve"
        )
    followup, units = Followup.of_sample(sample, Stretches.of(setup.censored)), sample.units
    assert units is not None
    means = CensoredMeans.of(followup, function)
    theta, groups = means.parameters(means.masses()), len(means.values)
    by_sample = weights_by_sample(sample.counts, sample.values[2] if groups > 1 else None, groups)
    _require_two_clusters(by_sample, sample)

    setup = setup._replace(init=theta, censored=None, bounds=_bounds(function, groups))
    if followup.open_places().any():
        changes, unseen = units.summed(means.influences()), _unseen_deaths(means, by_sample, sample)
        return setup._replace(deletions=Influences(theta, changes, unseen))
    values = _pseudo_values(theta, means.influences(), by_sample > 0, sample)
    return setup._replace(moments=_GroupLevels(), values=values)


def _bounds(function: Callable[[Values], Values], groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest that each parameter can be: the differences, then the baseline."""
    top = function(np.full((1, 1), np.inf)).ravel()  # the levels if nobody ever dies
    return np.concatenate([np.tile(-top, groups - 1), 0 * top]), np.tile(top, groups)


def _pseudo_values(
    theta: np.ndarray, influences: np.ndarray, is_in_group: np.ndarray, sample: Sample
) -> _PseudoValues:
    """The pseudo-values, from the rows' influences and (groups, n) marks of their groups."""
    levels_of_each = len(theta) // len(is_in_group)
    to_levels = np.kron(np.linalg.inv(shares_of(len(is_in_group))).T, np.eye(levels_of_each))
    is_own = is_in_group.repeat(levels_of_each, axis=0).T
    marks = 1.0 * is_own
    if sample.clusters is not None:  # each person counts once, however many rows they have
        marks *= 1 - continuing_shares(sample)[:, None]
    changes, total_weights = influences @ to_levels.T * is_own, sample.counts @ marks
    return _PseudoValues(marks * (to_levels @ theta) + total_weights * changes, marks, to_levels)


def _require_two_clusters(by_sample: np.ndarray, sample: Sample) -> None:
    for weights, name in zip(by_sample, samples_called(sample), strict=True):
        if sample.clusters is not None and np.ptp(sample.clusters[weights > 0]) == 0:
            raise ValueError(
                f"{name} lies in only one cluster, so its survival cannot be told from that "
                "cluster's own noise, and has no interval"
            )


def _unseen_deaths(means: CensoredMeans, by_sample: np.ndarray, sample: Sample) -> np.ndarray:
    """(places, p): the change from the death of one typical unit at each open spare place.

    Among the units at risk there, with weights w, a typical one weighs `sum(w^2) / sum(w)`. So
    they count as Kish's effective number.
    """
    followup, theta = means.followup, means.parameters(means.masses())
    time, entry = sample.values[0], getattr(sample, "entry", None)
    units, changes = np.arange(len(time)) if sample.clusters is None else sample.clusters, []
    for group, place in np.argwhere(followup.open_places()):
        when = min(followup.time[place], time[by_sample[group] > 0].max())
        is_at_risk = time >= when * (1 - _ROUNDING)
        if entry is not None:
            is_at_risk &= entry <= max(when * (1 - _ROUNDING), entry[by_sample[group] > 0].min())
        totals = np.bincount(units, by_sample[group] * is_at_risk)
        weights = followup.weights.copy()
        weights[group, place] = _STEP * (totals @ totals) / totals.sum()
        moved = means._replace(followup=followup._replace(weights=weights))
        changes.append((moved.parameters(moved.masses()) - theta) / _STEP)
    return np.array(changes)
