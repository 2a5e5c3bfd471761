"""Choosing among a fit's parameters, by SCAD-penalized EL.

It seeks the least of half the statistic plus a SCAD penalty (Fan and Li 2001). Each step replaces
the statistic by its quadratic model, and the penalty by its tangent in the coefficients' sizes.
That leaves a weighted lasso, which is solved exactly, so zeros are exact.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jel.backend.executors import eagerly, take_lanes
from jel.backend.messages import warn
from jel.backend.numerics.arrays import norm
from jel.data.table import Summary, Table, grid_of, prints_as_its_summary, report
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.numpy_surface import EagerSurface
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import places_of
from jel.kernels.search.geometry import Expansion

# Penalties, in standard errors of a coefficient. Each is this many times the last.
_FIRST, _GROWTH, _MOST = 0.25, 1.15, 80
_ON_THE_PATH, _AT_THE_END = 1e-3, 1e-7  # tolerances, in standard errors
_NO_INTERVALS = (
    "no intervals are given, because those of a fit of the chosen terms alone would ignore the "
    "selection, and be too narrow. Use those of the full fit"
)

_SHAPE = 3.7  # Fan and Li's a
_MOST_STEPS, _MOST_HALVINGS, _MOST_TANGENTS = 200, 30, 30


@prints_as_its_summary
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Selection:
    """The parameters chosen by `Fit.select`, with their path. It prints as its `summary()`.

    See Otsu (2007); Tang and Leng (2010).

    Attributes:
        params: The penalized estimates in the order of `names`, with exact zeros.
        names: The names of all the fit's parameters.
        selected: The names whose parameters are not zero.
        penalty: SCAD's slope at zero, as it was given or chosen by BIC.
        statistic: The fit's statistic at these parameters, less that at its own estimate.
        path: A row for each penalty tried: the penalty, the BIC, and then the parameters.
        scales: The size of each parameter that the penalty counts as 1.

    >>> chosen = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial").select()
    >>> chosen.params.round(1)
    array([-5. ,  1.1,  0. ])
    """

    params: np.ndarray
    names: list[str]
    selected: list[str]
    penalty: float
    statistic: float
    path: Table
    scales: np.ndarray
    _is_chosen: bool

    def summary(self) -> Summary:
        """The estimates with and without the penalty, as text."""
        facts = [
            ("penalty", f"{self.penalty:.4g}" + (", chosen by BIC" if self._is_chosen else "")),
            ("selected", f"{len(self.selected)} of {len(self.names)}"),
            ("statistic", f"{self.statistic:.4g}"),
        ]
        values = np.column_stack([self.params, self.path.values[0, 2:]])
        table = grid_of(Table("", self.names, ["estimate", "unpenalized"], values))
        return report("Selection by SCAD-penalized EL", facts, [_NO_INTERVALS], table)


@eagerly()
def selected(solution: Solution, keep: Any, penalty: float | None) -> Selection:
    """The `Selection` at the given penalty or the best by BIC, along a path from the estimate."""
    profile, parameters, weights = solution.profile, solution.parameters, solution.sample.weights
    n = len(solution.moments) if weights is None else weights.sum()
    if not isinstance(profile, SmoothProfile):
        raise ValueError(
            "select needs smooth moments, which tied quantiles, censored times and the jackknife "
            "lack"
        )
    parameters.require_free("select")
    is_number = isinstance(penalty, numbers.Real) and not isinstance(penalty, bool)
    if penalty is not None and not (is_number and 0 <= penalty < math.inf):
        raise ValueError(f"penalty must be None or a finite number, at least 0; got {penalty!r}")
    is_spared = np.array([name == "Intercept" for name in parameters.names])
    for name in [keep] if isinstance(keep, str) else keep:
        is_spared[places_of(name, parameters.names, parameters.terms)] = True
    if is_spared.all():
        raise ValueError("every parameter is spared from the penalty, so there is none to select")
    # A coefficient of 1 is sqrt(n) standard errors, as when covariates and errors are standardised.
    scales = math.sqrt(n) * norm(parameters.changes(profile.factor.T).T)
    problem = ScadProblem(profile.surface, parameters.theta_at(np.diag(scales)), n * ~is_spared)
    penalties = _FIRST / math.sqrt(n) * _GROWTH ** np.arange(_MOST)
    if penalty is not None:
        penalties = np.append(penalties[penalties < penalty], penalty)
    path = {0.0: problem.at(parameters.flat(profile.theta) / scales)}
    here, is_cut_short = path[0.0], False
    for each in penalties.tolist():
        if (found := problem.solved(here, each, _ON_THE_PATH)) is None:
            is_cut_short = True
            break
        here = path[each] = found
        if penalty is None and not here.beta[~is_spared].any():
            break

    charge = max(1, math.log(math.log(max(len(scales), 3)))) * math.log(n)

    def bic(point: Sparse) -> float:
        return point.expansion.statistic - profile.least + charge * np.count_nonzero(point.beta)

    best = min(path, key=lambda each: bic(path[each])) if penalty is None else penalty
    if best not in path or (found := problem.solved(path[best], best, _AT_THE_END)) is None:
        raise ValueError(
            f"the penalized search failed beyond the penalty {max(path):.4g}, as it may near the "
            "edge of the convex hull. Give a smaller penalty, or fit with AdjustedEL()"
        )
    if is_cut_short and best == max(path):
        warn([f"the penalized search failed beyond the penalty {best:.4g}; a larger may be better"])
    path[best], names = found, parameters.names
    rows = [[each, bic(point), *(point.beta * scales)] for each, point in path.items()]
    return Selection(
        params=found.beta * scales,
        names=names,
        selected=[names[j] for j in np.flatnonzero(found.beta)],
        penalty=best,
        statistic=max(float(found.expansion.statistic) - profile.least, 0.0),
        path=Table("The path", range(len(rows)), ["penalty", "bic", *names], np.array(rows)),
        scales=scales,
        _is_chosen=penalty is None,
    )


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
        to_coordinates = self.surface.coordinates.inverse @ self.to_theta

        def objective(point: Sparse) -> float:
            return point.expansion.statistic / 2 + self.weights @ scad(abs(point.beta), penalty)

        for _ in range(_MOST_STEPS):
            # Where the curvature is negative, its size still gives a step that goes downhill.
            curvatures, axes = np.linalg.eigh(here.expansion.hessian / 2)
            root = (axes * np.sqrt(np.maximum(abs(curvatures), 1e-6))).T @ to_coordinates
            slope = here.expansion.gradient @ to_coordinates / 2
            goal = self._least_of_the_model(root.T @ root, slope, here.beta, penalty, tolerance)
            if norm(to_coordinates @ (goal - here.beta)) < tolerance:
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
