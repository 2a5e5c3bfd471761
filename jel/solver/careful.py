"""The likelihood's dual problem for one set of rows, whatever they are like.

Maximises `sum(w * log(z))`, where `z = 1 + rows @ multiplier`, by Newton steps taken as least
squares problems. Write `r` for the relative change that a full step makes in each `z`. Both
verdicts rest on a certificate:

- When every `r` is below 1, `w (1 - r) / z` is a positive combination of the rows that is zero.
  So zero is inside the hull, and the duality gap is about `sum(w r^2) / 2`.
- A direction that no row opposes, and that some row follows, puts zero outside the hull or on
  its boundary.
"""

from typing import NamedTuple

import numpy as np

from jel.backend.executors import Values, is_known_for_all, iterate, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import (
    by_rows,
    divide,
    dot,
    eps,
    joined,
    matvec,
    norm,
    power_of_two,
    vecdot,
    vecmat,
)
from jel.backend.numerics.columns import rank_of_scaled_columns, typical_scales
from jel.backend.numerics.linalg import orthogonalize
from jel.solver.status import (
    CONVERGED,
    INVALID_INPUT,
    NOT_CONVERGED,
    OUTSIDE_HULL,
    RUNNING,
    first_of,
)

MAX_STEPS = 300
_CLEAR_SHARE = 1e-2
_TOLERATED_NOISE = 1e-2  # of the value; the error itself is about a quarter of this bound
_LEAST_VALUE = 0.025  # a smaller one is judged as if it were this large
_STRETCHES = np.array([1, 2, 4, 16, 128, 4096])


class DualSolution(NamedTuple):
    """A solved dual. Unless the status is CONVERGED, the numbers are finite placeholders."""

    value: Values
    multiplier: Values
    denominators: Values  # z; for a row of weight zero it may be anything
    independent: Values  # the columns that were used
    status: Values


class _State(NamedTuple):
    multiplier: Values
    direction: Values  # of the last step
    denominators: Values
    change: Values  # the largest |r| of the last step
    decrement: Values  # sum(w r^2) of the last step
    steps: Values
    status: Values


class Prepared(NamedTuple):
    """A problem in safe units. The columns are zero if dependent, or in a row of weight zero."""

    columns: Values  # (q, n), over their scales
    shares: Values  # the weights, over their unit
    scales: Values
    unit: Values
    independent: Values
    finite: Values
    is_rank_in_doubt: Values


def prepared(rows: Values, weights: Values) -> Prepared:
    """The problem in safe units, from (n, q) rows and (n,) non-negative weights."""
    xp, finite = namespace(rows, weights), namespace(rows).isfinite(rows).all(axis=(-2, -1))
    scaled = xp.where((weights > 0)[..., None] & finite[..., None, None], rows, 0)
    scales = typical_scales(scaled)
    scaled = scaled / scales[..., None, :]
    independent, is_in_doubt = rank_of_scaled_columns(scaled)
    columns = by_rows(xp.where(independent[..., None], scaled.mT, 0))
    unit = power_of_two(weights.max(axis=-1))
    return Prepared(
        columns, weights / unit[..., None], scales, unit, independent, finite, is_in_doubt
    )


