"""The censored problem: Newton's method on the masses of one sample or several.

Each sample is a line of places in order of time. A place has a count d of deaths, and then a mass
p, or a count c of censorings, which see the mass S of the later places. The problem is to maximise
`sum(d log p + c log S)`, where each sample's masses sum to 1 and `sum(p g) = 0` over all of them.

It is concave, the constraints are linear, and the Hessian in S is tridiagonal. Plain EL of the
places, weighted by the unconstrained masses, gives a start that meets the constraints or proves
that nothing does.

A late entry is a negative censoring. The problem may then not be concave, so a step is checked.

Counts and masses are (samples, n), and columns of moments are (samples, q, n).

Newton's tridiagonal system is a ladder of resistors, and is solved by cyclic reduction.
Node j lies between the resistors j and j + 1. It is fed by a source, and leaks to the ground. The
two ends are held at zero. Removing every other node leaves a ladder half as long, so the work is
linear in the length, and is all on whole arrays. Nothing is subtracted, so no digits are lost
however the resistances differ, and a resistance may be zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from jel.backend.executors import Values, constant, custom_jvp, iterate, namespace, unfused, where
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import divide, dot, joined, matvec, vecmat
from jel.backend.numerics.columns import whitener
from jel.backend.numerics.linalg import solve_positive
from jel.solver.dual_problem import solve_dual
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

_MAX_STEPS = 200
# If no mass falls by more than this share, a step along Newton's direction is sure to go uphill.
_MAX_FALL = 0.6


class Counts(NamedTuple):
    """Each place's deaths or censorings, never both. A sample's last such place has deaths."""

    deaths: Values
    censorings: Values


class CensoredSolution(NamedTuple):
    """A solved censored problem. Unless it CONVERGED, the masses are the unconstrained ones."""

    masses: Values
    multiplier: Values  # the maximum's slope as `sum(p g)` is moved from zero
    independent: Values  # the columns that were used
    status: Values


def later(values: Values) -> Values:
    """For each place, the sum over the places after it."""
    return following(values[..., ::-1].cumsum(axis=-1)[..., ::-1])


def kaplan_meier(counts: Counts) -> Values:
    """The unconstrained masses: each place's hazard, times the chance of surviving those before."""
    xp, survivors = namespace(*counts), later(counts.deaths + counts.censorings)
    falls = xp.log1p(divide(counts.deaths, survivors))
    masses = divide(counts.deaths, counts.deaths + survivors) * xp.exp(
        falls - falls.cumsum(axis=-1)
    )
    return divide(masses, masses.sum(axis=-1, keepdims=True))


def fall_from(best: Values, masses: Values, counts: Counts) -> Values:
    """The objective at the unconstrained masses, less that at these.

    Its linear part is zero at a maximum. Without that every term is positive, so none cancel.
    """
    xp = namespace(best, masses)
    is_death = counts.deaths > 0
    old, new = (xp.where(is_death, each, later(each)) for each in (best, masses))
    is_used = is_death | (counts.censorings != 0)
    ratios = xp.where(is_used, new / xp.where(is_used, old, 1), 1)
    return ((counts.deaths + counts.censorings) * (ratios - 1 - xp.log(ratios))).sum(axis=(-2, -1))


def responses(masses: Values, counts: Counts, pushes: Values) -> Values:
    """The inverse of minus the Hessian, applied to (samples, k, n) gradients in the masses.

    Each response is a change of the masses that keeps their sum.
    """
    xp, surviving = namespace(masses, pushes), later(masses)
    resistances = divide(masses, counts.deaths) * masses
    leaks = divide(divide(counts.censorings, surviving), surviving)
    shares = divide(resistances, resistances.sum(axis=-1, keepdims=True))[..., None, :]

    def centred(values: Values) -> Values:
        return values - (shares * values).sum(axis=-1, keepdims=True)

    has_mass = counts.deaths[..., None, :] > 0
    pushes = xp.where(has_mass, centred(xp.where(has_mass, pushes, 0)), 0)
    in_survival = potentials(resistances, leaks, following(pushes) - pushes)
    # Differences of the changes in S would give the same, but lose the digits of a small mass.
    drag = (leaks[..., None, :] * in_survival).cumsum(axis=-1)
    return resistances[..., None, :] * centred(pushes - drag)


