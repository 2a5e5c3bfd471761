"""Null distributions of statistics in which parameters were estimated.

To first order such a statistic is the same likelihood's statistic on a few linear combinations of
the moments, one for each degree of freedom. So every calibration applies to those. `Bootstrap`
goes further, and estimates the parameters again in each replicate.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jel.calibration.base import Calibration, MonteCarlo
from jel.calibration.chi_square import Bartlett, ChiSquare
from jel.calibration.null import Null, SimulatedNull
from jel.calibration.resampling import Bootstrap
from jel.calibration.wiener import WienerPaths
from jel.estimation.restrictions import Restriction
from jel.fitting.inversion import Profile
from jel.fitting.refits import Refits
from jel.fitting.targets import Target
from jel.inference.running import chi_square_null, nulls_for, require_room
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio
from jel.runtime.executors import Values, by_lane, eagerly, namespace
from jel.runtime.keys import as_numpy_key

_MAX_REPEATED_ROWS = 10**7
_NORMAL_DRAWS = 199_999


@dataclass(frozen=True)
class Nulls:
    """The fitted problem, and the linear map from a row of moments to its pull on theta."""

    profile: Profile
    likelihood: Likelihood
    moments: np.ndarray
    weights: np.ndarray | None
    pull: np.ndarray  # (q, p)
    surplus: np.ndarray  # (q, rank - p): the combinations that theta cannot move
    _latest: list[Any] = field(default_factory=list)

    def of_target(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """For the joint test of the target."""
        return self._of_parts(target, np.eye(len(target.labels))[None], calibration, key)[0]

    def of_each(self, target: Target, calibration: Calibration, key: Any) -> list[Null]:
        """For the test of each component alone. The latest are kept for `summary` to reuse."""
        question = as_numpy_key(key).tobytes(), target.gradients.tobytes(), target.function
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
        return self._linearised([self.surplus], calibration, key)[0]

    def _of_parts(
        self, target: Target, parts: np.ndarray, calibration: Calibration, key: Any
    ) -> list[Null]:
        """For the joint test of each `part @ target`."""
        if isinstance(calibration, Bootstrap):
            rays = self.profile.rays(target, parts, np.zeros(parts.shape[:2]))
            return self._refitted(rays.origin, calibration, key)
        pulls = [self.pull @ (part @ target.gradients).T for part in parts]
        return self._linearised(pulls, calibration, key)

    def of_largest(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """For the largest of the statistics that test the target's components one at a time."""
        if isinstance(calibration, ChiSquare):
            factor = target.gradients @ np.linalg.cholesky(self.profile.covariance)
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
            rng = np.random.default_rng(as_numpy_key(key))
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
        return self._calibrated(calibration, _Largest(self.likelihood), [rows], key)[0]

    def _linearised(
        self, combinations: list[np.ndarray], calibration: Calibration, key: Any
    ) -> list[Null]:
        df = combinations[0].shape[1]
        if isinstance(calibration, ChiSquare):
            return [chi_square_null(df)] * len(combinations)
        if isinstance(calibration, Bartlett) and df < self.pull.shape[1] + self.surplus.shape[1]:
            raise ValueError(
                "Bartlett's factor does not allow for parameters that are estimated. Use Bootstrap"
            )
        return self._calibrated(
            calibration, self.likelihood, list(map(self._rows, combinations)), key
        )

    def _calibrated(
        self, calibration: Calibration, likelihood: Likelihood, samples: list[np.ndarray], key: Any
    ) -> list[Null]:
        def of_alike(calibration: Calibration, samples: list[np.ndarray]) -> list[Null]:
            calibration.check(likelihood, *samples[0].shape)
            require_room(calibration, likelihood, *samples[0].shape)
            return nulls_for(calibration, likelihood, samples, key)

        with eagerly():
            adapted = [calibration._adapted(likelihood, rows) for rows in samples]
            if all(each is calibration for each in adapted):
                return of_alike(calibration, samples)
            return [of_alike(each, [rows])[0] for each, rows in zip(adapted, samples, strict=True)]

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
        self, hypotheses: Restriction | None, calibration: Bootstrap, key: Any
    ) -> list[Null]:
        calibration.check(self.likelihood, *self.moments.shape)
        refits = Refits(self.profile, self.moments, self.pull, self._owners())
        return refits.nulls(hypotheses, calibration.replicates, as_numpy_key(key))


@dataclass(frozen=True)
class _Largest(Likelihood):
    """The largest of a likelihood's statistics on each column alone. A NaN counts as largest."""

    each: Likelihood

    @property
    def _runs_in_numpy(self) -> bool:  # type: ignore[override]
        return self.each._runs_in_numpy

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        if namespace(g, weights) is np:
            columns = np.split(g, g.shape[-1], axis=-1)
            return functools.reduce(_larger, (evaluate(self.each, x, weights) for x in columns))
        ratios = jax.vmap(lambda column: self.each(column, weights), 1)(g)
        largest = ratios.statistic.argmax()
        return jax.tree.map(lambda leaf: leaf[largest], ratios)


def _larger(first: Ratio, second: Ratio) -> Ratio:
    return by_lane(np.isnan(first.statistic) | (first.statistic >= second.statistic), first, second)
