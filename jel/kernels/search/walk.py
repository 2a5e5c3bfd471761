"""A kernel's whole search: both of its phases, and a slower way if they find no minimum.

The two phases go straight to the constraint. If that is far off, they may land where the moments
are undefined or degenerate, as at a variance that is negative or zero. The search then starts again
and *walks*: it moves the constraint's value from that at the start to the one that was asked for,
in strides, and follows the minimum as it goes.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jel.backend.executors import by_lane, iterate
from jel.kernels.search import gmm
from jel.kernels.search.geometry import Coordinates
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface
from jel.kernels.search.newton import Point, begin, minimise
from jel.solver.status import CONVERGED, OUTSIDE_HULL

# As shares of the whole way. They are powers of two, so that strides add up to exactly 1.
_FIRST_STRIDE, SHORTEST_STRIDE = 1 / 4, 1 / 64


class Minimum(NamedTuple):
    """Where a search ended, and the coordinates of that point's derivatives."""

    point: Point
    coordinates: Coordinates


class _Walk(NamedTuple):
    """A search under way.

    Attributes:
        theta: The minimum at the farthest value that was reached.
        share: How much of the way that is.
        stride: How much farther to try next. It is 1 for the first try, which goes straight there.
        result: What is reported if the search ends here.
    """

    theta: Array
    share: Array
    stride: Array
    result: Minimum
    goes_on: Array


def search(problem: TracedProblem, start: Array) -> Minimum:
    """A local minimum of the problem's statistic, under its constraint if it has one."""
    if not 0 < jax.eval_shape(problem.violation, start).size < start.size:
        return _both_phases(problem, start, is_straight=True)
    value, whole_way = problem.value, -problem.violation(start)
    assert value is not None

    def step(walk: _Walk) -> _Walk:
        is_straight, share = walk.stride == 1, walk.share + walk.stride
        still_to_go = jnp.where(share < 1, (1 - share) * whole_way, 0)
        found = _both_phases(replace(problem, value=value - still_to_go), walk.theta, is_straight)
        solved, is_outside = found.point.status == CONVERGED, found.point.status == OUTSIDE_HULL
        arrived = solved & (share == 1)
        may_shorten = is_straight | (~is_outside & (walk.stride > SHORTEST_STRIDE))
        shorter = jnp.minimum(walk.stride / 2, _FIRST_STRIDE)
        return _Walk(
            theta=jnp.where(solved, found.point.theta, walk.theta),
            share=jnp.where(solved, share, walk.share),
            stride=jnp.where(solved, walk.stride, shorter),
            result=by_lane(is_straight | arrived | is_outside, found, walk.result),
            goes_on=jnp.where(solved, ~arrived, may_shorten),
        )

    identity, zero = jnp.eye(len(start), dtype=start.dtype), jnp.zeros((), start.dtype)
    coordinates = Coordinates(identity, identity)
    placeholder = begin(problem.constraint_in(coordinates), start, None, 0.0, True).point
    first = _Walk(start, zero, zero + 1, Minimum(placeholder, coordinates), jnp.asarray(True))
    return iterate(lambda walk: walk.goes_on, step, first, problem).result


def _both_phases(problem: TracedProblem, start: Array, is_straight: Array | bool) -> Minimum:
    """GMM and then Newton's steps. A stride of a walk takes only its coordinates from GMM."""
    near = gmm.approach(problem, start, most_steps=jnp.where(is_straight, gmm.MAX_STEPS, 1))
    surface = TracedSurface(problem, near.coordinates)
    theta = jnp.where(is_straight, near.theta, start)
    point = minimise(surface, problem.constraint_in(near.coordinates), theta)
    return Minimum(point, near.coordinates)
