"""A Kaplan-Meier curve, and the ratio for the survival at one time, on either executor.

That ratio needs only one root (Thomas and Grunkemeier 1975). With d deaths and s survivors at each
time up to the given one, the best hazards are `d / (d + s + lam)` for some multiplier lam. So

    -log(survival) = sum(log(1 + d / (s + lam))),
    statistic = 2 sum((d + s) log(1 + lam / (d + s)) - s log(1 + lam / s)).

The code works in `u = min(s) + lam`, which is positive, so that no `s + lam` loses its digits.

A whole curve would take time in the square of its deaths. But where s is far above lam, each term
is a power series in lam, and the series' coefficients are running sums over the times.
"""

from typing import NamedTuple, Self

import numpy as np

from jel.applied.survival.followup import Followup
from jel.backend.batch import in_chunks
from jel.backend.executors import Values, iterate, namespace, take_lanes
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import divide
from jel.kernels.intervals.ends import ProfileValue, exact_value, find_end

_MAX_STEPS = 100
_ENTRIES_AT_ONCE = 2**18  # times of death, over all the intervals that are sought together
_FAR = 4
_POWERS = np.arange(1, 25)  # with s this many times lam, so many powers leave only rounding
_STEEPEST = 4.0  # the change in log(u) for one unit along a ray, if nearly no row survives
_FEWEST_FOR_SERIES = 256  # times of death


