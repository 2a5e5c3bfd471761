"""Models of a time that may be right-censored.

`fit` takes `(time, event)`, or `(time, event, group)` to compare independent samples. The
parameters are then each group's "difference" from the last in order, and that group's value
as the "baseline". With two groups, their ratio is `lambda t: 1 + t[0] / t[1]`.
"""

import abc
import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from jel.applied.survival.events import CODING, check_late_entry, curves_by_count, samples_called
from jel.applied.survival.followup import Followup, Stretches
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.applied.survival.masses import later
from jel.applied.survival.quantile_profiles import CensoredSteps
from jel.applied.survival.weighted_fits import weighted_setup
from jel.backend.executors import Values, namespace
from jel.backend.machine import require_memory
from jel.data.sample import Sample
from jel.inference.models.base import Censored, Model, Setup

_FEW_EVENTS = 5
MAX_TIMES = 1000


class _CensoredModel(Model):
    layout = "censored"

    def moments(self, params: Values, data: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} has no moments for each row, as a censored row has no value. "
            "Pass it to jel.fit, or inside JAX code use jel.censored_ratio"
        )

    def setup(self, sample: Sample) -> Setup:
        (_, event, *group), what = sample.values, self._censored()
        if len(sample.names) == 1:
            raise ValueError(f"group has only the value {sample.names[0]!r}; leave it out")
        entries = len(sample.names or "1") ** 2 * len(self._names()) * len(event)
        require_memory(8 * entries, "a fit of so many groups and times", "use fewer of them")
        followup, samples = Followup.of_sample(sample, Stretches.of(what)), samples_called(sample)
        curves = curves_by_count(sample, followup.stretches)
        self._require_identified(followup, curves, samples)
        _require_at_risk(followup, samples)
        notes = [
            note for pair in zip(curves, samples, strict=True) for note in self._warnings_for(*pair)
        ]
        notes += check_late_entry(sample, max(what.jumps, default=what.horizon or np.inf))
        if not event.any():
            notes = [f"every row is censored, so standard errors are 0 and mean nothing; {CODING}"]

        names, hypothesis, subtitle = self._names(), None, ""
        if group:
            *others, last = sample.names
            compared = repr(others[0]) if len(others) == 1 else "each"
            subtitle = f"{', '.join(names)}; {compared} less {last!r}"
            tags = [""] if len(names) == 1 else [f"[{name}]" for name in names]
            parts = ["difference"] if len(others) == 1 else [f"difference[{x}]" for x in others]
            names = [part + tag for part in (*parts, "baseline") for tag in tags]
            hypothesis = np.eye(len(names))[: -len(tags)]
        copies = np.ones(len(event)) if sample.weights is None else sample.weights
        setup = Setup(
            self,
            np.zeros(len(names)),
            names,
            hypothesis,
            warnings=tuple(notes),
            subtitle=subtitle,
            facts=(("events", f"{copies[event].sum():g}, and {copies[~event].sum():g} censored"),),
            censored=what,
        )
        return setup if sample.units is None else weighted_setup(setup, sample)

    @abc.abstractmethod
    def _names(self) -> list[str]:
        """The names of one sample's parameters."""

    @abc.abstractmethod
    def _censored(self) -> Censored:
        """What the parameters are."""

    @abc.abstractmethod
    def _require_identified(
        self, followup: Followup, curves: list[KaplanMeier], samples: list[str]
    ) -> None:
        """Raise ValueError, with a setting that suits every sample, unless they all identify it."""

    @abc.abstractmethod
    def _warnings_for(self, curve: KaplanMeier, sample: str) -> Iterator[str]:
        """Warnings about one sample."""


def _require_followed_up(time: float, ends: np.ndarray, samples: list[str]) -> None:
    """Refuse a time beyond the first of these ends, and name that end to its last digit."""
    if time > (end := float(ends.min())):
        raise ValueError(
            f"{time:g} is beyond the follow-up of {samples[ends.argmin()]}, which ends at {end:g}. "
            "Survival and the restricted mean are identified only up to then: choose a time of at "
            f"most {np.format_float_positional(end, trim='-')}"
        )


def _require_at_risk(followup: Followup, samples: list[str]) -> None:
    """Refuse a tested time at which, with late entry, nothing is known of a sample."""
    if followup.entering is None or followup.stretches is None:
        return
    has_later_rows = later(followup.weights) > 0
    is_blind = followup.open_places() & (followup.survivors() == 0) & has_later_rows
    for sample, place in np.argwhere(is_blind)[:1]:
        raise ValueError(
            f"no row of {samples[sample]} is at risk at {followup.time[place]:g}, and none dies in "
            "the stretch that this bears on, so nothing is known of it. Choose a later time"
        )


def _ends_of_followup(followup: Followup) -> np.ndarray:
    """Each sample's largest time, or infinity if its curve has reached zero."""
    has_survivors = (followup.outlasts_deaths() & (followup.weights > 0)).any(axis=1)
    return np.where(has_survivors, followup.largest_times(), np.inf)


def _check_events(curve: KaplanMeier, time: float, what: str, sample: str) -> Iterator[str]:
    events = curve.deaths[curve.times <= time].sum()
    if events == 0:
        yield (
            f"{sample} has no event that bears on {what}, so its standard error there is 0 and "
            "means nothing. Intervals and tests allow for events that were not seen"
        )
    elif events < _FEW_EVENTS:
        yield f"{what} rests on only {events:g} of the events in {sample}, so its level is rough"


