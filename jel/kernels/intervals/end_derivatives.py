"""The derivatives of an interval's ends, in the arrays of its problem and its critical value.

Write S for the statistic, c for the critical value, and u for the target in standard errors out
from the estimate. Each end is a stationary value of a Lagrangian, so the envelope theorem gives its
derivatives. There are two kinds.

Where the profile crosses c, the end is the extreme of u among the parameters whose statistic is c
above the least. With a multiplier m, that is the stationary value of

    u(theta) - m (S(theta) - S(estimate) - c).

The other kind is the edge of the convex hull, where the profile's slope s turns sharply up, or
the estimate itself (c = 0), where it is zero. Either moves as does the point at which the slope
stays s, which is where `S - s u` has no gradient. With a vector of multipliers a, that is the
stationary value of

    u(theta) - a' gradient(S - s u)(theta).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.executors import tie
from jel.backend.numerics.arrays import dot
from jel.kernels.implicit import as_stationary_values
from jel.kernels.intervals.ends import End
from jel.kernels.intervals.search_tasks import Optimum
from jel.kernels.search.jax_surface import TracedProblem
from jel.solver.status import CONVERGED

# A curvature, where the estimate's is 2. Cressie-Read powers near 1 and above meet an edge with
# less, and such an end is given no derivative.
_SHARP = 100


class _Found(NamedTuple):
    """What the search found, with an entry for each end. None of it has derivatives.

    Attributes:
        thetas: At the estimate, and then at each end.
        offsets: The target's standard error, with the sign of the end.
        slopes: s, for the second kind of end.
        crosses: Marks the first kind.
        keeps_its_slope: Marks the second kind. An end that is not finite is of neither.
    """

    basis: Array
    thetas: Array
    offsets: Array
    slopes: Array
    crosses: Array
    keeps_its_slope: Array


def differentiable_ends(
    problem: TracedProblem, critical_value: Array, optimum: Optimum, signs: Array, ends: End
) -> Array:
    """The values of the ends, made to move with the problem and the critical value."""
    latest, offsets = ends.latest, signs * optimum.error
    is_finite = jnp.isfinite(ends.distance)
    is_edge, is_estimate = ends.edge_within > 0, ends.distance == 0
    keeps_its_slope = is_estimate | (is_finite & is_edge & (latest.curvature > _SHARP))
    crosses = is_finite & ~is_edge & ~is_estimate & (latest.slope > 0)

    # The search's last step was taken without an evaluation.
    last_step = jnp.where(crosses, ends.distance - latest.distance, 0)
    thetas = latest.place.theta + last_step[:, None] * latest.place.tangent
    slopes = latest.slope + last_step * latest.curvature
    found = _Found(
        basis=optimum.coordinates.basis,
        thetas=jnp.vstack(
            [optimum.theta, jnp.where(is_finite[:, None], thetas, optimum.theta[None])]
        ),
        offsets=offsets,
        slopes=jnp.where(keeps_its_slope, slopes, 0),
        crosses=crosses,
        keeps_its_slope=keeps_its_slope,
    )

    m = jnp.where(crosses, 1 / slopes, 0)
    a = dot(latest.place.tangent, optimum.coordinates.inverse.T) / latest.curvature[:, None]
    a = jnp.where(keeps_its_slope[:, None], a, 0)
    point = jnp.concatenate([jnp.zeros_like(found.thetas).ravel(), m, a.ravel()])

    solved = optimum.status == CONVERGED
    critical_value = jnp.where(crosses.any(), critical_value, 0)
    lagrangians = Partial(_lagrangians, *tie((problem, critical_value, found), point))
    distances = as_stationary_values(jnp.zeros_like(m), lagrangians, point, solved)
    return ends.value(optimum.estimate, offsets) + distances * offsets


def _lagrangians(
    problem: TracedProblem, critical_value: Array, found: _Found, point: Array
) -> Array:
    """Each end's Lagrangian. The point holds each theta's shift along the basis, then m, then a."""
    found = lax.stop_gradient(found)
    count, p = len(found.offsets), len(found.basis)
    shifts, m, a = jnp.split(point, [(count + 1) * p, (count + 1) * p + count])
    thetas = found.thetas + dot(shifts.reshape(-1, p), found.basis.T)
    directions = jnp.vstack([jnp.zeros_like(thetas[0]), dot(a.reshape(-1, p), found.basis.T)])

    def target_and_statistic(theta: Array) -> tuple[Array, Array]:
        return problem.violation(theta)[0], problem.ratio(theta).statistic

    def with_slopes(theta: Array, direction: Array) -> Any:
        return jax.jvp(target_and_statistic, (theta,), (direction,))

    # A batch traces the solver once for the estimate and the ends.
    values, slopes = jax.vmap(with_slopes)(thetas, directions)
    (targets, statistics), (target_slopes, statistic_slopes) = values, slopes
    u, u_slopes = targets[1:] / found.offsets, target_slopes[1:] / found.offsets
    at_a_crossing = u - m * (statistics[1:] - statistics[0] - critical_value)
    at_a_slope = u - (statistic_slopes[1:] - found.slopes * u_slopes)
    return jnp.where(found.crosses, at_a_crossing, jnp.where(found.keeps_its_slope, at_a_slope, 0))