class KaplanMeier(NamedTuple):
    """One sample's counts at each time of death.

    In JAX, whose shapes are fixed, every row is a time of its own, perhaps with no death. Ties are
    then broken in turn, which changes neither the curve nor the ratio.

    Attributes:
        survivors: Those at risk who did not die then.
    """

    times: Values
    deaths: Values
    survivors: Values

    @classmethod
    def of(cls, followup: Followup, sample: int) -> Self:
        """The curve of one of the follow-up's samples."""
        weights = followup.weights[sample]
        deaths = weights * followup.event.astype(weights.dtype)
        survivors = followup.survivors()[sample]
        if namespace(weights) is not np:
            return cls(followup.time, deaths, survivors)
        rows = np.flatnonzero(deaths)
        times, firsts = np.unique(followup.time[rows], return_index=True)
        lasts = rows[np.append(firsts, len(rows))[1:] - 1]
        totals = np.add.reduceat(deaths[rows], firsts) if len(rows) else np.zeros(0)
        return cls(times, totals, survivors[lasts])

    def survival(self) -> Values:
        """`P(T > t)` at each of the times."""
        xp, at_risk = namespace(self.deaths), self.survivors + self.deaths
        return xp.cumprod(xp.where(self.deaths > 0, divide(self.survivors, at_risk), 1))

    def statistic(self, count: Values, survival: float) -> Values:
        """The statistic for this survival, between 0 and 1, after so many of the times."""
        xp, risks = namespace(self.deaths), self._up_to(count)
        statistic = risks.statistic(risks.u_for(-np.log(survival)))
        return xp.where(risks.can_vary, statistic, np.inf)[()]

    def variances(self) -> np.ndarray:
        """Greenwood's variance for the log of the survival, at each of the times."""
        return divide(self.deaths, self.survivors * (self.survivors + self.deaths)).cumsum()

    def intervals(self, counts: np.ndarray, critical_value: float) -> np.ndarray:
        """For each of some rising counts of times, the two ends for the survival after them."""
        ends = np.column_stack([np.append(1, self.survival())[counts]] * 2)
        # Where no row survives, mass may lie just beyond: the interval is then from 0 upwards.
        survivors = np.maximum(self.survivors, tolerances.SPARE_DEATH(ends) * self.deaths)
        curve, start = self._replace(survivors=survivors), int(np.sum(counts == 0))
        while start < len(counts):
            stop = int(counts.searchsorted(max(1.5 * counts[start], _FEWEST_FOR_SERIES), "right"))
            ends[start:stop] = curve._ends_of_a_block(counts[start:stop], critical_value)
            start = stop
        ends[:, 0] *= np.append(1, self.survival())[counts] > 0
        return ends

    def _ends_of_a_block(self, counts: np.ndarray, critical_value: float) -> np.ndarray:
        """The ends at some counts. No later one has a larger multiplier than the first."""
        first = self._up_to(counts[:1].repeat(2))
        largest = abs(_ends(first, critical_value) - first.fewest).max()
        deaths, survivors = self.deaths[: counts[-1]], self.survivors[: counts[-1]]
        is_far = survivors > _FAR * largest
        far = _Series.of(np.where(is_far, deaths, 0), np.where(is_far, survivors, np.inf), largest)
        near, fewest, ends = np.flatnonzero(~is_far), np.minimum.accumulate(survivors), []
        for chunk in in_chunks(len(counts), max(1, _ENTRIES_AT_ONCE // (len(near) + len(_POWERS)))):
            lasts = counts[chunk].repeat(2) - 1
            used = near[near <= lasts[-1]]
            is_kept = used <= lasts[:, None]
            risks = _RiskSets(
                deaths=np.where(is_kept, deaths[used], 0),
                more=np.where(is_kept, survivors[used] - fewest[lasts, None], 0),
                fewest=fewest[lasts],
                can_vary=np.ones(len(lasts), bool),
                far=take_lanes(far, lasts),
            )
            ends.append(np.exp(-risks.cumulative_hazard(_ends(risks, critical_value))))
        return np.concatenate(ends).reshape(-1, 2)

    def _up_to(self, count: Values) -> "_RiskSets":
        xp = namespace(self.deaths, count)
        size = int(np.max(count, initial=1)) if xp is np else len(self.deaths)
        deaths, survivors = self.deaths[:size], self.survivors[:size]
        is_kept = (xp.arange(size, dtype=np.int32) < xp.asarray(count)[..., None]) & (deaths > 0)
        fewest = xp.where(is_kept, survivors, np.inf).min(axis=-1)
        can_vary = (fewest > 0) & (fewest < np.inf)
        # One death among two stands in for a survival that is certain to be 0 or 1.
        is_kept &= can_vary[..., None]
        stand_in = (~can_vary[..., None] & (xp.arange(size) == 0)).astype(deaths.dtype)
        return _RiskSets(
            deaths=xp.where(is_kept, deaths, stand_in),
            more=xp.where(is_kept, survivors - fewest[..., None], 0),
            fewest=xp.where(can_vary, fewest, 1),
            can_vary=can_vary,
        )


class _Series(NamedTuple):
    """The terms of some times' risk sets, as a series in `x = -lam / unit`.

    Their cumulative hazard is `at_zero + sum(terms[k] x^k)`, over the powers k.
    """

    at_zero: np.ndarray
    terms: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, deaths: np.ndarray, survivors: np.ndarray, unit: float) -> Self:
        """The series for the times up to each one."""
        hazards = np.log1p(deaths / survivors)[:, None]
        terms = (unit / survivors[:, None]) ** _POWERS * -np.expm1(-_POWERS * hazards) / _POWERS
        return cls(hazards.cumsum(), terms.cumsum(axis=0), np.full(len(deaths), unit))

    def sum(self, lam: np.ndarray, factors: Values) -> np.ndarray:
        """`sum(factors[k] terms[k] x^(k - 1))`."""
        return np.polynomial.polynomial.polyval(-lam / self.unit, (factors * self.terms).T, False)


class _RiskSets(NamedTuple):
    """The times up to a given one. Later ones have no deaths.

    Attributes:
        more: The survivors at each, less the `fewest`. So `s + lam` is `more + u`.
        can_vary: False if there is no death, or no survivor.
        far: Any other times, whose survivors are far above the multiplier.
    """

    deaths: Values
    more: Values
    fewest: Values
    can_vary: Values
    far: _Series | None = None

    def cumulative_hazard(self, u: Values) -> Values:
        """`-log(survival)`, which falls as u rises."""
        near = namespace(u).log1p(self.deaths / (self.more + u[..., None])).sum(axis=-1)
        lam = u - self.fewest
        if self.far is None:
            return near
        return near + self.far.at_zero - lam / self.far.unit * self.far.sum(lam, 1)

    def variance(self, u: Values) -> Values:
        """Minus the slope of that in u. At the estimate it is Greenwood's variance for it."""
        survivors = self.more + u[..., None]
        near = (self.deaths / survivors / (survivors + self.deaths)).sum(axis=-1)
        if self.far is None:
            return near
        return near + self.far.sum(u - self.fewest, _POWERS) / self.far.unit

    def statistic(self, u: Values) -> Values:
        """The statistic at u, with its two logarithms regrouped so that they do not cancel."""
        xp, deaths = namespace(u), self.deaths
        old, new = self.more + self.fewest[..., None], self.more + u[..., None]
        of_deaths = deaths * xp.log((new + deaths) / (old + deaths))
        of_survivors = old * (xp.log1p(deaths / new) - xp.log1p(deaths / old))
        half, lam = (of_deaths + of_survivors).sum(axis=-1), u - self.fewest
        if self.far is not None:  # its slope is lam times the variance
            half += lam**2 / self.far.unit * self.far.sum(lam, _POWERS / (_POWERS + 1))
        return xp.maximum(2 * half, 0)

    def u_for(self, goal: float) -> Values:
        """The u at which the cumulative hazard is the goal.

        Its reciprocal is concave and nearly linear in u, so Newton's steps on that rise straight to
        the root from below. They start where the last time's term alone is the goal.
        """
        xp = namespace(self.deaths)
        u = xp.where(self.more == 0, self.deaths, 0).max(axis=-1) / np.expm1(goal)

        def newton(state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
            u, _, steps = state
            hazard = self.cumulative_hazard(u)
            step = hazard * (hazard - goal) / (goal * self.variance(u))
            return u + step, step, steps + 1

        def running(state: tuple[Values, Values, Values]) -> Values:
            u, step, steps = state
            return (step > tolerances.LAST_CHANGE(u) * u) & (steps < _MAX_STEPS)

        return iterate(running, newton, (u, u, xp.int32(0)), self)[0]


def _ends(risks: _RiskSets, critical_value: float) -> np.ndarray:
    """The u at an end of each lane's interval: the lower in even lanes, the upper in odd ones."""
    errors, zeros = np.sqrt(risks.variance(risks.fewest)), np.zeros(len(risks.fewest))
    rates = np.minimum(1 / (errors * risks.fewest), _STEEPEST)
    ray = _HazardRay(risks, np.resize([-1, 1], len(zeros)) * rates)
    return ray.u_at(
        find_end(ray, exact_value(zeros, zeros, zeros), zeros + critical_value).distance
    )


class _HazardRay(NamedTuple):
    """A `Ray` on which `log(u)` changes at these rates. The survival rises with u."""

    risks: _RiskSets
    rates: np.ndarray

    def lanes(self, chosen: np.ndarray) -> Self:
        return take_lanes(self, chosen)

    def u_at(self, distance: np.ndarray) -> np.ndarray:
        return self.risks.fewest * np.exp(distance * self.rates)

    def value_at(self, distance: np.ndarray, near: ProfileValue, slack: np.ndarray) -> ProfileValue:
        u = self.u_at(distance)
        slope = 2 * (u - self.risks.fewest) * self.risks.variance(u) * u * self.rates
        return exact_value(distance, self.risks.statistic(u), slope)
