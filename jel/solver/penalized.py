"""Log probabilities with a quadratic penalty, over the simplex.

Minimises `-sum(s * log(p / s)) + p'Ap / 2 + b'p` over probability vectors p, for shares s that
sum to 1. At the optimum `p = s / z`, where `z = Ap + b + constant`.

Primal-dual Newton steps keep that linear relation exact and drive `p z` to `s`, so the duality
gap is known at every step. Conjugate gradients solve each step, and touch A only through products.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.solver.arrays import divide, dot, eps, iterate, log
from jel.solver.dual import no_tangent
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

MAX_STEPS = 300
_LARGEST_GRAM = 512


class PenalizedSolution(NamedTuple):
    """A solved problem. Unless the status is CONVERGED, the numbers are finite placeholders."""

    value: Array
    probabilities: Array
    denominators: Array  # z; for a row of share zero it may be anything
    status: Array


class _State(NamedTuple):
    probabilities: Array
    denominators: Array
    pull: Array  # Ap
    error: Array  # the largest |p z / s - 1|
    length: Array  # of the last step
    steps: Array
    status: Array


def matrix_product(matrix: Array, vector: Array) -> Array:
    """The product with a symmetric matrix."""
    return dot(vector, matrix)


def _factored_product(factor: Array, vector: Array) -> Array:
    return dot(factor, dot(vector, factor))


def gram_of(factor: Array) -> Partial:
    """The product with `factor @ factor.T`, which is formed only if it is small and the smaller."""
    n, p = factor.shape
    if n <= min(p, _LARGEST_GRAM):
        return Partial(matrix_product, dot(factor, factor.T))
    return Partial(_factored_product, factor)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def solve_penalized(
    quadratic: Partial, linear: Array, shares: Array, value_only: bool = False
) -> PenalizedSolution:
    """Solve the problem for `quadratic(v) = Av`, with A positive semi-definite, and `linear = b`.

    Derivatives of any order reach b, the shares and the arrays that `quadratic` holds. The value's
    error is the square of p's, so with `value_only` the steps stop when p has half its digits.
    """
    active, inverse_shares = shares > 0, divide(1.0, shares)
    tolerance = eps(shares) ** (0.45 if value_only else 0.7)

    def state_at(p: Array, z: Array, pull: Array, length: Array, steps: Array) -> _State:
        error = jnp.max(jnp.where(active, jnp.abs(p * inverse_shares * z - 1), 0))
        status = first_of(
            (error < tolerance, CONVERGED),
            (~jnp.isfinite(error) | (steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return _State(p, z, pull, error, length, steps, status)

    def step(state: _State) -> _State:
        p, z, error = state.probabilities, state.denominators, state.error
        # Far from the optimum follow the central path, faster after a full step.
        target = jnp.maximum(1, dot(p, z) * jnp.maximum(0.05, (1 - state.length) ** 2))
        # A step is worth solving only as well as Newton's own error, or the tolerance, allows.
        forcing = jnp.minimum(0.1 * jnp.maximum(error, tolerance / error), 1e-2)
        rhs = jnp.where(active, target * shares / p - z, 0)
        d_p, d_pull, d_constant = _bordered_solve(
            quadratic, jnp.where(active, p / z, 0), rhs, None, forcing, state.status == RUNNING
        )
        d_z = d_pull + d_constant
        fall = jnp.max(jnp.where(active, jnp.maximum(-d_p / p, -d_z / z), 0))
        length = 0.9 / jnp.maximum(fall, 0.9)
        moved = p + length * d_p, z + length * d_z, state.pull + length * d_pull
        return state_at(*moved, length, state.steps + 1)

    pull = quadratic(shares)
    slope = pull + linear
    slope -= dot(shares, slope)
    z = slope + jnp.maximum(1, -2 * jnp.min(jnp.where(active, slope, 0)))
    start = state_at(shares, z, pull, jnp.ones((), z.dtype), jnp.int32(0))
    end = iterate(lambda state: state.status == RUNNING, step, start, quadratic)

    value = divergence(end.probabilities, shares) + dot(end.probabilities, end.pull / 2 + linear)
    status = first_of((~jnp.isfinite(value), NOT_CONVERGED), otherwise=end.status)
    solved = status == CONVERGED
    return PenalizedSolution(
        jnp.where(solved, value, 0),
        jnp.where(solved, end.probabilities, shares),
        jnp.where(solved, end.denominators, 1),
        status,
    )


def divergence(p: Array, shares: Array) -> Array:
    """`-sum(s * log(p / s))`. Not differentiable."""
    # As p sums to 1, adding sum(p - s) changes nothing but cancels the rounding in p.
    growth = jnp.where(shares > 0, p * divide(1.0, shares), 1)
    return dot(shares, growth - 1 - log(growth))


class _Search(NamedTuple):
    solution: Array
    image: Array  # A times the solution
    residual: Array
    direction: Array
    size: Array  # the squared norm of the residual
    steps: Array


def _bordered_solve(
    quadratic: Partial,
    diagonal: Array,
    rhs: Array,
    total: Array | None,
    tolerance: Array | float,
    wanted: Array | bool = True,
) -> tuple[Array, Array, Array]:
    """Solve `u / diagonal + Au + c = rhs` and `sum(u) = total` (None is 0) for u, Au and c.

    Conjugate gradients, preconditioned by the diagonal and projected onto the constraint.
    Under `vmap`, a lane that is not `wanted` takes no steps.
    """
    balance = diagonal / diagonal.sum()

    def centred(vector: Array) -> Array:
        return vector - dot(balance, vector)

    def step(search: _Search) -> _Search:
        move = diagonal * search.direction
        image = quadratic(move)
        response = search.direction + image
        length = divide(search.size, dot(move, response))
        residual = centred(search.residual - length * response)
        size = dot(diagonal * residual, residual)
        return _Search(
            search.solution + length * move,
            search.image + length * image,
            residual,
            centred(residual + divide(size, search.size) * search.direction),
            size,
            search.steps + 1,
        )

    solution = jnp.zeros_like(rhs) if total is None else balance * total
    image = solution if total is None else quadratic(solution)
    residual = centred(centred(rhs - image))
    size = dot(diagonal * residual, residual)
    goal, limit = tolerance**2 * size, 100 + 10 * len(rhs)
    end = iterate(
        lambda search: wanted & (search.size > goal) & (search.steps < limit),
        step,
        _Search(solution, image, residual, residual, size, jnp.int32(0)),
        quadratic,
        goal,
    )
    constant = dot(balance, rhs - end.image) - (0 if total is None else total / diagonal.sum())
    return end.solution, end.image, constant


@solve_penalized.defjvp
def _solve_penalized_jvp(
    value_only: bool, primals: tuple[Partial, Array, Array], tangents: tuple[Partial, Array, Array]
) -> tuple[PenalizedSolution, PenalizedSolution]:
    solution = solve_penalized(*primals, value_only)
    solved = solution.status == CONVERGED
    # Masking the outputs of a failed lane would let 0 * NaN through: replace its inputs.
    quadratic, d_quadratic, d_linear, d_shares = jax.tree.map(
        lambda leaf: jnp.where(solved, leaf, 0), (primals[0], *tangents)
    )
    p, z = solution.probabilities, solution.denominators
    inverse = divide(1.0, z)
    _, d_pull = jax.jvp(lambda operator: operator(p), (quadratic,), (d_quadratic,))
    # The shares sum to 1, so their tangent sums to 0 and constants drop out of its factor.
    d_value = dot(p, d_pull / 2 + d_linear) + dot(d_shares, jnp.log(jnp.where(z > 0, z, 1)))

    # Linearise p = s / z, z = Ap + b + c and sum(p) = 1, and solve for the tangents of z and c.
    diagonal, direct = p * inverse, d_shares * inverse
    tolerance = 4 * eps(z)

    def system(unknown: Array) -> Array:
        d_z, d_constant = unknown[:-1], unknown[-1]
        return jnp.append(d_z + quadratic(diagonal * d_z) - d_constant, dot(diagonal, d_z))

    def solve(_: object, rhs: Array) -> Array:
        _, image, constant = _bordered_solve(quadratic, diagonal, rhs[:-1], rhs[-1], tolerance)
        return jnp.append(rhs[:-1] - image - constant, -constant)

    def solve_transposed(_: object, rhs: Array) -> Array:
        shift, _, constant = _bordered_solve(
            quadratic, diagonal, -quadratic(rhs[:-1]), -rhs.sum(), tolerance
        )
        return jnp.append(rhs[:-1] + shift, constant)

    rhs = jnp.append(quadratic(direct) + d_pull + d_linear, direct.sum())
    d_z = lax.custom_linear_solve(system, rhs, solve, solve_transposed)[:-1]
    return solution, PenalizedSolution(
        d_value, direct - diagonal * d_z, d_z, no_tangent(solution.status)
    )
