"""Random draws for resampling. They do not depend on the dtype or on JAX's float64 flag."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jel.backend.executors import Values, namespace, unfused
from jel.backend.keys import random_words
from jel.backend.work_arrays import work_array


def random_indices(key: Values, count: int, n: int) -> Values:
    """`count` integers below n, uniform to within n / 2^32, from one random word each."""
    words = random_words(key, count)
    # The high half of words * n. JAX may have no 64-bit integers, so it works in 16-bit pieces.
    if namespace(words) is np:
        indices = np.multiply(words, n, dtype=np.int64)
        indices >>= 32
        return indices
    high, low, n_high, n_low = words >> 16, words & 0xFFFF, n >> 16, n & 0xFFFF
    middle = high * n_low + ((low * n_low) >> 16)
    carry = ((middle & 0xFFFF) + low * n_high) >> 16
    # Fused into a gather, the generator would not be vectorised. The sieve gains 1.6 times.
    return unfused((high * n_high + (middle >> 16) + carry).astype(np.int32))


def random_counts(key: Values, n: int, dtype: DTypeLike) -> Values:
    """How often each of n rows is drawn in n draws with replacement."""
    return count_each(random_indices(key, n, n), n, dtype)


def resampled_counts(key: Values, owners: Values, n: int, dtype: DTypeLike) -> Values:
    """`random_counts` for weighted rows: `owners` says which row each observation is a copy of."""
    if owners is None:
        return random_counts(key, n, dtype)
    return count_each(owners[random_indices(key, len(owners), len(owners))], n, dtype)


def count_each(indices: Values, n: int, dtype: DTypeLike) -> Values:
    """How often each integer below n occurs."""
    if namespace(indices) is not np:
        return jnp.zeros(n, dtype).at[indices].add(1, mode="promise_in_bounds")
    lanes = indices.reshape(-1, indices.shape[-1])
    places = work_array("passing", lanes.shape, np.int64)
    np.add(lanes, n * np.arange(len(lanes))[:, None], out=places)
    counts = np.zeros((*indices.shape[:-1], n), dtype)
    np.add.at(counts.ravel(), places.ravel(), counts.dtype.type(1))
    return counts


def random_signs(key: Values, n: int, dtype: DTypeLike) -> Values:
    """n independent signs, 32 from each random word."""
    words = random_words(key, -(-n // 32))
    bits = (words[..., None] >> namespace(key).arange(32, dtype=np.uint32)[None]) & 1
    return 1 - 2 * bits.reshape(*words.shape[:-1], -1)[..., :n].astype(dtype)
