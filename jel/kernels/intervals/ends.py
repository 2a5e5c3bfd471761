"""The search for one end of an interval. Kernels, studies and fits all run it.

Let P(t) be the profile statistic at the distance t along a ray out from the estimate, and c the
critical value. The end is the first t at which P(t) exceeds c. Since `r(t) = sqrt(P(t))` is nearly
a straight line, Newton's method is applied to that:

    step = (sqrt(c) - r) / r',    or by Halley's correction,    step / (1 + step r'' / (2 r')).

Each round of the search has four phases.

1. *Evaluate.* The ray evaluates P at the trial distance. In the first rounds it may do so roughly,
   so that the other parameters converge together with t, and not once for each t.
2. *Bracket.* An exact evaluation moves either the farthest point known to be inside the interval,
   or the nearest barrier: a point that is outside, or past a peak, or where the evaluation failed.
3. *Verdict.* The search ends when the step is negligible, when the bracket has closed, or when
   the interval proves unbounded. It closes without meeting c where P jumps, as tilting's statistic
   does at the edge of the convex hull.
4. *Next trial.* That is Newton's if it is safe, and otherwise a leap outwards or a bisection.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jel.backend.executors import Values, by_lane, first_where, iterate_lanes, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import eps
from jel.solver.status import CONVERGED, INVALID_INPUT, NOT_CONVERGED, RUNNING, first_of

_MAX_ROUNDS = 150
_FIRST_SLACK = 1 / 4  # the error allowed in the first evaluation, as a share of the critical value
_SLACK_KEPT = 1 / 16  # each round allows this share of the error that the one before allowed
# A long leap could pass over a peak unseen, so t at most doubles until it is this far out.
_SHORT_LEAPS_WITHIN = 20
_LONGEST_FIRST_LEAP = 4
_SHORT_LEAP, _LONG_LEAP = 2, 8
_RETRY_FROM = 1 / 4  # a barrier is tried again from this share of the distance it was seen from
NEXT_DOOR = 1e-3  # as a share of t: no peak or other local minimum is looked for in so short a step
# An end is infinite if the profile is still below the critical value so many standard errors out.
# Far out the moments overflow, so less will do if it has levelled off, or has no value farther on.
_UNBOUNDED_BEYOND, _UNBOUNDED_IF_FLAT_BEYOND, UNBOUNDED_IF_LOST_BEYOND = 1e6, 1e2, 1e3


class ProfileValue(NamedTuple):
    """The profile at one distance along a ray.

    Attributes:
        statistic: P(t). Infinite outside the convex hull, and NaN if it could not be found.
        slope: P'(t).
        curvature: P''(t), or None if the ray does not know it.
        error: About how far the statistic may be from its exact value.
        place: Whatever the ray needs to start another evaluation from here, such as the parameters.
    """

    distance: Values
    statistic: Values
    slope: Values
    curvature: Values
    error: Values
    place: Any


def exact_value(
    distance: Values, statistic: Values, slope: Values, place: Any = None
) -> ProfileValue:
    """A value from a ray that solves its problem outright, and knows only the first derivative."""
    return ProfileValue(
        distance, statistic, slope, None, namespace(distance).zeros_like(distance), place
    )


class Ray(Protocol):
    """A line of hypothesised values. In JAX it is a pytree; with NumPy's lanes it has `lanes`."""

    def value_at(self, distance: Values, near: ProfileValue, slack: Values) -> ProfileValue:
        """The profile at this distance, starting from a value near by, to within the slack."""


class End(NamedTuple):
    """The result of a search for an end.

    Attributes:
        distance: Infinite if the interval is unbounded, and NaN unless the status is CONVERGED.
        latest: The last value of the profile on the way there.
        edge_within: Zero, unless the statistic jumps to infinity before it meets the critical
            value. The jump is then no farther than this beyond the distance.
    """

    distance: Values
    latest: ProfileValue
    edge_within: Values
    status: Values

    def value(self, origin: Values, offset: Values) -> Values:
        """The end on the ray `origin + t * offset`.

        An edge is known only to lie between two values. It is usually a value in the data, such as
        0, so a number with few decimal digits is taken if there is one between them.
        """
        xp = namespace(self.distance, origin, offset)
        inner, gap = origin + self.distance * offset, self.edge_within * offset
        is_edge = abs(gap) > 0
        scale = 10 ** xp.floor(-xp.log10(100 * xp.where(is_edge, abs(gap), 1)))
        rounded = xp.round(inner * scale) / scale + 0.0  # which turns -0 into 0
        is_between = abs(rounded - xp.where(is_edge, inner, 0)) <= abs(gap)
        return xp.where(is_edge & is_between, rounded, inner)


class _Bracket(NamedTuple):
    """The end lies between `inside` and `barrier`, unless the barrier proves false."""

    inside: ProfileValue
    barrier: Values  # a distance, which is infinite while there is none
    barrier_statistic: Values
    first_width: Values  # of the bracket, when the barrier was last evaluated