@dataclass(frozen=True)
class Survival(_CensoredModel):
    """The probability `P(T > t)` of outlasting each of some times, from censored data.

    The estimate is Kaplan and Meier's, and the interval is Thomas and Grunkemeier's (1975), which
    stays between 0 and 1.

    Args:
        times: A number, or several.

    >>> weeks, relapsed, placebo = jel.datasets.load("remission").values()
    >>> jel.fit(jel.models.Survival(10), (weeks, relapsed)).confint()["S(10)"].round(2)
    array([0.41, 0.71])
    """

    times: float | Sequence[float]

    def __post_init__(self) -> None:
        times = np.asarray(self.times, object).ravel().tolist()
        if len(times) > MAX_TIMES:
            raise ValueError(f"Survival: {len(times):,} times are past the limit of {MAX_TIMES:,}")
        is_number = [isinstance(t, numbers.Real) and not isinstance(t, bool) for t in times]
        if getattr(getattr(self.times, "dtype", None), "kind", "") == "m" or not all(is_number):
            raise TypeError(
                f"Survival: times must be numbers, in the data's unit; got {self.times!r}"
            )
        if not times or not all(0 <= t < np.inf for t in times) or len(set(times)) < len(times):
            raise ValueError(
                f"Survival: times must be finite, at least 0 and all different; got {self.times!r}"
            )
        vars(self)["times"] = tuple(map(float, times)) if np.ndim(self.times) else float(times[0])

    def _names(self) -> list[str]:
        return [f"S({t:.12g})" for t in np.atleast_1d(self.times)]

    def _censored(self) -> Censored:
        return Censored(means_of=self._values, jumps=tuple(np.atleast_1d(self.times).tolist()))

    def _values(self, time: Values) -> Values:
        limits = namespace(time).asarray(np.atleast_1d(self.times), time.dtype)
        return (time[:, None] > limits[None, :, None]).astype(time.dtype)

    def _require_identified(
        self, followup: Followup, curves: list[KaplanMeier], samples: list[str]
    ) -> None:
        # A curve that has reached zero stays there, but a time past all the data is surely a slip.
        ends, largest = _ends_of_followup(followup), followup.largest_times()
        ends[largest.argmax()] = largest.max()
        _require_followed_up(np.max(self.times), ends, samples)

    def _warnings_for(self, curve: KaplanMeier, sample: str) -> Iterator[str]:
        for time, what in zip(np.atleast_1d(self.times), self._names(), strict=True):
            yield from _check_events(curve, time, what, sample)
            if (curve.survivors[curve.times <= time] == 0).any():
                yield (
                    f"no row of {sample} outlasts {time:g}, so the standard error of its {what} is "
                    "0 and means nothing. Intervals and tests allow for survivors"
                )


@dataclass(frozen=True)
class RestrictedMean(_CensoredModel):
    """The restricted mean `E min(T, horizon)`, which is the area under the survival curve.

    See Zhou (2016).

    Args:
        horizon: At most the largest time, unless every row at that time is an event.

    >>> fit = jel.fit(jel.models.RestrictedMean(23), jel.datasets.load("remission"))
    >>> fit.confint()["difference"].round(1)
    array([ 4.9, 13. ])
    """

    horizon: float

    def __post_init__(self) -> None:
        self.check_number("horizon")

    def _names(self) -> list[str]:
        return [f"RMST({self.horizon:.12g})"]

    def _censored(self) -> Censored:
        return Censored(means_of=self._values, horizon=self.horizon)

    def _values(self, time: Values) -> Values:
        return namespace(time).minimum(time, self.horizon)[:, None]

    def _require_identified(
        self, followup: Followup, curves: list[KaplanMeier], samples: list[str]
    ) -> None:
        _require_followed_up(self.horizon, _ends_of_followup(followup), samples)

    def _warnings_for(self, curve: KaplanMeier, sample: str) -> Iterator[str]:
        return _check_events(curve, np.nextafter(self.horizon, 0), self._names()[0], sample)


@dataclass(frozen=True)
class SurvivalQuantile(_CensoredModel):
    """A "quantile" of a censored time: a t with `P(T < t) <= probability <= P(T <= t)`.

    An interval runs from one event's time to another's. Its upper end is infinite if the curve may
    stay above `1 - probability` to the end of the follow-up.

    See Thomas and Grunkemeier (1975); Zhou (2016).

    Args:
        probability: Strictly between 0 and 1. The default gives the median.

    >>> weeks, relapsed, placebo = jel.datasets.load("remission").values()
    >>> jel.fit(jel.models.SurvivalQuantile(), (weeks, relapsed)).confint()["quantile"]
    array([ 8., 17.])
    """

    probability: float = 0.5

    def __post_init__(self) -> None:
        self.check_number("probability")
        if self.probability >= 1:
            raise ValueError(
                f"SurvivalQuantile: probability must be below 1; got {self.probability}"
            )

    def _names(self) -> list[str]:
        return ["quantile"]

    def _censored(self) -> Censored:
        return Censored(quantile=self.probability)

    def _require_identified(
        self, followup: Followup, curves: list[KaplanMeier], samples: list[str]
    ) -> None:
        steps = [CensoredSteps.of(curve, self.probability) for curve in curves]
        if all(each.is_identified() for each in steps):
            return
        reach, sample = min(zip((float(each.shares[-1]) for each in steps), samples, strict=True))
        way_out = "Use Survival or RestrictedMean"
        if reach:
            scale = 10 ** (2 - math.floor(math.log10(reach)))
            way_out += f", or a probability of at most {math.floor(reach * scale) / scale:g}"
        raise ValueError(
            f"the survival curve of {sample} falls only to {1 - reach:.3g}, so its "
            f"{self.probability:g} quantile is beyond the follow-up. {way_out}"
        )

    def _warnings_for(self, curve: KaplanMeier, sample: str) -> Iterator[str]:
        place = CensoredSteps.of(curve, self.probability).quantiles[0]
        return _check_events(curve, curve.times[place], "the quantile", sample)
