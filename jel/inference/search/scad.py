"""The least of half a statistic plus a SCAD penalty (Fan and Li 2001), in NumPy.

Each step replaces the statistic by its quadratic model, and the penalty by its tangent in the
coefficients' sizes. That leaves a weighted lasso, which is solved exactly, so zeros are exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jel.backend.executors import take_lanes
from jel.backend.numerics.arrays import norm
from jel.inference.search.numpy_surface import EagerSurface
from jel.kernels.search.geometry import Expansion

_SHAPE = 3.7  # Fan and Li's a
_MOST_STEPS, _MOST_HALVINGS, _MOST_TANGENTS = 200, 30, 30


def scad(sizes: np.ndarray, penalty: float) -> np.ndarray:
    """The SCAD penalty, whose slope is `penalty` up to that size and falls to 0 at 3.7 times it."""
    held = np.minimum(sizes, _SHAPE * penalty)
    return penalty * held - np.maximum(held - penalty, 0) ** 2 / (2 * (_SHAPE - 1))


def _scad_slope(sizes: np.ndarray, penalty: float) -> np.ndarray:
    return np.clip((_SHAPE * penalty - sizes) / (_SHAPE - 1), 0, penalty)


class Sparse(NamedTuple):
    """Standardised coefficients, and the statistic's expansion there."""

    beta: np.ndarray
    expansion: Expansion


@dataclass(frozen=True)
class ScadProblem:
    """Minimise `S(to_theta @ beta) / 2 + sum(weights * scad(|beta|))`."""

    surface: EagerSurface
    to_theta: np.ndarray
    weights: np.ndarray  # n, or 0 for a coefficient that is spared

    def at(self, beta: np.ndarray, near: Sparse | None = None) -> Sparse:
        """The expansion at beta, whose statistic is NaN outside the convex hull."""
        hint = None if near is None else jax.tree.map(lambda x: x[None], near.expansion.hint)
        found = self.surface.expansion((self.to_theta @ beta)[None], np.ones(1), hint)
        return Sparse(beta, take_lanes(found, 0))

    def solved(self, here: Sparse, penalty: float, tolerance: float) -> Sparse | None:
        """The local minimum downhill from here, to this many standard errors. None on failure."""
        to_frame = self.surface.frame.inverse @ self.to_theta

        def objective(point: Sparse) -> float:
            return point.expansion.statistic / 2 + self.weights @ scad(abs(point.beta), penalty)

        for _ in range(_MOST_STEPS):
            # Where the curvature is negative, its size still gives a step that goes downhill.
            curvatures, axes = np.linalg.eigh(here.expansion.hessian / 2)
            root = (axes * np.sqrt(np.maximum(abs(curvatures), 1e-6))).T @ to_frame
            slope = here.expansion.gradient @ to_frame / 2
            goal = self._least_of_the_model(root.T @ root, slope, here.beta, penalty, tolerance)
            if norm(to_frame @ (goal - here.beta)) < tolerance:
                return self.at(goal, here)
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.at(goal + (1 - share) * (here.beta - goal), here)
                if objective(trial) <= objective(here) * (1 + 1e-11):
                    break
            else:
                return None
            here = trial
        return None

    def _least_of_the_model(
        self,
        hessian: np.ndarray,
        slope: np.ndarray,
        beta: np.ndarray,
        penalty: float,
        tolerance: float,
    ) -> np.ndarray:
        pull = hessian @ beta - slope
        for _ in range(_MOST_TANGENTS):
            last = beta
            beta = lasso(hessian, pull, self.weights * _scad_slope(abs(beta), penalty), beta)
            if (beta - last) @ hessian @ (beta - last) < tolerance**2:
                break
        return beta


def lasso(hessian: np.ndarray, pull: np.ndarray, costs: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The least `b' hessian b / 2 - pull' b + costs' |b|`, by an active set that starts at beta."""
    beta, signs, is_free = beta.copy(), np.sign(beta), costs == 0
    for _ in range(10 * len(beta)):
        on, goal = np.flatnonzero(is_free | (signs != 0)), np.zeros_like(beta)
        goal[on] = np.linalg.solve(hessian[np.ix_(on, on)], (pull - costs * signs)[on])
        if (crossing := np.flatnonzero(~is_free & (goal * signs < 0))).size:
            shares = beta[crossing] / (beta[crossing] - goal[crossing])
            first = crossing[shares.argmin()]
            beta += shares.min() * (goal - beta)
            beta[first] = signs[first] = 0
            continue
        beta, pressure = goal, pull - hessian @ goal
        excess = np.where(is_free | (signs != 0), 0, abs(pressure) - costs * (1 + 1e-9))
        if excess.max() <= 0:
            break
        signs[excess.argmax()] = np.sign(pressure[excess.argmax()])
    return beta
