"""Right-censored rows in order of time, the stretches of a hypothesis, and their ratio.

Mass usually lies on the times of deaths. If a sample has no death between two times that are
tested, the survival at both would then be certain to be the same, which it is not. So each such
stretch has a spare place for mass. With r at risk there, a conditional survival s costs
`-2 r log(s)`, which without censoring is the multinomial likelihood's own answer.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.applied.survival.masses import Counts, fall_from, kaplan_meier, later, solve_censored
from jel.backend.executors import Values, constant, is_known_for_all, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import divide, running_maximum
from jel.data.sample import Sample
from jel.inference.models.base import Censored
from jel.likelihoods.ratio import Ratio, marked
from jel.solver.status import NOT_CONVERGED, first_of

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


class Followup(NamedTuple):
    """Rows in order of time, where a death comes before a censoring that ties with it.

    Attributes:
        order: Which of the given rows each is. Their entries, if any, are numbered after them, and
            then the spare places.
        weights: (samples, n). A row has weight zero in the samples that it is not from, and an
            entry or a spare place in all.
        stretches: Those that have a spare place, which stands among the rows as a death.
        entering: With late entry, in NumPy: (samples, n), a row's weight at the place of its entry.
            That acts as a negative censoring.
    """

    time: Values
    event: Values
    order: Values
    weights: Values
    stretches: Stretches | None = None
    entering: Values = None

    @classmethod
    def of(
        cls,
        time: Values,
        event: Values,
        group: Values | None,
        weights: Values,
        stretches: Stretches | None = None,
        samples: int = 2,
        entry: np.ndarray | None = None,
    ) -> Self:
        """The rows put in order. `group` numbers so many samples from 0."""
        xp, tested = namespace(time, event, group, weights), stretches and stretches.tested
        event, by_sample, entering = (
            event.astype(bool),
            weights_by_sample(weights, group, samples),
            None,
        )
        if entry is None:
            time = with_ties(time, weights, tested)
        else:
            time, entry = tied_with_entries(time, entry, weights, tested)
            by_sample, late = _informative(time, event, entry, by_sample)
            time, event = np.append(time, entry), np.pad(event, (0, len(entry)))
            by_sample, entering = np.hstack([by_sample, 0 * late]), np.hstack([0 * late, late])
        if stretches is not None:
            stretches = Stretches(*(xp.asarray(each, time.dtype) for each in stretches))
            spare = (0, len(stretches.place))
            time, event = xp.append(time, stretches.place), ~xp.pad(~event, spare)
            by_sample, entering = jax.tree.map(
                lambda x: xp.pad(x, ((0, 0), spare)), (by_sample, entering)
            )
        order = xp.lexsort((~event, constant(time)))
        by_sample, entering = jax.tree.map(lambda x: x[:, order], (by_sample, entering))
        return cls(time[order], event[order], order, by_sample, stretches, entering)

    @classmethod
    def of_sample(cls, sample: Sample, stretches: Stretches | None = None) -> Self:
        """The follow-up of what `read_censored` has read."""
        (time, event, *groups), entry = sample.values, getattr(sample, "entry", None)
        group, samples = groups[0] if groups else None, len(sample.names)
        return cls.of(time, event, group, sample.counts, stretches, samples, entry)

    @property
    def first_spare(self) -> int:
        """The number that `order` gives to the first spare place."""
        return len(self.time) - (0 if self.stretches is None else len(self.stretches.place))

    @property
    def row_count(self) -> int:
        """The number of given rows."""
        return self.first_spare // (1 if self.entering is None else 2)

    def survivors(self) -> Values:
        """(samples, n): the weight that is at risk just after each place."""
        if self.entering is None:
            return later(self.weights)
        rows = later(np.sign(self.weights) - np.sign(self.entering))  # which is exact
        return np.where(rows > 0, later(self.weights - self.entering), 0)

    def reweighted(self, weights: Values) -> Self:
        """The follow-up with other weights, in the given order. In NumPy they may have lanes."""
        xp = namespace(weights)
        in_order = weights[..., None, xp.minimum(self.order, self.row_count - 1)]
        return self._replace(weights=xp.where(self.weights > 0, in_order, 0))

    def deaths_by_stretch(self) -> Values:
        """(samples, stretches). Rows that outlast every death count in a stretch with no end."""
        assert self.stretches is not None
        xp, (after, until, *_) = namespace(self.weights), self.stretches
        deaths = xp.where(self.event[None], self.weights, 0)
        so_far = xp.concatenate([0 * deaths[..., :1], deaths.cumsum(axis=-1)], axis=-1)
        firsts, ends = (self.time.searchsorted(each, "right") for each in (after, until))
        outlasting = xp.where(self.outlasts_deaths(), self.weights, 0).sum(axis=-1, keepdims=True)
        seen = so_far[..., ends] - so_far[..., firsts]
        return seen + xp.where(until[None] == np.inf, outlasting, 0)

    def open_places(self) -> Values:
        """(samples, n): marks the spare places of the stretches in which a sample has no mass."""
        xp, is_spare = namespace(self.weights), self.order >= self.first_spare
        if self.stretches is None:
            return xp.zeros(self.weights.shape, bool)
        is_empty = self.deaths_by_stretch() == 0
        return is_empty[..., xp.maximum(self.order - self.first_spare, 0)] & is_spare[None]

    def largest_times(self) -> Values:
        """The largest time in each sample."""
        return namespace(self.time).where(self.weights > 0, self.time[None], -np.inf).max(axis=-1)

    def just_beyond(self) -> Values:
        """The float after each largest time, where the mass that outlasts every death is put."""
        xp, largest = namespace(self.time), self.largest_times()
        fixed = constant(largest)
        return largest + (xp.nextafter(fixed, xp.full_like(fixed, np.inf)) - fixed)

    def outlasts_deaths(self) -> Values:
        """Marks the censored rows that come after their sample's last death."""
        dies = ((self.weights > 0) & self.event[None]).astype(np.int32)
        return (later(dies) == 0) & ~self.event[None]

    def identifies(self, function: Callable[[Values], Values]) -> Values:
        """Whether each sample determines the means of a function from times to (k, n) values.

        It does unless they depend on where the mass that outlasts every death lies.
        """
        xp, beyond = namespace(self.time), self.just_beyond()[:, None]
        is_open = (function(beyond) != function(xp.full_like(beyond, np.inf))).any(axis=(1, 2))
        return ~(is_open & (self.outlasts_deaths() & (self.weights > 0)).any(axis=1))

    def counts(self) -> Counts:
        """Rows censored after the last death count as deaths just beyond the largest time."""
        xp, outlasts = namespace(self.weights), self.outlasts_deaths()
        has_mass = self.event[None] | outlasts
        deaths = xp.where(has_mass, self.weights, 0)
        censorings = xp.where(has_mass, 0, self.weights)
        if self.entering is None:
            return Counts(deaths, censorings)
        # A row that also enters after the last death says nothing of where the mass lies.
        outlasting, too_late = (
            np.sum(each * outlasts, axis=-1, keepdims=True)
            for each in (self.weights, self.entering)
        )
        shares = np.where(outlasts, divide(outlasting - too_late, outlasting), 1)
        return Counts(deaths * shares, censorings - self.entering * ~outlasts)

    def placed(self, columns: Values, beyond: Values) -> Values:
        """(samples, k, n) columns, in which rows after the last death take the `beyond` values."""
        is_beyond = self.outlasts_deaths()[..., None, :]
        return namespace(columns, is_beyond).where(is_beyond, beyond[..., None], columns)

    def in_given_order(self, values: Values) -> Values:
        """A value for each given row, from (samples, n) values in order of time."""
        xp = namespace(values)
        places = xp.argsort(self.order)[: self.row_count]
        return xp.where(self.weights > 0, values, 0).sum(axis=-2)[..., places]


