"""Two null distributions for a statistic with estimated parameters. Fits and studies run both.

**The linearised null.** Whiten the moments by W, and let `D = W' mean(dg/dtheta)`. To first order
the estimate moves by `-pinv(D) W' mean(g)`, and what is left of `W' mean(g)` is its part at right
angles to D. So the statistic of a target, or of over-identification, is the same likelihood's
statistic on a few linear combinations of the moments, one for each degree of freedom. Any
calibration can be run on those.

**The refitted null** is the bootstrap that estimates the parameters again in each replicate.
The moments are centred at the estimate, so that the fitted model is true in the world that is
resampled. With S the statistic of a resample, and h a target whose estimate is `h0`,

    the replicate for over-identification is    min S,
    the replicate for the target is             min(S where h = h0) - min S.

A regular model has a root for any weights. So with plain EL, and no over-identifying moments, its
`min S` is zero whenever the other is finite, and is not searched for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jel.backend.executors import Values, namespace, put_lanes, take_lanes
from jel.backend.numerics.arrays import dot, matvec, norm, weighted_mean
from jel.backend.numerics.linalg import lapack
from jel.calibration.base import Calibration, refits_resamples
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.one_sided import with_sign
from jel.kernels.search.geometry import Constraint, Surface, Unconstrained
from jel.kernels.search.newton import Point, minimise
from jel.likelihoods.base import Likelihood, is_plain, weight_count
from jel.solver.status import CONVERGED, Statistics

_SLACK = 5e-8  # of a search, which leaves a replicate within about 1e-11


class Linearisation(NamedTuple):
    """Linear maps of a row of moments at the estimate.

    Attributes:
        whitening: (q, rank): makes the columns that are solved on orthonormal.
        influence: (q, p): gives the row's influence on theta.
        overidentifying: (q, rank - p): gives the combinations that theta cannot move.
    """

    whitening: Values
    influence: Values
    overidentifying: Values

    @classmethod
    def of_influences(cls, whitening: np.ndarray) -> Self:
        """The maps for moments that are the influences themselves, one for each parameter."""
        p = len(whitening)
        return cls(whitening, influence=np.eye(p), overidentifying=np.zeros((p, 0)))


def linearise(whitening: Values, mean_slopes: Values, basis: Values) -> Linearisation:
    """The maps, from the (q, p) derivative of the moments' mean and a well-scaled basis."""
    p = len(basis)
    left, sizes, right = lapack("svd", dot(whitening.T, dot(mean_slopes, basis)))
    inverse = dot(left[:, :p] / sizes[None], right)  # the transpose of pinv(D), in the basis
    return Linearisation(
        whitening=whitening,
        influence=-dot(dot(whitening, inverse), basis.T),
        overidentifying=dot(whitening, left[:, p:]),
    )


def null_rows(moments: Values, combinations: Values, owners: Values = None) -> Values:
    """What a calibration is run on: the centred combinations, with a row for each observation."""
    rows = dot(moments, combinations)
    rows = rows if owners is None else rows[owners]
    return rows - rows.mean(axis=0, keepdims=True)


def is_refitted(calibration: Calibration, likelihood: Likelihood, n: int, q: int) -> bool:
    """Whether the calibration asks for refits, and the likelihood takes a weight for each row."""
    return refits_resamples(calibration) and weight_count(likelihood, n, q) == n


def has_an_exact_fit(is_regular: bool, likelihood: Likelihood, n: int, q: int, p: int) -> bool:
    """Whether a resample's least statistic may be taken to be zero."""
    return is_regular and q == p and is_plain(likelihood, n, q)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Refits:
    """Resamples of a fitted problem, in each of which the searches start from the estimate.

    Attributes:
        surface: With the moments centred at the estimate.
        least_is_zero: Whether `min S` is known to be zero: see `has_an_exact_fit`.
    """

    surface: Surface
    estimate: Values
    least_is_zero: bool = field(metadata={"static": True})

    def refit(
        self, counts: Values, hypotheses: Sequence[Constraint], shift: Values | None = None
    ) -> Statistics:
        """One resample's replicate for each true hypothesis, and then for over-identification.

        With `shift`, which predicts how the resample moves the estimate of one equation, the
        replicate has the sign of that move. The prediction serves only outside the hull.
        """
        xp, surface = namespace(counts), self.surface.reweighted(counts)
        free, each_held = self._minima(surface, hypotheses, counts)
        least = xp.zeros_like(counts[..., 0])
        status = xp.full(least.shape, CONVERGED, np.int8)
        if free is not None and not self.least_is_zero:
            least, status = free.statistic, free.status
        statistics, statuses = [], []
        for held in each_held:
            excess = xp.maximum(held.statistic - least, 0)
            excess = xp.where(held.statistic == np.inf, np.inf, excess)
            if shift is not None:
                excess = with_sign(excess, xp.where(excess < np.inf, -held.slope[..., 0], shift))
            statistics.append(excess)
            statuses.append(xp.maximum(held.status, status))
        return Statistics(xp.stack([*statistics, least], -1), xp.stack([*statuses, status], -1))

    def _minima(
        self, surface: Surface, hypotheses: Sequence[Constraint], counts: Values
    ) -> tuple[Point | None, list[Point]]:
        """The least statistic, if it is needed, and the least under each hypothesis."""
        held = [self._from_the_estimate(surface, each, counts) for each in hypotheses]
        if self.least_is_zero:
            return None, held
        return self._from_the_estimate(surface, Unconstrained(surface.coordinates), counts), held

    def _from_the_estimate(self, surface: Surface, constraint: Constraint, counts: Values) -> Point:
        starts = namespace(counts).tile(self.estimate, (*counts.shape[:-1], 1))
        return minimise(surface, constraint, starts, slack=_SLACK)


