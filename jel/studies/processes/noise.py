"""Independent noise."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jel.backend.keys import as_key, random_normal
from jel.backend.settings import whole_number

Shape = tuple[int, int]


def _student(df: int, key: Array, shape: Shape) -> Array:
    # Bailey's polar form: exact, and without the rejection loop of jax.random.t.
    radius, angle = jax.random.uniform(key, (2, *shape))
    return jnp.sqrt((df - 2) * jnp.expm1(-2 / df * jnp.log1p(-radius))) * jnp.cos(
        2 * jnp.pi * angle
    )


def _normal(key: Array, shape: Shape) -> Array:
    return random_normal(key, shape).astype(float)


def _lognormal(key: Array, shape: Shape) -> Array:
    return jnp.expm1(_normal(key, shape) - 0.5) / math.sqrt(math.e - 1)


INNOVATIONS: dict[str, Callable[[Array, Shape], Array]] = {
    "normal": _normal,
    "exponential": lambda key, shape: jax.random.exponential(key, shape) - 1,
    "lognormal": _lognormal,
    "t5": functools.partial(_student, 5),
    "t8": functools.partial(_student, 8),
}


def independent(key: int | Array, n: int, p: int = 1, *, innovations: str = "normal") -> Array:
    """An (n, p) array of independent entries with mean 0 and variance 1.

    `innovations`, here and in the other processes, is "normal", "exponential", "lognormal",
    "t5" or "t8", each shifted and scaled to that mean and variance. Normal draws have float32
    resolution, so none is beyond 5.3.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        innovations: The law of each entry.

    Returns:
        An (n, p) array.

    >>> jel.simulate.independent(0, 100, 3, innovations="t5").shape
    (100, 3)
    """
    if innovations not in INNOVATIONS:
        names = ", ".join(map(repr, INNOVATIONS))
        raise ValueError(f"innovations must be one of {names}; got {innovations!r}")
    return INNOVATIONS[innovations](as_key(key), checked_shape(n, p))


def wiener(key: int | Array, n: int, p: int = 1) -> Array:
    """A standard Wiener path in p dimensions, at the times 1/n, 2/n, ..., 1.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.

    Returns:
        An (n, p) array.

    >>> jel.simulate.wiener(0, 100, 2).shape
    (100, 2)
    """
    return jnp.cumsum(independent(key, n, p), axis=0) / math.sqrt(n)


def checked_shape(n: int, p: int) -> Shape:
    """The shape of a data set, or an error that names the bad size."""
    return whole_number("n", n, 1), whole_number("p", p, 1)