def weights_by_sample(weights: Values, group: Values | None, samples: int = 2) -> Values:
    """(samples, n) weights, which are zero in the samples that a row is not from."""
    if group is None:
        return weights[None]
    xp, places = namespace(weights, group), np.arange(samples, dtype=np.int32)[:, None]
    return xp.where(group.astype(np.int32)[None] == places, weights[None], 0)


def _informative(
    time: np.ndarray, event: np.ndarray, entry: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (samples, n) weights of the rows that bear on the curve, and of those that enter late.

    A row says nothing if it enters after the curve has reached 0. The curve is conditional on
    living to the first entry, so with no death to hold it, the first to enter are not late.
    """
    weights, is_late = weights.copy(), np.tile(entry > 0, (len(weights), 1))
    for own, late in zip(weights, is_late, strict=True):
        deaths = np.unique(time[event & (own > 0)])
        entered = np.sort(entry[own > 0]).searchsorted(deaths)
        gone = np.sort(time[(own > 0) & ~event]).searchsorted(deaths)
        gone += np.sort(time[(own > 0) & event]).searchsorted(deaths, "right")
        for last in deaths[entered <= gone][:1]:
            own[(entry >= last) & (entry > 0)] = 0
        if not deaths.size:
            late &= entry > entry[own > 0].min()
    return weights, weights * is_late


def is_time(values: Values) -> Values:
    """Marks the values that can be times, or weights: finite, and not negative."""
    return (values >= 0) & (values < np.inf)


def is_indicator(values: Values) -> Values:
    """Marks the values that can code an event or a group."""
    return (values == 0) | (values == 1)


def checked_followup(
    time: Array,
    event: Array,
    group: Array | None = None,
    weights: Array | None = None,
    stretches: Stretches | None = None,
) -> tuple[Followup, Array]:
    """The follow-up in JAX, and whether it keeps the rules that `read_censored` raises for."""
    weights = jnp.ones_like(time) if weights is None else weights.astype(time.dtype)
    is_sound = is_time(time)
    for marks in (event,) if group is None else (event, group):
        is_sound &= is_indicator(marks.astype(time.dtype))
    is_valid = (is_time(weights) & (is_sound | (weights == 0))).all() & (weights > 0).any()
    time, weights = jnp.where(is_valid & is_sound, time, 1), jnp.where(is_valid, weights, 1)
    followup = Followup.of(time, event, group, weights, stretches)
    # Without a death or a spare place, a sample's mass has only one place to lie.
    has_a_choice = (followup.weights > 0) & (followup.event[None] | (stretches is not None))
    return followup, is_valid & has_a_choice.any(axis=-1).all()


def followup_ratio(followup: Followup, columns: Values) -> Ratio:
    """The ratio of `placed` moments. Its probabilities are (samples, n), in order of time.

    An open spare place gets a minute share of a death, whose logarithm keeps its mass positive. The
    hypothesis is moved as far as those shares move the estimate, and their logarithms are left out
    of the statistic. So the limit as they vanish is met, even on the edge of what masses can give.
    """
    xp, counts, is_open = namespace(columns), followup.counts(), followup.open_places()
    columns = xp.where(((counts.deaths > 0) | is_open)[..., None, :], columns, 0)
    best, minute = kaplan_meier(counts), None
    if followup.stretches is not None and not is_known_for_all(~is_open):
        sizes = constant(followup.weights.sum(axis=-1, keepdims=True))
        minute = xp.where(is_open, tolerances.SPARE_DEATH(columns) * sizes, 0)
        counts = followup._replace(weights=followup.weights + minute).counts()
        estimate, best = best, kaplan_meier(counts)
        drift = (columns * constant(best - estimate)[..., None, :]).sum(axis=-1, keepdims=True)
        columns = xp.where(counts.deaths[..., None, :] > 0, columns - drift, 0)
    solution = solve_censored(columns, counts)
    half = fall_from(best, solution.masses, counts)
    if minute is not None:
        growth = xp.where(is_open, divide(solution.masses, best), 1)
        half = xp.maximum(half + (minute * xp.log(growth)).sum(axis=(-2, -1)), 0)
    # A death of tiny weight may have much of the mass even in the estimate, if few are at risk.
    shares = xp.minimum(best, divide(counts.deaths, followup.weights.max(axis=-1, keepdims=True)))
    is_lost = (tolerances.outgrows(solution.masses, shares) & ~is_open).any(axis=(-2, -1))
    status = first_of((is_lost, NOT_CONVERGED), otherwise=solution.status)
    ratio = Ratio(
        statistic=2 * half,
        log_ratio=-half,
        probabilities=solution.masses.reshape(*half.shape, -1),
        multiplier=divide(solution.multiplier, followup.weights.sum(axis=(-2, -1))[..., None]),
        status=status,
        rank=solution.independent.sum(axis=-1, dtype=np.int32),
    )
    ratio = marked(ratio, status)
    return replace(ratio, probabilities=ratio.probabilities.reshape(solution.masses.shape))
