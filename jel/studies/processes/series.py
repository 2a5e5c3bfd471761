"""Stationary time series. Rows are times, and the columns are independent copies."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.executors import tie
from jel.studies.processes.independent import checked_shape, independent

_TRACED_BURN_IN = 1000
MAX_LAGS = 400


def autoregressive(
    key: int | Array, n: int, p: int = 1, *, rho: float | Array, innovations: str = "normal"
) -> Array:
    """`x_t = rho x_(t-1) + e_t`: the process of Wang and Polonik's simulations.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        rho: The autoregressive coefficient, between -1 and 1.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.autoregressive(0, 100, 2, rho=0.8).shape
    (100, 2)
    """
    return arma(key, n, p, ar=[rho], innovations=innovations)


def arma(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    ar: Sequence[float | Array] = (),
    ma: Sequence[float | Array] = (),
    innovations: str = "normal",
) -> Array:
    """`x_t = sum_k ar_k x_(t-k) + e_t + sum_k ma_k e_(t-k)`, with the start-up discarded.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        ar: The coefficients of past values, which must be stationary. At most 400, like `ma`.
        ma: The coefficients of past noise.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.arma(0, 100, ar=[0.5], ma=[0.4]).shape
    (100, 1)
    """
    return filtered(functools.partial(independent, key, innovations=innovations), n, p, ar, ma)


def filtered(
    draw_noise: Callable[[int, int], Array],
    n: int,
    p: int,
    ar: Sequence[float | Array],
    ma: Sequence[float | Array],
) -> Array:
    """`arma` of any noise, which `draw_noise(rows, p)` gives."""
    n, p = checked_shape(n, p)
    for name, lags in {"ar": ar, "ma": ma}.items():
        if len(lags) > MAX_LAGS:
            raise ValueError(f"{name} has {len(lags):,} lags, past the limit of {MAX_LAGS}")
    length = n + _burn_in(ar)
    noise = draw_noise(length + len(ma), p)
    shocks = noise[len(ma) :]
    for lag, coefficient in enumerate(ma, 1):
        shocks = shocks + coefficient * noise[len(ma) - lag :][:length]
    if len(ar) == 0:
        return shocks

    def advance(past: list[Array], shock: Array) -> tuple[list[Array], Array]:
        value = shock + sum(coefficient * x for coefficient, x in zip(ar, past, strict=True))
        return [value, *past[:-1]], value

    return lax.scan(advance, tie([jnp.zeros_like(shocks[0])] * len(ar), ar), shocks)[1][-n:]


def garch(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    alpha: float | Array = 0.1,
    beta: float | Array = 0.8,
    innovations: str = "normal",
) -> Array:
    """GARCH(1, 1) with variance 1: `x_t = s_t e_t`, `s_t^2 = w + alpha x^2 + beta s^2` at t - 1.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        alpha: The weight of the last value's square.
        beta: The weight of the last variance. `alpha + beta` must be less than 1.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.garch(0, 100).shape
    (100, 1)
    """
    n, p = checked_shape(n, p)
    if not _traced([alpha, beta]) and not (alpha >= 0 and beta >= 0 and alpha + beta < 1):
        raise ValueError(f"garch needs alpha, beta >= 0 with a sum below 1; got {alpha}, {beta}")
    noise = independent(key, n + _burn_in([alpha + beta]), p, innovations=innovations)

    def advance(variance: Array, shock: Array) -> tuple[Array, Array]:
        value = jnp.sqrt(variance) * shock
        return 1 - alpha - beta + alpha * value**2 + beta * variance, value

    return lax.scan(advance, tie(jnp.ones_like(noise[0]), alpha, beta), noise)[1][-n:]


def _traced(values: Sequence[float | Array]) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _burn_in(ar: Sequence[float | Array]) -> int:
    """Steps after which the start at zero has decayed to a millionth."""
    if _traced(ar):
        return _TRACED_BURN_IN
    radius = np.abs(np.roots([1.0, *(-float(value) for value in ar)])).max(initial=0)
    if not radius < 0.99999:
        raise ValueError(f"the autoregressive coefficients {list(ar)} are not stationary")
    return math.ceil(math.log(1e-6) / math.log(radius)) + len(ar) if radius > 0 else 0
