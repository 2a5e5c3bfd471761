"""Random draws for resampling. They do not depend on the dtype or on JAX's float64 flag."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jel.keys import random_words


def random_indices(key: Array, count: int, n: int) -> Array:
    """`count` integers below n, uniform to within n / 2^32, from one random word each."""
    words = random_words(key, count)
    # The high half of words * n, from 16-bit pieces since 64-bit integers may be switched off.
    high, low, n_high, n_low = words >> 16, words & 0xFFFF, n >> 16, n & 0xFFFF
    middle = high * n_low + ((low * n_low) >> 16)
    carry = ((middle & 0xFFFF) + low * n_high) >> 16
    # Fused into a gather or scatter, the generator would not be vectorised.
    return lax.optimization_barrier((high * n_high + (middle >> 16) + carry).astype(jnp.int32))


def random_counts(key: Array, n: int, dtype: DTypeLike) -> Array:
    """How often each of n rows is drawn in n draws with replacement."""
    return jnp.zeros(n, dtype).at[random_indices(key, n, n)].add(1, mode="promise_in_bounds")


def random_signs(key: Array, n: int, dtype: DTypeLike) -> Array:
    """n independent signs, 32 from each random word."""
    words = random_words(key, -(-n // 32))[:, None]
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    return 1 - 2 * bits.reshape(-1)[:n].astype(dtype)
