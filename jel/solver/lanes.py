"""The dual problem for a batch, fast.

Plain Newton steps on the normal equations settle nearly every lane, on the certificates that
`careful` describes. Lanes they leave open (a boundary, dependent columns, extreme scales or
weights) go to `careful` afterwards, so a hard lane costs the others nothing. Where the rows are
wide or many lanes share them, the early steps are in float32, at half the cost. They give only a
start: every verdict and value is from the steps that follow.

Long arrays are (lanes, n). Short ones have the lanes last, so that they vectorise. In NumPy a
single problem has no axis for lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.compilation.safeguards import is_safeguarded
from jel.backend.executors import (
    Values,
    fold_blocks,
    iterate,
    namespace,
    put_lanes,
    tie,
    when,
    where,
)
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, log1p
from jel.backend.numerics.linalg import solve_lanes
from jel.backend.placement import backend
from jel.backend.work_arrays import work_array
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import LIKELIHOOD, Divergence
from jel.solver.faces import solve_carefully
from jel.solver.row_sums import RowSums, Tailed, row_sums_for
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, RUNNING, first_of

_MAX_STEPS = 24
_CHUNK_ENTRIES = 2**18
_MAX_FALL = 0.8  # the share of any z that one step may remove
_CLEARLY = 1e-4
_WORTH_SIFTING = 2**15  # rows in all the lanes
_GROUPS_ON_A_GPU = 32  # of open lanes; the careful solver holds about ten copies of a group
_ROUGH_ENTRIES = 2**9  # in a lane; with fewer, a step costs the same in float32
_ROUGH_DECREMENT = 1e-3  # after a step this small, one more is nearly always the last
_ROUGH_COLUMNS = 16  # with fewer, converting a lane's own rows costs more than it saves

solve_one = jax.jit(solve_carefully, static_argnums=2)


class _State(NamedTuple):
    multiplier: Values
    status: Values
    steps: Values


class _Verdict(NamedTuple):
    """What is known of a Newton step before it is taken."""

    bound: Values  # on the largest r^2
    length: Values  # the share of the step to take
    is_outside: Values


def solve_batch(
    rows: Array | Tailed, weights: Array, value_only: bool, divergence: Divergence
) -> DualSolution:
    """Solve the dual in JAX for rows (lanes, n, q) or (n, q), and weights (lanes, n) or (n,)."""
    rows, weights = tie((rows, weights))  # under `shard_map`, a batched branch needs them alike
    solution = _in_chunks(
        rows, jnp.atleast_2d(weights), _tolerance(weights, value_only), divergence
    )
    if is_safeguarded(weights):
        return _finish_open_lanes(solution, rows, weights, divergence)
    is_open = solution.status == RUNNING
    return solution._replace(status=first_of((is_open, NOT_CONVERGED), otherwise=solution.status))


def solve_in_numpy(
    rows: np.ndarray,
    weights: np.ndarray,
    value_only: bool,
    divergence: Divergence = LIKELIHOOD,
    guess: np.ndarray | None = None,
) -> DualSolution:
    """`solve_batch` in NumPy, where there may be no lanes. `guess` is a multiplier to start at."""
    solution = _newton(rows, weights, _tolerance(rows, value_only), divergence, guess)
    is_open = solution.status == RUNNING
    if not is_open.any():
        return solution
    if is_open.ndim == 0:
        return solve_carefully(rows, weights, divergence)
    finished = solve_carefully(
        np.broadcast_to(rows, (len(is_open), *rows.shape[-2:]))[is_open],
        weights[is_open] if weights.ndim == 2 else weights,
        divergence,
    )
    solution = DualSolution(*map(np.array, solution))
    put_lanes(solution, is_open, finished)
    return solution


def _tolerance(rows: Values, value_only: bool) -> float:
    # After a step whose decrement is d, the value is within about d^2 / 2 of the optimum.
    if value_only and rows.dtype == np.float64:
        return tolerances.LAST_DECREMENT_FOR_VALUE(rows)
    return tolerances.LAST_DECREMENT(rows)


def _in_chunks(rows: Any, weights: Array, tolerance: float, divergence: Divergence) -> DualSolution:
    """`_newton`, but on a CPU a large batch takes its steps a cacheful of lanes at a time.

    A `vmap` over 10,000 data sets of 200 by 5 is 1.9 times as fast so.
    """
    (n, q), own_rows = rows.shape[-2:], rows.ndim == 3
    lanes = rows.shape[0] if own_rows else len(weights)
    chunk = min(max(_CHUNK_ENTRIES // (n * q), 1 if own_rows else 64), 512)
    if lanes < 8 * chunk or backend() != "cpu" or may_be_sharded(rows, weights):
        return _from_a_rough_start(rows, weights, tolerance, divergence)

    @jax.jit
    def solve_from(start: Array) -> DualSolution:
        some = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=chunk)
        some_weights = some(weights) if len(weights) > 1 else weights
        some_rows = _of_lanes(rows, some) if own_rows else rows
        return _from_a_rough_start(some_rows, some_weights, tolerance, divergence)

    def fill(solution: DualSolution, start: Array, _: Array) -> DualSolution:
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, solution, solve_from(start))

    shapes = solve_from.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape[1:]), leaf.dtype), shapes)
    return fold_blocks(fill, empty, lanes, chunk, rows, weights)


def _of_lanes(rows: Any, take: Callable[[Array], Array]) -> Any:
    return rows._replace(tails=take(rows.tails)) if isinstance(rows, Tailed) else take(rows)


def _from_a_rough_start(
    rows: Any, weights: Array, tolerance: float, divergence: Divergence
) -> DualSolution:
    """`_newton`, from the multiplier that steps in float32 reach, where those cost less.

    A bootstrap of 800 by 16 is 1.7 times as fast so, and a data set of 500 by 40 is 1.5 times.
    """
    (n, q), lanes = rows.shape[-2:], rows.shape[:-2] or weights.shape[:-1]
    is_shared = (rows.ndim == 2 or isinstance(rows, Tailed)) and lanes != (1,)
    pays = n * q >= _ROUGH_ENTRIES and (is_shared or q >= _ROUGH_COLUMNS)
    if weights.dtype != np.float64 or not pays:
        return _newton(rows, weights, tolerance, divergence)
    single, counts = jax.tree.map(lambda array: array.astype(np.float32), (rows, weights))
    rough = _steps(row_sums_for(single, lanes), single, counts, _ROUGH_DECREMENT, divergence, None)
    return _newton(rows, weights, tolerance, divergence, rough.multiplier.T.astype(np.float64))


def _if_counted(values: Values, weights: Values) -> Values:
    """The values, with zero in the rows of weight zero, whose z may be anything. NumPy's change."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, values, 0)
    # Much quicker than `where`. If it gives a NaN, `careful` takes the lane.
    return np.multiply(values, weights > 0, out=values)


