"""The second phase of a search: Newton steps on the statistic, within a trust region.

The statistic is infinite outside the convex hull. From there the search follows a homotopy: a path
of easier problems, in which the moments' mean is cut to a *fraction* of itself. With a small enough
fraction zero is always inside the hull, and the fraction 1 is the problem itself.

So each step does one of three things. Outside the hull it *retreats* to a smaller fraction. Inside,
it *moves* downhill, until it has settled at this fraction; then it *extends* the fraction.

With a weak instrument the statistic levels off at one value in two opposite directions. A search
may slide down towards infinity while the minimum lies just beyond, on the way back from the other
side. So one that has gone a long way also tries its *mirror* image in its starting point.
"""

from typing import Any, NamedTuple

import numpy as np

from jel.backend.compilation.effort import is_safeguarded
from jel.backend.executors import Values, by_lane, iterate_lanes, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, eps, matvec, norm, vecdot, vecmat
from jel.backend.numerics.linalg import lapack
from jel.kernels.search.geometry import Constraint, Coordinates, Expansion, Surface
from jel.solver.status import (
    CONVERGED,
    INVALID_INPUT,
    NOT_CONVERGED,
    OUTSIDE_HULL,
    RUNNING,
    first_of,
)

MAX_STEPS = 400
_FIRST_RADIUS = 8  # standard errors
_SMALLEST_RADIUS = 1e-12
_SMALLEST_FRACTION = 1e-12
_SMALLEST_STRIDE = 1e-5
_FIRST_MIRROR = 100  # standard errors from the start
_NEXT_MIRROR = 10  # times as far
_RUNAWAY = 1e8  # times the size of the start; further out, the derivatives are rounding error
# A search has settled at its fraction when it can gain only this share, or take only this step.
_SETTLED_GAIN = 1e-3
_SETTLED_RADIUS = 1e-6


class Point(NamedTuple):
    """Where a search stands. All but theta are in standardised coordinates."""

    theta: Values
    fraction: Values
    statistic: Values
    hessian: Values  # of the Lagrangian
    slope: Values  # of the least statistic, as the constraint's value changes
    step: Values  # Newton's, along the constraint and downhill
    decrement: Values  # twice the fall that the step promises
    convex: Values
    status: Values  # of the ratio here; in a search's result, of the search
    hint: Any  # as in `Expansion`


class State(NamedTuple):
    """A search under way."""

    point: Point
    radius: Values  # the longest step to try
    stride: Values  # by what share to extend the fraction
    origin: Values  # the first theta that kept to the constraint
    mirror_distance: Values  # the distance from there at which to try the other side
    met_a_failure: Values  # whether a ratio on the way did not converge
    slack: Values  # the fall that may be left at the end
    may_retreat: Values
    steps: Values
    status: Values


def begin(
    constraint: Constraint, theta: Values, hint: Any, slack: Values, may_retreat: Values
) -> State:
    """A search whose first step only evaluates theta. Until then its numbers are placeholders."""
    xp, lanes = namespace(theta), theta.shape[:-1]
    ones, no = xp.ones(lanes, theta.dtype), xp.zeros(lanes, bool)
    point = Point(
        theta=theta,
        fraction=ones,
        statistic=ones,
        hessian=xp.zeros((*theta.shape, theta.shape[-1]), theta.dtype),
        slope=xp.zeros_like(constraint.violation(theta)),
        step=xp.zeros_like(theta),
        decrement=ones,
        convex=no,
        status=xp.full(lanes, RUNNING, np.int8),
        hint=hint,
    )
    return State(
        point=point,
        radius=_FIRST_RADIUS * ones,
        stride=ones,
        origin=theta,
        mirror_distance=_FIRST_MIRROR * ones,
        met_a_failure=no,
        slack=slack * ones,
        may_retreat=no | may_retreat,
        steps=xp.zeros(lanes, np.int32),
        status=point.status,
    )


