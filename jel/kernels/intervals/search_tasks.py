"""An estimate, a test and the ends of intervals in JAX, with the solver traced only once.

Each is one *task* in a single loop, whose body is `find_end`. For an end, that searches as usual.
For a test it only evaluates the profile, at the tested value. For the estimate it evaluates
once with no constraint, which gives the later tasks their origin and standard error. Nothing here
is differentiable.
"""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.backend.compilation.effort import is_safeguarded
from jel.backend.executors import by_lane, iterate, take_lanes, tie
from jel.backend.numerics.arrays import centre, rescale_columns
from jel.backend.numerics.linalg import orthogonalize
from jel.kernels.intervals.ends import (
    End,
    ProfileValue,
    find_end,
    infinite_if_unreachable,
    wald_trial,
)
from jel.kernels.intervals.profile_path import PATIENCE, ConstrainedMinimum, SmoothRay
from jel.kernels.search.geometry import Coordinates
from jel.kernels.search.gmm import approach
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface, require_enough_moments
from jel.kernels.search.newton import MAX_STEPS
from jel.kernels.search.walk import SHORTEST_STRIDE
from jel.solver.status import CONVERGED, INVALID_INPUT, NOT_CONVERGED, RUNNING, first_of

# A moment counts as varying by itself if the earlier ones leave this share of its spread. With
# less, rounding decides whether the solver converges.
_DISTINCT_MOMENT = 1e-9


class Tasks(NamedTuple):
    """What is asked, with an entry for each task.

    Attributes:
        sign: -1 for a lower end, 1 for an upper end or a test, and 0 for the estimate.
        critical_value: An end's critical value. For the other tasks it is zero.
        tested: The value of a test.
    """

    sign: Array
    critical_value: Array
    is_test: Array
    tested: Array


def estimate_task(dtype: Any) -> Tasks:
    """The task that finds the estimate. It must come before any other."""
    return end_tasks(jnp.zeros(1, dtype), jnp.zeros(1, dtype))


def tested_value_task(value: Array) -> Tasks:
    """The task that finds the statistic at this value."""
    one = jnp.ones(1, value.dtype)
    return Tasks(sign=one, critical_value=0 * one, is_test=one > 0, tested=value[None])


def end_tasks(signs: Array, critical_values: Array) -> Tasks:
    """A task for each of these ends."""
    return Tasks(signs, critical_values, jnp.zeros(len(signs), bool), jnp.zeros_like(signs))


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

    coordinates: Coordinates
    theta: Array
    estimate: Array
    error: Array
    tangent: Array
    least: Array
    ceiling: Array
    status: Array


def near_the_optimum(problem: TracedProblem, init: Array) -> Optimum:
    """Where the estimate's task starts. The problem's constraint is the target, held at 0."""
    n, q = jax.eval_shape(problem.rows, init).shape
    if not problem.likelihood.traits(n, q).allows_estimates:
        raise ValueError(f"{type(problem.likelihood).__name__} has no theory for an interval")
    if jax.eval_shape(problem.violation, init).shape != (1,):
        raise ValueError("of must return one number. For several, use jax.vmap")
    require_enough_moments(q, init.size)
    near = approach(replace(problem, constraint=None, value=None), init)
    zero = jnp.zeros((), init.dtype)
    return Optimum(
        coordinates=near.coordinates,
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


def run_search_tasks(
    problem: TracedProblem, optimum: Optimum, **parts: Tasks
) -> tuple[Optimum, dict[str, End]]:
    """The optimum as the tasks leave it, and under each part's name the results of its tasks.

    Tests belong in the part named `test`.
    """
    tasks = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts.values())
    # Without safeguards a failure may be for want of them, and the run is made again with them.
    may_walk = "test" in parts and len(optimum.theta) > 1 and is_safeguarded(optimum.theta)

    def run(optimum: Optimum, task: Tasks) -> tuple[Optimum, End]:
        end = _run_task(problem, optimum, task, may_walk)
        return by_lane(task.sign == 0, _optimum_at(problem, optimum, end.latest), optimum), end

    optimum, ends = lax.scan(run, tie(optimum, problem, tasks), tasks)
    stops = itertools.accumulate(len(part.sign) for part in parts.values())
    places = itertools.starmap(slice, itertools.pairwise([0, *stops]))
    return optimum, {
        name: take_lanes(ends, place) for name, place in zip(parts, places, strict=True)
    }


