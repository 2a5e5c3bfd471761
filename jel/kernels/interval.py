"""Confidence intervals as kernels, and the derivatives of their ends.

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

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import tie
from jel.backend.numerics.arrays import dot
from jel.calibration.distributions import chi_square_null
from jel.kernels.estimate import Moments, traced_problem
from jel.kernels.intervals.ends import End
from jel.kernels.intervals.search_tasks import (
    Optimum,
    end_tasks,
    estimate_task,
    near_the_optimum,
    run_search_tasks,
)
from jel.kernels.search.jax_surface import TracedProblem
from jel.likelihoods.base import Likelihood, require_chi_square_limit
from jel.likelihoods.plain import EL
from jel.solver.implicit import as_stationary_values
from jel.solver.status import CONVERGED

Side = Literal["both", "lower", "upper"]
SIGNS = {"both": (-1, 1), "lower": (-1,), "upper": (1,)}

# An end at the hull's edge has a derivative only if the profile's curvature there is above this. At
# the estimate it is 2. Cressie-Read powers near 1 and above reach the edge more gently.
_SHARP = 100


class Interval(NamedTuple):
    """The ends of a confidence interval. A pytree, so `vmap` stacks each field.

    Attributes:
        lower: `-inf` if it is unbounded or was not asked for, and NaN if it was not found.
        upper: `+inf` if it is unbounded or was not asked for, and NaN if it was not found.
        status: CONVERGED unless an end is NaN. Compare it with the members of `Status`.

    >>> lower, upper, status = jel.mean_interval([1.0, 2.0, 6.0, 3.0])
    >>> print(f"{lower:.2f} to {upper:.2f}")
    1.62 to 4.91
    """

    lower: Array
    upper: Array
    status: Array


def interval(
    moments: Moments,
    data: Any,
    init: Any,
    of: Callable[[Any], ArrayLike],
    level: ArrayLike = 0.95,
    *,
    likelihood: Likelihood = EL(),
    weights: ArrayLike | None = None,
    critical_value: ArrayLike | None = None,
    side: Side = "both",
) -> Interval:
    """The interval for `of(params)`, as a kernel.

    Its ends are the least and greatest `of(params)` among the parameters whose statistic exceeds
    the estimate's by at most the critical value (Qin and Lawless 1994). The search follows one
    local optimum and does not restart. So in small samples its interval can be narrower than that
    of `Fit.confint`, which also tries other starting values.

    Args:
        moments: A JAX function that returns (n, q) or (n,) moments, as in `estimate`.
        data: Any pytree of arrays.
        init: Where the search for the estimate starts. The search runs in its dtype.
        of: A smooth JAX function from the parameters to one number.
        level: The confidence level of the two-sided interval, by the chi-square limit. It may be a
            traced JAX value.
        likelihood: Any except `PenalizedEL`, `SplitEL` and `ExpansiveBlockEL`, and with any
            divergence.
        weights: How many times each row counts, or each block of a block likelihood.
        critical_value: The threshold for the statistic, such as one from a bootstrap. If it is
            given, `level` is not used. It may be a traced JAX value.
        side: "lower" or "upper" computes only that end.

    Returns:
        An `Interval`. The ends can be differentiated in the data, the weights, the level and any
        array that the two functions close over. An end that is not finite has the derivative zero.
        With a positive Cressie-Read power, the derivative of an end at the edge of the convex hull
        is inaccurate or zero.

    >>> flow = jel.datasets.load("nile")["volume"] / 100
    >>> moments = lambda t, x: jnp.stack([x - t[0], (x - t[0]) ** 2 - t[1]], axis=1)
    >>> found = jel.interval(moments, flow, [9.0, 3.0], lambda t: jnp.sqrt(t[1]))
    >>> print(f"{found.lower:.2f} to {found.upper:.2f}")
    1.49 to 1.93
    """
    confidence = checked_confidence(likelihood, level, critical_value, side)
    problem, theta, _ = traced_problem(moments, data, init, likelihood, weights, of, 0.0)
    ends, statuses = smooth_ends(problem, theta, confidence, side=side)
    return interval_from(ends, statuses, side)


class Confidence(NamedTuple):
    """An interval's level, or else the critical value that is given in its place."""

    level: Any
    critical_value: Any

    def critical(self, dtype: Any) -> Array:
        """The critical value, which is NaN for a level that is out of range."""
        if self.critical_value is not None:
            return jnp.asarray(self.critical_value).astype(dtype).reshape(())
        level = jnp.asarray(self.level).reshape(())
        is_valid = (level > 0) & (level < 1)
        tail = ((1 - jnp.where(is_valid, level, 0.5)) / 2).astype(dtype)
        return jnp.where(is_valid, jax.scipy.special.ndtri(tail) ** 2, jnp.nan)


def checked_confidence(
    likelihood: Likelihood, level: Any, critical_value: Any, side: Side
) -> Confidence:
    """The level and the critical value, after those refusals of an interval that need no data."""
    require_chi_square_limit(
        likelihood,
        "tests given values, and has no theory for an interval. Use a plain, adjusted or block "
        "likelihood",
    )
    if side not in SIGNS:
        raise ValueError(f"side must be 'both', 'lower' or 'upper'; got {side!r}")
    is_number = isinstance(level, numbers.Real)
    if not (0 < level < 1 if is_number else hasattr(level, "dtype")):
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    for name, value in {"level": level, "critical_value": critical_value}.items():
        if getattr(value, "size", 1) != 1:
            raise ValueError(f"{name} must be one number. For several, use jax.vmap")
    if is_number and critical_value is None:  # which spares JAX the normal quantile
        critical_value = float(chi_square_null(1).critical_value(float(level)))
    return Confidence(level, critical_value)


def interval_from(ends: Array, statuses: Array, side: Side) -> Interval:
    """The interval from the ends and statuses of those `SIGNS` that the side asks for."""
    unasked = jnp.full_like(ends[0], jnp.inf)
    return Interval(
        lower=-unasked if side == "upper" else ends[0],
        upper=unasked if side == "lower" else ends[-1],
        status=statuses.max(),
    )


@kernel
def smooth_ends(
    problem: TracedProblem, init: Array, confidence: Confidence, side: Side
) -> tuple[Array, Array]:
    """The ends for the problem's constraint function, and their statuses."""
    problem = replace(problem, value=jnp.zeros(1, init.dtype))
    critical_value, signs = confidence.critical(init.dtype), jnp.array(SIGNS[side], init.dtype)

    fixed, init, sought = lax.stop_gradient((problem, init, critical_value))
    tasks = {
        "estimate": estimate_task(init.dtype),
        "ends": end_tasks(signs, jnp.full_like(signs, sought)),
    }
    optimum, found = run_search_tasks(fixed, near_the_optimum(fixed, init), **tasks)
    ends = found["ends"]
    return differentiable_ends(problem, critical_value, optimum, signs, ends), ends.status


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
