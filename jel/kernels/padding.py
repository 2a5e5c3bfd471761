"""Rows of weight zero in the data of a moment function.

Such a row may hold NaN, or zeros that the function takes the logarithm of. Masking its moments is
not enough, since a reverse derivative multiplies the mask's zero by that NaN. So its data are
replaced by those of a row that counts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import Values, is_key, unfused
from jel.likelihoods.arguments import as_moments


@kernel
def with_safe_padding(moments: Partial, theta: Array, weights: Array) -> Partial:
    """The moment function, with new data in each row of weight zero that is not finite at theta.

    Other rows are left alone, since a neighbour may use one as its lag.
    """
    fixed, theta = lax.stop_gradient((moments, theta))
    n = len(jax.eval_shape(lambda: as_moments(fixed(theta))))
    if weights.shape != (n,):
        return moments
    is_finite = jnp.ones(n, bool)
    # By way of vjp, a function with a custom reverse rule can be differentiated forwards too.
    rows, slopes = jax.jvp(lambda t: jax.vjp(fixed, t)[0], (theta,), (jnp.ones_like(theta),))
    # XLA would check constant slopes while it compiles: 7 s more for a million rows.
    for array in jax.tree.leaves((fixed, rows, unfused(slopes))):
        if _has_rows(array, n):
            is_finite &= jnp.isfinite(array).reshape(n, -1).all(axis=1)
    # If a row that counts is not finite either, the input is invalid, and must stay so.
    is_usable = (jnp.isfinite(as_moments(rows)).all(axis=1) | (weights == 0)).all()
    is_replaced = ~is_finite & (weights == 0) & is_usable

    def replaced(array: Any) -> Any:
        if not _has_rows(array, n):
            return array
        stand_in = lax.stop_gradient(array[weights.argmax()])
        return jnp.where(is_replaced.reshape(n, *[1] * stand_in.ndim), stand_in[None], array)

    return jax.tree.map(replaced, moments)


def _has_rows(array: Any, n: int) -> bool:
    return jnp.shape(array)[:1] == (n,) and not is_key(array)


def in_counted_rows(moments: Partial, theta: Values, is_counted: np.ndarray) -> Partial:
    """The function that gives only the moments of the marked rows."""
    safe = with_safe_padding(moments, theta, is_counted * 1.0)
    return Partial(_chosen_rows, safe, is_counted.nonzero()[0])


def _chosen_rows(moments: Partial, rows: Array, theta: Array) -> Array:
    return moments(theta)[rows]
