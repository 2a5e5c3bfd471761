"""The dual problem for a batch, fast.

Plain Newton steps on the normal equations settle nearly every lane, on the certificates that
`careful` describes. Lanes they leave open (a boundary, dependent columns, extreme scales or
weights) go to `careful` afterwards, so a hard lane costs the others nothing.

Long arrays are (lanes, n). Short ones have the lanes last, so that they vectorise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.solver.arrays import eps, fold_blocks, iterate, log1p, tie
from jel.solver.careful import DualSolution, solve_carefully
from jel.solver.design import design_for
from jel.solver.linalg import solve_lanes
from jel.solver.quick import is_quick
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, RUNNING, first_of

_MAX_STEPS = 24
_CHUNK_ENTRIES = 2**18
_MAX_FALL = 0.8  # the share of any z that one step may remove


class _State(NamedTuple):
    multiplier: Array
    status: Array
    steps: Array


def solve_batch(rows: Array, weights: Array, value_only: bool) -> DualSolution:
    """Solve the dual for rows (lanes, n, q) or (n, q), and weights (lanes, n) or (n,)."""
    # After a step whose decrement is d, the value is within about d^2 / 2 of the optimum.
    tolerance = eps(rows) ** (0.38 if value_only and rows.dtype == jnp.float64 else 2 / 3)
    solution = _in_chunks(rows, jnp.atleast_2d(weights), tolerance)
    if is_quick():
        return solution._replace(
            status=jnp.where(solution.status == RUNNING, NOT_CONVERGED, solution.status)
        )
    return _finish_open_lanes(solution, rows, weights)


def _in_chunks(rows: Array, weights: Array, tolerance: float) -> DualSolution:
    """`_newton`, but on a CPU a large batch takes its steps a cacheful of lanes at a time."""
    (n, q), own_rows = rows.shape[-2:], rows.ndim == 3
    lanes = len(rows) if own_rows else len(weights)
    chunk = min(max(_CHUNK_ENTRIES // (n * q), 1 if own_rows else 64), 512)
    if lanes < 8 * chunk or jax.default_backend() != "cpu":
        return _newton(rows, weights, tolerance)

    @jax.jit
    def solve_from(start: Array) -> DualSolution:
        some = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=chunk)
        some_weights = some(weights) if len(weights) > 1 else weights
        return _newton(some(rows) if own_rows else rows, some_weights, tolerance)

    def fill(solution: DualSolution, start: Array, _: Array) -> DualSolution:
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, solution, solve_from(start))

    shapes = solve_from.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape[1:]), leaf.dtype), shapes)
    return fold_blocks(fill, empty, lanes, chunk, rows, weights)


def _newton(rows: Array, weights: Array, tolerance: float) -> DualSolution:
    lanes, q = len(rows) if rows.ndim == 3 else len(weights), rows.shape[-1]
    design, active = design_for(rows, lanes), weights > 0
    lightest = jnp.min(jnp.where(active, weights, jnp.inf), axis=1)
    identity = np.eye(q, dtype=bool)[:, :, None]
    unused = jnp.where(identity & ~design.present[None], jnp.ones((), weights.dtype), 0)
    smallest_square = float(jnp.finfo(weights.dtype).tiny) ** 0.5

    def step(state: _State) -> _State:
        z = 1 + design.times(state.multiplier)
        sums, hessian = design.sums(jnp.where(weights > 0, weights / (z * z), 0))
        # sum(w g / z) = sum(w g z / z^2), so the gradient needs no pass of its own.
        gradient = sums + jnp.sum(hessian * state.multiplier[None], axis=1)
        hessian = hessian + unused
        direction, pivot = solve_lanes(hessian, gradient)
        diagonal = jnp.min(jnp.where(identity, hessian, jnp.inf), axis=(0, 1))
        bound = jnp.sum(gradient * direction, axis=0) / lightest  # on the largest r^2
        sound = (pivot > eps(z) ** 0.4) & (diagonal > smallest_square) & jnp.isfinite(bound)
        running = state.status == RUNNING

        def largest_fall() -> Array:
            falls = -design.times(direction) / (1 + design.times(state.multiplier))
            return jnp.max(jnp.where(weights > 0, falls, -jnp.inf), axis=1)

        may_fall_far = running & (bound > _MAX_FALL**2)
        fall = lax.cond(may_fall_far.any(), largest_fall, lambda: bound)
        length = jnp.where(may_fall_far, _MAX_FALL / jnp.maximum(fall, _MAX_FALL), 1)
        status = first_of(
            (~sound, NOT_CONVERGED),
            (may_fall_far & (fall <= 0), OUTSIDE_HULL),
            (jnp.abs(bound) < tolerance, CONVERGED),
            otherwise=RUNNING,
        )
        return _State(
            jnp.where(running[None], state.multiplier + length[None] * direction, state.multiplier),
            jnp.where(running, status, state.status),
            state.steps + 1,
        )

    end = iterate(
        lambda state: (state.status == RUNNING).any() & (state.steps < _MAX_STEPS),
        step,
        _State(
            jnp.zeros((q, lanes), weights.dtype), jnp.full(lanes, RUNNING, jnp.int8), jnp.int32(0)
        ),
        rows,
        weights,
    )
    multiplier = jnp.where((end.status == CONVERGED)[None], end.multiplier, 0)
    tilt = design.times(multiplier)
    value = jnp.sum(jnp.where(active, weights * log1p(tilt), 0), axis=1)
    unsettled = (end.status == NOT_CONVERGED) | ~jnp.isfinite(value)
    return DualSolution(
        jnp.where(unsettled, 0, jnp.maximum(value, 0)),
        multiplier.T,
        1 + tilt,
        jnp.broadcast_to(design.present.T, (lanes, q)),
        first_of((unsettled, RUNNING), otherwise=end.status),
    )


def _finish_open_lanes(solution: DualSolution, rows: Array, weights: Array) -> DualSolution:
    """Give the lanes still RUNNING to the careful solver, a few at a time."""
    lanes = len(solution.status)
    group = 1 if jax.default_backend() == "cpu" else -(-lanes // 8)

    def finish_some(solution: DualSolution) -> DualSolution:
        is_open = solution.status == RUNNING

        def solve_lane(lane: Array) -> DualSolution:
            return solve_carefully(
                rows[lane] if rows.ndim == 3 else rows,
                weights[lane] if weights.ndim == 2 else weights,
            )

        chosen = jnp.argmax(is_open)
        if group > 1:
            (chosen,) = jnp.nonzero(is_open, size=group, fill_value=chosen)
        solved = (jax.vmap(solve_lane) if group > 1 else solve_lane)(chosen)
        return jax.tree.map(lambda old, new: old.at[chosen].set(new), solution, solved)

    if lanes == 1:
        # XLA would hoist the only lane's solve out of a loop, and so always run it.
        return lax.cond(
            solution.status[0] == RUNNING,
            finish_some,
            lambda done: done,
            tie(solution, rows, weights),
        )
    return iterate(lambda s: (s.status == RUNNING).any(), finish_some, solution, rows, weights)
