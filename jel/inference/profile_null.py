"""Null distributions of statistics in which parameters were estimated.

To first order such a statistic is the same likelihood's statistic on a few linear combinations of
the moments, one for each degree of freedom. So every calibration applies to those. `Bootstrap`
goes further, and estimates the parameters again in each replicate.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.calibration.base import Calibration, MonteCarlo
from jel.calibration.chi_square import Bartlett, ChiSquare
from jel.calibration.draws import random_indices
from jel.calibration.null import Null, SimulatedNull
from jel.calibration.resampling import Bootstrap
from jel.calibration.wiener import WienerPaths
from jel.estimation.search import Point
from jel.inference.inversion import Profile
from jel.inference.profiler import Constraints
from jel.inference.running import calibrate, chi_square_null
from jel.inference.targets import Target
from jel.keys import as_key, fold_in
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio

_MAX_REPEATED_ROWS = 10**7
_NORMAL_DRAWS = 199_999
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Nulls:
    """The fitted problem, and the linear map from a row of moments to its pull on theta."""

    profile: Profile
    moments: np.ndarray
    weights: np.ndarray | None
    pull: np.ndarray  # (q, p)
    surplus: np.ndarray  # (q, rank - p): the combinations that theta cannot move
    _latest: list[Any] = field(default_factory=list)

    @property
    def likelihood(self) -> Likelihood:
        """The fit's likelihood."""
        return self.profile.profiler.problem.likelihood

    def of_target(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """For the joint test of the target."""
        return self._of_parts(target, np.eye(len(target.labels))[None], calibration, key)[0]

    def of_each(self, target: Target, calibration: Calibration, key: Any) -> list[Null]:
        """For the test of each component alone. The latest are kept for `summary` to reuse."""
        seed = key if isinstance(key, np.ndarray) else jax.random.key_data(as_key(key))
        question = np.asarray(seed).tobytes(), target.gradients.tobytes(), target.function
        latest = self._latest[:]
        if not (latest and latest[0] is calibration and latest[1] == question):
            parts = np.eye(len(target.labels))[:, None]
            latest = [calibration, question, self._of_parts(target, parts, calibration, key)]
            self._latest[:] = latest
        return latest[2]

    def of_surplus(self, calibration: Calibration, key: Any) -> Null:
        """For the test of the over-identifying moments."""
        if isinstance(calibration, Bootstrap):
            return self._refitted(None, calibration, key)[0]
        return self._linearised(self.surplus, calibration, key)

    def _of_parts(
        self, target: Target, parts: np.ndarray, calibration: Calibration, key: Any
    ) -> list[Null]:
        """For the joint test of each `part @ target`."""
        if isinstance(calibration, Bootstrap):
            rays = self.profile.rays(target, parts, np.zeros(parts.shape[:2]))
            return self._refitted(rays.origin, calibration, key)
        pulls = (self.pull @ (part @ target.gradients).T for part in parts)
        return [self._linearised(pull, calibration, key) for pull in pulls]

    def of_largest(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """For the largest of the statistics that test the target's components one at a time."""
        if isinstance(calibration, ChiSquare):
            factor = target.gradients @ np.linalg.cholesky(self.profile.covariance)
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
            rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
            blocks = np.array_split(np.arange(_NORMAL_DRAWS), 20)
            draws = (rng.normal(size=(len(block), factor.shape[1])) @ factor.T for block in blocks)
            largest = np.concatenate([np.max(draw**2, axis=1) for draw in draws])
            return SimulatedNull(largest, np.zeros(len(largest), np.int8))
        if not isinstance(calibration, MonteCarlo) or isinstance(calibration, WienerPaths):
            raise ValueError(
                f"{type(calibration).__name__} knows nothing of how the estimates are correlated, "
                "so it cannot be simultaneous. Use ChiSquare or a resampling calibration"
            )
        calibration.check(self.likelihood, len(self.moments), len(target.labels))
        rows = self._rows(self.pull @ target.gradients.T)
        return self._calibrated(calibration, _Largest(self.likelihood), rows, key)

    def _linearised(self, combinations: np.ndarray, calibration: Calibration, key: Any) -> Null:
        df = combinations.shape[1]
        if isinstance(calibration, ChiSquare):
            return chi_square_null(df)
        if isinstance(calibration, Bartlett) and df < self.pull.shape[1] + self.surplus.shape[1]:
            raise ValueError(
                "Bartlett's factor does not allow for parameters that are estimated. Use Bootstrap"
            )
        return self._calibrated(calibration, self.likelihood, self._rows(combinations), key)

    def _calibrated(
        self, calibration: Calibration, likelihood: Likelihood, rows: np.ndarray, key: Any
    ) -> Null:
        with jax.enable_x64(True):
            calibration = calibration._adapted(likelihood, rows)
            calibration.check(likelihood, *rows.shape)
            return calibrate(calibration, likelihood, rows, key)[1]

    def _owners(self) -> np.ndarray:
        """The row that each observation is a copy of."""
        if self.weights is None:
            return np.arange(len(self.moments))
        if (self.weights % 1).any() or self.weights.sum() > _MAX_REPEATED_ROWS:
            raise ValueError(
                "this calibration repeats each row by its weight, so it needs whole-number weights "
                f"that sum to at most {_MAX_REPEATED_ROWS:,}. Use ChiSquare"
            )
        return np.repeat(np.arange(len(self.moments)), self.weights.astype(int))

    def _rows(self, combinations: np.ndarray) -> np.ndarray:
        rows = (self.moments @ combinations)[self._owners()]
        return rows - rows.mean(axis=0)

    def _refitted(
        self, constraints: Constraints | None, calibration: Bootstrap, key: Any
    ) -> list[Null]:
        """Each lane's statistic in resamples of a world where the fitted model is true."""
        n, q = self.moments.shape
        calibration.check(self.likelihood, n, q)
        owners, theta = self._owners(), self.profile.theta
        profiler = replace(self.profile.profiler, offset=self.moments[owners].mean(axis=0))
        at_once = int(np.clip(_ENTRIES_AT_ONCE // len(owners), 1, 256))
        parts = []
        for first in range(0, calibration.replicates, at_once):
            counts = np.asarray(
                _counts(key, np.arange(first, first + at_once), owners, self.moments[:, :0])
            )
            counts = counts[: calibration.replicates - first].astype(float)
            starts = np.tile(theta, (len(counts), 1))
            free = profiler.search(starts, None, counts)
            if constraints is None:
                parts.append([SimulatedNull(free.statistic, free.status)])
                continue
            hypotheses = (np.full(len(counts), k) for k in range(len(constraints.value)))
            held = (profiler.search(starts, constraints.lanes(k), counts) for k in hypotheses)
            parts.append([_excess(point, free) for point in held])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _excess(held: Point, free: Point) -> SimulatedNull:
    with np.errstate(invalid="ignore"):
        excess = np.maximum(held.statistic - free.statistic, 0)
    statistics = np.where(np.isinf(held.statistic), np.inf, excess)
    return SimulatedNull(statistics, np.maximum(held.status, free.status))


@jax.jit
def _counts(key: Any, indices: Array, owners: Array, like: Array) -> Array:
    def one(index: Array) -> Array:
        drawn = random_indices(fold_in(as_key(key), index), len(owners), len(owners))
        return jnp.zeros(len(like), jnp.int32).at[owners[drawn]].add(1)

    return jax.vmap(one)(indices)


@dataclass(frozen=True)
class _Largest(Likelihood):
    """The largest of a likelihood's statistics on each column alone."""

    each: Likelihood

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        ratios = jax.vmap(lambda column: self.each(column, weights), 1)(g)
        largest = jnp.argmax(ratios.statistic)  # a NaN counts as the largest
        return jax.tree.map(lambda leaf: leaf[largest], ratios)