def advance(surface: Surface, constraint: Constraint, state: State, patience: Values) -> State:
    """Take one action; keep the new point if it is any good; and see if that is the end."""
    xp, here = namespace(state.radius), state.point
    distance = norm(matvec(surface.coordinates.inverse, here.theta - state.origin))
    action = _action(state, distance)
    theta, fraction = _proposal(surface.coordinates, state, action)
    trial = _point_at(surface, constraint, constraint.projected(theta), fraction, here.hint)

    size = constraint.coordinates.size(here.theta)
    noise = (tolerances.SEARCH_NOISE(theta) + 16 * eps(theta) * size) * (1 + here.statistic)
    is_no_worse = trial.statistic <= here.statistic + noise
    is_better = trial.statistic < here.statistic - noise
    good = (trial.status == CONVERGED) & (is_no_worse | ~action.moves)
    good &= is_better | ~action.mirrors
    # Outside the hull there is nothing worth keeping.
    point = by_lane(good | (here.status != CONVERGED), trial, here)
    radius, stride = _boldness(state, action, good)

    met_a_failure = state.met_a_failure | (trial.status == NOT_CONVERGED)
    if not is_safeguarded(theta):  # a derivative may then be NaN for want of them
        met_a_failure |= trial.status == INVALID_INPUT
    blocked = (fraction < _SMALLEST_FRACTION) | (stride < _SMALLEST_STRIDE)
    blocked |= (point.status != CONVERGED) & ~state.may_retreat
    status = first_of(
        (distance > _RUNAWAY * (1 + surface.coordinates.size(state.origin)), NOT_CONVERGED),
        (_is_minimum(point, size, state.slack), CONVERGED),
        (point.status == INVALID_INPUT, INVALID_INPUT),
        (blocked & ~met_a_failure, OUTSIDE_HULL),
        (blocked | (radius < _SMALLEST_RADIUS) | (state.steps >= patience), NOT_CONVERGED),
        otherwise=RUNNING,
    )
    return state._replace(
        point=point,
        radius=radius,
        stride=stride,
        origin=by_lane(state.steps == 0, trial.theta, state.origin),
        mirror_distance=xp.where(action.mirrors, _NEXT_MIRROR * distance, state.mirror_distance),
        met_a_failure=met_a_failure,
        steps=state.steps + 1,
        status=status,
    )


class _Action(NamedTuple):
    """What a step does. The first step does none of them."""

    retreats: Values
    moves: Values
    extends: Values
    mirrors: Values


def _action(state: State, distance: Values) -> _Action:
    here = state.point
    inside = here.status == CONVERGED
    gains_little = here.decrement <= _SETTLED_GAIN * (here.statistic + here.fraction**2)
    extends = inside & (here.fraction < 1) & (gains_little | (state.radius < _SETTLED_RADIUS))
    mirrors = inside & (here.fraction == 1) & (distance > state.mirror_distance)
    return _Action(
        retreats=~inside & (state.steps > 0),
        moves=inside & ~extends & ~mirrors,
        extends=extends,
        mirrors=mirrors,
    )


def _proposal(coordinates: Coordinates, state: State, action: _Action) -> tuple[Values, Values]:
    """The theta and the fraction to try."""
    xp, here = namespace(state.radius), state.point
    length = norm(here.step)
    shift = matvec(coordinates.basis, here.step) * xp.minimum(1, state.radius / length)[..., None]
    theta = xp.where((action.moves & (length > 0))[..., None], here.theta + shift, here.theta)
    theta = xp.where(action.mirrors[..., None], 2 * state.origin - here.theta, theta)
    fraction = xp.where(action.retreats, here.fraction / 4, here.fraction)
    return theta, xp.where(action.extends, xp.minimum(1, fraction * (1 + state.stride)), fraction)


def _boldness(state: State, action: _Action, good: Values) -> tuple[Values, Values]:
    """The next radius and stride. Success doubles the one that was used; failure quarters it."""
    xp = namespace(state.radius)
    taken = xp.minimum(norm(state.point.step), state.radius)
    after_a_move = xp.where(good, xp.maximum(state.radius, 2 * taken), taken / 4)
    at_a_new_fraction = xp.where(good, xp.maximum(state.radius, 1), state.radius)
    after_an_extension = xp.where(good, 2 * state.stride, state.stride / 4)
    radius = xp.where(action.moves, after_a_move, at_a_new_fraction)
    return radius, xp.where(action.extends, after_an_extension, state.stride)


def finish(coordinates: Coordinates, end: State) -> Point:
    """The result of a search that has ended."""
    identified = (coordinates.basis != 0).any(axis=0).all()
    status = first_of(
        ((end.status == CONVERGED) & ~identified, NOT_CONVERGED), otherwise=end.status
    )
    # The last step is not checked. It squares the error, or else the caller has allowed for that.
    xp, point, solved = namespace(status), end.point, status == CONVERGED
    last_step = xp.where(solved[..., None], matvec(coordinates.basis, point.step), 0)
    least = xp.maximum(point.statistic - point.decrement / 2, 0)
    missing = xp.where(status == OUTSIDE_HULL, np.inf, np.nan).astype(least.dtype)
    return point._replace(
        theta=point.theta + last_step, statistic=xp.where(solved, least, missing), status=status
    )


