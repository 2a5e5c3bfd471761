"""EL as a term in a model that is trained or sampled, and the penalized likelihoods for that."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.messages import warn
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import (
    inverse_root,
    power_of_two,
    rescale_columns,
    variances,
    weighted_mean,
)
from jel.backend.numerics.columns import (
    clip_unweighted_rows,
    independent_columns,
    soft_standardizer,
)
from jel.likelihoods.base import Likelihood, current_likelihood, require_chi_square_limit
from jel.likelihoods.penalized import as_ratio
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import (
    Ratio,
    as_array,
    as_moments,
    check_for_a_broadcast,
    invalid_unless,
    row_weights,
    tuning,
)
from jel.solver.penalized_mean import solve_for_mean
from jel.solver.status import CONVERGED

# Moments are at most `h * scale` times this power of the largest float. Larger ones are shrunk.
_LARGEST_POWER = 0.35

_BEND = 10.0  # standard deviations beyond the hull at which a unit-free loss starts to level off


@dataclass(frozen=True)
class SoftEL(Likelihood):
    """`MahalanobisEL` with a floor under each variance."""

    h: float | Array | None
    continuous = ("h",)
    chi_square = False

    def __post_init__(self) -> None:
        self.check_number("h", choices=(None,))

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        (n, q), counts = g.shape, row_weights(g, weights)
        g = rescale_columns(g if weights is None else clip_unweighted_rows(g, counts))
        if q >= n and q > 1:
            basis = _inverse_spreads(g, counts)[None]
        else:
            basis = soft_standardizer(
                _without_redundant(g, counts), counts, tolerances.LOSS_FLOOR(g)
            )
            if weights is not None:  # only they tell whether there are more rows than moments
                alone = jnp.diag(_inverse_spreads(g, counts))
                basis = jnp.where((counts > 0).sum() <= q, alone, basis)
        h, valid = tuning(counts.sum() ** -0.5 if self.h is None else self.h, g)
        return invalid_unless(valid, _ratio_for_a_loss(g, counts, basis, h))


def _without_redundant(g: Array, weights: Array) -> Array:
    """In float32 a redundant column's floor would be near its rounding error, and magnify that."""
    if g.dtype != jnp.float32:
        return g
    return jnp.where(independent_columns(jnp.where(weights[:, None] > 0, g, 0))[None], g, 0)


def _inverse_spreads(g: Array, weights: Array) -> Array:
    """Units for rows too few to have a covariance to invert. Each column's spread is unit-free."""
    floors = (tolerances.LOSS_FLOOR(g) * weighted_mean(g, weights)) ** 2
    return inverse_root(variances(g, weights) + floors)


@dataclass(frozen=True)
class ScaledEL(Likelihood):
    """The penalty `n |M / scale|^2 / (2 h^2)` in place of the constraint `M = 0`."""

    h: float | Array
    scale: Array
    continuous = ("h", "scale")
    chi_square = False

    def __post_init__(self) -> None:
        self.check_number("h")

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        if self.scale.shape not in ((), (1,), g.shape[1:]):
            raise ValueError(
                f"scale must be one number, or one for each of the {g.shape[1]} columns; got shape "
                f"{self.scale.shape}"
            )
        scale, is_a_scale = tuning(jnp.broadcast_to(self.scale, g.shape[1:]), g)
        (h, valid), counts = tuning(self.h, g), row_weights(g, weights)
        g = g if weights is None else clip_unweighted_rows(g, counts)
        units = power_of_two(abs(g).max(axis=0))
        most = lax.stop_gradient(h) * float(jnp.finfo(g.dtype).max) ** _LARGEST_POWER
        factors = units / jnp.maximum(scale, units / most)
        ratio = _ratio_for_a_loss(g / units[None], counts, factors[None], h)
        return invalid_unless(valid & is_a_scale.all(), ratio)


def _ratio_for_a_loss(g: Array, weights: Array, basis: Array, h: Array) -> Ratio:
    """A ratio of which only the value is used. If the steps ran out, it is that of the last one."""
    solution = solve_for_mean(g, weights, basis, 1 / (2 * h**2))
    solution = solution._replace(status=jnp.full_like(solution.status, CONVERGED))
    return as_ratio(solution.value, solution, solution.multiplier, basis[0] != 0, factor=2)


