"""Special functions that the libraries do not give on every executor and under every transform."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jel.backend.executors import (
    Values,
    custom_jvp,
    namespace,
    special_functions,
    tie,
    varying_axes,
)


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
