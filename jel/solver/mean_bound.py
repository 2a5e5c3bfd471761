"""The largest mean of some values, among the probabilities whose divergence is within a budget.

With no constraints, the dual of that problem comes down to one number. For every member of the
Cressie-Read family, the best probabilities are in proportion to

    share * mass(t * (top - value)),

where `top` is the largest value. As t goes from zero to infinity, the divergence rises from zero
and the mean rises to the top. So secant steps on log t, inside a bracket, find the t at which
the budget is spent. If it never is, the answer is the top itself.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.executors import custom_jvp, iterate
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, eps, inverse_root
from jel.solver.cressie_read import Divergence, box_cox
from jel.solver.implicit import as_root, frozen_unless
from jel.solver.status import CONVERGED, NOT_CONVERGED, RUNNING, first_of

_SECANT_STEPS, _MAX_STEPS = 25, 100  # the steps between these two are bisections
_SHORT_STEP, _LONGEST_STEP = 1e-3, 16.0  # in log t
_FIRST_GUESS = 16.0  # at `t^2 / budget`, which for a small budget is 2 over the variance
_LEAST_TILT = -20.0  # only a row of weight zero can be above the top, and it must not overflow


class _Problem(NamedTuple):
    values: Array
    shares: Array
    budget: Array

    def top(self) -> Array:
        return jnp.where(self.shares > 0, self.values, -jnp.inf).max()


class _Search(NamedTuple):
    """The next log t to try, the one before, and a bracket whose sides start out infinite."""

    trial: Array
    last_trial: Array
    last_excess: Array
    below: Array
    above: Array
    steps: Array
    status: Array


def mean_bound(
    values: Array, shares: Array, budget: Array, divergence: Divergence
) -> tuple[Array, Array]:
    """The largest mean, which has derivatives of any order, and a status.

    Args:
        values: A vector whose entries are at most about 1 in size.
        shares: The rows' weights, which sum to 1.
        budget: The most that the divergence may be. It is finite, and not negative.
        divergence: Any member of the family.
    """
    mean, has_budget = dot(shares, values), budget > 0
    budget = jnp.where(has_budget, budget, 1)
    if not divergence.needs_hull:  # with negative probabilities allowed, the bound is Wald's
        square = 2 * budget * dot(shares, (values - mean) ** 2)
        return mean + jnp.where(has_budget, square * inverse_root(square), 0), jnp.int8(CONVERGED)

    problem = _Problem(values, _within_reach(shares, divergence), budget)
    found = _searched(lax.stop_gradient(problem), divergence)
    # ETEL's probabilities do not minimise its own statistic, so it has no envelope theorem.
    at_the_root = _mean_at_the_root if divergence.is_etel else _mean_by_the_envelope
    is_root, status = found.below < _largest_log_t(budget), found.status
    if divergence.power < -1:
        status = first_of(
            (~is_root & _stops_short(problem, divergence), NOT_CONVERGED), otherwise=status
        )
    bound = at_the_root(divergence, problem, found.trial, is_root)
    return jnp.where(has_budget, bound, mean), status


def _within_reach(shares: Array, divergence: Divergence) -> Array:
    """The shares, with any that are far below rounding raised, which does not move the bound.

    With a negative power, the top row takes its probability only when t nears `share^power`.
    """
    if divergence.power >= 0:
        return shares
    least = eps(shares) ** (2 / min(-divergence.power, 1))
    return shares + lax.stop_gradient(jnp.where(shares > 0, jnp.maximum(least - shares, 0), 0))


def _stops_short(problem: _Problem, divergence: Divergence) -> Array:
    """Whether the rows under the top keep some probability at the largest t."""
    log_ratios, _ = _tilted(
        divergence, problem, jnp.full_like(problem.budget, _largest_log_t(problem.budget))
    )
    gap = dot(problem.shares * jnp.exp(log_ratios), problem.top() - problem.values)
    return gap > tolerances.CERTIFIED(gap)


def _tilted(divergence: Divergence, problem: _Problem, log_t: Array) -> tuple[Array, Array]:
    """The log of each row's probability over its share, and the log of the mean mass."""
    tilts = jnp.exp(log_t) * (problem.top() - problem.values)
    log_masses = divergence.log_masses(jnp.maximum(tilts, _LEAST_TILT))
    log_mean_mass = jnp.log(dot(problem.shares, jnp.exp(log_masses)))
    return log_masses - log_mean_mass, log_mean_mass


