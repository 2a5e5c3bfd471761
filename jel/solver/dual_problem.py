"""The dual problem: the way in, and its derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import zero_from_primal

from jel.backend.compilation.safeguards import is_safeguarded
from jel.backend.executors import Values, custom_jvp, namespace
from jel.backend.numerics.arrays import dot, einsum
from jel.backend.numerics.columns import independent_columns, whitener
from jel.backend.numerics.linalg import solve_positive
from jel.solver.batches import solve_batch, solve_in_numpy, solve_one
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import LIKELIHOOD, Divergence
from jel.solver.row_sums import Tailed
from jel.solver.status import CONVERGED

# Below this much work a step, a second solver would cost more to compile than it saves.
_SMALL_PROBLEM = 20_000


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
