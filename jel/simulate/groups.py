"""Two independent samples."""

import jax
from jax import Array

from jel.runtime.keys import as_key
from jel.runtime.settings import whole_number
from jel.simulate.noise import independent


def two_samples(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    other_n: int | None = None,
    other_scale: float = 1.0,
    innovations: str = "normal",
) -> tuple[Array, Array]:
    """`(x, y)` with equal means. y has `other_n` rows, or n, and `other_scale` times x's spread."""
    for_x, for_y = jax.random.split(as_key(key))
    other_n = n if other_n is None else whole_number("other_n", other_n, 1)
    x = independent(for_x, n, p, innovations=innovations)
    return x, other_scale * independent(for_y, other_n, p, innovations=innovations)
