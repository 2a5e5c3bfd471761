"""Log probabilities with the squared length of a mean as their penalty.

Minimises `-sum(s * log(p / s)) + |m|^2 / 2` over probability vectors p, for shares s that sum to 1.
Here `m = mean + F'p`, and the rows of F are centred. At the optimum `p = s / z`, where
`z = level + F m`.

`simplex` solves the same problem in p alone, and `solve_for_mean` uses it for a mild penalty. With
a strong one m is a small difference of large terms, and float32 has no digits left for it. So the
primal-dual Newton steps of `solve_for_multiplier` carry m itself.

They follow a path on which `p z` is held at `boost * max(s, floor)`. The boost falls to 1, and then
the floor falls to nearly 0. So a row of tiny share, which may have to take much of the probability,
is seen from the start.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jel.backend.executors import Values, by_lane, constant, custom_jvp, iterate, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import (
    centre,
    divide,
    dot,
    eps,
    matvec,
    vecdot,
    vecmat,
    weighted_mean,
)
from jel.solver.simplex import MAX_STEPS, divergence, gram_of, solve_penalized
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

_FIRST_FLOOR = 0.1  # of an equal share
_MAX_FALL = 0.9  # the share of any p or z that one step may remove
_LEAST_SHRINKAGE = 0.05  # the factor on the boost or the floor after a full step
_ROUGHEST_STEP = 1e-4  # the relative residual to which any step is solved
_ROUNDING = 16  # spacings of floats, relative to a sum's terms, that rounding may explain


class PenalizedMean(NamedTuple):
    """-log R, the probabilities, and `2 * strength * M` at the optimum."""

    value: Values
    probabilities: Values
    multiplier: Values
    status: Values


def solve_for_mean(
    rows: Values, weights: Values, basis: Values, strength: Values, in_the_rows: bool = False
) -> PenalizedMean:
    """Solve the problem with the penalty `n * strength * |M|^2`, where `M = p' rows basis`.

    The basis must standardize the columns. It is a (q, q) matrix, or a (1, q) row that holds a
    diagonal. Solving `in_the_rows` is quicker for many columns, but needs a mild penalty.
    """
    n, root = weights.sum(axis=-1), namespace(rows, weights).sqrt(2 * strength)[..., None]
    # Keeping the mean apart from the centred rows saves digits far from the hypothesis.
    centred = _mapped(centre(rows, weights), root[..., None] * basis)
    mean = _mapped(weighted_mean(rows, weights)[..., None, :], root[..., None] * basis)[..., 0, :]
    solve = _in_the_rows if in_the_rows else _in_the_columns
    found, z, rounding = solve(centred, mean, weights / n[..., None], strength)

    value, p, multiplier = n * found.value, found.probabilities, root * found.multiplier
    is_lost = ~(n * rounding <= tolerances.CERTIFIED(rows) * (1 + value))
    value = _at_optimum(constant(value), (rows, weights, basis, strength), (p, z, multiplier))
    status = first_of((is_lost, NOT_CONVERGED), otherwise=found.status)
    return PenalizedMean(value, p, multiplier, status)


def _in_the_columns(
    centred: Values, mean: Values, shares: Values, strength: Values
) -> tuple[PenalizedMean, Values, Values]:
    """The solution for one unit of weight, its z, and how far rounding may move its value."""
    xp = namespace(centred, shares)
    p, z, multiplier, status = solve_for_multiplier(centred, mean, shares)
    # Each term is `s log(s / p) + p - s`, in a form that neither cancels nor divides by a tiny s.
    positive = xp.where(z > 0, z, 1)
    growth = xp.where(abs(z - 1) < 0.5, shares * (1 - z) / positive, p - shares)
    entropy = xp.maximum((growth + shares * xp.log(positive)).sum(axis=-1), 0)
    value = entropy + vecdot(multiplier, multiplier) / 2
    rounding = eps(mean) * vecdot(abs(multiplier), abs(mean))
    return PenalizedMean(value, p, multiplier, status), z, rounding


def _in_the_rows(
    centred: Values, mean: Values, shares: Values, strength: Values
) -> tuple[PenalizedMean, Values, Values]:
    """The same as `_in_the_columns`."""
    _, p, z, status = solve_penalized(gram_of(centred), matvec(centred, mean), shares)
    residual = mean + vecmat(p, centred)
    # The solver's own value leaves out |mean|^2 / 2, and adding that back would cancel.
    value = divergence(constant(p), constant(shares)) + vecdot(residual, residual) / 2
    # Rounding the linear term moves each z, and the value by the square of that.
    rounding = eps(mean) ** 2 * 2 * strength * (vecdot(mean, mean) + mean.shape[-1])
    return PenalizedMean(namespace(value).maximum(value, 0), p, residual, status), z, rounding


def _mapped(rows: Values, basis: Values) -> Values:
    return rows * basis if basis.shape[-2] == 1 else dot(rows, basis)


@custom_jvp
def _at_optimum(value: Values, problem: tuple[Values, ...], optimum: tuple[Values, ...]) -> Values:
    """The value, differentiated with the optimum held still: that needs no n-by-n product."""
    return value


@_at_optimum.defjvp
def _at_optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, (rows, weights, basis, strength), (p, z, multiplier) = primals
    d_rows, d_weights, d_basis, d_strength = tangents[1]
    # M comes from its multiplier, since the sum that defines it nearly cancels.
    mean = multiplier / (2 * strength)
    d_rows_mean = jnp.sum(p[:, None] * d_rows, axis=0)  # unlike a product, its transpose fuses
    d_mean = (_mapped(d_rows_mean[None], basis) + _mapped(dot(p, rows)[None], d_basis))[0]
    d_penalty = dot(multiplier, d_mean) + d_strength * dot(mean, mean)
    gains = jnp.log(jnp.where(z > 0, z, 1)) + dot(multiplier, mean) / 2
    return _at_optimum(*primals), weights.sum() * d_penalty + dot(d_weights, gains)


class MeanSolution(NamedTuple):
    """Where the steps ended. Unless the status is CONVERGED, it is the last finite point."""

    probabilities: Values
    denominators: Values  # z; for a row of share zero it may be anything
    multiplier: Values  # m
    status: Values


class _State(NamedTuple):
    probabilities: Values
    denominators: Values
    multiplier: Values
    level: Values
    floor: Values
    error: Values  # the largest relative distance of p z from the end of the path
    length: Values  # of the last step
    steps: Values
    status: Values


@custom_jvp
def solve_for_multiplier(centred: Values, mean: Values, shares: Values) -> MeanSolution:
    """Solve the problem. Derivatives of any order reach all three arrays."""
    xp, n, active = namespace(centred, mean, shares), shares.shape[-1], shares > 0
    last_floor, tolerance = tolerances.LEAST_SHARE(shares) / n, tolerances.PENALIZED_ERROR(shares)

    def floored(floor: Values) -> Values:
        return xp.where(active, xp.maximum(shares, floor), 0)

    def step(state: _State) -> _State:
        p, z, m = state.probabilities, state.denominators, state.multiplier
        shrinkage = xp.maximum(_LEAST_SHRINKAGE, (1 - state.length) ** 2)
        # Far outside the hull, the logarithms are lost in the rounding of the penalty.
        last_boost = xp.maximum(1, _ROUNDING * eps(m) * _total(m * m))
        boost = xp.maximum(last_boost, shrinkage * _total(p * z) / _total(floored(state.floor)))
        lowers_floor = (boost <= last_boost) & (state.steps > 0)[..., None]
        floor = xp.maximum(last_floor, xp.where(lowers_floor, shrinkage, 1) * state.floor)

        # Updated by steps, z keeps its relative accuracy near zero, but may drift from its formula.
        drift = state.level + matvec(centred, m) - z
        noise = _ROUNDING * eps(m) * (abs(state.level) + matvec(abs(centred), abs(m)))
        drift = xp.where(abs(drift) > noise, drift, 0)

        stiffness = divide(p, z)
        aimed = divide(boost * floored(floor), z) - stiffness * drift
        accuracy = xp.clip(0.1 * state.error, tolerance, _ROUGHEST_STEP)
        accuracy = xp.where(state.status == RUNNING, accuracy, np.inf)
        solve = functools.partial(_conjugate_gradients, accuracy=accuracy)
        d_m, d_level, d_z = _linear_step(centred, stiffness, aimed - shares, mean - m, solve)
        d_p, d_z = aimed - p - stiffness * d_z, d_z + drift

        fall = xp.maximum(divide(-d_p, p), xp.where(active, -d_z / z, 0))
        length = _MAX_FALL / xp.maximum(fall.max(axis=-1, keepdims=True), _MAX_FALL)
        p, z = p + length * d_p, z + length * d_z
        misses = divide(p * z, last_boost * floored(last_floor)) - 1
        error = xp.where(active, abs(misses), 0).max(axis=-1)
        status = first_of(
            ((error < tolerance) & (length[..., 0] == 1), CONVERGED),
            (state.steps >= MAX_STEPS, NOT_CONVERGED),
            otherwise=RUNNING,
        )
        m, level = m + length * d_m, state.level + length * d_level
        moved = _State(p, z, m, level, floor, error, length, state.steps + 1, status)
        failed = state._replace(status=xp.full_like(status, NOT_CONVERGED))
        return by_lane(xp.isfinite(error + m.sum(axis=-1)), moved, failed)

    p = floored(_FIRST_FLOOR / n)
    p = p / _total(p)
    m = mean + vecmat(p - shares, centred)
    tilts = matvec(centred, m)
    level = xp.maximum(1, -2 * xp.where(active, tilts, 0).min(axis=-1, keepdims=True))
    ones, lanes = xp.ones_like(level), level.shape[:-1]
    start = _State(
        probabilities=xp.broadcast_to(p, tilts.shape),
        denominators=level + tilts,
        multiplier=m,
        level=level,
        floor=_FIRST_FLOOR / n * ones,
        error=ones[..., 0],
        length=ones,
        steps=xp.zeros(lanes, np.int32),
        status=xp.full(lanes, RUNNING, np.int8),
    )
    end = iterate(
        lambda state: state.status == RUNNING,
        step,
        start,
        centred,
        mean,
        shares,
        name="penalized_steps",
    )
    return MeanSolution(end.probabilities, end.denominators, end.multiplier, end.status)


def _total(vector: Values) -> Values:
    return vector.sum(axis=-1, keepdims=True)


def _linear_step(
    centred: Values, stiffness: Values, push: Values, pull: Values, solve: Callable[..., Values]
) -> tuple[Values, Values, Values]:
    """The changes in m, in the level and in z that solve the linearised equations.

    With `u = push - stiffness * d_z`, those are `sum(u) = 0` and `d_m = pull + F'u`. About the mean
    of the rows that is weighted by their stiffness, the two come apart.
    """
    total = _total(stiffness)
    middle = vecmat(stiffness / total, centred)
    rows = centred - middle[..., None, :]
    d_m, rise = solve(rows, stiffness, pull + vecmat(push, rows)), _total(push) / total
    return d_m, rise - _total(middle * d_m), rise + matvec(rows, d_m)


class _Search(NamedTuple):
    solution: Values
    residual: Values
    direction: Values
    size: Values  # of the residual, in the norm of the preconditioner
    steps: Values


def _conjugate_gradients(rows: Values, stiffness: Values, rhs: Values, accuracy: Values) -> Values:
    """Solve `(I + rows' diag(stiffness) rows) x = rhs`, preconditioned by its diagonal."""
    xp = namespace(rows, stiffness, rhs)
    diagonal = 1 + (stiffness[..., None] * rows * rows).sum(axis=-2)

    def step(search: _Search) -> _Search:
        tilts = matvec(rows, search.direction)
        pulls = stiffness * tilts
        curvature = vecdot(search.direction, search.direction) + vecdot(tilts, pulls)
        length = divide(search.size, curvature)[..., None]
        residual = search.residual - length * (search.direction + vecmat(pulls, rows))
        size = vecdot(residual, residual / diagonal)
        direction = residual / diagonal + divide(size, search.size)[..., None] * search.direction
        solution = search.solution + length * search.direction
        return _Search(solution, residual, direction, size, search.steps + 1)

    size = vecdot(rhs, rhs / diagonal)
    goal, limit = accuracy**2 * size, 100 + 10 * min(rows.shape[-2:])
    start = _Search(xp.zeros_like(rhs), rhs, rhs / diagonal, size, xp.zeros(size.shape, np.int32))
    return iterate(
        lambda search: (search.size > goal) & (search.steps < limit), step, start, rows, stiffness
    ).solution


def _solve_differentiably(rows: Array, stiffness: Array, rhs: Array) -> Array:
    return lax.custom_linear_solve(
        lambda vector: vector + dot(stiffness * dot(rows, vector), rows),
        rhs,
        lambda _, vector: _conjugate_gradients(rows, stiffness, vector, 4 * eps(rhs)),
        symmetric=True,
    )


@solve_for_multiplier.defjvp
def _solve_for_multiplier_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[MeanSolution, MeanSolution]:
    solution = solve_for_multiplier(*primals)
    p, z, m, status = solution
    # Masking the outputs of a failed lane would let 0 * NaN through: replace its inputs.
    centred, d_centred, d_mean, d_shares = jax.tree.map(
        lambda leaf: jnp.where(status == CONVERGED, leaf, 0), (primals[0], *tangents)
    )
    stiffness, direct = divide(p, z), dot(d_centred, m)
    push = divide(d_shares, z) - stiffness * direct
    d_m, _, d_z = _linear_step(
        centred, stiffness, push, d_mean + dot(p, d_centred), _solve_differentiably
    )
    return solution, MeanSolution(
        push - stiffness * d_z, direct + d_z, d_m, zero_from_primal(status)
    )
