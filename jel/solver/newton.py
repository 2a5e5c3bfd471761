"""Newton's method for the dual problem, in every lane of a batch at once.

For the likelihood, the dual maximises `sum(w log z)` over the multiplier, where
`z = 1 + rows @ multiplier`. Its gradient is `sum(w g / z)`, and its Hessian is minus
`sum(w g g' / z^2)`. Other divergences have their own mass and stiffness in place of `1 / z` and
`1 / z^2`, and `cressie_read` gives those as functions of z. A lane ends on one of the certificates
that `careful` describes.

Long arrays are (lanes, n). Short ones have the lanes last, so that they vectorise. In NumPy a
single problem has no axis for lanes.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jel.backend.executors import Values, any_lane, iterate, namespace, only_if_needed, where
from jel.backend.numerics import tolerances
from jel.backend.numerics.linalg import solve_lanes
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import Divergence
from jel.solver.row_sums import (
    RowSums,
    largest_fall,
    lightest_weight,
    row_sums_for,
    sum_of_logs,
    times_in_lanes,
    weighted_sum,
    weights_over_squares,
    zero_unless_weighted,
)
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, RUNNING, first_of

_MAX_STEPS = 24
_MAX_FALL = 0.8  # the share of any z that one step may remove
_CLEARLY = 1e-4  # the least that a row may follow a step by, as a share of the most that any does


class Dual(NamedTuple):
    """A batch of dual problems.

    Attributes:
        rows: The products with the rows, in the form that suits their shape.
        lightest: In each lane, the least weight that is not zero.
        unused: (q, q, lanes): a one on the diagonal for each column that is all zeros.
        inputs: The arrays that a loop over this problem closes over.
    """

    rows: RowSums
    weights: Values
    divergence: Divergence
    lanes: tuple[int, ...]
    lightest: Values
    unused: Values
    inputs: tuple[Any, ...]

    @classmethod
    def of(cls, rows: Any, weights: Values, divergence: Divergence) -> Self:
        """The problems for rows (lanes, n, q) or (n, q), and weights (lanes, n) or (n,)."""
        q, lanes = rows.shape[-1], rows.shape[:-2] or weights.shape[:-1]
        products = row_sums_for(rows, lanes)
        identity = np.eye(q, dtype=bool).reshape(q, q, *[1] * len(lanes))
        unused = (identity & ~products.present[None]).astype(weights.dtype)
        lightest = lightest_weight(weights)
        return cls(products, weights, divergence, lanes, lightest, unused, (rows, weights))


class State(NamedTuple):
    """Where the steps stand. A lane's status is RUNNING until it has a verdict."""

    multiplier: Values
    status: Values
    steps: Values


class _StepCheck(NamedTuple):
    """What is known of a step before it is taken. Write r for its relative change in each z."""

    bound: Values  # on the largest r^2
    length: Values  # the share of the step to take
    is_outside: Values  # whether it shows that zero is outside the convex hull


def newton_steps(dual: Dual, tolerance: float, guess: Values | None = None, few: int = 0) -> State:
    """Newton's steps from zero or a guess, until all but `few` lanes have a verdict."""
    xp = namespace(dual.weights)
    check_step = _by_the_decrement if dual.divergence.is_likelihood else _by_each_row

    def step(state: State) -> State:
        z = dual.rows.denominators(state.multiplier)
        gradient, hessian = _derivatives(dual, state.multiplier, z)
        direction, is_sound = _newton_direction(hessian, gradient)
        check = check_step(dual, state, z, gradient, direction)
        status = first_of(
            (~(is_sound & (abs(check.bound) < np.inf)), NOT_CONVERGED),
            (check.is_outside, OUTSIDE_HULL),
            (abs(check.bound) < tolerance, CONVERGED),
            otherwise=RUNNING,
        )
        is_running = state.status == RUNNING
        moved = state.multiplier + _for_each_column(check.length) * direction
        return State(
            multiplier=where(_for_each_column(is_running), moved, state.multiplier),
            status=where(is_running, status, state.status),
            steps=state.steps + 1,
        )

    def goes_on(state: State) -> Values:
        return any_lane(state.status == RUNNING, beyond=few) & (state.steps < _MAX_STEPS)

    start = State(_start(dual, guess), xp.full(dual.lanes, RUNNING, np.int8), xp.int32(0))
    return iterate(goes_on, step, start, *dual.inputs, name="newton_steps")


def _derivatives(dual: Dual, multiplier: Values, z: Values) -> tuple[Values, Values]:
    """The gradient, and minus the Hessian."""
    if dual.divergence.is_likelihood:
        stiffness = weights_over_squares(dual.weights, z)
    else:
        stiffness = dual.weights * dual.divergence.roots(z).root ** 2
    sums, hessian = dual.rows.sums(stiffness)
    # A mass is the stiffness times `1 - power * (row @ multiplier)`, so this needs no further pass.
    gradient = sums - dual.divergence.power * times_in_lanes(hessian, multiplier)
    return gradient, hessian + dual.unused


