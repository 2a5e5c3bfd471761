"""Special functions that the libraries do not give on every executor and under every transform."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jel.backend.executors import (
    Values,
    custom_jvp,
    namespace,
    repeat,
    special_functions,
    tie,
    varying_axes,
)

_LOG_RANGE = 80.0
_HALVINGS = 40


def betainc(a: Values, b: Values, x: Values) -> Values:
    """The regularised incomplete beta function. It is differentiable in x."""
    if namespace(a, b, x) is np or jax.__version_info__ >= (0, 11) or not varying_axes(a, b, x):
        return special_functions(a, b, x).betainc(a, b, x)
    return _unchecked_betainc(*tie((a, b, x)))


@custom_jvp
def _unchecked_betainc(a: Array, b: Array, x: Array) -> Array:
    """`betainc` without the check of `shard_map`, which its loop fails in JAX 0.10."""
    whole, function = PartitionSpec(), jax.scipy.special.betainc
    unchecked = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return tie(unchecked(a, b, x), x)


@_unchecked_betainc.defjvp
def _betainc_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, x), special = primals, jax.scipy.special
    density = jnp.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))
    return _unchecked_betainc(a, b, x), density * tangents[2]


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
