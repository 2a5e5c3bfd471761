"""The dual problem: the way in, its derivatives, and how a batch of them is solved.

The steps of `newton` settle nearly every lane. Those that they leave open (a boundary, dependent
columns, extreme scales or weights) go to `careful` afterwards, so a hard lane costs the others
nothing.

Some things here are only for speed. A large batch goes a cacheful of lanes at a time, and in NumPy
its slowest lanes go on alone. Where the rows are wide or many lanes share them, the early steps are
in float32. Those give only a start: every verdict and value is from the steps that follow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal

from jel.backend.compilation.effort import is_safeguarded
from jel.backend.executors import (
    Values,
    custom_jvp,
    fold_blocks,
    iterate,
    namespace,
    put_lanes,
    tie,
)
from jel.backend.jax_state import backend
from jel.backend.meshes import may_be_sharded
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, einsum
from jel.backend.numerics.columns import independent_columns, whitener
from jel.backend.numerics.linalg import solve_positive
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import LIKELIHOOD, Divergence
from jel.solver.faces import solve_carefully
from jel.solver.newton import Dual, State, newton_steps, solution_at
from jel.solver.row_sums import Tailed
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

# Below this much work a step, a second solver would cost more to compile than it saves.
_SMALL_PROBLEM = 20_000

_CHUNK_ENTRIES = 2**18
_LARGE_IN_NUMPY = 2**15  # rows in all the lanes
_GROUPS_ON_A_GPU = 32  # of open lanes; the careful solver holds about ten copies of a group
_ROUGH_ENTRIES = 2**9  # in a lane; with fewer, a step costs the same in float32
_ROUGH_DECREMENT = 1e-3  # after a step this small, one more is nearly always the last
_ROUGH_COLUMNS = 16  # with fewer, converting a lane's own rows costs more than it saves

solve_one = jax.jit(solve_carefully, static_argnums=2)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solve(
    rows: Array, weights: Array, value_only: bool, divergence: Divergence, head: Array | None
) -> DualSolution:
    @custom_vmap
    def one(rows: Array, weights: Array, head: Array | None) -> DualSolution:
        n, q = rows.shape
        if n * q * q <= _SMALL_PROBLEM and is_safeguarded(rows):
            return solve_one(rows, weights, divergence)
        solution = solve_batch(rows[None], weights, value_only, divergence)
        return jax.tree.map(lambda leaf: leaf[0], solution)

    @one.def_vmap
    def many(
        lanes: int, batched: list[bool], rows: Array, weights: Array, head: Array | None
    ) -> tuple[DualSolution, DualSolution]:
        if lanes and head is not None and batched[0] and not batched[2]:
            # Cut in the layout that they were joined in, the lanes' rows are never written out.
            tailed = Tailed(head, rows.mT[..., len(head) :].mT)
            solution = solve_batch(tailed, weights, value_only, divergence)
        elif lanes:
            solution = solve_batch(rows, weights, value_only, divergence)
        else:
            axes = [0 if flag else None for flag in batched[:2]]
            solution = jax.vmap(solve_one, [*axes, None])(rows, weights, divergence)
        return solution, jax.tree.map(lambda _: True, solution)

    return one(rows, weights, head)


def solve_dual(
    rows: Values,
    weights: Values,
    value_only: bool = False,
    divergence: Divergence = LIKELIHOOD,
    head: Values | None = None,
) -> DualSolution:
    """Maximise `sum(weights * log(1 + rows @ multiplier))` over the multiplier.

    For another divergence, its gain takes the place of the logarithm.
    The weights must be finite and non-negative, and not all zero. Derivatives of any order come
    from the implicit function theorem, and are zero unless the status is CONVERGED. The value's
    error is the square of the multiplier's, so with `value_only` the steps may stop one sooner.
    `head` may repeat the first rows. A batch whose lanes share those then keeps one copy of them.
    """
    if namespace(rows, weights) is np:
        return solve_in_numpy(rows, weights, value_only, divergence)
    return _solve_differentiably(rows, weights, value_only, divergence, head)


def columns_with_mass(design: Values, solution: DualSolution, divergence: Divergence) -> Values:
    """Marks the columns that are independent among rows with mass. On a face they are fewer."""
    return independent_columns(design) if divergence.allows_faces else solution.independent


@functools.partial(custom_jvp, nondiff_argnums=(2, 3))
def _solve_differentiably(
    rows: Array, weights: Array, value_only: bool, divergence: Divergence, head: Array | None
) -> DualSolution:
    return _solve(rows, weights, value_only, divergence, head)


@_solve_differentiably.defjvp
def _solve_dual_jvp(
    value_only: bool,
    divergence: Divergence,
    primals: tuple[Array, Array, Array | None],
    tangents: tuple[Array, Array, Array | None],
) -> tuple[DualSolution, DualSolution]:
    # Calling the solve itself makes this rule differentiable in turn.
    solution = _solve_differentiably(*primals[:2], value_only, divergence, primals[2])
    solved = solution.status == CONVERGED
    # Masking the outputs of a failed lane would let 0 * NaN through: replace its inputs.
    rows, weights, d_rows, d_weights = (
        jnp.where(solved, x, 0) for x in (*primals[:2], *tangents[:2])
    )
    # A row of weight zero can have z <= 0. Any weight on it moves the answer by a jump.
    root, lead = divergence.roots(solution.denominators)
    if divergence.is_likelihood:
        gains = jnp.log(jnp.where(solution.denominators > 0, solution.denominators, 1))
    else:
        gains = divergence.gain(solution.denominators - 1)
    mass = weights * root * lead

    d_tilt = dot(d_rows, solution.multiplier)
    d_value = dot(mass, d_tilt) + dot(d_weights, gains)

    # Any constant basis gives the same derivative. In this one the Hessian is the identity.
    design = lax.stop_gradient(rows * (jnp.sqrt(weights) * root)[:, None])
    basis = whitener(design, columns_with_mass(design, solution, divergence) & solved)
    white = dot(rows, basis) * root[:, None]
    hessian = einsum("np,n,nq->pq", white, weights, white)
    hessian += jnp.diag(jnp.all(basis == 0, axis=0).astype(rows.dtype))
    d_gradient = dot(dot(mass, d_rows), basis)
    d_gradient += dot(d_weights * lead - weights * root * d_tilt, white)
    d_multiplier = dot(basis, solve_positive(hessian, d_gradient))

    return solution, DualSolution(
        d_value,
        d_multiplier,
        d_tilt + dot(rows, d_multiplier),
        zero_from_primal(solution.independent),
        zero_from_primal(solution.status),
    )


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
    dual, tolerance = Dual.of(rows, weights, divergence), _tolerance(rows, value_only)
    solution = solution_at(dual, _steps_in_numpy(dual, tolerance, guess), tolerance)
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


def _steps_in_numpy(dual: Dual, tolerance: float, guess: np.ndarray | None) -> State:
    """The slowest third of a large batch goes on alone. A bootstrap of 30 by 4 gains 1.6 times."""
    (rows, weights), lanes = dual.inputs, sum(dual.lanes)
    few = lanes // 3 if lanes * rows.shape[-2] >= _LARGE_IN_NUMPY else 0
    end = newton_steps(dual, tolerance, guess, few)
    if few and 0 < (left := end.status == RUNNING).sum() <= few:
        rows = rows[left] if rows.ndim == 3 else rows
        slow = Dual.of(rows, weights[left] if weights.ndim == 2 else weights, dual.divergence)
        rest = _steps_in_numpy(slow, tolerance, end.multiplier.T[left])
        end.multiplier[:, left], end.status[left] = rest.multiplier, rest.status
    return end


def _tolerance(rows: Values, value_only: bool) -> float:
    # After a step whose decrement is d, the value is within about d^2 / 2 of the optimum.
    if value_only and rows.dtype == np.float64:
        return tolerances.LAST_DECREMENT_FOR_VALUE(rows)
    return tolerances.LAST_DECREMENT(rows)


def _in_chunks(rows: Any, weights: Array, tolerance: float, divergence: Divergence) -> DualSolution:
    """Newton's solution. On a CPU a large batch takes its steps a cacheful of lanes at a time.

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
    """Newton's solution, from the multiplier that steps in float32 reach, where those cost less.

    A bootstrap of 800 by 16 is 1.7 times as fast so, and a data set of 500 by 40 is 1.5 times.
    """
    (n, q), lanes = rows.shape[-2:], rows.shape[:-2] or weights.shape[:-1]
    is_shared = (rows.ndim == 2 or isinstance(rows, Tailed)) and lanes != (1,)
    pays = n * q >= _ROUGH_ENTRIES and (is_shared or q >= _ROUGH_COLUMNS)
    dual, guess = Dual.of(rows, weights, divergence), None
    if weights.dtype == np.float64 and pays:
        single, counts = jax.tree.map(lambda array: array.astype(np.float32), (rows, weights))
        rough = newton_steps(Dual.of(single, counts, divergence), _ROUGH_DECREMENT)
        guess = rough.multiplier.T.astype(np.float64)
    return solution_at(dual, newton_steps(dual, tolerance, guess), tolerance)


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
