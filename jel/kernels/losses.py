"""EL as a term in a model that is trained or sampled."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.messages import warn
from jel.backend.numerics.arrays import power_of_two
from jel.likelihoods.arguments import about_a_square, as_array, as_moments, tuning
from jel.likelihoods.base import Likelihood, current_likelihood, require_chi_square_limit
from jel.likelihoods.plain import EL
from jel.likelihoods.soft import ScaledEL, SoftEL

_BEND = 10.0  # standard deviations beyond the hull at which a unit-free loss starts to level off


def loss(
    g: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    h: float | Array = 0.1,
    scale: ArrayLike | None = None,
) -> Array:
    """A loss that is zero when the rows of `g` have mean zero, and finite wherever they are.

    It is the least, over probabilities p, of `-mean(log(n p)) + |M|^2 / (2 h^2)`, where M is
    `sum(p_i g_i)` in some units. Inside the convex hull that is close to plain EL's `-log(R) / n`.

    With a `scale` those units are fixed, and the gradient always points back towards a mean of
    zero, even where the rows are constant, as from a head that starts at zero.

    Without one the units are the batch's own covariance, as in `MahalanobisEL`, or its variances if
    there are no more rows than columns. Such a loss is flat where the rows are constant. Beyond ten
    standard deviations it levels off, at three times its value there, so that its gradient stays
    bounded.

    **Either loss can be lowered by spreading the rows out.** For one column it is about
    `mean^2 / (2 (variance + (h scale)^2))`. To keep a model from that, give a scale and make
    `h * scale` several times the rows' standard deviation.

    See Bartolucci (2007), for the penalty.

    Args:
        g: (n, q) or (n,) moments.
        weights: How many times each row counts.
        h: How far the constraint may give, in those units.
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
        warn(f"{note}. If it is meant, give a scale for each column" for note in about_a_square(g))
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
    start inside. **`Fit.log_likelihood` works from any start.** A solve that failed gives NaN.

    An adjusted likelihood is no way round the hull, and gets a warning. Its statistic has a
    ceiling, so far from the estimate it is flat, and a sampler there draws from the prior.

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
        warn(about_a_square(g))
    likelihood = current_likelihood(likelihood, g)
    return _log_likelihood(likelihood, g, None if weights is None else as_array(weights))


@kernel
def _log_likelihood(likelihood: Likelihood, g: Array, weights: Array | None) -> Array:
    # Outside the hull a ratio's probabilities are NaN. Here `jax_debug_nans` does not see them.
    return -likelihood(g, weights).statistic / 2