class _Trial(NamedTuple):
    """The arguments of the next evaluation."""

    distance: Values
    near: ProfileValue
    slack: Values


class _State(NamedTuple):
    critical_value: Values
    known_outside: Values
    bracket: _Bracket
    trial: _Trial  # once the search is over, the end and the last evaluation
    may_skip_a_failure: Values  # over a failure, which is allowed once
    rounds: Values
    status: Values


def infinite_if_unreachable(critical_value: Values, ceiling: Values) -> Values:
    """The critical value, or infinity if a profile with this ceiling can never exceed it."""
    margin = 1 - tolerances.SEARCH_NOISE(critical_value)
    is_beyond = (critical_value >= ceiling * margin) & (critical_value > 0)
    return namespace(critical_value, ceiling).where(is_beyond, np.inf, critical_value)


def wald_trial(critical_value: Values) -> Values:
    """The distance of Wald's end, unless so long a first leap might land near another minimum."""
    xp = namespace(critical_value)
    return xp.minimum(xp.sqrt(critical_value), _LONGEST_FIRST_LEAP)


def find_end(
    ray: Ray,
    origin: ProfileValue,
    critical_value: Values,
    first_trial: Values = None,
    known_outside: Values = np.inf,
) -> End:
    """The first distance at which the ray's profile exceeds the critical value.

    Args:
        ray: One unit along it should be about one standard error.
        origin: A point that is inside the interval: usually the estimate, with a slope of zero.
        critical_value: If it is infinite or invalid, so is the end. If it is zero, the ray is
            evaluated once and exactly, at the first trial. So a kernel needs no second trace of its
            solver for an estimate or a test.
        first_trial: None is `wald_trial`.
        known_outside: A distance that the end is known not to exceed.
    """
    xp = namespace(critical_value, origin.distance)
    zero = xp.zeros_like(critical_value)
    status = first_of(
        (critical_value == np.inf, CONVERGED),
        (critical_value >= 0, RUNNING),
        otherwise=INVALID_INPUT,
    )
    first_trial = wald_trial(critical_value) if first_trial is None else first_trial
    first_trial = xp.where(critical_value == np.inf, np.inf, first_trial)
    start = _State(
        critical_value=critical_value,
        known_outside=zero + known_outside,
        bracket=_Bracket(origin, zero + known_outside, zero + np.inf, zero + known_outside),
        trial=_Trial(first_trial, origin, _FIRST_SLACK * critical_value),
        may_skip_a_failure=xp.ones(zero.shape, bool),
        rounds=xp.zeros(zero.shape, np.int32),
        status=status,
    )
    last = iterate_lanes(lambda state: state.status == RUNNING, _round, start, ray)

    bracket, distance = last.bracket, last.trial.distance
    is_edge = _has_closed(bracket) & (bracket.barrier_statistic == np.inf) & (distance < np.inf)
    return End(
        distance=xp.where(last.status == CONVERGED, distance, np.nan),
        latest=last.trial.near,
        edge_within=xp.where(is_edge, bracket.barrier - bracket.inside.distance, 0),
        status=last.status,
    )


def _round(ray: Ray, state: _State) -> _State:
    critical_value = state.critical_value

    # 1. Evaluate.
    latest = ray.value_at(*state.trial)
    newton = latest.distance + _newton_step(latest, critical_value)
    is_rough = latest.error > tolerances.LAST_MISS(newton) ** 2 * critical_value

    # 2. Bracket.
    bracket = by_lane(is_rough, state.bracket, _narrowed(state, latest))

    # 3. Verdict.
    is_single = critical_value == 0
    is_met = ~is_rough & _is_last_step(latest, newton, critical_value)
    is_unbounded = _is_unbounded(bracket.inside, latest, critical_value)
    has_closed = _has_closed(bracket)
    status = first_of(
        (is_single | is_met | is_unbounded, CONVERGED),
        (has_closed & ~namespace(newton).isnan(bracket.barrier_statistic), CONVERGED),
        (has_closed | (state.rounds >= _MAX_ROUNDS), NOT_CONVERGED),
        otherwise=RUNNING,
    )

    # 4. Next trial, or else the end itself.
    skips = (
        state.may_skip_a_failure & _is_at_a_failure(bracket, latest) & (newton > bracket.barrier)
    )
    next_distance, is_newtons = _next_distance(bracket, latest, newton, is_rough, skips)
    trial = _Trial(
        distance=first_where(
            (is_single, latest.distance),
            (is_met, newton),
            (is_unbounded, latest.distance + np.inf),
            (has_closed, bracket.inside.distance),
            otherwise=next_distance,
        ),
        near=by_lane(
            is_single | is_met | is_rough | (is_newtons & ~has_closed), latest, bracket.inside
        ),
        # Evaluations may stay rough only for as long as Newton's steps are safe.
        slack=namespace(newton).where(is_newtons, _SLACK_KEPT * state.trial.slack, 0),
    )
    return state._replace(
        bracket=bracket,
        trial=trial,
        may_skip_a_failure=state.may_skip_a_failure & ~skips,
        rounds=state.rounds + 1,
        status=status,
    )


