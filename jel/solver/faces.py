"""The careful solver for every divergence, in two stages.

The likelihood's solver first says where zero is, with its certificates. On the boundary of the hull
it also finds rows that must have probability zero. Those are dropped, until zero is inside what is
left or nothing is. Any other divergence then has a maximum, and Newton's steps go up to it.
"""

from typing import NamedTuple

import numpy as np

from jel.backend.executors import Values, iterate, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import matvec, vecdot, vecmat
from jel.solver.careful import (
    MAX_STEPS,
    DualSolution,
    is_beyond_rounding,
    prepared,
    regression,
    solve_likelihood,
)
from jel.solver.cressie_read import Divergence
from jel.solver.status import (
    CONVERGED,
    INVALID_INPUT,
    NOT_CONVERGED,
    OUTSIDE_HULL,
    RUNNING,
    first_of,
)

_LONGER = np.array([4096, 128, 16, 4, 2, 1])
_SHORTER = np.array([1 / 2, 1 / 4, 1 / 16, 2.0**-8, 2.0**-16])
_SMALL_CHANGE = 1e-2  # a step that changes no mass by more than this share is taken whole


def solve_carefully(rows: Values, weights: Values, divergence: Divergence) -> DualSolution:
    """Solve the dual for (n, q) rows and (n,) non-negative weights."""
    if divergence.is_likelihood:
        return solve_likelihood(rows, weights)[0]
    xp, whole = namespace(rows, weights), prepared(rows, weights)
    face = _Face(weights, first_of((~whole.finite, INVALID_INPUT), otherwise=CONVERGED))
    if divergence.needs_hull:
        face = _face_of_zero(rows, weights, divergence.allows_faces)
    is_inside = face.status == CONVERGED
    scaled = prepared(rows, face.weights) if divergence.needs_hull else whole
    columns = xp.where(is_inside[..., None, None], scaled.columns, 0)
    end = _ascend(columns, scaled.shares, divergence)

    multiplier, is_dropped = end.multiplier / scaled.scales, face.weights < weights
    tilt = xp.where(face.weights > 0, end.tilt, matvec(rows, multiplier))
    tilt = xp.where(is_dropped, np.inf, tilt)
    value = xp.maximum(vecdot(weights, xp.where(weights > 0, divergence.gain(tilt), 0)), 0)
    left = vecdot(weights, divergence.roots(1 + tilt).lead ** 2) / weights.sum(axis=-1)
    is_off_the_plane = left < tolerances.CANCELLED(left) ** 2
    masses = scaled.shares * divergence.roots(1 + tilt).mass
    is_sure = is_beyond_rounding(value / scaled.unit, columns, end.multiplier, masses)
    is_sure &= (end.status == CONVERGED) & xp.isfinite(value) & ~scaled.is_rank_in_doubt
    is_sure &= ~(divergence.is_capped(1 + tilt) & (weights > 0)).any(axis=-1)
    status = first_of(
        (is_inside & ~is_sure, NOT_CONVERGED),
        # Even negative probabilities cannot reach a point off the plane that the rows lie in.
        (is_inside & is_off_the_plane & (not divergence.needs_hull), OUTSIDE_HULL),
        otherwise=face.status,
    )
    solved = status == CONVERGED
    return DualSolution(
        xp.where(solved, value, 0),
        xp.where(solved[..., None], multiplier, 0),
        xp.where(solved[..., None], 1 + tilt, 1),
        whole.independent,
        status,
    )


class _Face(NamedTuple):
    weights: Values  # zero for the rows that were dropped
    status: Values


def _face_of_zero(rows: Values, weights: Values, may_drop: bool) -> _Face:
    xp = namespace(rows, weights)

    def step(face: _Face) -> _Face:
        solution, is_beyond = solve_likelihood(rows, face.weights)
        left = xp.where(is_beyond, 0, face.weights)
        goes_on = (solution.status == OUTSIDE_HULL) & (left > 0).any(axis=-1) & may_drop
        goes_on &= (left < face.weights).any(axis=-1)
        status = first_of((goes_on, RUNNING), otherwise=solution.status)
        return _Face(xp.where(goes_on[..., None], left, face.weights), status)

    lanes = rows.shape[:-2] or weights.shape[:-1]
    start = xp.broadcast_to(weights, (*lanes, rows.shape[-2])), xp.full(lanes, RUNNING, np.int8)
    return iterate(lambda face: face.status == RUNNING, step, _Face(*start), rows)