def _overspent(divergence: Divergence, problem: _Problem, log_t: Array) -> Array:
    """The log of the divergence over the budget. For small t it is a straight line in log t."""
    terms = divergence.primal_terms(_tilted(divergence, problem, log_t)[0])
    return jnp.log(dot(problem.shares, terms) / problem.budget)[None]


def _moving(divergence: Divergence, problem: _Problem, log_t: Array, is_root: Array) -> Array:
    """The log t that was found, made to move with the problem."""
    overspent = Partial(functools.partial(_overspent, divergence), problem)
    return as_root(log_t[None], overspent, is_root)[0]


def _mean_at_the_root(
    divergence: Divergence, problem: _Problem, log_t: Array, is_root: Array
) -> Array:
    log_ratios, _ = _tilted(divergence, problem, _moving(divergence, problem, log_t, is_root))
    mean = dot(problem.shares * jnp.exp(log_ratios), problem.values)
    return jnp.where(is_root, mean, problem.top())


_mean_by_the_envelope = custom_jvp(_mean_at_the_root, nondiff_argnums=(0,))


@_mean_by_the_envelope.defjvp
def _envelope_jvp(
    divergence: Divergence, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    # The probabilities' own movement has no effect to first order, which halves what is compiled.
    (problem, log_t, is_root), change = primals, tangents[0]
    problem, log_t = frozen_unless(is_root, problem), _moving(divergence, *primals)
    log_ratios, log_mean_mass = _tilted(divergence, problem, log_t)
    price = jnp.where(is_root, jnp.exp(divergence.power * log_mean_mass - log_t), 0)  # of budget
    saved = dot(change.shares, box_cox(log_ratios, divergence.power + 1))
    slope = dot(problem.shares * jnp.exp(log_ratios), change.values) + price * (
        change.budget + saved
    )
    return _mean_by_the_envelope(divergence, *primals), slope


def _largest_log_t(like: Array) -> float:
    """At this t the mean is the top to rounding, unless the power is below -1."""
    return -4 * math.log(eps(like))


def _searched(problem: _Problem, divergence: Divergence) -> _Search:
    """The search for the root of `_overspent`. It may end at the largest t instead.

    Secant steps take a few more rounds than Newton's, but leave half as much to compile.
    """
    largest, start = _largest_log_t(problem.budget), jnp.log(_FIRST_GUESS * problem.budget) / 2

    def step(search: _Search) -> _Search:
        (excess,) = _overspent(divergence, problem, search.trial)
        is_below = ~(excess > 0)
        below = jnp.where(is_below, search.trial, search.below)
        above = jnp.where(is_below, search.above, search.trial)

        slope = (excess - search.last_excess) / (search.trial - search.last_trial)
        length = abs(excess) / jnp.where(search.steps > 0, slope, 2)
        length = jnp.where((length >= 0) & (length < _LONGEST_STEP), length, _LONGEST_STEP)
        secant = jnp.minimum(search.trial + jnp.where(is_below, length, -length), largest)
        is_met = (abs(excess) < tolerances.LAST_CHANGE(start)) & (length < _SHORT_STEP)
        is_safe = (below < secant) & (secant < above) & (search.steps < _SECANT_STEPS)
        takes_the_secant = is_met | is_safe | jnp.isinf(above - below)

        has_closed = above - below < tolerances.CANCELLED(start) * jnp.maximum(abs(secant), 1)
        status = first_of(
            (is_met | has_closed | (below >= largest), CONVERGED),
            (search.steps >= _MAX_STEPS, NOT_CONVERGED),
            otherwise=RUNNING,
        )
        trial = jnp.where(takes_the_secant, secant, (below + above) / 2)
        return _Search(trial, search.trial, excess, below, above, search.steps + 1, status)

    trial, unseen = jnp.minimum(start, largest), jnp.full_like(start, jnp.inf)
    first = _Search(trial, unseen, unseen, -unseen, unseen, jnp.int32(0), jnp.int8(RUNNING))
    return iterate(lambda search: search.status == RUNNING, step, first, problem, name="bound")
