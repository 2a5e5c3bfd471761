"""The interval for a mean, as a kernel. With no constraints there is nothing to profile out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import up_to_date
from jel.backend.executors import first_where, tie
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, power_of_two, row_at
from jel.backend.numerics.columns import clip_unweighted_rows
from jel.backend.numerics.linalg import orthogonalize
from jel.kernels.implicit import as_root
from jel.kernels.interval import (
    SIGNS,
    Confidence,
    Interval,
    Side,
    checked_confidence,
    interval_from,
    smooth_ends,
)
from jel.kernels.intervals.ends import (
    End,
    ProfileValue,
    exact_value,
    find_end,
    infinite_if_unreachable,
    wald_trial,
)
from jel.kernels.search.jax_surface import TracedProblem
from jel.likelihoods.base import Likelihood, every_use
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import as_array, as_moments, finite_moments, row_weights
from jel.solver.status import CONVERGED, INVALID_INPUT, first_of


def mean_interval(
    values: ArrayLike,
    level: ArrayLike = 0.95,
    *,
    constraints: ArrayLike | None = None,
    likelihood: Likelihood = EL(),
    weights: ArrayLike | None = None,
    critical_value: ArrayLike | None = None,
    side: Side = "both",
) -> Interval:
    """The interval for the mean of some values, as a kernel.

    Its upper end is the largest `sum(p_i values_i)` over the probabilities whose statistic is at
    most the critical value (Owen 1988). For losses, that is the distributionally robust loss
    (Duchi, Glynn and Namkoong 2021), and its gradient is those worst probabilities. For
    importance-weighted rewards, the lower end is a bound on a policy's value.

    Args:
        values: A vector. If they are constant, both ends are that constant.
        level: That of the two-sided interval, so each end alone is a bound at `(1 + level) / 2`.
            It may be traced.
        constraints: (n, k) columns whose means are known to be zero, such as importance weights
            less 1. The statistic is then measured from its least under those alone.
        likelihood: A plain, adjusted or block likelihood, with any divergence.
        weights: How many times each row counts, or each block of a block likelihood.
        critical_value: In place of that of the level, as from a bootstrap. It may be traced.
        side: "lower" or "upper" computes only that end.

    Returns:
        An `Interval`, which can be differentiated in all the arrays. The status is OUTSIDE_HULL if
        the constraints cannot hold.

    >>> losses = jnp.array([0.1, 0.2, 0.4, 0.3, 2.0])
    >>> robust = lambda losses: jel.mean_interval(losses, 0.9, side="upper").upper
    >>> print(f"{robust(losses):.2f}", f"{jax.grad(robust)(losses)[-1]:.2f}")
    1.23 0.56
    """
    confidence = checked_confidence(likelihood, level, critical_value, side)
    arrays = [None if x is None else as_array(x) for x in (values, constraints, weights)]
    likelihood = up_to_date(likelihood, _on_the_columns, *arrays[:2])
    return _mean_interval(*arrays, likelihood, confidence, side=side)


def _on_the_columns(likelihood: Likelihood, values: Array, constraints: Array | None) -> Any:
    columns = [as_moments(x) for x in (values, constraints) if x is not None]
    return every_use(likelihood, jnp.concatenate(columns, axis=1, dtype=columns[0].dtype))


@kernel
def _mean_interval(
    values: Array,
    constraints: Array | None,
    weights: Array | None,
    likelihood: Likelihood,
    confidence: Confidence,
    side: Side,
) -> Interval:
    x = as_moments(values)
    if x.shape[1] != 1:
        raise ValueError(f"values must be one column; got shape {x.shape}. For more, use jax.vmap")
    known = x[:, :0] if constraints is None else as_moments(constraints).astype(x.dtype)
    if len(known) != len(x):
        raise ValueError(f"constraints has {len(known)} rows, and values has {len(x)}")
    of_rows = None if likelihood.time_series else weights
    (x, is_valid), (known, is_known) = finite_moments(x, of_rows), finite_moments(known, of_rows)
    is_valid &= is_known
    if weights is not None:
        weights = weights.astype(x.dtype)
        is_valid &= jnp.isfinite(weights.sum()) & (weights.min() >= 0) & (weights.sum() > 0)
        weights = jnp.where(is_valid, weights, 1)
    x, known = jnp.where(is_valid, x[:, 0], 0), jnp.where(is_valid, known, 0)
    counts = jnp.ones_like(x) if weights is None or likelihood.time_series else weights
    if counts.shape != x.shape:
        raise ValueError(f"weights must have shape {x.shape}; got shape {counts.shape}")

    known = clip_unweighted_rows(known, counts)

    # In these units nothing overflows, and a large offset costs no digits.
    origin = lax.stop_gradient(row_at(x[:, None], counts.argmax())[0])
    shifted = jnp.where(counts > 0, x - origin, 0)
    unit = power_of_two(abs(shifted).max())
    is_pinned, point = _pinned(shifted / unit, known, counts)
    z = jnp.where(is_pinned, jnp.sin(jnp.arange(len(x), dtype=x.dtype)), shifted / unit)
    z, known, weights, likelihood, confidence = tie((z, known, weights, likelihood, confidence))

    is_dual = isinstance(likelihood, DualLikelihood) and likelihood.has_closed_form
    if constraints is None and is_dual:
        ends, statuses = _plain_ends(likelihood, z, weights, confidence.critical(x.dtype), side)
    else:
        problem = TracedProblem(Partial(_moments, z, known), likelihood, weights, Partial(_itself))
        mean = dot(counts, z) / counts.sum()
        ends, statuses = smooth_ends(problem, mean[None], confidence, side=side)

    # The values that stood in for constant ones can tell only of the level and the constraints.
    is_moot = is_pinned & (constraints is None) & (statuses.max() != INVALID_INPUT)
    statuses = first_of((~is_valid, INVALID_INPUT), (is_moot, CONVERGED), otherwise=statuses)
    ends = jnp.where(is_moot | (is_pinned & ~jnp.isnan(ends)), point, ends)
    return interval_from(jnp.where(is_valid, origin + unit * ends, jnp.nan), statuses, side)


def _pinned(z: Array, known: Array, counts: Array) -> tuple[Array, Array]:
    """Whether the values are a number plus a combination of the constraints, and that number."""
    if not known.size:
        return (z == 0).all(), dot(counts, z) / counts.sum()
    columns = jnp.column_stack([known / power_of_two(abs(known).max(axis=0))[None], 1 + 0 * z, z])
    counted = lax.stop_gradient(jnp.where(counts[:, None] > 0, columns, 0))
    _, combinations, norms = orthogonalize(counted.T, tolerances.DEPENDENT_COLUMN(z))
    remainder = z + dot(columns[:, :-2], combinations[-1, :-2])
    return norms[-1] == 0, dot(counts, remainder) / counts.sum()


def _moments(z: Array, known: Array, theta: Array) -> Array:
    return jnp.column_stack([z - theta[0], known])


def _itself(theta: Array) -> Array:
    return theta


class _MeanRay(NamedTuple):
    """A `Ray` of values for the mean of z. Each evaluation is one solve."""

    likelihood: Likelihood
    z: Array
    weights: Array | None
    mean: Array
    offset: Array

    def value_at(self, distance: Array, near: ProfileValue, slack: Array) -> ProfileValue:
        def statistic(t: Array) -> Array:
            return self.likelihood(self.z - (self.mean + t * self.offset), self.weights).statistic

        return exact_value(distance, *jax.jvp(statistic, (distance,), (jnp.ones_like(distance),)))


def _plain_ends(
    likelihood: Any, z: Array, weights: Array | None, critical_value: Array, side: Side
) -> tuple[Array, Array]:
    """The ends for a `DualLikelihood`, whose estimate has a closed form, and their statuses."""
    # At the mean m, the rows that are solved on are `rows - m * sizes`.
    rows, sizes = likelihood.combined_rows(jnp.column_stack([z, jnp.ones_like(z)])).T
    counts = row_weights(rows[:, None], weights)
    mean = dot(counts, rows) / dot(counts, sizes)

    deviations, scale = rows - mean * sizes, likelihood.statistic_scale(len(z), 1)
    squares, cubes = dot(counts, deviations**2), dot(counts, deviations**3)
    error = jnp.sqrt(squares / scale) / dot(counts, sizes)
    skewness = cubes / squares**1.5 / scale**0.5
    ray = _MeanRay(likelihood, z, weights, mean, error)
    found = _searched(*lax.stop_gradient((ray, critical_value, skewness)), SIGNS[side])

    def differentiable(sign: int, distance: Array, is_edge: Array) -> Array:
        """An end is a root of the statistic less the critical value, an edge, or the mean."""
        value, start = lax.stop_gradient((mean + sign * distance * error, mean))
        is_root = (distance > 0) & (distance < jnp.inf) & ~is_edge
        excess = Partial(_excess, likelihood, z, weights, jnp.where(is_root, critical_value, 1))
        root = as_root(jnp.where(is_root, value, start)[None], excess, is_root)[0]
        edge = sign * jnp.where(counts > 0, sign * rows / sizes, -jnp.inf).max()
        return first_where((is_root, root), (is_edge, edge), (distance == 0, mean), otherwise=value)

    ends = map(differentiable, SIGNS[side], found.distance, found.edge_within > 0)
    return jnp.stack(list(ends)), found.status


def _searched(ray: _MeanRay, critical_value: Array, skewness: Array, signs: tuple[int, ...]) -> End:
    """The search on each side of the mean, stacked. One loop traces the solver once for both."""
    ceiling = ray.likelihood(ray.z - (ray.mean + ray.offset), ray.weights).ceiling
    critical_value, zero = (
        infinite_if_unreachable(critical_value, ceiling),
        jnp.zeros_like(ray.mean),
    )

    def on_one_side(sign: Array) -> End:
        # Skewness moves both ends the same way. Allowing for it saves a solve.
        wald = wald_trial(critical_value)
        first_trial = wald * jnp.clip(1 + sign * skewness * wald / 3, 0.5, 1.5)
        outward = ray._replace(offset=sign * ray.offset)
        return find_end(outward, exact_value(zero, zero, zero), critical_value, first_trial)

    return lax.map(on_one_side, jnp.array(signs, zero.dtype))


def _excess(
    likelihood: Likelihood, z: Array, weights: Array | None, critical_value: Array, mean: Array
) -> Array:
    return (likelihood(z - mean[0], weights).statistic - critical_value)[None]