def _run_task(problem: TracedProblem, optimum: Optimum, task: Tasks, may_walk: bool) -> End:
    is_estimate, zero = task.sign == 0, jnp.zeros_like(optimum.least)
    ray = SmoothRay(
        surface=TracedSurface(problem, optimum.coordinates),
        origin=problem.constraint_in(optimum.coordinates).shifted(optimum.estimate[None]),
        offset=jnp.where(is_estimate, 1, task.sign * optimum.error)[None],
        least=optimum.least,
        is_free=is_estimate,
        patience=jnp.where(is_estimate | task.is_test, MAX_STEPS, PATIENCE).astype(jnp.int32),
    )
    minimum = ConstrainedMinimum(
        optimum.theta, task.sign * optimum.tangent, optimum.status, hint=None
    )
    origin = ProfileValue(zero, zero, slope=zero, curvature=zero + 2, error=zero, place=minimum)

    critical_value = infinite_if_unreachable(task.critical_value, optimum.ceiling)
    critical_value = jnp.where(optimum.status == CONVERGED, critical_value, jnp.nan)
    to_the_test = (task.tested - optimum.estimate) / optimum.error
    first_trial = jnp.where(task.is_test, to_the_test, wald_trial(critical_value))
    if may_walk:
        end = _by_shorter_strides(ray, origin, critical_value, first_trial, task.is_test)
    else:
        end = find_end(ray, origin, critical_value, first_trial)
    return end._replace(status=jnp.where(optimum.status == CONVERGED, end.status, optimum.status))


class _Walk(NamedTuple):
    """A test on its way out to the tested value.

    Attributes:
        reached: The farthest value of the profile that was found.
        stride: How much farther to try next.
        latest: The result of the last try.
    """

    reached: ProfileValue
    stride: Array
    latest: End
    goes_on: Array


def _by_shorter_strides(
    ray: SmoothRay, origin: ProfileValue, critical_value: Array, goal: Array, is_test: Array
) -> End:
    """`find_end`, except that a test whose search fails goes out to its goal in shorter strides.

    One leap along the tangent can take another parameter where the moments are undefined. Testing
    a low correlation, for example, leaps to negative variances.

    An infinite statistic ends the walk, although shorter strides might find a large finite one. A
    study's first pass accepts it too, and a run must not depend on which pass makes it.
    """

    def step(walk: _Walk) -> _Walk:
        falls_short = abs(walk.stride) < abs(goal - walk.reached.distance)
        distance = jnp.where(falls_short, walk.reached.distance + walk.stride, goal)
        end = find_end(ray, walk.reached, critical_value, distance)
        failed, is_finite = jnp.isnan(end.latest.statistic), jnp.isfinite(end.latest.statistic)
        may_shorten = abs(walk.stride) > SHORTEST_STRIDE * abs(goal)
        return _Walk(
            reached=by_lane(is_finite, end.latest, walk.reached),
            stride=jnp.where(failed, walk.stride / 2, walk.stride),
            latest=end,
            goes_on=is_test & ((is_finite & falls_short) | (failed & may_shorten)),
        )

    placeholder = End(goal, origin, edge_within=origin.distance, status=jnp.int8(RUNNING))
    first = _Walk(origin, goal, placeholder, goes_on=jnp.asarray(True))
    return iterate(lambda walk: walk.goes_on, step, first, ray, critical_value, is_test).latest


def _optimum_at(problem: TracedProblem, start: Optimum, latest: ProfileValue) -> Optimum:
    """The optimum from the estimate's task, whose unit of distance is the target's own unit."""
    minimum = latest.place
    status = jnp.where(start.status == CONVERGED, minimum.status, start.status)
    solved = status == CONVERGED
    error = jnp.sqrt(2 / latest.curvature)
    is_usable = solved & (error > 0) & (error < jnp.inf)
    return Optimum(
        coordinates=start.coordinates,
        theta=minimum.theta,
        estimate=problem.violation(minimum.theta)[0],
        error=jnp.where(is_usable, error, 1),
        tangent=jnp.where(is_usable, error * minimum.tangent, 0),
        least=jnp.where(solved, latest.statistic, 0),
        # A ceiling needs no solve, so this adds no solver to the compiled program.
        ceiling=problem.ratio(minimum.theta).ceiling - latest.statistic,
        status=first_of((solved & ~is_usable, INVALID_INPUT), otherwise=status),
    )
