"""The interval for a mean, as a kernel.

For plain and block EL each end is one convex problem. Other likelihoods take the general search.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import up_to_date
from jel.backend.executors import first_where, tie
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, eps, power_of_two
from jel.backend.numerics.columns import clip_unweighted_rows
from jel.backend.numerics.linalg import orthogonalize
from jel.kernels.interval import (
    SIGNS,
    Confidence,
    Interval,
    Side,
    checked_confidence,
    interval_from,
    smooth_ends,
)
from jel.kernels.search.jax_surface import TracedProblem
from jel.likelihoods.base import Likelihood, every_use
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import as_array, as_moments, finite_moments, row_weights, usable_weights
from jel.solver.constrained_bound import constrained_bound
from jel.solver.mean_bound import mean_bound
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
    support: ArrayLike | None = None,
) -> Interval:
    """The interval for the mean of some values, as a kernel.

    Its upper end is the largest `sum(p_i values_i)` over the probabilities whose statistic is at
    most the critical value (Owen 1988). For losses, that is the distributionally robust loss
    (Duchi, Glynn and Namkoong 2021), and its gradient is those worst probabilities. For
    importance-weighted rewards, the lower end is a bound on a policy's value.

    Args:
        values: A vector. If they are constant, with no support, both ends are that constant.
        level: The confidence level of the two-sided interval. Each end alone is a bound at
            `(1 + level) / 2`, so give 0.90 for a one-sided 95% bound. It may be a traced JAX value.
        constraints: (n, k) columns whose means are known to be zero, such as importance weights
            less 1. The statistic for these columns alone is then subtracted from the joint
            statistic.
        likelihood: Any except `PenalizedEL`, `SplitEL` and `ExpansiveBlockEL`, and with any
            divergence.
        weights: How many times each row counts, or each block of a block likelihood.
        critical_value: The threshold for the statistic, such as one from a bootstrap. If it is
            given, `level` is not used. It may be a traced JAX value.
        side: "lower" or "upper" computes only that end, and gives the other as infinite.
        support: Finite points whose convex hull is known to hold every row that could occur. They
            may take probability though they were never seen, so the interval allows for a rare
            extreme (Karampatziakis, Langford and Mineiro 2020). The shape is (m, 1 + k): a value,
            then its k constraints. With no constraints it may be (m,). It needs `EL` or `BlockEL`,
            with the default divergence.

    Returns:
        An `Interval`, which can be differentiated in all the arrays. The status is OUTSIDE_HULL if
        the constraints cannot hold.

    >>> losses = jnp.array([0.1, 0.2, 0.4, 0.3, 2.0])
    >>> robust = lambda losses: jel.mean_interval(losses, 0.9, side="upper").upper
    >>> print(f"{robust(losses):.2f}", f"{jax.grad(robust)(losses)[-1]:.2f}")
    1.23 0.56
    >>> no_events = jnp.zeros(100)
    >>> print(f"{jel.mean_interval(no_events, support=[0, 1]).upper:.4f}")
    0.0190
    """
    confidence = checked_confidence(likelihood, level, critical_value, side)
    arrays = [None if x is None else as_array(x) for x in (values, constraints, weights, support)]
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
    support: Array | None,
    likelihood: Likelihood,
    confidence: Confidence,
    side: Side,
) -> Interval:
    rows = _as_rows(values, constraints)
    n, q = rows.shape
    rows, is_valid = finite_moments(rows, None if likelihood.time_series else weights)
    if weights is not None:
        weights, are_usable = usable_weights(weights.astype(rows.dtype))
        is_valid &= are_usable
    counts = jnp.ones(n, rows.dtype) if weights is None or likelihood.time_series else weights
    if counts.shape != (n,):
        raise ValueError(f"weights must have shape {(n,)}; got shape {counts.shape}")
    if support is not None:
        points, are_finite = finite_moments(_as_points(support, rows, likelihood))
        rows, counts = jnp.vstack([rows, points]), jnp.append(counts, jnp.ones_like(points[:, 0]))
        is_valid &= are_finite

    rows, origin, unit, is_constant = _in_safe_units(rows, counts)
    if weights is not None:
        rows = clip_unweighted_rows(rows, counts)
    rows, weights, likelihood, confidence = tie((rows, weights, likelihood, confidence))
    pin = _Pin.of(rows, counts, is_constant)
    if _is_convex(likelihood, n, q):
        ends, statuses = _convex_ends(likelihood, rows, pin, weights, n, confidence, side)
    else:
        ends, statuses = _searched_ends(likelihood, rows, pin, counts, weights, confidence, side)
    statuses = first_of((~is_valid, INVALID_INPUT), otherwise=statuses)
    return interval_from(jnp.where(is_valid, origin + unit * ends, jnp.nan), statuses, side)


def _as_rows(values: Array, constraints: Array | None) -> Array:
    """The values, and then the constraints, as the columns of one matrix."""
    if values.ndim == 0:
        raise ValueError("values is a single number. Give one for each row, and not their mean")
    x = as_moments(values)
    if x.shape[1] != 1:
        raise ValueError(f"values must be one column; got shape {x.shape}. For more, use jax.vmap")
    if constraints is None:
        return x
    known = as_moments(constraints).astype(x.dtype)
    if len(known) != len(x):
        raise ValueError(f"constraints has {len(known)} rows, and values has {len(x)}")
    return jnp.hstack([x, known])


def _as_points(support: Array, rows: Array, likelihood: Any) -> Array:
    """The support, as more rows."""
    n, q = rows.shape
    if not (_is_convex(likelihood, n, q) and likelihood.solved_divergence().is_likelihood):
        raise ValueError(
            "support needs EL or BlockEL with the default divergence, which charges for an unseen "
            f"point only the probability that it takes from the rows; got {likelihood!r}"
        )
    is_a_vector = q == 1 and support.ndim == 1
    if not support.size or not (is_a_vector or support.shape[1:] == (q,)):
        wanted = "(m,), for m values" if q == 1 else f"(m, {q}): a value and then its constraints"
        raise ValueError(f"support must have shape {wanted}; got shape {support.shape}")
    return as_moments(support).astype(rows.dtype)


def _in_safe_units(rows: Array, counts: Array) -> tuple[Array, Array, Array, Array]:
    """The rows in units where an offset costs no digits.

    Also the values' origin and unit, and whether they are constant.
    """
    fixed, is_counted = lax.stop_gradient(rows), counts[:, None] > 0
    lowest = jnp.where(is_counted, fixed, jnp.inf).min(axis=0)
    highest = jnp.where(is_counted, fixed, -jnp.inf).max(axis=0)
    origins = jnp.where(np.arange(rows.shape[1]) == 0, jnp.clip(0, lowest, highest), 0)
    units = power_of_two(jnp.maximum(highest - origins, origins - lowest))
    return (rows - origins[None]) / units[None], origins[0], units[0], lowest[0] == highest[0]


class _Pin(NamedTuple):
    """Whether the values are a number plus a combination of the constraints, and that number.

    Attributes:
        holds_overall: To rounding, beside the largest values.
        holds_in_each_row: To rounding, beside that row's own, so that an outlier hides nothing.
    """

    holds_overall: Array
    holds_in_each_row: Array
    mean: Array

    @classmethod
    def of(cls, rows: Array, counts: Array, is_constant: Array) -> Self:
        z, known = rows[:, 0], rows[:, 1:]
        if not known.size:
            return cls(is_constant, is_constant, dot(counts / counts.sum(), z))
        columns = lax.stop_gradient(jnp.vstack([known.T, jnp.ones_like(z), z]))
        columns, tolerance = jnp.where(counts[None] > 0, columns, 0), tolerances.DEPENDENT_COLUMN(z)
        left, combinations, squares = orthogonalize(columns, tolerance)
        terms = dot(abs(combinations[-1]), abs(columns))
        is_rounding = abs(left[-1]) <= tolerance * terms + 4 * eps(z)
        mean = dot(counts, z + dot(known, combinations[-1, :-2])) / counts.sum()
        return cls(squares[-1] == 0, (squares[-1] == 0) & is_rounding.all(), mean)


def _is_convex(likelihood: Likelihood, n: int, q: int) -> bool:
    """Whether the likelihood solves on means of the rows alone, so that a solver of bounds serves.

    A pseudo-row moves with the hypothesis, and so does a sum of rows.
    """
    if not (isinstance(likelihood, DualLikelihood) and likelihood.has_closed_form):
        return False
    ones = np.ones((n, q))
    sizes = likelihood.combined_rows(ones)
    if not (isinstance(sizes, np.ndarray) and np.allclose(sizes, 1)):
        return False
    if likelihood.estimates_multiples():
        return False
    has_pseudo_rows = likelihood.multiples_of_mean(ones, sizes[:, 0]) is not None
    return not has_pseudo_rows and (q == 1 or likelihood.solved_divergence().is_likelihood)


def _convex_ends(
    likelihood: Any,
    given: Array,
    pin: _Pin,
    weights: Array | None,
    n: int,
    confidence: Confidence,
    side: Side,
) -> tuple[Array, Array]:
    """The ends and their statuses, from n rows and then any points of the support."""
    rows, unseen, q = likelihood.combined_rows(given[:n]), len(given) - n, given.shape[1]
    weights, critical = row_weights(rows, weights), confidence.critical(given.dtype)
    is_bounded, total = (critical >= 0) & (critical < jnp.inf), weights.sum()
    budget = jnp.where(is_bounded, critical, 0) / (2 * likelihood.statistic_scale(n, q) * total)
    shares = weights / total
    if unseen:
        rows, shares = jnp.vstack([rows, given[n:]]), jnp.pad(shares, (0, unseen))

    def end(sign: Any) -> tuple[Array, Array]:
        if q == 1 and not unseen:
            found = mean_bound(sign * rows[:, 0], shares, budget, likelihood.solved_divergence())
        else:
            known = rows[:, 1:] if q > 1 else jnp.zeros_like(rows)
            found = constrained_bound(sign * rows[:, 0], known, shares, budget, unseen)
        bound, status = found
        status = first_of(
            ((status == CONVERGED) & ~(critical >= 0), INVALID_INPUT), otherwise=status
        )
        return first_where(
            (status != CONVERGED, jnp.nan),
            (pin.holds_in_each_row, pin.mean),
            (is_bounded, sign * bound),
            otherwise=sign * jnp.inf,
        ), status

    if side == "both":
        return jax.vmap(end)(jnp.array(SIGNS[side], given.dtype))
    return jax.tree.map(lambda leaf: leaf[None], end(*SIGNS[side]))


def _searched_ends(
    likelihood: Likelihood,
    rows: Array,
    pin: _Pin,
    counts: Array,
    weights: Array | None,
    confidence: Confidence,
    side: Side,
) -> tuple[Array, Array]:
    """The ends and their statuses by the search that `interval` runs."""
    is_pinned, point = pin.holds_overall, pin.mean
    # Values that stand in for pinned ones can tell only of the level and the constraints.
    z = jnp.where(is_pinned, jnp.sin(jnp.arange(len(rows), dtype=rows.dtype)), rows[:, 0])
    problem = TracedProblem(
        Partial(_moments, z, rows[:, 1:]), likelihood, weights, Partial(_itself)
    )
    ends, statuses = smooth_ends(
        problem, (dot(counts, z) / counts.sum())[None], confidence, side=side
    )
    is_moot = is_pinned & (rows.shape[1] == 1) & (statuses.max() != INVALID_INPUT)
    ends = jnp.where(is_moot | (is_pinned & ~jnp.isnan(ends)), point, ends)
    return ends, first_of((is_moot, CONVERGED), otherwise=statuses)


def _moments(z: Array, known: Array, theta: Array) -> Array:
    return jnp.column_stack([z - theta[0], known])


def _itself(theta: Array) -> Array:
    return theta