def _newton_step(latest: ProfileValue, critical_value: Values) -> Values:
    """The step in t that takes r to `sqrt(c)`. NaN unless the profile is finite and rising."""
    xp = namespace(critical_value)
    r = xp.sqrt(latest.statistic)
    r_slope = latest.slope / (2 * r)
    step = (xp.sqrt(critical_value) - r) / r_slope
    if latest.curvature is not None:
        r_curvature = (latest.curvature / 2 - r_slope**2) / r
        correction = xp.nan_to_num(step * r_curvature / (2 * r_slope))
        step /= xp.clip(1 + correction, 0.5, 2)  # far from the end it is not to be trusted
    return xp.where((r_slope > 0) & (r_slope < np.inf), step, np.nan)


def _is_last_step(latest: ProfileValue, newton: Values, critical_value: Values) -> Values:
    """Whether both the step and the miss are so small that the step leaves only their squares."""
    tolerance = tolerances.LAST_MISS(newton)
    is_short = abs(newton - latest.distance) < tolerance * latest.distance
    return is_short & (abs(latest.statistic - critical_value) < 2 * tolerance * critical_value)


def _narrowed(state: _State, latest: ProfileValue) -> _Bracket:
    """The bracket with one of its sides moved to an exact evaluation."""
    xp, bracket = namespace(latest.distance), state.bracket
    width = latest.distance - bracket.inside.distance
    # A peak that was stepped over may be above the critical value.
    is_past_a_peak = (bracket.inside.slope >= 0) & (latest.slope < 0)
    is_past_a_peak &= width > NEXT_DOOR * latest.distance
    is_inside = (latest.statistic <= state.critical_value) & ~is_past_a_peak

    blocked = _Bracket(bracket.inside, latest.distance, latest.statistic, width)
    # A barrier is false if it was only a failure or a higher local minimum, and is now found
    # inside.
    beyond = xp.where(latest.distance < state.known_outside, state.known_outside, np.inf)
    barrier = xp.where(latest.distance < bracket.barrier, bracket.barrier, beyond)
    return by_lane(is_inside, bracket._replace(inside=latest, barrier=barrier), blocked)


def _has_closed(bracket: _Bracket) -> Values:
    inside = bracket.inside.distance
    scale = namespace(inside).maximum(inside, 1)
    return bracket.barrier - inside < tolerances.SEARCH_NOISE(inside) * scale


def _is_unbounded(inside: ProfileValue, latest: ProfileValue, critical_value: Values) -> Values:
    """Whether the profile is below the critical value so far out, or is too flat to get there."""
    # In float32, a standard error is lost in the rounding of t much sooner.
    horizon = min(_UNBOUNDED_BEYOND, 1e-3 / eps(inside.distance))
    is_flat = abs(inside.slope) * _UNBOUNDED_BEYOND < critical_value - inside.statistic
    is_lost = ~namespace(critical_value).isfinite(latest.statistic)
    return (
        (inside.distance > horizon)
        | (is_flat & (inside.distance > _UNBOUNDED_IF_FLAT_BEYOND))
        | (is_lost & (inside.distance > UNBOUNDED_IF_LOST_BEYOND))
    )


def _is_at_a_failure(bracket: _Bracket, latest: ProfileValue) -> Values:
    """Whether the latest value is inside, and next to a failure that may be a mere patch."""
    is_next_door = bracket.barrier - latest.distance < NEXT_DOOR * latest.distance
    is_inside = latest.distance == bracket.inside.distance
    return is_inside & is_next_door & namespace(latest.distance).isnan(bracket.barrier_statistic)


def _next_distance(
    bracket: _Bracket, latest: ProfileValue, newton: Values, is_rough: Values, skips: Values
) -> tuple[Values, Values]:
    """The distance to try after this evaluation, and whether that is Newton's."""
    xp, t = namespace(newton), latest.distance
    inside, barrier = bracket.inside.distance, bracket.barrier
    leap = xp.where(t < _SHORT_LEAPS_WITHIN, _SHORT_LEAP * t, _LONG_LEAP * t)
    nearest = xp.where(is_rough, xp.maximum(inside, t / 2), inside)
    is_safe = (nearest < newton) & (newton < xp.minimum(barrier, leap))

    # An evaluation from far off may have failed, or have found a higher local minimum. If the
    # profile now seems to run on past that barrier, and the barrier is much nearer, it is evaluated
    # again.
    is_inside, is_much_nearer = t == inside, barrier - inside < _RETRY_FROM * bracket.first_width
    distance = first_where(
        (is_safe, newton),
        (skips, xp.minimum(newton, leap)),
        (is_rough, t),  # the same distance again, exactly
        (is_inside & (leap < barrier), leap),
        (is_inside & is_much_nearer, barrier),
        otherwise=(inside + barrier) / 2,
    )
    return distance, is_safe
