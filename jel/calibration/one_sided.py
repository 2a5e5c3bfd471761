"""One-sided tests of one equation, by the *signed root*.

That is the square root of the statistic, with the sign of the estimate less the tested value. If
the statistic is chi-square, it is normal. Resampling gives each replicate its own sign, since
their skewness is a reason to resample.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import weighted_mean
from jel.calibration.base import Calibration, as_monte_carlo
from jel.calibration.distributions import Null, SimulatedNull
from jel.likelihoods.base import Likelihood, evaluate, require_chi_square_limit
from jel.likelihoods.ratio import Ratio, Traits
from jel.solver.status import CONVERGED, OUTSIDE_HULL, first_of

Alternative = Literal["two-sided", "less", "greater"]
_DIRECTIONS = {"two-sided": 0, "less": -1, "greater": 1}
_CLEARLY_NEGATIVE = -1e-6  # a statistic that has no sign may round to a little under zero


def checked_direction(alternative: Alternative) -> int:
    """The sign of the alternative's side, or 0 if it has two."""
    if not (isinstance(alternative, str) and alternative in _DIRECTIONS):
        raise ValueError(
            f"alternative must be 'two-sided', 'less' or 'greater'; got {alternative!r}"
        )
    return _DIRECTIONS[alternative]


def require_a_signed_root(likelihood: Likelihood, n: int) -> None:
    """Refuse a likelihood whose statistic for one column is not the square of a normal one."""
    objection = "has no one-sided test. Use a plain, adjusted or block likelihood"
    require_chi_square_limit(likelihood, objection)
    if likelihood.traits(n, 1).columns != 1:
        raise ValueError(f"{type(likelihood).__name__} {objection}")


def with_sign(statistic: Values, side: Values) -> Values:
    """The statistic, negated where `side` is negative."""
    return namespace(statistic, side).where(side < 0, -statistic, statistic)


def signed_root(statistic: Any, side: Any) -> Any:
    """The root of the statistic's size, with the sign of `side`."""
    return with_sign(np.sqrt(np.abs(statistic)), side)


def side_of(likelihood: Likelihood, g: Values, weights: Values | None, ratio: Ratio) -> Values:
    """A number with the sign of the mean of one column, as the likelihood sees that mean."""
    xp, rows = namespace(g, weights, ratio.statistic), likelihood.solved_rows(g)
    if weights is not None and weights.shape[-1] != rows.shape[-2]:
        rows = g
    mean = (rows.mean(axis=-2) if weights is None else weighted_mean(rows, weights))[..., 0]
    multiplier = ratio.multiplier.sum(axis=-1)  # NaN outside the hull
    return xp.where(abs(multiplier) > 0, multiplier, mean)


@dataclass(frozen=True)
class Signed(Likelihood):
    """A likelihood's statistic on one column, negated where the mean is below zero."""

    unsigned: Likelihood

    @property
    def time_series(self) -> bool:  # type: ignore[override]
        return self.unsigned.time_series

    @property
    def runs_in_numpy(self) -> bool:  # type: ignore[override]
        return self.unsigned.runs_in_numpy

    def traits(self, n: int, q: int) -> Traits:
        return self.unsigned.traits(n, q)

    def for_path(self, steps: int, n: int, q: int) -> Likelihood | None:
        on_the_path = self.unsigned.for_path(steps, n, q)
        return None if on_the_path is None else Signed(on_the_path)

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        ratio = evaluate(self.unsigned, g, weights)
        statistic = with_sign(ratio.statistic, side_of(self.unsigned, g, weights, ratio))
        # The status OUTSIDE_HULL would have minus infinity put back to plus.
        status = first_of((statistic == -np.inf, CONVERGED), otherwise=ratio.status)
        return replace(ratio, statistic=statistic, status=status)


def with_signed_replicates(likelihood: Likelihood, calibration: Calibration) -> Likelihood:
    """The likelihood to calibrate for a one-sided test."""
    return Signed(likelihood) if as_monte_carlo(calibration) else likelihood


def without_signs(null: Null) -> Null:
    """The null distribution that a two-sided test would have had."""
    if isinstance(null, SimulatedNull):
        return replace(null, statistics=np.abs(null.statistics))
    return null


def one_sided_null(null: Null, direction: int, are_subsamples: bool = False) -> Null:
    """The null distribution of the signed root, from that of the statistic.

    Unless that has replicates with signs, either sign is taken to be as likely. Some replicate is
    negative if they have, except that subsamples are not centred, and may all be positive.
    """
    if not isinstance(null, SimulatedNull):
        return SymmetricRoot(null, direction)
    if not (are_subsamples or (null.statistics < _CLEARLY_NEGATIVE).any()):
        return SymmetricRoot(null, direction)
    roots = signed_root(null.statistics, null.statistics)
    status = first_of((np.isinf(roots), OUTSIDE_HULL), otherwise=null.status)
    ceiling = None if null.ceiling is None else math.sqrt(null.ceiling)
    return SimulatedRoot(roots, status, ceiling, direction)


@dataclass(frozen=True)
class SymmetricRoot(Null):
    """The root of a statistic, with either sign as likely. Its tail is on the side `direction`."""

    square: Null
    direction: int

    def pvalue(self, statistic: Any) -> Any:
        tail = self.square.pvalue(np.square(statistic)) / 2
        return np.where(self.direction * np.asarray(statistic) > 0, tail, 1 - tail)

    def critical_value(self, level: float) -> Any:
        square = self.square.critical_value(abs(2 * level - 1)) if level != 0.5 else 0.0
        return self.direction * signed_root(square, level - 0.5)


@dataclass(frozen=True)
class SimulatedRoot(SimulatedNull):
    """Replicates of the signed root. Its tail is on the side `direction`."""

    direction: int = 1

    def pvalue(self, statistic: Any) -> Any:
        return self._upper_tail().pvalue(self.direction * np.asarray(statistic))

    def critical_value(self, level: float) -> Any:
        return self.direction * self._upper_tail().critical_value(level)

    def _upper_tail(self) -> SimulatedNull:
        return SimulatedNull(self.direction * self.statistics, self.status)