def _over_squares(weights: Values, z: Values) -> Values:
    """`w / z^2`, which is zero in a row of weight zero."""
    if namespace(weights) is not np:
        return _if_counted(weights / (z * z), weights)
    squares = np.multiply(z, z, out=work_array("passing", z.shape, z.dtype))
    return np.divide(weights, squares, out=squares)


def _lightest(weights: Values) -> Values:
    """The least weight that is not zero."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, weights, np.inf).min(axis=-1)
    lifted = work_array("passing", weights.shape, weights.dtype)
    np.multiply(weights == 0, np.finfo(weights.dtype).max, out=lifted)
    return np.add(lifted, weights, out=lifted).min(axis=-1)


def _steps(
    products: RowSums,
    rows: Any,
    weights: Values,
    tolerance: float,
    divergence: Divergence,
    guess: Values | None,
    taken: int = 0,
) -> _State:
    """Newton's steps, until every lane has a verdict or the steps run out.

    When most of NumPy's lanes have one, the rest go on alone. Small jobs gain up to a fifth.
    """
    xp, q = namespace(weights), rows.shape[-1]
    lanes = rows.shape[:-2] or weights.shape[:-1]
    active, lightest = weights > 0, _lightest(weights)
    identity = np.eye(q, dtype=bool).reshape(q, q, *[1] * len(lanes))
    unused = (identity & ~products.present[None]).astype(weights.dtype)
    smallest_square = float(np.finfo(weights.dtype).tiny) ** 0.5
    smallest_pivot = tolerances.SOUND_PIVOT(weights)

    def by_its_decrement(state: _State, z: Values, gradient: Values, direction: Values) -> _Verdict:
        """For the likelihood the decrement bounds every r, so most steps need not look at them."""

        def largest_fall() -> Values:
            # XLA would rather compute z again than keep it for a branch that is seldom taken.
            here = z if xp is np else 1 + products.times(state.multiplier)
            falls = products.times_for_now(-direction, "passing")
            falls /= here
            return _if_counted(falls, weights).max(axis=-1)

        bound = (gradient * direction).sum(axis=0) / lightest
        may_fall_far = (state.status == RUNNING) & (bound > _MAX_FALL**2)
        if xp is np or backend() == "cpu":
            fall = when(_any(may_fall_far), largest_fall, lambda: bound)
        else:  # a branch would make the host wait for the device
            fall = largest_fall()
        length = where(may_fall_far & (fall > _MAX_FALL), _MAX_FALL / fall, 1)
        return _Verdict(bound, length, may_fall_far & (fall <= 0))

    def step(state: _State) -> _State:
        z = products.times_for_now(state.multiplier, "denominators")
        z += 1
        if divergence.is_likelihood:
            sums, hessian = products.sums(_over_squares(weights, z))
        else:
            sums, hessian = products.sums(weights * divergence.roots(z).root ** 2)
        # A mass is the stiffness times `1 - c t`, so the gradient needs no pass of its own.
        gradient = sums - divergence.power * _times(hessian, state.multiplier)
        hessian = hessian + unused
        direction, pivot = solve_lanes(hessian, gradient)
        diagonal = hessian.reshape(q * q, *lanes)[:: q + 1].min(axis=0)
        running = state.status == RUNNING
        if divergence.is_likelihood:
            bound, length, is_outside = by_its_decrement(state, z, gradient, direction)
        else:
            bound, length, is_outside = _by_each_row(
                products.times(direction), z, active, divergence
            )
        sound = (pivot > smallest_pivot) & (diagonal > smallest_square) & (abs(bound) < np.inf)
        status = first_of(
            (~sound, NOT_CONVERGED),
            (is_outside, OUTSIDE_HULL),
            (abs(bound) < tolerance, CONVERGED),
            otherwise=RUNNING,
        )
        if lanes:
            length, running = length[None], running[None]
        return _State(
            where(running, state.multiplier + length * direction, state.multiplier),
            where(state.status == RUNNING, status, state.status),
            state.steps + 1,
        )

    start = _State(
        xp.zeros((q, *lanes), weights.dtype)
        if guess is None
        else _feasible(guess, products, active, divergence),
        xp.full(lanes, RUNNING, np.int8),
        xp.int32(taken),
    )
    few = lanes[0] // 3 if xp is np and lanes and lanes[0] * rows.shape[-2] >= _WORTH_SIFTING else 0

    def goes_on(state: _State) -> Values:
        running = state.status == RUNNING
        return (running.sum() > few if few else _any(running)) & (state.steps < _MAX_STEPS)

    end = iterate(goes_on, step, start, rows, weights, name="newton_steps")
    if few and end.steps < _MAX_STEPS and (left := np.flatnonzero(end.status == RUNNING)).size:
        some = (
            rows[left] if rows.ndim == 3 else rows,
            weights[left] if weights.ndim == 2 else weights,
        )
        products, guess = row_sums_for(some[0], left.shape), end.multiplier.T[left]
        rest = _steps(products, *some, tolerance, divergence, guess, end.steps)
        end.multiplier[:, left], end.status[left] = rest.multiplier, rest.status
    return end


def _newton(
    rows: Any,
    weights: Values,
    tolerance: float,
    divergence: Divergence,
    guess: Values | None = None,
) -> DualSolution:
    xp, q = namespace(weights), rows.shape[-1]
    lanes = rows.shape[:-2] or weights.shape[:-1]
    products = row_sums_for(rows, lanes)
    end = _steps(products, rows, weights, tolerance, divergence, guess)
    multiplier = xp.where((end.status == CONVERGED)[None], end.multiplier, 0)
    tilt = products.times_for_now(multiplier, "passing")
    z, gain = 1 + tilt, log1p if divergence.is_likelihood else divergence.gain
    if xp is not np:
        value = (weights * gain(_if_counted(tilt, weights))).sum(axis=-1)
    elif divergence.is_likelihood and tolerance > tolerances.LAST_DECREMENT(weights):
        value = np.vecdot(weights, _rough_logs(z, out=tilt))
    else:
        value = np.vecdot(weights, gain(_if_counted(tilt, weights)))
    unsettled = (end.status == NOT_CONVERGED) | ~xp.isfinite(value)
    if divergence.power > 0:  # these also come to rest where no mass is left
        total, lightest = weights.sum(axis=-1), _lightest(weights)
        unsettled |= total - (divergence.power + 1) * value < xp.maximum(lightest / 2, 1e-4 * total)
    return DualSolution(
        xp.where(unsettled, 0, xp.maximum(value, 0)),
        multiplier.T,
        z,
        xp.broadcast_to(products.present.T, (*lanes, q)),
        first_of((unsettled, RUNNING), otherwise=end.status),
    )


def _rough_logs(z: np.ndarray, out: np.ndarray) -> np.ndarray:
    """`log|z|`, without the relative accuracy near 1 that a replicate does not need.

    The C library is far quicker away from 1, so a small bootstrap is 1.5 times as fast or more.
    """
    np.multiply(np.abs(z, out=out), 4, out=out)
    return np.subtract(np.log(out, out=out), np.log(4), out=out)


def _by_each_row(moves: Values, z: Values, active: Values, divergence: Divergence) -> _Verdict:
    """The verdict for another divergence, from the share r by which each row's mass falls."""
    xp, c = namespace(moves, z), divergence.power
    r = moves / divergence.z(z) if c < 0 else moves
    lowest = xp.where(active, r, np.inf).min(axis=-1)
    highest = xp.where(active, r, -np.inf).max(axis=-1)
    fall = -lowest * _steepness(divergence)
    # Zero may be on a face unless every row follows the step clearly. That is left to `faces`.
    is_outside = (lowest > _CLEARLY * highest) & (highest > 0) & divergence.needs_hull
    length = where(fall > _MAX_FALL, _MAX_FALL / fall, 1)
    return _Verdict(xp.maximum(highest, -lowest) ** 2, length, is_outside)


