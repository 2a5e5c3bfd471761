"""Independent rows: noise, two samples of it, and right-censored times."""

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
        other_n: The number of rows of y. By default n.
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


def censored(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    censoring: float = 0.5,
    shape: float = 1.0,
    end: float = float("inf"),
    other_scale: float | None = None,
) -> tuple[Array, ...]:
    """`(time, event)`, where the true time T is Weibull: `P(T > t) = exp(-t^shape)`.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns, which must be 1.
        censoring: The rate of an independent exponential time at which a row is censored. With
            shape 1, the share `censoring / (1 + censoring)` are.
        shape: The Weibull shape. 1 gives the exponential distribution.
        end: When the study ends, and censors every row that is left.
        other_scale: If given, every other row is in a second group, whose true times are this
            multiple of the first's, and the result is `(time, event, group)`.

    Returns:
        Vectors of n entries, as `models.Survival` takes them.

    >>> time, event = jel.simulate.censored(0, 1000)
    >>> print(f"{event.mean():.1f}")
    0.7
    """
    if checked_shape(n, p)[1] != 1:
        raise ValueError(f"the censored process has one column of times, so p must be 1; got {p}")
    if not (censoring >= 0 and shape > 0 and end > 0 and (other_scale is None or other_scale > 0)):
        raise ValueError("censoring must be at least 0, and shape, end and other_scale above 0")
    true, limit = jax.random.exponential(as_key(key), (2, n))
    group = jnp.arange(n) % 2 == 1
    true = true ** (1 / shape) * jnp.where(group, other_scale or 1.0, 1.0)
    limit = jnp.minimum(limit / censoring, end)
    observed = jnp.minimum(true, limit), true <= limit
    return observed if other_scale is None else (*observed, group)