def loss(
    g: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    h: float | Array = 0.1,
    scale: ArrayLike | None = None,
) -> Array:
    """A loss that is zero when the rows of `g` have mean zero, and finite wherever they are.

    It is the least, over probabilities p, of `-mean(log(n p)) + |M|^2 / (2 h^2)`, where M is the
    weighted mean `sum(p_i g_i)`, measured in the units that are described below. Inside the convex
    hull that is close to plain EL's `-log(R) / n`.

    With a `scale`, M is divided by it. The gradient then always leads back towards a mean of zero,
    even if all the rows are equal, as they are when a network's last layer starts at zero.

    Without one, M is standardised by the batch's own covariance, as in `MahalanobisEL`, or by its
    variances if there are no more rows than columns. That loss has no gradient if all the rows are
    equal. When the mean is more than ten standard deviations from zero, it rises ever more slowly,
    towards three times its value at ten. That keeps its gradient bounded.

    **Either loss can be lowered by spreading the rows out.** For one column it is about
    `mean^2 / (2 (variance + (h scale)^2))`, if the mean is small beside the rows' standard
    deviation, or `h * scale` is large beside it. To keep a model from spreading the rows, give a
    scale and make `h * scale` several times their standard deviation.

    See Bartolucci (2007), for the penalty.

    Args:
        g: (n, q) or (n,) moments.
        weights: How many times each row counts.
        h: How far the constraint is relaxed, in the units of M. A smaller h is a stronger penalty.
        scale: A typical size for the moments: one positive number, or one for each column.

    Returns:
        A number, which can be differentiated in the moments. It is zero if every weight is, and
        NaN only if a moment is not finite or a weight is negative or not finite.

    >>> predictions = jnp.full(8, 0.5)  # their mean should be 0.3
    >>> print(f"{jel.loss(predictions - 0.3, scale=1.0):.2f}")
    2.00
    """
    g, weights = as_array(g), None if weights is None else as_array(weights)
    scale = jnp.asarray(scale) if isinstance(scale, list | tuple) else scale
    if getattr(scale, "shape", ()) != g.shape[1:]:
        warn(
            f"{note}. If it is meant, give a scale for each column"
            for note in check_for_a_broadcast(g)
        )
    if scale is None:
        return _unit_free_loss(SoftEL(h), g, weights)
    scale = as_array(scale)
    if (
        not isinstance(scale, jax.core.Tracer)
        and not (np.isfinite(scale) & (np.asarray(scale) > 0)).all()
    ):
        raise ValueError(f"scale must be positive and finite; got {scale}")
    return _loss(ScaledEL(h, scale), g, weights)


@kernel
def _loss(likelihood: SoftEL | ScaledEL, g: Array, weights: Array | None) -> Array:
    if weights is None:
        return -likelihood(g).log_ratio / len(g)
    weights = weights.astype(as_moments(g).dtype)
    if likelihood.h is not None:  # only their shares matter then, and their sum might overflow
        weights /= power_of_two(weights.max())
    is_empty = (weights == 0).all()
    value = -likelihood(g, weights).log_ratio
    return jnp.where(is_empty, 0, value) / jnp.where(is_empty, 1, weights.sum())


@kernel
def _unit_free_loss(likelihood: SoftEL, g: Array, weights: Array | None) -> Array:
    value = _loss(likelihood, g, weights)
    bend = (_BEND / jnp.minimum(tuning(likelihood.h, value)[0], 1)) ** 2 / 2
    return jnp.where(
        value > bend, bend * (3 - 2 * jnp.sqrt(bend / jnp.maximum(value, bend))), value
    )


def log_likelihood(
    g: ArrayLike, likelihood: Likelihood = EL(), *, weights: ArrayLike | None = None
) -> Array:
    """The log likelihood for Bayesian EL (Lazar 2003): add a log prior and hand it to a sampler.

    It is minus half the statistic, so a block likelihood has the scale that gives the posterior
    the right spread. Outside the convex hull it is `-inf` with gradient zero, so a sampler must
    start inside. `Fit.log_likelihood` works from any start. A solve that failed gives NaN.

    `MahalanobisEL()` is finite outside the hull, so it also lets a sampler start anywhere. Do not
    use an adjusted likelihood for that, and it gets a warning. Its statistic has an upper limit, so
    far from the estimate it is flat, and a sampler there draws from the prior.

    Args:
        g: (n, q) or (n,) moments.
        likelihood: One with a chi-square limit.
        weights: How many times each row counts, or each block of a block likelihood.

    Returns:
        A number, which can be differentiated in the moments.

    >>> print(f"{jel.log_likelihood(jnp.array([-1.0, 0.5, 2.0, 3.0])):.3f}")
    -1.165
    """
    require_chi_square_limit(
        likelihood,
        "has no chi-square limit, so a posterior made from it would have the wrong spread. Use EL "
        "or BlockEL",
    )
    if likelihood.traits(*jax.eval_shape(as_moments, as_array(g)).shape).has_ceiling:
        warn(
            [
                f"{type(likelihood).__name__} has a ceiling, so it is not a likelihood to "
                "sample from: far from the estimate it is flat, and a sampler there returns the "
                "prior. Use jel.fit(...).log_likelihood, which works from any start"
            ]
        )
    g = as_array(g)
    if likelihood.affine_invariant:
        warn(check_for_a_broadcast(g))
    likelihood = current_likelihood(likelihood, g)
    return _log_likelihood(likelihood, g, None if weights is None else as_array(weights))


@kernel
def _log_likelihood(likelihood: Likelihood, g: Array, weights: Array | None) -> Array:
    # Outside the hull a ratio's probabilities are NaN. Here `jax_debug_nans` does not see them.
    return -likelihood(g, weights).statistic / 2
