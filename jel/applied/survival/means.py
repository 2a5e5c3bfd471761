"""Parameters that are means of functions of a censored time, in one sample or several."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jel.applied.survival.followup import Followup, followup_ratio
from jel.applied.survival.masses import kaplan_meier, later, responses
from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import divide, dot, row_at
from jel.backend.numerics.columns import without_cancelled
from jel.kernels.intervals.ends import Probe, exact_probe
from jel.likelihoods.ratio import Ratio


def shares_of(samples: int) -> np.ndarray:
    """What each sample's level adds to the parameters: each less the last, and then the last."""
    shares = np.eye(samples)
    shares[-1, :-1] = -1
    return shares


def from_levels(levels: Values) -> Values:
    """Each sample's part of the parameters, (samples, p, ...), from its k levels."""
    shares = namespace(levels).asarray(shares_of(len(levels)), levels.dtype)
    parts = shares.reshape(*shares.shape, *[1] * (levels.ndim - 1)) * levels[:, None]
    return parts.reshape(len(levels), -1, *levels.shape[2:])


class CensoredMeans(NamedTuple):
    """The parameters are the sum, over the samples and their rows, of each mass times its values.

    Attributes:
        values: (samples, p, n).
        beyond: (samples, p): the values just beyond each sample's largest time.
    """

    followup: Followup
    values: Values
    beyond: Values

    @classmethod
    def of(cls, followup: Followup, function: Callable[[Values], Values]) -> Self:
        """The means of a function from (samples, n) times to (samples, k, n) values."""
        xp, shape = namespace(followup.time), followup.weights.shape
        values = from_levels(function(xp.broadcast_to(followup.time[None], shape)))
        return cls(followup, values, from_levels(function(followup.just_beyond()[:, None]))[..., 0])

    def reweighted(self, weights: Values) -> Self:
        """The means with other weights, in the rows' given order. In NumPy they may have lanes."""
        return self._replace(followup=self.followup.reweighted(weights))

    def masses(self) -> Values:
        """The masses of the Kaplan-Meier estimate."""
        return kaplan_meier(self.followup.counts())

    def parameters(self, masses: Values) -> Values:
        """The parameters under these masses. One that they cannot change comes out exactly."""
        values = self._placed()
        places = namespace(masses).argmax(masses, axis=-1)
        usual = namespace(masses).stack(list(map(row_at, values.mT, places)))[..., None]
        return (usual[..., 0] + ((values - usual) * masses[:, None]).sum(axis=-1)).sum(axis=0)

    def influences(self) -> Values:
        """(n, p): the estimate's derivative in each given row's weight.

        Their weighted sum of squares is Greenwood's covariance, unless rows enter late.
        """
        xp, counts, masses = namespace(self.values), self.followup.counts(), self.masses()
        values, followup = self._placed(), self.followup
        changes = responses(masses, counts, values - values[..., -1:]).swapaxes(0, 1)
        of_deaths, of_others = (
            divide(changes, masses[None]),
            divide(later(changes), later(masses)[None]),
        )
        each = xp.where(counts.deaths[None] > 0, of_deaths, of_others)
        found = followup.in_given_order(each).T
        if followup.entering is not None:
            entries = np.argsort(followup.order)[followup.row_count : followup.first_spare]
            found -= np.where(followup.entering > 0, each, 0).sum(axis=-2)[..., entries].T
        return without_cancelled(found, abs(values).max(axis=(0, 2)) * masses.max())

    def greenwood_rows(self) -> np.ndarray:
        """A matrix whose Gram matrix is Greenwood's covariance, with a row for each place."""
        counts, masses, values = self.followup.counts(), self.masses(), self._placed()
        survivors = later(counts.deaths + counts.censorings)
        # Each parameter's slope in the log of the chance to survive a place.
        slopes = later(values * masses[:, None]) - values * later(masses)[:, None]
        variances = divide(counts.deaths, survivors * (survivors + counts.deaths))
        rows = (slopes * np.sqrt(variances)[:, None]).mT.reshape(-1, values.shape[1])
        return without_cancelled(rows, abs(values).max(axis=(0, 2)))

    def spare_influences(self) -> Values:
        """(places, p): about how far one death at each open spare place would move the estimate.

        Greenwood's covariance is zero in those directions, so a search takes its scale from these.
        """
        xp, followup, values = namespace(self.values), self.followup, self._placed()
        spare = xp.argsort(followup.order)[followup.first_spare :]
        means = (values * self.masses()[:, None]).sum(axis=-1, keepdims=True)
        sizes = followup.weights.sum(axis=-1, keepdims=True)
        shares = xp.where(followup.open_places()[:, spare], 1 / sizes, 0)
        return ((values[..., spare] - means) * shares[:, None]).mT.reshape(-1, values.shape[1])

    def extremes(self, row: np.ndarray) -> np.ndarray:
        """The least and the greatest that any masses could make `row @ parameters`."""
        has_mass = (self.followup.counts().deaths > 0) | self.followup.open_places()
        values = np.where(has_mass, row @ self._placed(), np.nan)
        return np.array([np.nanmin(values, axis=1).sum(), np.nanmax(values, axis=1).sum()])

    def ratio(self, matrix: Values, value: Values) -> Ratio:
        """The ratio for the hypothesis `matrix @ parameters = value`."""
        share = value / len(self.values)
        columns = dot(matrix[None], self.values) - share[None, :, None]
        beyond = dot(self.beyond, matrix.T) - share[None]
        return followup_ratio(self.followup, self.followup.placed(columns, beyond))

    def slopes(self, ratio: Ratio) -> Values:
        """The derivative of a `ratio`'s statistic in the hypothesised value."""
        return -2 * self.followup.weights.sum() * ratio.multiplier

    def _placed(self) -> Values:
        return self.followup.placed(self.values, self.beyond)


class MeansRay(NamedTuple):
    """A `Ray` of the hypotheses `matrix @ parameters = estimate + t * offset`."""

    means: CensoredMeans
    matrix: Values
    estimate: Values
    offset: Values

    def probe(self, distance: Values, near: Probe, slack: Values) -> Probe:
        """The profile at this distance, which is one concave problem."""
        ratio = self.means.ratio(self.matrix, self.estimate + distance * self.offset)
        return exact_probe(distance, ratio.statistic, dot(self.means.slopes(ratio), self.offset))
