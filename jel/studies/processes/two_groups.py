"""Two independent samples."""

import jax
from jax import Array

from jel.backend.keys import as_key
from jel.backend.settings import whole_number
from jel.studies.processes.noise import independent


def two_samples(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    other_n: int | None = None,
    other_scale: float = 1.0,
    innovations: str = "normal",
) -> tuple[Array, Array]:
    """`(x, y)` with equal means. y has `other_n` rows, or n, and `other_scale` times x's spread.

    Args:
        key: A seed or a JAX key.
        n: The number of rows of x.
        p: The number of columns.
        other_n: The number of rows of y. None is n.
        other_scale: The standard deviation of y.
        innovations: The law of the noise, as in `independent`.

    Returns:
        `(x, y)`.

    >>> jel.simulate.two_samples(0, 15, 300, other_n=40)[1].shape
    (40, 300)
    """
    for_x, for_y = jax.random.split(as_key(key))
    other_n = n if other_n is None else whole_number("other_n", other_n, 1)
    x = independent(for_x, n, p, innovations=innovations)
    return x, other_scale * independent(for_y, other_n, p, innovations=innovations)
