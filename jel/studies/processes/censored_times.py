"""Right-censored times."""

import jax
import jax.numpy as jnp
from jax import Array

from jel.backend.keys import as_key
from jel.studies.processes.noise import checked_shape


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