@custom_jvp
def solve_censored(columns: Values, counts: Counts) -> CensoredSolution:
    """The best masses for finite moments. Derivatives are zero unless the status is CONVERGED."""
    xp, best = namespace(columns, *counts), kaplan_meier(counts)
    start, independent, status = _feasible(columns, counts, best)
    basis = _basis(columns, start, counts, independent & (status == CONVERGED)[..., None])
    white = dot(basis.mT[..., None, :, :], columns)
    has_entries = xp is np and counts.censorings.min() < 0

    def step(state: _State) -> _State:
        slopes = _slopes(state.masses, state.multiplier, white, counts)
        imbalance = _balance(white, state.masses)
        change, more = _newton_step(state.masses, white, counts, slopes, imbalance)
        if has_entries and not _is_uphill(state.masses, change, counts):
            # Without the entries' convex terms, the Hessian is sure to give a step that is.
            concave = counts._replace(censorings=np.maximum(counts.censorings, 0))
            change, more = _newton_step(state.masses, white, concave, slopes, imbalance)
        r = divide(change, state.masses)
        largest, fall = abs(r).max(axis=(-2, -1)), (-r).max(axis=(-2, -1))
        length = _MAX_FALL / xp.maximum(fall, _MAX_FALL)
        is_rounding = (largest < tolerances.STALLED(r)) & (largest >= state.largest / 2)
        status = first_of(
            ((largest < tolerances.LAST_CHANGE(r)) | is_rounding, CONVERGED),
            (~xp.isfinite(largest) | (state.steps >= _MAX_STEPS), NOT_CONVERGED),
            otherwise=RUNNING,
        )
        masses = state.masses + length[..., None, None] * change
        return _State(masses, state.multiplier + more, largest, state.steps + 1, status)

    first = _State(
        masses=start,
        multiplier=xp.zeros(independent.shape, start.dtype),
        largest=xp.full(status.shape, np.inf, start.dtype),
        steps=xp.zeros(status.shape, np.int32),
        status=first_of((status == CONVERGED, RUNNING), otherwise=status),
    )
    end = iterate(lambda state: state.status == RUNNING, step, first, white, counts)
    solved = (end.status == CONVERGED)[..., None]
    return CensoredSolution(
        masses=xp.where(solved[..., None], end.masses, best),
        multiplier=xp.where(solved, matvec(basis, end.multiplier), 0),
        independent=independent,
        status=end.status,
    )


def _is_uphill(masses: np.ndarray, change: np.ndarray, counts: Counts) -> bool:
    """Whether as much of the step as would be taken raises the objective, to rounding."""
    r = where(counts.deaths > 0, divide(change, masses), divide(later(change), later(masses)))
    length = _MAX_FALL / max(-r.min(), _MAX_FALL)
    gains = (counts.deaths + counts.censorings) * np.log1p(length * r)
    return bool(gains.sum() >= -tolerances.CERTIFIED(r) * abs(gains).sum())


class _State(NamedTuple):
    masses: Values
    multiplier: Values
    largest: Values  # relative change of a mass in the last step
    steps: Values
    status: Values


def _feasible(columns: Values, counts: Counts, best: Values) -> tuple[Values, Values, Values]:
    """Masses that meet the constraints, the independent columns, and whether there are any."""
    xp, (samples, n) = namespace(columns, best), best.shape[-2:]
    weights = best * (counts.deaths + abs(counts.censorings)).sum(axis=-1, keepdims=True)
    # These further columns give each sample the same total.
    sides = (samples * np.eye(samples) - 1)[:, 1:]
    rows = joined([xp.asarray(np.repeat(sides, n, 0), best.dtype), _as_rows(columns)], axis=-1)
    solution = solve_dual(rows, weights.reshape(*best.shape[:-2], -1))
    masses = divide(weights, solution.denominators.reshape(best.shape))
    masses = divide(masses, masses.sum(axis=-1, keepdims=True))
    return masses, solution.independent[..., samples - 1 :], solution.status


def _as_rows(columns: Values) -> Values:
    """All the samples' places, one after another, as (samples * n, q)."""
    return columns.mT.reshape(*columns.shape[:-3], -1, columns.shape[-2])


def _basis(columns: Values, masses: Values, counts: Counts, keep: Values) -> Values:
    """A map of the columns after which their small system is near the identity."""
    xp, roots = namespace(masses), divide(masses, namespace(masses).sqrt(counts.deaths))
    squares = (roots * roots)[..., None, :]
    total = squares.sum(axis=-1, keepdims=True)
    mean = divide((squares * columns).sum(axis=-1, keepdims=True), total)
    design = xp.where(squares > 0, (columns - mean) * roots[..., None, :], 0)
    return whitener(_as_rows(design), keep)