def _newton_direction(hessian: Values, gradient: Values) -> tuple[Values, Values]:
    """Newton's direction, and whether the normal equations can be trusted to have given it."""
    direction, pivot = solve_lanes(hessian, gradient)
    q, lanes = len(gradient), gradient.shape[1:]
    least_diagonal = hessian.reshape(q * q, *lanes)[:: q + 1].min(axis=0)
    has_digits = least_diagonal > float(np.finfo(hessian.dtype).tiny) ** 0.5
    return direction, (pivot > tolerances.SOUND_PIVOT(hessian)) & has_digits


def _by_the_decrement(
    dual: Dual, state: State, z: Values, gradient: Values, direction: Values
) -> _StepCheck:
    """The likelihood's check. The decrement bounds every r, so few steps look at the rows."""
    bound = (gradient * direction).sum(axis=0) / dual.lightest
    may_fall_far = (state.status == RUNNING) & (bound > _MAX_FALL**2)
    fall = only_if_needed(
        any_lane(may_fall_far),
        lambda: largest_fall(dual.rows, dual.weights, state.multiplier, z, direction),
        placeholder=bound,
    )
    length = where(may_fall_far & (fall > _MAX_FALL), _MAX_FALL / fall, 1)
    return _StepCheck(bound, length, is_outside=may_fall_far & (fall <= 0))


def _by_each_row(
    dual: Dual, state: State, z: Values, gradient: Values, direction: Values
) -> _StepCheck:
    """The check for another divergence, from the share r by which each row's mass falls."""
    xp, divergence, moves = namespace(z), dual.divergence, dual.rows.times(direction)
    r, has_weight = moves / divergence.z(z) if divergence.power < 0 else moves, dual.weights > 0
    lowest = xp.where(has_weight, r, np.inf).min(axis=-1)
    highest = xp.where(has_weight, r, -np.inf).max(axis=-1)
    fall = -lowest * _steepness(divergence)
    # Zero may be on a face unless every row follows the step clearly. That is left to `faces`.
    is_outside = (lowest > _CLEARLY * highest) & (highest > 0) & divergence.needs_hull
    length = where(fall > _MAX_FALL, _MAX_FALL / fall, 1)
    return _StepCheck(xp.maximum(highest, -lowest) ** 2, length, is_outside)


def _steepness(divergence: Divergence) -> float:
    """What a fall in r is scaled by, so that each mass stays finite and grows at most e^2 times."""
    return 0.0 if divergence.power > 0 else max(-divergence.power, _MAX_FALL / 2)


def _start(dual: Dual, guess: Values | None) -> Values:
    """Zero, or the guess, cut back in the lanes where it would leave some mass not finite."""
    xp, dtype = namespace(dual.weights), dual.weights.dtype
    if guess is None:
        return xp.zeros((len(dual.unused), *dual.lanes), dtype)
    multiplier = xp.where(xp.isfinite(guess) & dual.rows.present.T, guess, 0).T
    tilts = dual.rows.times(multiplier) * (dual.weights > 0).astype(dtype)
    fall = -tilts.min(axis=-1) * _steepness(dual.divergence)
    return multiplier * xp.where(fall < 1, 1, _MAX_FALL / fall)[None]


def _for_each_column(of_each_lane: Values) -> Values:
    return of_each_lane[None] if np.ndim(of_each_lane) else of_each_lane


def solution_at(dual: Dual, end: State, tolerance: float) -> DualSolution:
    """The solution where the steps ended. A lane that they did not settle is left RUNNING."""
    xp, weights, divergence = namespace(dual.weights), dual.weights, dual.divergence
    multiplier = xp.where((end.status == CONVERGED)[None], end.multiplier, 0)
    tilt = dual.rows.times_for_now(multiplier, "passing")
    z = 1 + tilt
    if divergence.is_likelihood:
        may_be_rough = tolerance > tolerances.LAST_DECREMENT(weights)
        value = sum_of_logs(weights, tilt, z, may_be_rough)
    else:
        value = weighted_sum(weights, divergence.gain(zero_unless_weighted(tilt, weights)))

    is_open = (end.status == NOT_CONVERGED) | ~xp.isfinite(value)
    if divergence.power > 0:  # these also come to rest where no mass is left
        total = weights.sum(axis=-1)
        mass = total - (divergence.power + 1) * value
        is_open |= mass < xp.maximum(dual.lightest / 2, 1e-4 * total)
    return DualSolution(
        value=xp.where(is_open, 0, xp.maximum(value, 0)),
        multiplier=multiplier.T,
        denominators=z,
        independent=xp.broadcast_to(dual.rows.present.T, multiplier.T.shape),
        status=first_of((is_open, RUNNING), otherwise=end.status),
    )