class _State(NamedTuple):
    multiplier: Values
    tilt: Values
    change: Values  # the largest relative change that the last step made in a mass
    steps: Values
    status: Values


def _ascend(columns: Values, weights: Values, divergence: Divergence) -> _State:
    xp, c = namespace(columns, weights), divergence.power

    def step(state: _State) -> _State:
        root, lead = divergence.roots(1 + state.tilt)
        has_mass = (weights > 0) & (root > 0)
        if c > 0:  # rows with no mass still keep the system from being singular
            floored = xp.maximum(root, tolerances.RIDGE(root))
            root, lead = floored, root * lead / floored
        each = xp.sqrt(weights)
        direction = regression(columns * (each * root)[..., None, :], each * lead)
        moves = vecmat(direction, columns)
        relative = moves if c > 0 else moves / divergence.z(1 + state.tilt)
        change = xp.where(has_mass, abs(relative), 0).max(axis=-1)
        length = _line_search(state.tilt, moves, weights, divergence, change < _SMALL_CHANGE)
        is_rounding = (change < tolerances.STALLED(change)) & (change >= state.change / 2)
        is_whole = length[..., 0] == 1
        status = first_of(
            (is_whole & ((change < tolerances.LAST_CHANGE(change)) | is_rounding), CONVERGED),
            (~xp.isfinite(change) | (state.steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return _State(
            state.multiplier + length * direction,
            state.tilt + length * moves,
            change,
            state.steps + 1,
            status,
        )

    lanes = columns.shape[:-2]
    start = _State(
        multiplier=xp.zeros(columns.shape[:-1], columns.dtype),
        tilt=xp.zeros((*lanes, columns.shape[-1]), columns.dtype),
        change=xp.full(lanes, np.inf, columns.dtype),
        steps=xp.zeros(lanes, np.int32),
        status=xp.full(lanes, RUNNING, np.int8),
    )
    return iterate(lambda state: state.status == RUNNING, step, start, columns, weights)


def _line_search(
    tilt: Values, moves: Values, weights: Values, divergence: Divergence, is_small: Values
) -> Values:
    """The longest of some steps at whose end the dual is still rising, or has barely turned."""
    xp, c = namespace(tilt, moves), divergence.power
    most = xp.full_like(tilt[..., :1], np.inf)
    if c <= 0:
        # No mass may grow far past the others in one step, and z must stay positive.
        room = xp.maximum(tilt, 0) + 2
        room = xp.minimum(room, 0.9 * divergence.z(1 + tilt) / -c) if c else room
        most = xp.where(moves < 0, room / -moves, np.inf).min(axis=-1, keepdims=True)
    longer, shorter = (xp.asarray(each, tilt.dtype) for each in (_LONGER, _SHORTER))
    longer, shorter = (each.reshape(*[1] * (tilt.ndim - 1), -1) for each in (longer, shorter))
    lengths = xp.concatenate([xp.minimum(longer, most), shorter * xp.minimum(most, 1)], axis=-1)
    ends = tilt[..., None, :] + lengths[..., None] * moves[..., None, :]
    slopes = matvec(divergence.roots(1 + ends).mass, weights * moves)
    first = vecdot(divergence.roots(1 + tilt).mass, weights * moves)[..., None]
    is_good = slopes >= xp.where(lengths > 1, 0, -0.1 * first)
    best = xp.where(is_good, lengths, lengths[..., -1:]).max(axis=-1, keepdims=True)
    # A small step is taken whole, unless it would wake a row whose mass has underflowed.
    wakes = (moves < -xp.maximum(tilt / 2, 1)).any(axis=-1, keepdims=True)
    return xp.where(is_small[..., None] & ~wakes & (most >= 1), 1, best)