def _steepness(divergence: Divergence) -> float:
    """What a fall in r is scaled by, so that z stays positive and no mass grows past e^2 times."""
    return 0.0 if divergence.power > 0 else max(-divergence.power, _MAX_FALL / 2)


def _times(symmetric: Values, vector: Values) -> Values:
    """A matrix times a vector, in each lane. XLA's sum is very slow before an axis of one lane."""
    if vector.shape[1:] == (1,):
        return dot(symmetric[..., 0], vector)
    return (symmetric * vector[:, None]).sum(axis=0)


def _any(marks: Values) -> Values:
    return marks.any() if marks.ndim else marks


def _feasible(guess: Values, products: RowSums, active: Values, divergence: Divergence) -> Values:
    """The guess, cut back in the lanes where it would leave some z not positive."""
    xp = namespace(guess)
    multiplier = xp.where(xp.isfinite(guess) & products.present.T, guess, 0).T
    tilts = products.times(multiplier) * active.astype(guess.dtype)
    fall = -tilts.min(axis=-1) * _steepness(divergence)
    return multiplier * xp.where(fall < 1, 1, _MAX_FALL / fall)[None]


def _finish_open_lanes(
    solution: DualSolution, rows: Any, weights: Array, divergence: Divergence
) -> DualSolution:
    """Give the lanes still RUNNING to the careful solver, a few at a time."""
    lanes = len(solution.status)
    # A CPU's steps hold the rows by columns. Given them by rows, this loop would force a copy.
    columns = rows if isinstance(rows, Tailed) else rows.mT
    group = 1 if backend() == "cpu" else -(-lanes // _GROUPS_ON_A_GPU)
    if may_be_sharded(rows, weights):  # to take a single lane, XLA would gather them all
        group = min(max(group, 2), lanes)

    def finish_some(solution: DualSolution) -> DualSolution:
        is_open = solution.status == RUNNING

        def solve_lane(lane: Array) -> DualSolution:
            if isinstance(rows, Tailed):
                own = rows.of_lane(lane)
            else:
                own = columns[lane].T if rows.ndim == 3 else rows
            return solve_one(own, weights[lane] if weights.ndim == 2 else weights, divergence)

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