def _balance(columns: Values, masses: Values) -> Values:
    """`sum(p g)` over all the samples."""
    return (columns * masses[..., None, :]).sum(axis=(-3, -1))


def _slopes(masses: Values, multiplier: Values, columns: Values, counts: Counts) -> Values:
    """The Lagrangian's gradient in the masses. At the maximum it is the same for a whole sample."""
    outlasted = divide(counts.censorings, later(masses)).cumsum(axis=-1)
    tilts = (multiplier[..., None, :, None] * columns).sum(axis=-2)
    return divide(counts.deaths, masses) + outlasted - tilts


def _newton_step(
    masses: Values, columns: Values, counts: Counts, slopes: Values, imbalance: Values
) -> tuple[Values, Values]:
    """The changes in the masses and the multiplier that cancel the slopes and `sum(p g)`."""
    xp, respond = namespace(masses, columns), functools.partial(responses, masses, counts)
    if xp is np:
        both = respond(joined([columns, slopes[..., None, :]], axis=-2))
        to_columns, free = both[..., :-1, :], both[..., -1, :]
    else:  # a derivative rule must be linear in the slopes, so they are kept apart
        to_columns, free = respond(columns), respond(slopes[..., None, :])[..., 0, :]
    system = dot(columns, to_columns.mT).sum(axis=-3)
    system += xp.eye(system.shape[-1], dtype=system.dtype) * (system == 0).astype(system.dtype)
    excess = _balance(columns, free) + imbalance
    more = solve_positive(system, excess)
    return free - (more[..., None, :, None] * to_columns).sum(axis=-2), more


@solve_censored.defjvp
def _solve_censored_jvp(
    primals: tuple[jax.Array, Counts], tangents: tuple[jax.Array, Counts]
) -> tuple[CensoredSolution, CensoredSolution]:
    # Calling the solve itself makes this rule differentiable in turn.
    solution = solve_censored(*primals)
    (columns, counts), (masses, multiplier, independent, status) = primals, solution
    tangents = jax.tree.map(lambda change: jnp.where(status == CONVERGED, change, 0), tangents)
    basis = constant(_basis(columns, masses, counts, independent & (status == CONVERGED)))
    _, d_slopes = jax.jvp(functools.partial(_slopes, masses, multiplier), primals, tangents)
    d_imbalance = vecmat(_balance(tangents[0], masses), basis)
    d_masses, more = _newton_step(
        masses, dot(basis.T[None], columns), counts, d_slopes, d_imbalance
    )
    unchanged = map(zero_from_primal, (independent, status))
    return solution, CensoredSolution(d_masses, dot(basis, more), *unchanged)


def potentials(resistances: Values, leaks: Values, sources: Values) -> Values:
    """The x that minimises `sum((x[j-1] - x[j])^2 / resistances + leaks x^2) / 2 - sources @ x`.

    The arrays are along their last axis, where x[-1] is 0, both before the first and as the last.
    `sources` has an extra axis before that one, for several right sides.
    """
    xp, length = namespace(resistances, leaks, sources), resistances.shape[-1]
    if length == 1:
        return 0 * sources
    if length % 2:
        resistances, leaks, sources = map(_with_a_zero, (resistances, leaks, sources))
    left, right, own_leaks = resistances[..., ::2], resistances[..., 1::2], leaks[..., ::2]
    joined = left + right + own_leaks * left * right
    divisor = xp.where(joined != 0, joined, 1)
    # The shares of a removed node's leak and source that go to each of its neighbours.
    to_left, to_right = right / divisor, xp.where(joined != 0, left / divisor, 1)
    kept_leaks = leaks[..., 1::2] + own_leaks * to_right + following(own_leaks * to_left)
    to_left, to_right, own = to_left[..., None, :], to_right[..., None, :], sources[..., ::2]
    kept_sources = sources[..., 1::2] + own * to_right + following(own * to_left)

    # Unfused, a batch of censored ratios is 1.2 times as fast.
    kept = potentials(*unfused((joined, kept_leaks)), unfused(kept_sources))
    before = xp.concatenate([0 * kept[..., :1], kept[..., :-1]], axis=-1)
    removed = to_left * (before + left[..., None, :] * own) + to_right * kept
    return xp.stack([removed, kept], axis=-1).reshape(*kept.shape[:-1], -1)[..., :length]


def following(values: Values) -> Values:
    """Each entry's successor along the last axis, and zero for the last."""
    return _with_a_zero(values[..., 1:]) if values.shape[-1] > 1 else 0 * values


def _with_a_zero(values: Values) -> Values:
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros_like(values[..., :1])], axis=-1)
