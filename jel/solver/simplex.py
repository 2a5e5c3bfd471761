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
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from jel.backend.executors import Values, custom_jvp, iterate, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import divide, dot, eps, matvec, vecdot, vecmat
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

MAX_STEPS = 300
_LARGEST_GRAM = 512


class PenalizedSolution(NamedTuple):
    """A solved problem. Unless the status is CONVERGED, the numbers are finite placeholders."""

    value: Values
    probabilities: Values
    denominators: Values  # z; for a row of share zero it may be anything
    status: Values


class _State(NamedTuple):
    probabilities: Values
    denominators: Values
    product: Values  # Ap
    error: Values  # the largest |p z / s - 1|
    length: Values  # of the last step
    steps: Values
    status: Values


def matrix_product(matrix: Values, vector: Values) -> Values:
    """The product with a symmetric matrix."""
    return vecmat(vector, matrix)


def _factored_product(factor: Values, vector: Values) -> Values:
    return matvec(factor, vecmat(vector, factor))


def gram_of(factor: Values) -> Partial:
    """The product with `factor @ factor.T`, which is formed only if it is small and the smaller."""
    n, p = factor.shape[-2:]
    if n <= min(p, _LARGEST_GRAM):
        return Partial(matrix_product, dot(factor, factor.mT))
    return Partial(_factored_product, factor)


@functools.partial(custom_jvp, nondiff_argnums=(3,))
def solve_penalized(
    quadratic: Partial, linear: Values, shares: Values, value_only: bool = False
) -> PenalizedSolution:
    """Solve the problem for `quadratic(v) = Av`, with A positive semi-definite, and `linear = b`.

    Derivatives of any order reach b, the shares and the arrays that `quadratic` holds. The value's
    error is the square of p's, so with `value_only` the steps stop when p has half its digits.
    """
    xp = namespace(linear, shares, *jax.tree.leaves(quadratic))
    active, inverse_shares = shares > 0, divide(1.0, shares)
    enough = tolerances.PENALIZED_ERROR_FOR_VALUE if value_only else tolerances.PENALIZED_ERROR
    tolerance = enough(shares)

    def state_at(p: Values, z: Values, product: Values, length: Values, steps: Values) -> _State:
        error = xp.where(active, abs(p * inverse_shares * z - 1), 0).max(axis=-1)
        status = first_of(
            (error < tolerance, CONVERGED),
            (~xp.isfinite(error) | (steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return _State(p, z, product, error, length, steps, status)

    def step(state: _State) -> _State:
        p, z, error = state.probabilities, state.denominators, state.error
        # Far from the optimum follow the central path, faster after a full step.
        target = xp.maximum(1, vecdot(p, z) * xp.maximum(0.05, (1 - state.length) ** 2))
        # A step is worth solving only as well as Newton's own error, or the tolerance, allows.
        forcing = xp.minimum(0.1 * xp.maximum(error, tolerance / error), 1e-2)
        rhs = xp.where(active, target[..., None] * shares / p - z, 0)
        d_p, d_product, d_constant = _bordered_solve(
            quadratic, xp.where(active, p / z, 0), rhs, None, forcing, state.status == RUNNING
        )
        d_z = d_product + d_constant[..., None]
        fall = xp.where(active, xp.maximum(-d_p / p, -d_z / z), 0).max(axis=-1, keepdims=True)
        length = 0.9 / xp.maximum(fall, 0.9)
        moved = p + length * d_p, z + length * d_z, state.product + length * d_product
        return state_at(*moved, length[..., 0], state.steps + 1)

    product = quadratic(shares)
    slope = product + linear
    slope -= vecdot(shares, slope)[..., None]
    z = slope + xp.maximum(1, -2 * xp.where(active, slope, 0).min(axis=-1, keepdims=True))
    p = xp.broadcast_to(shares, z.shape)
    start = state_at(p, z, product, xp.ones(z.shape[:-1], z.dtype), xp.int32(0))
    end = iterate(
        lambda state: state.status == RUNNING, step, start, quadratic, name="penalized_steps"
    )

    penalty = vecdot(end.probabilities, end.product / 2 + linear)
    value = divergence(end.probabilities, shares) + penalty
    status = first_of((~xp.isfinite(value), NOT_CONVERGED), otherwise=end.status)
    solved = status == CONVERGED
    return PenalizedSolution(
        xp.where(solved, value, 0),
        xp.where(solved[..., None], end.probabilities, shares),
        xp.where(solved[..., None], end.denominators, 1),
        status,
    )


def divergence(p: Values, shares: Values) -> Values:
    """`-sum(s * log(p / s))`. Not differentiable."""
    # As p sums to 1, adding sum(p - s) changes nothing but cancels the rounding in p.
    growth = namespace(p, shares).where(shares > 0, p * divide(1.0, shares), 1)
    return vecdot(shares, growth - 1 - namespace(growth).log(growth))


class _Search(NamedTuple):
    solution: Values
    image: Values  # A times the solution
    residual: Values
    direction: Values
    size: Values  # the squared norm of the residual
    steps: Values


def _bordered_solve(
    quadratic: Partial,
    diagonal: Values,
    rhs: Values,
    total: Values | None,
    tolerance: Values,
    wanted: Values = True,
) -> tuple[Values, Values, Values]:
    """Solve `u / diagonal + Au + c = rhs` and `sum(u) = total` (None is 0) for u, Au and c.

    Conjugate gradients, preconditioned by the diagonal and projected onto the constraint.
    In a batch, a lane that is not `wanted` takes no steps.
    """
    xp, balance = namespace(diagonal, rhs), diagonal / diagonal.sum(axis=-1, keepdims=True)

    def centred(vector: Values) -> Values:
        return vector - vecdot(balance, vector)[..., None]

    def step(search: _Search) -> _Search:
        move = diagonal * search.direction
        image = quadratic(move)
        response = search.direction + image
        length = divide(search.size, vecdot(move, response))[..., None]
        residual = centred(search.residual - length * response)
        size = vecdot(diagonal * residual, residual)
        return _Search(
            search.solution + length * move,
            search.image + length * image,
            residual,
            centred(residual + divide(size, search.size)[..., None] * search.direction),
            size,
            search.steps + 1,
        )

    solution = xp.zeros_like(rhs) if total is None else balance * total
    image = solution if total is None else quadratic(solution)
    residual = centred(centred(rhs - image))
    size = vecdot(diagonal * residual, residual)
    goal, limit = tolerance**2 * size, 100 + 10 * rhs.shape[-1]
    end = iterate(
        lambda search: wanted & (search.size > goal) & (search.steps < limit),
        step,
        _Search(solution, image, residual, residual, size, xp.zeros(size.shape, np.int32)),
        quadratic,
        goal,
    )
    constant = vecdot(balance, rhs - end.image) - (0 if total is None else total / diagonal.sum())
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
    _, d_product = jax.jvp(lambda operator: operator(p), (quadratic,), (d_quadratic,))
    # The shares sum to 1, so their tangent sums to 0 and constants drop out of its factor.
    d_value = dot(p, d_product / 2 + d_linear) + dot(d_shares, jnp.log(jnp.where(z > 0, z, 1)))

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

    rhs = jnp.append(quadratic(direct) + d_product + d_linear, direct.sum())
    d_z = lax.custom_linear_solve(system, rhs, solve, solve_transposed)[:-1]
    return solution, PenalizedSolution(
        d_value, direct - diagonal * d_z, d_z, zero_from_primal(solution.status)
    )
