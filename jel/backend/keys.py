"""Seeds, keys and random draws, which are the same on both executors.

In NumPy a key is its two words, on the last axis. The draws for resampling do not depend on the
dtype or on JAX's float64 flag.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jel.backend.executors import Values, namespace, unfused
from jel.backend.jax_state import on_the_cpu, require_usable_jax
from jel.backend.numpy_state import work_array


def checked_key(key: Any) -> Any:
    """A seed or key in a form that `jit` takes, without running anything on a device."""
    if isinstance(key, np.integer) or (isinstance(key, int) and not isinstance(key, bool)):
        if not 0 <= key < 2**64:
            raise ValueError(f"a seed must be between 0 and 2**64 - 1; got {key}")
        # Built from its halves, the key is the same with JAX's float64 flag on or off.
        return np.array(divmod(int(key), 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        is_raw = key.dtype == np.uint32 and key.shape == (2,)
        kinds = (jax.dtypes.prng_key, np.integer)
        if is_raw or (key.shape == () and any(jax.dtypes.issubdtype(key.dtype, k) for k in kinds)):
            return key
    raise TypeError(f"key must be an integer seed or a single JAX key; got {key!r}")


def as_key(key: Any) -> Array:
    """A JAX key from an integer seed, a key, or a raw key from `jax.random.PRNGKey`."""
    require_usable_jax()
    key = jnp.asarray(checked_key(key))
    if key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    return key if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.key(key)


def as_numpy_key(key: Any) -> np.ndarray:
    """`as_key` in NumPy."""
    key = checked_key(key)
    return np.asarray(key if key.shape == (2,) else jax.random.key_data(as_key(key)))


def splits_alike(key: Any) -> bool:
    """Whether `split` gives the same in NumPy. It does unless JAX uses another generator."""
    key = checked_key(key)
    is_threefry = key.shape == (2,) or jax.random.key_impl(as_key(key)) == "threefry2x32"
    return is_threefry and jax.config.values.get("jax_threefry_partitionable", True)


def zero_key(xp: Any) -> Values:
    """The key of the seed 0, for NumPy or for JAX."""
    return checked_key(0) if xp is np else as_key(0)


def _words_of(key: Values) -> tuple[Values, Values]:
    words = key if namespace(key) is np else jax.random.key_data(key)
    return words[..., -2], words[..., -1]


def _threefry(first: Values, second: Values, counters: Values) -> tuple[Values, Values]:
    """Threefry-2x32 (Salmon and others 2011) of the counters, under a key's two words.

    Written out, it runs in NumPy and XLA fuses it. JAX's own is a loop on the CPU, which runs
    four times slower and compiles three times slower.
    """
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    right = second + counters.astype(np.uint32)
    left = first + 0 * right
    for group in range(5):
        for bits in (17, 29, 16, 24) if group % 2 else (13, 15, 26, 6):
            left += right
            wrapped = right >> (32 - bits)
            right <<= bits
            right |= wrapped
            right ^= left
        left += schedule[(group + 1) % 3]
        right += schedule[(group + 2) % 3] + (group + 1)
    return left, right


def fold_in(key: Values, index: Values) -> Values:
    """`jax.random.fold_in`, on either executor."""
    xp = namespace(key, index)
    words = xp.stack(unfused(_threefry(*_words_of(key), xp.asarray(index))), axis=-1)
    return words if xp is np else jax.random.wrap_key_data(words, impl="threefry2x32")


def split(key: Values) -> tuple[Values, Values]:
    """`jax.random.split` in two."""
    if namespace(key) is np:
        return fold_in(key, 0), fold_in(key, 1)
    if splits_alike(key):  # JAX's own compiles a loop
        first, second = fold_in(key, jnp.arange(2, dtype=np.uint32))
        return first, second
    first, second = jax.random.split(key)
    return first, second


def random_words(key: Values, count: int) -> Values:
    """`jax.random.bits` of 32 bits."""
    first, second = _words_of(key)
    counters = namespace(key).arange(count, dtype=np.uint32)
    left, right = _threefry(first[..., None], second[..., None], counters)
    left ^= right
    return left


def random_normal(key: Values, shape: tuple[int, ...]) -> Values:
    """Standard normal values in float32, from 23 random bits each: none is beyond 5.3."""
    words = unfused(random_words(key, math.prod(shape)))
    uniform = ((words >> 9).astype(np.float32) + 0.5) * 2.0**-22 - 1
    with on_the_cpu(namespace(key) is np):
        values = namespace(key).asarray(_normal_quantile(uniform))
    return values.reshape(*words.shape[:-1], *shape)


@jax.jit
def _normal_quantile(uniform: Array) -> Array:
    # NumPy's executor calls this too: SciPy's function would differ in the seventh digit.
    return unfused(math.sqrt(2) * lax.erf_inv(uniform))


def random_bits() -> dict[str, Any]:
    """JAX's settings that decide which random numbers a key gives."""
    defaults = {"jax_threefry_partitionable": True, "jax_default_prng_impl": "threefry2x32"}
    return {name: jax.config.values.get(name, value) for name, value in defaults.items()}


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
