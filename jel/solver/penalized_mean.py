"""The penalized problem whose penalty is the squared length of a mean, and its derivative."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jel.backend.executors import Values, constant, custom_jvp, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import centre, dot, eps, matvec, vecdot, vecmat, weighted_mean
from jel.solver.penalized_dual import solve_for_multiplier
from jel.solver.simplex import divergence, gram_of, solve_penalized
from jel.solver.status import NOT_CONVERGED, first_of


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