def _is_minimum(point: Point, size: Values, slack: Values) -> Values:
    noise = tolerances.FLAT(point.theta) * (1 + point.statistic) + _rounding(size) ** 2
    is_flat = point.decrement <= noise + 2 * slack
    # On a plateau the promised fall is small too, but the step is long.
    is_near = norm(point.step) <= 0.01 + 1e-4 * size + slack**0.5
    return (point.status == CONVERGED) & (point.fraction == 1) & is_flat & point.convex & is_near


def _point_at(
    surface: Surface, constraint: Constraint, theta: Values, fraction: Values, hint: Any
) -> Point:
    xp, found = namespace(theta), surface.expansion(theta, fraction, hint)
    # The Lagrangian's curvature, with the multipliers that best explain the gradient here.
    normals = constraint.normals(theta)
    slope = matvec(normals.mixing, vecmat(found.gradient, normals.across))
    crossing, along = normals.projections()
    hessian = found.hessian - constraint.curvature(theta, slope)
    solved = found.status == CONVERGED
    usable = xp.isfinite(hessian).all(axis=(-2, -1)) & xp.isfinite(found.gradient).all(axis=-1)

    # Across the constraint there is no step to take, so any positive curvature will do.
    filler = xp.where(usable, abs(hessian).max(axis=(-2, -1)), 0) + tolerances.NO_CURVATURE(theta)
    reduced = dot(along, dot(hessian, along)) + filler[..., None, None] * crossing
    usable &= xp.isfinite(reduced).all(axis=(-2, -1))
    curvatures, axes = lapack("eigh", xp.where(usable[..., None, None], reduced, 0))
    # Where the curvature is negative, its size still gives a step that goes downhill.
    rises = vecmat(matvec(along, found.gradient), axes)
    lengths = rises / xp.maximum(abs(curvatures), eps(theta) * filler[..., None])
    return Point(
        theta=theta,
        fraction=fraction,
        statistic=found.statistic,
        hessian=hessian,
        slope=slope,
        step=-matvec(along, matvec(axes, lengths)),
        decrement=vecdot(rises, lengths),
        convex=curvatures[..., 0] > 0,
        status=first_of(
            (solved & _is_on_the_boundary(surface.coordinates, theta, found), OUTSIDE_HULL),
            (solved & ~usable, INVALID_INPUT),
            otherwise=found.status,
        ),
        hint=found.hint,
    )


def _is_on_the_boundary(coordinates: Coordinates, theta: Values, found: Expansion) -> Values:
    """Whether only the rounding error of theta has put zero inside the convex hull.

    At a distance d from the boundary, with m rows off it, the statistic is about `-2 m log(d)`.
    So its slope is at least 2 / d, and d is that slope over the curvature.
    """
    xp = namespace(theta)
    # Theta was reached from the estimate, which is about sqrt(statistic) standard errors away.
    rounding = _rounding(coordinates.size(theta) + xp.sqrt(found.statistic))
    slope, curvature = abs(found.gradient).max(axis=-1), abs(found.hessian).max(axis=(-2, -1))
    return (slope * rounding > 1) & (slope < np.inf) & ~(curvature * rounding < slope)


def _rounding(size: Values) -> Values:
    """The rounding error of parameters of this size. Both are in standard errors."""
    return namespace(size).minimum(4 * eps(size) * size, 0.01)


def minimise(
    surface: Surface,
    constraint: Constraint,
    start: Values,
    hint: Any = None,
    *,
    slack: Values = 0.0,
    patience: Values = MAX_STEPS,
    may_retreat: Values = True,
) -> Point:
    """A local minimum of the statistic, which is infinite outside the hull and NaN on failure.

    Args:
        surface: The statistic.
        constraint: What the parameters must satisfy.
        start: Where to search from. In NumPy there is one in each lane.
        hint: From an expansion near by, to make the first one quicker.
        slack: The search may end while its next step still promises this fall. The fall is taken
            off the statistic, which is then right to about `slack ** 1.5`.
        patience: The steps after which it fails.
        may_retreat: If not, a start outside the convex hull is the end of the search.
    """

    def step(surface: Surface, constraint: Constraint, state: State) -> State:
        return advance(surface, constraint, state, patience)

    first = begin(constraint, start, hint, slack, may_retreat)
    last = iterate_lanes(lambda state: state.status == RUNNING, step, first, surface, constraint)
    return finish(surface.coordinates, last)
