"""An estimate, a test and the ends of intervals in JAX, with the solver traced only once.

Each is one *leg* of a single loop, whose body is `find_end`. An end is what that is for. A test is
its single probe at the tested value. The estimate is its single probe with the constraint lifted,
and sets the origin and the standard error for the legs after it. Nothing here is differentiable.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.backend.compilation.safeguards import is_safeguarded
from jel.backend.executors import by_lane, take_lanes, tie
from jel.backend.numerics.arrays import centre, rescale_columns
from jel.backend.numerics.linalg import orthogonalize
from jel.kernels.intervals.ends import End, Probe, find_end, wald_trial, within_reach
from jel.kernels.intervals.profile_path import PATIENCE, Floor, ValleyRay
from jel.kernels.search.geometry import Frame
from jel.kernels.search.gmm import approach
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface, require_enough_moments
from jel.kernels.search.newton import MAX_STEPS
from jel.solver.status import CONVERGED, INVALID_INPUT, NOT_CONVERGED, first_of

# A moment counts as varying by itself if the earlier ones leave this share of its spread. With
# less, rounding decides whether the solver converges.
_DISTINCT_MOMENT = 1e-9


class Legs(NamedTuple):
    """What is asked, with an entry for each leg.

    Attributes:
        sign: -1 for a lower end, 1 for an upper end or a test, and 0 for the estimate.
        critical_value: An end's critical value. For the other legs it is zero.
        tested: The value of a test.
    """

    sign: Array
    critical_value: Array
    is_test: Array
    tested: Array


def estimate_leg(dtype: Any) -> Legs:
    """The leg that finds the estimate. It must come before any other."""
    return end_legs(jnp.zeros(1, dtype), jnp.zeros(1, dtype))


def tested_leg(value: Array) -> Legs:
    """The leg that finds the statistic at this value."""
    one = jnp.ones(1, value.dtype)
    return Legs(sign=one, critical_value=0 * one, is_test=one > 0, tested=value[None])


def end_legs(signs: Array, critical_values: Array) -> Legs:
    """A leg for each of these ends."""
    return Legs(signs, critical_values, jnp.zeros(len(signs), bool), jnp.zeros_like(signs))


class Optimum(NamedTuple):
    """The estimate of a target, and the way out from it along the target's profile.

    Attributes:
        estimate: The target at theta.
        error: Its standard error.
        tangent: The change in theta that raises the target by that much, at the least cost.
        least: The statistic at theta.
        ceiling: How far the statistic can rise from there.
        status: Unless it is CONVERGED, the numbers are placeholders.
    """

    frame: Frame
    theta: Array
    estimate: Array
    error: Array
    tangent: Array
    least: Array
    ceiling: Array
    status: Array


def near_the_optimum(problem: TracedProblem, init: Array) -> Optimum:
    """Where the estimate's leg starts. The problem's constraint is the target, with the value 0."""
    n, q = jax.eval_shape(problem.rows, init).shape
    if not problem.likelihood.traits(n, q).allows_estimates:
        raise ValueError(f"{type(problem.likelihood).__name__} has no theory for an interval")
    if jax.eval_shape(problem.violation, init).shape != (1,):
        raise ValueError("of must return one number. For several, use jax.vmap")
    require_enough_moments(q, init.size)
    near, zero = (
        approach(replace(problem, constraint=None, value=None), init),
        jnp.zeros((), init.dtype),
    )
    return Optimum(
        frame=near.frame,
        theta=near.theta,
        estimate=zero,
        error=zero + 1,
        tangent=jnp.zeros_like(init),
        least=zero,
        ceiling=zero + jnp.inf,
        status=first_of(
            (_has_too_few_moments(problem, near.theta), NOT_CONVERGED), otherwise=CONVERGED
        ),
    )


def _has_too_few_moments(problem: TracedProblem, theta: Array) -> Array:
    """Whether the moments vary in fewer directions than there are parameters.

    The statistic is then finite only on a set with no width, which a search cannot follow.
    """
    # Without safeguards such moments fail anyway, and the run is made again with them.
    if len(theta) == 1 or not is_safeguarded(theta):
        return jnp.asarray(False)
    rows = problem.rows(theta)
    weights = problem.row_weights(rows)
    centred = jnp.where(weights[:, None] > 0, centre(rows, weights), 0)
    _, _, squared_lengths = orthogonalize(rescale_columns(centred).T, _DISTINCT_MOMENT)
    return jnp.count_nonzero(squared_lengths) < len(theta)


def run_legs(
    problem: TracedProblem, optimum: Optimum, **parts: Legs
) -> tuple[Optimum, dict[str, End]]:
    """The optimum as the legs leave it, and under each part's name the results of its legs."""
    legs = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts.values())

    def run(optimum: Optimum, leg: Legs) -> tuple[Optimum, End]:
        end = _run_leg(problem, optimum, leg)
        return by_lane(leg.sign == 0, _optimum_at(problem, optimum, end.probe), optimum), end

    optimum, ends = lax.scan(run, tie(optimum, problem, legs), legs)
    stops = itertools.accumulate(len(part.sign) for part in parts.values())
    places = itertools.starmap(slice, itertools.pairwise([0, *stops]))
    return optimum, {
        name: take_lanes(ends, place) for name, place in zip(parts, places, strict=True)
    }


def _run_leg(problem: TracedProblem, optimum: Optimum, leg: Legs) -> End:
    is_estimate, zero = leg.sign == 0, jnp.zeros_like(optimum.least)
    ray = ValleyRay(
        surface=TracedSurface(problem, optimum.frame),
        origin=problem.constraint_in(optimum.frame).shifted(optimum.estimate[None]),
        offset=jnp.where(is_estimate, 1, leg.sign * optimum.error)[None],
        least=optimum.least,
        is_free=is_estimate,
        patience=jnp.where(is_estimate | leg.is_test, MAX_STEPS, PATIENCE).astype(jnp.int32),
    )
    floor = Floor(optimum.theta, leg.sign * optimum.tangent, optimum.status, hint=None)
    origin = Probe(zero, zero, slope=zero, curvature=zero + 2, error=zero, place=floor)

    critical_value = within_reach(leg.critical_value, optimum.ceiling)
    critical_value = jnp.where(optimum.status == CONVERGED, critical_value, jnp.nan)
    to_the_test = (leg.tested - optimum.estimate) / optimum.error
    first_trial = jnp.where(leg.is_test, to_the_test, wald_trial(critical_value))
    end = find_end(ray, origin, critical_value, first_trial)
    return end._replace(status=jnp.where(optimum.status == CONVERGED, end.status, optimum.status))


def _optimum_at(problem: TracedProblem, start: Optimum, probe: Probe) -> Optimum:
    """The optimum from the estimate's probe, whose unit of distance is the target's own unit."""
    floor = probe.place
    status = jnp.where(start.status == CONVERGED, floor.status, start.status)
    solved = status == CONVERGED
    error = jnp.sqrt(2 / probe.curvature)
    is_usable = solved & (error > 0) & (error < jnp.inf)
    return Optimum(
        frame=start.frame,
        theta=floor.theta,
        estimate=problem.violation(floor.theta)[0],
        error=jnp.where(is_usable, error, 1),
        tangent=jnp.where(is_usable, error * floor.tangent, 0),
        least=jnp.where(solved, probe.statistic, 0),
        # A ceiling needs no solve, so this adds no solver to the compiled program.
        ceiling=problem.ratio(floor.theta).ceiling - probe.statistic,
        status=first_of((solved & ~is_usable, INVALID_INPUT), otherwise=status),
    )
