"""A fit's log likelihood, made safe for a sampler that may start anywhere.

EL is zero outside the convex hull, and every cure that ignores the moments' units levels off far
from the estimate, where a sampler then sees only the prior. A fit knows where its estimate is. So
it adds a floor that is negligible near there, and that slopes towards it from everywhere else.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jel.backend.compilation.program_cache import kernel
from jel.backend.numerics.arrays import dot
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.smooth import SmoothProfile
from jel.kernels.estimate import as_parameters
from jel.likelihoods.ratio import as_moments

_DEPTH = 20.0  # how far the floor's logarithm lies below the normal approximation's
# Standard errors, beyond a typical draw, from which the floor is a cone. Its slope is then bounded,
# so that a far start does not leave Adam with a scale that stalls it.
_CONE_FROM = 6.0


def floored_log_likelihood(solution: Solution, params: Any) -> Array:
    """The fit's log likelihood at `params`, with a floor that keeps it finite everywhere."""
    profile, parameters = solution.profile, solution.parameters
    if not isinstance(profile, SmoothProfile):
        raise ValueError(
            "log_likelihood needs smooth moments, which tied quantiles, censored times and the "
            "jackknife lack. For censored times, sample from the log_ratio of censored_ratio"
        )
    parameters.require_free("log_likelihood")
    surface, p = profile.surface, len(profile.theta)
    if surface.likelihood.traits(*surface.shape).has_ceiling:
        raise ValueError(
            f"{type(surface.likelihood).__name__} has a ceiling, so it is not a likelihood to "
            "sample from: far from the estimate it is flat. Fit with EL() or BlockEL()"
        )
    flat = ravel_pytree(as_parameters(params))[0].astype(float)
    if flat.shape != (p,):
        raise ValueError(
            f"params must hold the {p} parameters {', '.join(parameters.names[:8])}; got "
            f"{flat.size} numbers. For a batch, use jax.vmap"
        )
    theta = dot(jnp.asarray(parameters.theta_at(np.eye(p)), flat.dtype), flat)
    rows = as_moments(surface.equations.retraceable()(theta)).astype(flat.dtype)
    exact = -surface.likelihood(rows, surface.weights).statistic / 2
    whitening, estimate = (
        jnp.asarray(x, flat.dtype) for x in (np.linalg.inv(profile.factor), profile.theta)
    )
    return _with_a_floor(exact, dot(whitening, theta - estimate), profile.least)


@kernel
def _with_a_floor(exact: Array, standardized: Array, least: float) -> Array:
    squared, bend = (standardized**2).sum(), math.sqrt(len(standardized)) + _CONE_FROM
    cone = bend * (2 * jnp.sqrt(jnp.maximum(squared, bend**2)) - bend)
    floor = -_DEPTH - (least + jnp.where(squared < bend**2, squared, cone)) / 2
    is_finite = jnp.isfinite(exact)
    return jnp.where(is_finite, jnp.logaddexp(jnp.where(is_finite, exact, 0), floor), floor)
