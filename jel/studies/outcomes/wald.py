"""Wald's standard errors for an estimating equation, as kernels. Studies compare EL with them."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.backend.numerics.arrays import centre, dot, einsum, norm
from jel.backend.numerics.columns import independent_columns, whitener
from jel.backend.numerics.linalg import solve_lanes
from jel.kernels.search.gmm import approach
from jel.kernels.search.jax_surface import TracedProblem

_NEAR_ENOUGH, _UNSETTLED = 1e-7, 1e-4  # standard errors


def wald_estimate(
    free: TracedProblem, of: Partial, init: Array, leave_out: bool
) -> tuple[Array, Array]:
    """`of` at the iterated GMM estimate, and its standard error. NaN if there is none.

    The variance is the sandwich or, with `leave_out`, the sum of the squares of one Newton step
    to the estimate without each row. For least squares those are HC0 and HC3.
    """
    near = approach(free, init, _NEAR_ENOUGH)
    theta, basis = near.theta, near.frame.basis
    rows = free.rows(theta)
    slopes = jax.jacfwd(lambda u: free.rows(theta + dot(basis, u)))(jnp.zeros_like(theta))
    white = whitener(centre(rows), independent_columns(centre(rows)))
    # The p combinations of the moments that the estimate sets to zero.
    mixing = dot(white, dot(white.T, slopes.sum(axis=0)))
    scores, own = dot(rows, mixing), einsum("qk,nqp->nkp", mixing, slopes)
    systems = own.sum(axis=0, keepdims=True) - (own if leave_out else 0 * own)
    squares, sides = einsum("nkp,nkr->prn", systems, systems), einsum("nkp,nk->pn", systems, scores)
    gradient = dot(jax.grad(lambda theta: of(theta).reshape(()))(theta), basis)
    error = norm(dot(gradient, solve_lanes(squares, sides)[0]))
    is_found = (norm(scores.sum(axis=0)) < _UNSETTLED) & (near.distance < _UNSETTLED) & (error > 0)
    return jnp.where(is_found, of(theta).reshape(()), jnp.nan), error