def solve_likelihood(rows: Values, weights: Values) -> tuple[DualSolution, Values]:
    """The solution and, if zero is not inside the hull, marks on rows that can have no mass."""
    xp, active = namespace(rows, weights), weights > 0
    columns, shares, scales, unit, independent, finite, is_rank_in_doubt = prepared(rows, weights)

    def step(state: _State) -> _State:
        direction = _newton_direction(columns, shares, state.denominators)
        r = vecmat(direction, columns) / state.denominators
        change, decrement = abs(r).max(axis=-1), vecdot(shares * r, r)
        length, factors = _line_search(r, shares, decrement)
        multiplier = state.multiplier + length * direction
        stalled = (state.change < 1e-2) & (change < 1e-2) & (decrement >= state.decrement / 2)
        status = first_of(
            (following(columns, direction, multiplier)[0].any(axis=(-2, -1)), OUTSIDE_HULL),
            ((change < tolerances.LAST_CHANGE(rows)) | stalled, CONVERGED),
            (~xp.isfinite(change) | (state.steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        # Updated by factors, z keeps its relative accuracy however near zero it comes.
        denominators = state.denominators * factors
        return _State(
            multiplier, direction, denominators, change, decrement, state.steps + 1, status
        )

    lanes = scales.shape[:-1]
    start = _State(
        multiplier=xp.zeros_like(scales),
        direction=xp.zeros_like(scales),
        denominators=xp.ones((*lanes, rows.shape[-2]), rows.dtype),
        change=xp.full(lanes, np.inf, rows.dtype),
        decrement=xp.full(lanes, np.inf, rows.dtype),
        steps=xp.zeros(lanes, np.int32),
        status=xp.full(lanes, RUNNING, np.int8),
    )
    end = iterate(lambda state: state.status == RUNNING, step, start, columns, shares)

    multiplier = end.multiplier / scales
    tilt = matvec(rows, multiplier)
    logs = xp.where(abs(tilt) < 0.5, xp.log1p(tilt), xp.log(end.denominators))
    value = xp.maximum(vecdot(shares, xp.where(active, logs, 0)), 0)
    tight = end.decrement <= tolerances.CERTIFIED(rows) * value + eps(rows) * shares.sum(axis=-1)
    tight &= is_beyond_rounding(value, columns, end.multiplier, shares / end.denominators)
    status = first_of(
        (~finite, INVALID_INPUT),
        (is_rank_in_doubt & (end.status != OUTSIDE_HULL), NOT_CONVERGED),
        ((end.status == CONVERGED) & ~(tight & xp.isfinite(value)), NOT_CONVERGED),
        otherwise=end.status,
    )
    solved = status == CONVERGED
    solution = DualSolution(
        xp.where(solved, value * unit, 0),
        xp.where(solved[..., None], multiplier, 0),
        xp.where(solved[..., None], xp.where(active, end.denominators, 1 + tilt), 1),
        independent,
        status,
    )
    if is_known_for_all(status != OUTSIDE_HULL):
        return solution, np.zeros(end.denominators.shape, bool)
    return solution, _beyond(columns, end.direction, end.multiplier)


def is_beyond_rounding(
    value: Values, columns: Values, multiplier: Values, masses: Values
) -> Values:
    """Whether rounding each row's tilt leaves the value its first two digits and more.

    It may not in float32, if columns are nearly dependent or zero is nearly on the boundary.
    """
    if value.dtype != np.float32:
        return np.True_
    noise = eps(value) * norm(masses * vecmat(abs(multiplier), abs(columns)))
    return noise <= _TOLERATED_NOISE * namespace(value).maximum(value, _LEAST_VALUE)


def _newton_direction(columns: Values, weights: Values, denominators: Values) -> Values:
    """Regress 1 on `rows / z` with weights `w`."""
    root = namespace(weights).sqrt(weights)
    return regression(columns * (root / denominators)[..., None, :], root)


def regression(design: Values, response: Values) -> Values:
    """Least squares on the rows of `design`. The normal equations would square the condition."""
    scales = power_of_two(abs(design).max(axis=-1))
    if design.shape[-2] == 1:  # which needs no loop to be compiled
        column = design[..., 0, :] / scales
        return divide(vecdot(column, response), vecdot(column, column))[..., None] / scales
    system = joined([design / scales[..., None], response[..., None, :]], axis=-2)
    _, combinations, _ = orthogonalize(system)
    return -combinations[..., -1, :-1] / scales


def _line_search(r: Values, weights: Values, decrement: Values) -> tuple[Values, Values]:
    """The step length t, and the factors `1 + t r` by which it changes each z.

    With m the largest relative fall, `t = s / (1 + s m)` is feasible for every stretch s, and
    the objective still rises at s = 1. This takes the longest stretch at which it does.
    """
    xp = namespace(r)
    fall = abs(xp.minimum(0, r.min(axis=-1, keepdims=True)))  # never -0, which would divide to -inf
    # A row of tiny weight is unseen by Newton until its z is tiny: approach it in stages.
    stretches = xp.minimum(xp.asarray(_STRETCHES, r.dtype), 1e3 / fall)
    each = stretches[..., None]
    curvature = matvec(each / (1 + each * (fall + r)[..., None, :]), weights * r * r)
    rising = curvature <= decrement[..., None]
    stretch = xp.where(rising, stretches, stretches[..., :1]).max(axis=-1, keepdims=True)
    return stretch / (1 + stretch * fall), (1 + stretch * (fall + r)) / (1 + stretch * fall)


def following(columns: Values, *candidates: Values) -> tuple[Values, Values]:
    """For each direction that no row opposes by more than rounding error, the rows that follow it.

    Also returns by how many times its rounding error each row does.
    """
    xp, tolerance = namespace(columns), tolerances.ON_A_FACE(columns)
    directions = xp.stack(candidates, axis=-2)
    if columns.shape[-2] == 1:  # only signs matter, and no rounding changes those
        along = xp.sign(directions) * columns
        return (along >= 0).all(axis=-1, keepdims=True) & (along > 0), xp.ones_like(along)
    directions = directions / power_of_two(abs(directions).max(axis=-1, keepdims=True))
    # A face along the axes has a normal with exact zeros, which the iterates only approach.
    snapped = xp.where(abs(directions) > tolerance, directions, 0)
    directions = xp.concatenate([directions, snapped], axis=-2)
    along = dot(directions, columns)
    noise = tolerance * dot(abs(directions), abs(columns))
    follows = (along >= -noise).all(axis=-1, keepdims=True) & (along > noise)
    return follows, along / xp.where(follows, noise, 1)


def _beyond(columns: Values, *candidates: Values) -> Values:
    """The rows that clearly follow a direction which none opposes by more than rounding error."""
    follows, margins = following(columns, *candidates)
    # A row that is on the face may follow by a few times its noise, as others oppose by theirs.
    margins = namespace(columns).where(follows, margins, 0)
    return (follows & (margins >= _CLEAR_SHARE * margins.max(axis=-1, keepdims=True))).any(axis=-2)
