"""A quantile from a distribution function, in JAX, which has no inverse of most of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jel.backend.executors import repeat

_LOG_RANGE = 80.0
_HALVINGS = 40


def upper_quantile(tail: Callable[[Array], Array], level: Array, *inputs: Array) -> Array:
    """The positive x at which `tail(x)`, which closes over the inputs, is `1 - level`.

    It has two derivatives in the level. NaN unless that is between 0 and 1.
    """
    is_valid = (level > 0) & (level < 1)
    goal = 1 - jnp.where(is_valid, level, 0.5)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        middle, step = state
        is_short = tail(jnp.exp(middle)) > lax.stop_gradient(goal)
        return middle + jnp.where(is_short, step, -step), step / 2

    zeros = jnp.zeros_like(lax.stop_gradient(goal))
    x = jnp.exp(repeat(_HALVINGS, halve, (zeros, zeros + _LOG_RANGE / 2), goal, *inputs)[0])
    for _ in range(2):  # each Newton step doubles the digits, and the derivatives that are right
        value, slope = jax.jvp(tail, (x,), (jnp.ones_like(x),))
        x = x - jnp.where(slope < 0, (value - goal) / jnp.where(slope < 0, slope, 1), 0)
    return jnp.where(is_valid, x, jnp.nan)
