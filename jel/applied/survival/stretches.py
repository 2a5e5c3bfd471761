"""The times that a hypothesis is about: what ties with them, and where else mass may lie.

Mass usually lies on the times of deaths. If a sample has no death between two times that are
tested, the survival at both would then be certain to be the same, which it is not. So each such
stretch has a spare place for mass. With r at risk there, a conditional survival s costs
`-2 r log(s)`, which without censoring is the multinomial likelihood's own answer.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jel.backend.executors import Values, constant, namespace
from jel.backend.numerics.arrays import running_maximum
from jel.inference.models.base import Censored

_TIE, _LEAST_TIE = 1.5e-8, 1e-13  # of the mean time
_CHANCE_TIES = 0.01  # in a sample
_MOST_SKEW = 1e3  # the mean time counts as at most this many times the geometric mean


class Stretches(NamedTuple):
    """Stretches of time `after < t <= until`, each with a spare place, and the times tested."""

    after: Values
    until: Values
    place: Values
    tested: Values

    @classmethod
    def between(cls, jumps: Values) -> Self:
        """Those that these times cut time into. The spare place is at the end, or just after."""
        xp = namespace(jumps)
        jumps, forever = xp.sort(constant(jumps)), xp.full(1, np.inf, jumps.dtype)
        # The smallest float after 0 may be flushed to 0.
        beyond = xp.maximum(xp.nextafter(jumps[-1:], forever), np.finfo(jumps.dtype).tiny)
        return cls(
            xp.append(-forever, jumps), xp.append(jumps, forever), xp.append(jumps, beyond), jumps
        )

    @classmethod
    def of(cls, what: Censored) -> Self | None:
        """A model's stretches. A restricted mean has one, whose spare place is at time 0."""
        if what.horizon is None:
            return cls.between(np.array(what.jumps)) if what.jumps else None
        return cls(*np.array([[-np.inf], [np.nextafter(what.horizon, 0)], [0], [what.horizon]]))


def with_ties(time: Values, weights: Values, tested: Any = None) -> Values:
    """The times, of which those that differ only by rounding are made equal, as are tested ones.

    Times that come from a subtraction would otherwise put a censoring before the death that it
    ties with, or a death after the horizon.
    """
    xp, fixed, weights = namespace(time, weights, tested), constant(time), constant(weights)
    positive = xp.where(fixed > 0, weights, 0)
    shares = positive / xp.maximum(positive.sum(), np.finfo(weights.dtype).tiny)
    typical = xp.exp((shares * xp.log(xp.where(fixed > 0, fixed, 1))).sum())
    mean = (weights / weights.sum() * fixed).sum()
    scale, ordered = xp.minimum(mean, _MOST_SKEW * typical), xp.sort(fixed)
    gaps = xp.diff(ordered, prepend=-xp.inf)
    # Of m continuous times, about m^2 t pairs lie within t of each other. Those must not tie.
    distinct = (gaps > _TIE * scale).sum(dtype=fixed.dtype)
    tolerance = scale * xp.clip(_CHANCE_TIES / distinct**2, _LEAST_TIE, _TIE)

    starts_a_tie = gaps > tolerance
    firsts = running_maximum(xp.where(starts_a_tie, ordered, -np.inf))
    tied = firsts[xp.searchsorted(ordered, fixed)]
    if tested is not None:
        tested = xp.asarray(tested, fixed.dtype)
        nearest = tested[xp.searchsorted((tested[1:] + tested[:-1]) / 2, tied)]
        tied = xp.where(abs(tied - nearest) <= _TIE * scale, nearest, tied)
    return tied + (time - fixed)  # which keeps the derivative in each time


def tied_with_entries(
    time: np.ndarray, entry: np.ndarray, weights: np.ndarray, tested: Any
) -> list[np.ndarray]:
    """`with_ties` of the times and the times of entry together."""
    return np.split(with_ties(np.append(time, entry), np.append(weights, 0 * weights), tested), 2)
