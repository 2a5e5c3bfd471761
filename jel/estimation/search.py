"""The second phase of a search: Newton steps on the statistic, with derivatives from autodiff.

The statistic is infinite outside the convex hull. From there the search follows a path of easier
problems, in which only a share of the moments' mean has to be explained: its reach. A small
enough reach is always inside the hull, and reach 1 is the problem itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jel.estimation.problem import Frame, Problem, normals, projected
from jel.solver.arrays import Values, dot, eps, iterate
from jel.solver.linalg import one_at_a_time
from jel.solver.status import (
    CONVERGED,
    INVALID_INPUT,
    NOT_CONVERGED,
    OUTSIDE_HULL,
    RUNNING,
    first_of,
)

MAX_STEPS = 400
_SMALLEST_REACH = 1e-12
_SMALLEST_STRIDE = 1e-5


class Point(NamedTuple):
    """Where a search stands. Vectors and matrices are in the frame's coordinates."""

    theta: Values
    reach: Values
    statistic: Values
    hessian: Values  # of the Lagrangian
    slope: Values  # of the least statistic, as the constraint's value changes
    step: Values  # Newton's, along the constraint and downhill
    decrement: Values  # twice the fall that the step promises
    convex: Values
    status: Values  # of the ratio here; in a search's result, of the search
    doubtful: Values  # whether this ratio, or one on the way to it, did not converge


class _State(NamedTuple):
    point: Point
    radius: Array  # the longest step to try
    stride: Array  # by what share to raise the reach
    steps: Array
    status: Array


def _evaluate(problem: Problem, frame: Frame, theta: Array, reach: Array) -> Point:
    p = len(theta)

    def statistic(u: Array) -> tuple[Array, Array]:
        ratio = problem.ratio(theta + dot(frame.basis, u), reach)
        return ratio.statistic, ratio.status

    def gradient(u: Array) -> tuple[Array, tuple[Array, ...]]:
        (value, status), gradient = jax.value_and_grad(statistic, has_aux=True)(u)
        return gradient, (value, status, gradient)

    origin = jnp.zeros_like(theta)
    hessian, (value, status, downhill) = jax.jacfwd(gradient, has_aux=True)(origin)
    across, mixing = normals(problem, frame, theta)
    slope = dot(mixing, dot(downhill, across))
    hessian -= jax.hessian(lambda u: dot(slope, problem.violation(theta + dot(frame.basis, u))))(
        origin
    )

    along = jnp.eye(p, dtype=theta.dtype) - dot(across, across.T)
    usable = jnp.isfinite(hessian).all() & jnp.isfinite(downhill).all()
    reduced = jnp.where(usable, dot(along, dot(hessian, along)), 0)
    # Across the constraint there is no step to take, so any positive curvature will do.
    filler = jnp.max(jnp.abs(jnp.where(usable, hessian, 0))) + eps(theta) ** 2
    decompose = one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    curvatures, axes = decompose(reduced + filler * jnp.where(usable, dot(across, across.T), 0))
    pull = dot(dot(along, downhill), axes)
    lengths = pull / jnp.maximum(jnp.abs(curvatures), eps(theta) * filler)
    status = first_of(((status == CONVERGED) & ~usable, INVALID_INPUT), otherwise=status)
    step = -dot(along, dot(axes, lengths))
    return Point(
        theta,
        reach,
        value,
        hessian,
        slope,
        step,
        dot(pull, lengths),
        curvatures[0] > 0,
        status,
        status == NOT_CONVERGED,
    )


def search(problem: Problem, frame: Frame, theta: Array) -> Point:
    """A local minimum of the statistic, from theta. OUTSIDE_HULL if no finite value was found."""
    precision = eps(theta)

    def step(state: _State) -> _State:
        here, first = state.point, state.steps == 0
        inside = here.status == CONVERGED
        extend = inside & (here.reach < 1)
        extend &= (here.decrement <= 1e-3 * (here.statistic + here.reach**2)) | (
            state.radius < 1e-6
        )
        move = inside & ~extend
        length = jnp.linalg.norm(here.step)
        shift = dot(frame.basis, here.step) * jnp.minimum(1, state.radius / length)
        reach = jnp.where(inside | first, here.reach, here.reach / 4)
        reach = jnp.where(extend, jnp.minimum(1, reach * (1 + state.stride)), reach)
        theta = projected(
            problem, frame, jnp.where(move & (length > 0), here.theta + shift, here.theta)
        )
        trial = _evaluate(problem, frame, theta, reach)

        size = frame.size(here.theta)
        noise = precision**0.6 * (1 + here.statistic) + 16 * precision * size * (1 + here.statistic)
        good = (trial.status == CONVERGED) & (~move | (trial.statistic <= here.statistic + noise))
        point = jax.tree.map(lambda new, old: jnp.where(good | ~inside, new, old), trial, here)
        taken = jnp.minimum(length, state.radius)
        radius = jnp.where(good, jnp.maximum(state.radius, 2 * taken), taken / 4)
        radius = jnp.where(
            move, radius, jnp.where(good, jnp.maximum(state.radius, 1), state.radius)
        )
        stride = jnp.where(
            extend, state.stride * jnp.where(good, 2, 0.25).astype(theta.dtype), state.stride
        )

        # On a plateau the promised fall is small too, but the step is long.
        rounding = jnp.minimum(4 * precision * size, 0.01)
        close = point.decrement <= precision ** (2 / 3) * (1 + point.statistic) + rounding**2
        close &= point.convex & (jnp.linalg.norm(point.step) <= 0.01 + 1e-4 * size)
        doubtful = here.doubtful | trial.doubtful
        blocked = (reach < _SMALLEST_REACH) | (stride < _SMALLEST_STRIDE)
        status = first_of(
            ((point.status == CONVERGED) & (point.reach == 1) & close, CONVERGED),
            (point.status == INVALID_INPUT, INVALID_INPUT),
            (blocked & ~doubtful, OUTSIDE_HULL),
            (blocked | (radius < 1e-12) | (state.steps >= MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return _State(point._replace(doubtful=doubtful), radius, stride, state.steps + 1, status)

    one, zeros, no = jnp.ones((), theta.dtype), jnp.zeros_like(theta), jnp.array(False)
    slope, unset = jnp.zeros_like(problem.violation(theta)), jnp.int8(RUNNING)
    point = Point(theta, one, one, jnp.zeros_like(frame.basis), slope, zeros, one, no, unset, no)
    start = _State(point, 8 * one, one, jnp.int32(0), unset)
    end = iterate(lambda state: state.status == RUNNING, step, start, problem, frame)

    # The last step squares the error, and is too short to need checking.
    identified = jnp.any(frame.basis != 0, axis=0).all()
    status = first_of(
        ((end.status == CONVERGED) & ~identified, NOT_CONVERGED), otherwise=end.status
    )
    last = jnp.where(status == CONVERGED, dot(frame.basis, end.point.step), 0)
    return end.point._replace(theta=end.point.theta + last, status=status)