def nulls_from(refits: Statistics) -> list[Null]:
    """A null distribution from each column of the stacked replicates."""
    return [
        SimulatedNull(*column) for column in zip(refits.statistic.T, refits.status.T, strict=True)
    ]


# A good prediction misses by at most this many standard errors, and finds curvatures in this range.
# At the estimate they are all 2.
_NEAR_MISS = 1.0
_CURVATURES = 0.5, 8.0


@dataclass(frozen=True)
class PredictedRefits(Refits):
    """`Refits` in NumPy from predicted starts, for many rows and no over-identifying moments.

    The statistic is then close to a quadratic bowl, whose bottom each row's influence predicts, and
    whose curvature predicts the least value under any hypothesis. A search from a prediction is
    kept only where it proves good. A regression's bootstrap intervals come 1.6 times as fast.

    Attributes:
        influences: (n, p): each centred row's influence on theta.
    """

    influences: np.ndarray

    def _minima(
        self, surface: Surface, hypotheses: Sequence[Constraint], counts: np.ndarray
    ) -> tuple[Point, list[Point]]:
        predicted = self.estimate + weighted_mean(self.influences, counts)
        free = self._from_predictions(
            surface, Unconstrained(surface.coordinates), counts, predicted, None
        )
        bowls, held = np.flatnonzero(_is_bowl(free)), []
        for hypothesis in hypotheses:
            predicted = np.tile(self.estimate, (len(counts), 1))
            if bowls.size:
                predicted[bowls] = self._predicted(take_lanes(free, bowls), hypothesis.lanes(bowls))
            held.append(self._from_predictions(surface, hypothesis, counts, predicted, free.hint))
        return free, held

    def _from_predictions(
        self,
        surface: Surface,
        constraint: Constraint,
        counts: np.ndarray,
        predicted: np.ndarray,
        hint: Any,
    ) -> Point:
        """A search from each prediction, and again from the estimate wherever that was not good."""
        found = minimise(surface, constraint, predicted, hint, slack=_SLACK)
        miss = norm(matvec(surface.coordinates.inverse, found.theta - predicted))
        is_good = (miss <= _NEAR_MISS) & _is_bowl(found)
        again = np.flatnonzero(~is_good & (predicted != self.estimate).any(axis=1))
        if again.size:
            some = surface.reweighted(counts[again]), constraint.lanes(again), counts[again]
            put_lanes(found, again, self._from_the_estimate(*some))
        return found

    def _predicted(self, free: Point, hypothesis: Constraint) -> np.ndarray:
        """The lowest point of the bowl on the hypothesis, which is taken to be flat.

        With H the bowl's Hessian, A the hypothesis's gradients and v its violation at the bottom,
        that is the bottom less `H^-1 A (A' H^-1 A)^-1 v`.
        """
        coordinates = self.surface.coordinates
        estimates = np.tile(self.estimate, (len(free.theta), 1))
        gradients = hypothesis.gradients(estimates)
        violation = matvec(gradients.mT, matvec(coordinates.inverse, free.theta - estimates))
        spread = np.linalg.solve(free.hessian, gradients)
        shift = spread @ np.linalg.solve(gradients.mT @ spread, violation[..., None])
        return free.theta - matvec(coordinates.basis, shift[..., 0])


def _is_bowl(point: Point) -> np.ndarray:
    """Whether a search ended where the statistic curves much as it does at the estimate."""
    solved = point.status == CONVERGED
    curvatures = np.linalg.eigvalsh(np.where(solved[:, None, None], point.hessian, 0))
    return (curvatures[:, 0] > _CURVATURES[0]) & (curvatures[:, -1] < _CURVATURES[1])
