"""EL's largest mean of some values, when other columns have mean zero and unseen rows may occur.

The rows have values v, constraints h, and shares w that sum to 1. An *unseen* row may take some
probability though its share is zero. The problem is convex:

    maximise  sum(p v)    where    sum(p) = 1,  sum(p h) = 0,  sum(w log(w / p)) <= least + budget,

and `least` is the smallest that this divergence can be under the other two conditions. At the
solution `p z = w` in each row, where the denominators are

    z = 1 + lambda'h + b - t v >= 0.

With t = 0 the same equations give the least divergence. So one loop runs two stages: the first
holds t at zero, and the second frees it. Each step is Newton's, for p and z together. It aims at
`p z = w` or, in a row with little or no share, at a small *barrier* that falls from step to step.

The dual is `G = sum(w log z) - b` at its maximum over lambda and b. The bound is the stationary
value over t of `(least + budget - G) / t`, and its derivatives follow by the envelope theorem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.executors import by_lane, iterate, tie
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import divide, dot, eps
from jel.backend.numerics.linalg import orthogonalize
from jel.solver.careful import following
from jel.solver.implicit import as_stationary_values
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, RUNNING, first_of

_MAX_STEPS = 500
_MAX_FALL = 0.9  # the share of any z or p, or of t, that one step may remove
_NOISE = 8  # spacings of floats; a column with less than that left of its length is only rounding
_LEAST_AIM = 0.5  # `p z` is kept above this share of its aim, or the steps can go round in a cycle
_BARRIER_KEPT = 0.1  # by a step that is taken whole
_LEAST_BARRIER = 1 / 16  # spacings of floats; with less, rounding would swamp the smallest z
_WIDEST_RANGE = 4  # of the values


class _Problem(NamedTuple):
    columns: Array  # (k + 2, n): h, then 1, then -v
    shares: Array
    budget: Array

    def seen_sizes(self) -> Array:
        """Each column's largest size in the rows that were seen, or 1 if that is zero."""
        sizes = jnp.where(self.shares[None] > 0, abs(self.columns), 0).max(axis=1)
        return jnp.where(sizes > 0, sizes, 1)


class _Point(NamedTuple):
    """Where a stage stands. A row that can take no probability has p = 0."""

    multiplier: Array  # lambda, then b, then t
    z: Array
    p: Array


class _Step(NamedTuple):
    """Newton's step from a point.

    Attributes:
        direction: The change in the multiplier.
        changes: The relative change in each z.
        p: The probabilities after the step.
        spent: The divergence that it predicts for the point's own t.
        is_edge: Whether t is held back, since the mean is already as large as it can be.
        basis: In its rows, the orthogonal combinations of the columns that the step is made of.
        independent: Marks the columns that have ever been seen not to depend on earlier ones.
    """

    direction: Array
    changes: Array
    p: Array
    spent: Array
    is_edge: Array
    basis: Array
    independent: Array


class _State(NamedTuple):
    point: _Point
    barrier: Array
    is_first_stage: Array
    least: Array
    least_point: _Point
    is_edge: Array
    basis: Array
    independent: Array
    steps: Array
    status: Array


def constrained_bound(
    values: Array, constraints: Array, shares: Array, budget: Array, unseen: int
) -> tuple[Array, Array]:
    """The largest mean, which has derivatives of any order, and a status.

    Args:
        values: A vector whose entries are at most 2 in size.
        constraints: (n, k) columns of that size. They may be dependent, or zero.
        shares: The rows' weights, which sum to 1.
        budget: Finite, and not negative.
        unseen: How many of the last rows are unseen. Any other of share zero is not there.
    """
    if unseen:  # they may leave a range of means even at the least divergence
        budget = jnp.where(budget == 0, tolerances.CANCELLED(budget), budget)
    problem = _Problem(jnp.vstack([constraints.T, jnp.ones_like(values), -values]), shares, budget)
    fixed = lax.stop_gradient(problem)
    end = _solved(fixed, unseen)
    if unseen:
        is_dwarfed = (fixed.seen_sizes() < tolerances.DWARFED(values)).any()
        end = end._replace(status=first_of((is_dwarfed, NOT_CONVERGED), otherwise=end.status))
    bound = _mean_at(end, lax.stop_gradient(values))[None]
    shifts = jnp.zeros((2 * len(end.basis) - 1), values.dtype)
    lagrangian = Partial(_lagrangian, *tie((problem, end, bound), shifts))
    return as_stationary_values(bound, lagrangian, shifts, end.status == CONVERGED)[0], end.status


