"""The dual problem for one set of rows, whatever they are like.

Maximises `sum(w * log(z))`, where `z = 1 + rows @ multiplier`, by Newton steps taken as least
squares problems. Write `r` for the relative change that a full step makes in each `z`. Both
verdicts rest on a certificate:

- When every `r` is below 1, `w (1 - r) / z` is a positive combination of the rows that is zero.
  So zero is inside the hull, and the duality gap is about `sum(w r^2) / 2`.
- A direction that no row opposes, and that some row follows, puts zero outside the hull or on
  its boundary.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.solver.arrays import dot, eps, iterate, power_of_two
from jel.solver.columns import independent_scaled_columns, typical_scales
from jel.solver.linalg import orthogonalize
from jel.solver.status import (
    CONVERGED,
    INVALID_INPUT,
    NOT_CONVERGED,
    OUTSIDE_HULL,
    RUNNING,
    first_of,
)

MAX_STEPS = 300
_STRETCHES = np.array([1, 2, 4, 16, 128, 4096])


class DualSolution(NamedTuple):
    """A solved dual. Unless the status is CONVERGED, the numbers are finite placeholders."""

    value: Array
    multiplier: Array
    denominators: Array  # z; for a row of weight zero it may be anything
    independent: Array  # the columns that were used
    status: Array


class _State(NamedTuple):
    multiplier: Array
    denominators: Array
    change: Array  # the largest |r| of the last step
    decrement: Array  # sum(w r^2) of the last step
    steps: Array
    status: Array


@jax.jit
def solve_carefully(rows: Array, weights: Array) -> DualSolution:
    """Solve the dual for (n, q) rows and (n,) non-negative weights."""
    active = weights > 0
    finite = jnp.isfinite(rows).all()
    scaled = jnp.where(active[:, None] & finite, rows, 0)
    scales = typical_scales(scaled)
    scaled = scaled / scales[None]
    independent = independent_scaled_columns(scaled)
    columns = jnp.where(independent[:, None], scaled.T, 0)
    shares = weights / power_of_two(weights.max())

    def step(state: _State) -> _State:
        direction = _newton_direction(columns, shares, state.denominators)
        r = dot(direction, columns) / state.denominators
        change, decrement = jnp.max(jnp.abs(r)), dot(shares * r, r)
        length, factors = _line_search(r, shares, decrement)
        multiplier = state.multiplier + length * direction
        stalled = (state.change < 1e-2) & (change < 1e-2) & (decrement >= state.decrement / 2)
        status = first_of(
            (_separates(columns, jnp.stack([direction, multiplier])), OUTSIDE_HULL),
            ((change < eps(rows) ** 0.5) | stalled, CONVERGED),
            (~jnp.isfinite(change) | (state.steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        # Updated by factors, z keeps its relative accuracy however near zero it comes.
        return _State(
            multiplier, state.denominators * factors, change, decrement, state.steps + 1, status
        )

    unset = jnp.full((), jnp.inf, rows.dtype)
    start = _State(
        jnp.zeros_like(scales),
        jnp.ones_like(weights),
        unset,
        unset,
        jnp.int32(0),
        jnp.int8(RUNNING),
    )
    end = iterate(lambda state: state.status == RUNNING, step, start, columns, shares)

    multiplier = end.multiplier / scales
    tilt = dot(rows, multiplier)
    logs = jnp.where(jnp.abs(tilt) < 0.5, jnp.log1p(tilt), jnp.log(end.denominators))
    value = jnp.maximum(dot(shares, jnp.where(active, logs, 0)), 0)
    tight = end.decrement <= eps(rows) ** 0.5 * value + eps(rows) * shares.sum()
    status = first_of(
        (~finite, INVALID_INPUT),
        ((end.status == CONVERGED) & ~(tight & jnp.isfinite(value)), NOT_CONVERGED),
        otherwise=end.status,
    )
    solved = status == CONVERGED
    return DualSolution(
        jnp.where(solved, value * power_of_two(weights.max()), 0),
        jnp.where(solved, multiplier, 0),
        jnp.where(solved, jnp.where(active, end.denominators, 1 + tilt), 1),
        independent,
        status,
    )


def _newton_direction(columns: Array, weights: Array, denominators: Array) -> Array:
    """Regress 1 on `rows / z` with weights `w`; the normal equations would square the condition."""
    root = jnp.sqrt(weights)
    design = columns * (root / denominators)[None]
    scales = power_of_two(jnp.max(jnp.abs(design), axis=1))
    _, combinations, _ = orthogonalize(jnp.concatenate([design / scales[:, None], root[None]]))
    return -combinations[-1, :-1] / scales


def _line_search(r: Array, weights: Array, decrement: Array) -> tuple[Array, Array]:
    """The step length t, and the factors `1 + t r` by which it changes each z.

    With m the largest relative fall, `t = s / (1 + s m)` is feasible for every stretch s, and
    the objective still rises at s = 1. This takes the longest stretch at which it does.
    """
    fall = jnp.maximum(0, -r.min())
    stretches = jnp.asarray(_STRETCHES, r.dtype)[:, None]
    # A row of tiny weight is unseen by Newton until its z is tiny: approach it in stages.
    stretches = jnp.minimum(stretches, 1e3 / fall)
    curvature = dot(stretches / (1 + stretches * (fall + r)[None]), weights * r * r)
    stretch = jnp.max(jnp.where(curvature <= decrement, stretches[:, 0], stretches[0, 0]))
    return stretch / (1 + stretch * fall), (1 + stretch * (fall + r)) / (1 + stretch * fall)


def _separates(columns: Array, directions: Array) -> Array:
    """Whether no row opposes one of the directions by more than rounding error in its entries."""
    tolerance = eps(columns) ** 0.8
    directions = directions / power_of_two(jnp.max(jnp.abs(directions), axis=1, keepdims=True))
    # A face along the axes has a normal with exact zeros, which the iterates only approach.
    snapped = jnp.where(jnp.abs(directions) > tolerance, directions, 0)
    directions = jnp.concatenate([directions, snapped])
    along = dot(directions, columns)
    noise = tolerance * dot(jnp.abs(directions), jnp.abs(columns))
    return jnp.any(jnp.all(along >= -noise, axis=1) & jnp.any(along > noise, axis=1))
