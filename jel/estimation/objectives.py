"""EL as a term in a model that is trained or sampled."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jel.likelihoods.arguments import as_array
from jel.likelihoods.base import Likelihood
from jel.likelihoods.penalized import SoftEL
from jel.likelihoods.plain import EL


def loss(g: ArrayLike, *, weights: ArrayLike | None = None, h: float | Array = 0.1) -> Array:
    """A loss that is zero when the rows of `g` have mean zero, and finite wherever they are.

    It is `-log(R) / n` of `MahalanobisEL(h)`. Inside the convex hull that is close to plain EL's.
    Outside, it grows like the squared distance in standard deviations over `2 h^2`, so the
    gradient always points back. Like EL, it does not depend on the units of the columns.

    >>> x = jnp.array([1.0, 2.0, 4.0])
    >>> bool(jax.grad(lambda mean: jel.loss(x - mean))(100.0) > 0)
    True
    """
    return _loss(SoftEL(h), as_array(g), None if weights is None else as_array(weights))


@jax.jit
def _loss(likelihood: Likelihood, g: Array, weights: Array | None) -> Array:
    value = -likelihood(g, weights).log_ratio
    return value / (len(g) if weights is None else jnp.sum(weights, dtype=value.dtype))


def log_likelihood(
    g: ArrayLike, likelihood: Likelihood = EL(), *, weights: ArrayLike | None = None
) -> Array:
    """The log likelihood for Bayesian EL: add a log prior and hand it to a sampler.

    It is minus half the statistic, so a block likelihood has the scale that gives the posterior
    the right spread. Outside the convex hull it is `-inf` with gradient zero, which NUTS rejects.
    Start the sampler inside, for example at `estimate`. A solve that failed gives NaN.
    """
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be an object, such as jel.EL(); got {likelihood!r}")
    if not likelihood.chi_square:
        raise ValueError(
            f"{type(likelihood).__name__} has no chi-square limit, so a posterior made from it "
            "would have the wrong spread. Use EL, or an adjusted or block likelihood"
        )
    return -likelihood(g, weights).statistic / 2