def _mean_at(end: _State, values: Array) -> Array:
    """The mean. If only rounding or the limit on t keeps it from the top value, it is that."""
    mean, top = dot(end.point.p, values), jnp.where(end.point.p > 0, values, -jnp.inf).max()
    held_back = jnp.where(end.is_edge, 2 / end.point.multiplier[-1], 0)
    return jnp.where(top - mean <= held_back, top, mean)


def _solved(problem: _Problem, unseen: int) -> _State:
    columns, shares, budget = problem
    (count, n), is_seen = columns.shape, shares > 0
    is_there = is_seen | (jnp.arange(n) >= n - unseen)
    problem = problem._replace(columns=jnp.where(is_there[None], columns, 0))

    # Errors are in units of the divergence, so they are judged beside the budget.
    scale = jnp.clip(budget, eps(budget), 1)
    tolerance = tolerances.LAST_DECREMENT(budget) * jnp.maximum(scale, eps(budget) ** 0.5)
    negligible = tolerances.LAST_DECREMENT(budget) * scale  # as a share, for all rows together
    unshared = jnp.maximum((is_there & (shares < negligible)).sum(dtype=shares.dtype), 1)
    first_barrier = 1 / is_there.sum(dtype=shares.dtype)
    last_barrier = jnp.maximum(negligible / unshared, _LEAST_BARRIER * eps(budget))

    def advance(state: _State) -> _State:
        multiplier, z, p = state.point
        aims = jnp.where(is_there, jnp.maximum(shares, state.barrier), 0)
        # Unseen rows can move the mean far at no cost, so rounding must not use up the budget.
        rounding = _NOISE * eps(z) * abs(state.least) + 2 * unseen * last_barrier if unseen else 0
        step = _newton_step(problem._replace(budget=jnp.maximum(budget, rounding)), state, aims)
        length = _MAX_FALL / jnp.maximum(-step.changes.min(), _MAX_FALL)
        next_z = z * (1 + length * step.changes)  # which keeps its digits however near zero it is
        least_p = jnp.maximum((1 - _MAX_FALL) * p, _LEAST_AIM * aims / next_z)
        point = _Point(multiplier + length * step.direction, next_z, jnp.maximum(step.p, least_p))

        error = dot(z * abs(step.changes), abs(step.p - p) + p * abs(step.changes))
        is_met = (error < tolerance) & (length == 1)
        is_met &= (state.barrier <= last_barrier) | (aims == shares).all()
        is_met &= ((abs(step.changes) < 0.5) | ~is_seen).all()
        is_met &= _is_feasible(problem, point.p)
        status = first_of(
            (state.is_first_stage & _is_outside(problem, step, point), OUTSIDE_HULL),
            (is_met & ~state.is_first_stage, CONVERGED),
            (~jnp.isfinite(error) | (state.steps >= _MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        barrier = jnp.where(length == 1, _BARRIER_KEPT, 1) * state.barrier
        return _State(
            point=_backed_off(point, scale, is_met & state.is_first_stage) if unseen else point,
            barrier=jnp.where(is_met, first_barrier * scale, jnp.maximum(barrier, last_barrier)),
            is_first_stage=state.is_first_stage & ~is_met,
            least=jnp.where(state.is_first_stage, step.spent, state.least),
            least_point=by_lane(state.is_first_stage, point, state.least_point),
            is_edge=step.is_edge,
            basis=step.basis,
            independent=step.independent,
            steps=state.steps + 1,
            status=status,
        )

    zeros, p = jnp.zeros(count, shares.dtype), jnp.maximum(shares, first_barrier)
    point = _Point(multiplier=zeros, z=jnp.ones_like(p), p=jnp.where(is_there, p, 0))
    start = _State(
        point=point,
        barrier=first_barrier,
        is_first_stage=jnp.bool_(True),
        least=zeros[0],
        least_point=point,
        is_edge=jnp.bool_(False),
        basis=jnp.diag(zeros),
        independent=jnp.arange(count) == count - 1,
        steps=jnp.int32(0),
        status=jnp.int8(RUNNING),
    )
    return iterate(lambda state: state.status == RUNNING, advance, start, problem, name="bound")


def _backed_off(point: _Point, scale: Array, is_between_stages: Array) -> _Point:
    """The point, moved a little towards the start, so that no z begins the second stage at zero."""
    share = jnp.where(is_between_stages, jnp.sqrt(scale) / 2, 0)
    return _Point((1 - share) * point.multiplier, (1 - share) * point.z + share, point.p)


def _newton_step(problem: _Problem, state: _State, aims: Array) -> _Step:
    """The step towards `p z = aims`, by a regression on the columns with the weights `p / z`.

    An outlying row can make columns look dependent, but only until its weight has fallen.
    """
    (multiplier, z, p), roots = state.point, jnp.sqrt(state.point.p / state.point.z)
    tolerance = jnp.where(state.independent, _NOISE * eps(z), tolerances.DEPENDENT_COLUMN(z))
    weighted, basis, squares = orthogonalize(problem.columns * roots[None], tolerance)
    residuals = divide(weighted, roots[None])

    # The step with t held still, and the divergence that it leads to.
    gradient = dot(residuals[:-1], aims / z) - basis[:-1, -2]
    coefficients = divide(gradient, squares[:-1])
    held = dot(coefficients, residuals[:-1]) / z
    terms = problem.shares * jnp.log(z) - (aims / z - p * held) * (z - 1)
    spent = terms.sum() + dot(coefficients, gradient) / 2

    # From there it grows as `t^2 S / 2`, where S is the residual sum of squares of v.
    t, left = multiplier[-1], problem.budget - (spent - state.least)
    wanted = jnp.sqrt(jnp.maximum(t**2 + divide(2 * left, squares[-1]), ((1 - _MAX_FALL) * t) ** 2))
    wanted = jnp.maximum(wanted, problem.budget / _WIDEST_RANGE)  # since the bound is concave
    largest = jnp.maximum(t, _largest_t(dot(p, abs(problem.columns[-1]))))
    is_held = state.is_first_stage | (problem.budget == 0)
    rise = jnp.where(is_held, 0, jnp.minimum(wanted, largest) - t)

    changes = held + rise * residuals[-1] / z
    return _Step(
        direction=dot(jnp.append(coefficients, rise), basis),
        changes=changes,
        p=aims / z - p * changes,
        spent=spent,
        is_edge=wanted > largest,
        basis=basis,
        independent=state.independent | (squares > 0),
    )


def _largest_t(size: Array) -> Array:
    """The mean is within 1 / t of the largest possible, and rounds as values of this size do."""
    return 1 / jnp.maximum(tolerances.DEPENDENT_COLUMN(size) * size, eps(size) ** 2)


def _is_feasible(problem: _Problem, p: Array) -> Array:
    """Whether the probabilities sum to 1 and give the constraints mean zero."""
    columns = problem.columns[:-1]
    misses = dot(columns, p) - jnp.eye(len(columns), dtype=p.dtype)[-1]
    sizes = dot(abs(columns), p) + eps(p) ** 0.5 * problem.seen_sizes()[:-1]
    return (abs(misses) <= tolerances.CERTIFIED(p) * sizes).all()


def _is_outside(problem: _Problem, step: _Step, point: _Point) -> Array:
    """Whether some combination of the constraints is positive in a seen row, and never negative."""
    follows, _ = following(problem.columns[:-2], step.direction[:-2], point.multiplier[:-2])
    return (follows & (problem.shares > 0)[None]).any()


def _lagrangian(problem: _Problem, end: _State, bound: Array, shifts: Array) -> Array:
    """The bound, up to a constant, when both stages' multipliers are shifted along the basis."""
    end, bound = lax.stop_gradient((end, bound))
    basis, t = jnp.where(end.independent[:, None], end.basis, 0), end.point.multiplier[-1]
    first, second, of_t = jnp.split(shifts, [len(basis) - 1, len(shifts) - 1])
    move = dot(second, basis[:-1]) + jnp.where((t > 0) & ~end.is_edge, of_t, 0) * basis[-1]
    least, masses = _change_in_the_dual(problem, end.least_point, dot(first, basis[:-1]))
    dual, _ = _change_in_the_dual(problem, end.point, move)
    rise = _change(problem.budget) + least - dual - bound * move[-1]

    # With no budget, t is zero and the bound is minus the slope of G in t.
    direction = basis[-1] + move
    estimate = direction[-2] - dot(masses, dot(direction, problem.columns))
    return jnp.where(t > 0, rise / jnp.where(t > 0, t + move[-1], 1), estimate)


def _change_in_the_dual(problem: _Problem, point: _Point, move: Array) -> tuple[Array, Array]:
    """The change in G from a solution, and the probabilities. Both are built on its own z and p."""
    tilts = dot(point.multiplier + move, problem.columns)
    # An unseen row holds its z at zero like a stiff spring, and a stiffer one would lose digits.
    z = jnp.maximum(point.z, tolerances.RIDGE(tilts) * point.p)
    z = jnp.where(point.p > 0, z, lax.stop_gradient(jnp.where(tilts > -1, 1 + tilts, 1)))
    shares = point.p * z + _change(problem.shares)
    terms = shares * jnp.log1p(_change(tilts) / z) + _change(problem.shares) * jnp.log(z)
    return terms.sum() - move[-2], shares / (z + _change(tilts))


def _change(array: Array) -> Array:
    """Zero, with the array's derivatives."""
    return array - lax.stop_gradient(array)
