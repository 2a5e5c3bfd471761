"""Dependent data: stationary time series, and the designs of the two high-dimensional papers.

A series has times as its rows, and independent copies as its columns. The high-dimensional designs
have independent rows with dependent columns.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jel.backend.executors import tie
from jel.backend.keys import as_key
from jel.backend.numerics.arrays import dot
from jel.calibration.dependence import fractional_correlations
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
    n, p = checked_shape(n, p)
    for name, lags in {"ar": ar, "ma": ma}.items():
        if len(lags) > MAX_LAGS:
            raise ValueError(f"{name} has {len(lags):,} lags, past the limit of {MAX_LAGS}")
    length = n + _burn_in(ar)
    noise = independent(key, length + len(ma), p, innovations=innovations)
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


def non_ergodic(key: int | Array, n: int, p: int, *, innovations: str = "normal") -> Array:
    """Lahiri and Mukhopadhyay's 5.1.1: each row is a random Fourier series of 31 terms at j/p.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.non_ergodic(0, 40, 80).shape
    (40, 80)
    """
    n, p = checked_shape(n, p)
    angles = 2 * np.pi * np.outer(np.arange(1, 16), np.arange(1, p + 1) / p)
    basis = np.concatenate([np.ones((1, p)), np.sin(angles) / 2**0.5, np.cos(angles) / 2**0.5])
    loadings = independent(key, n, len(basis), innovations=innovations)
    return dot(loadings, jnp.asarray((math.e + 1) * basis, loadings.dtype))


def long_range(
    key: int | Array, n: int, p: int, *, alpha: float | Array, innovations: str = "normal"
) -> Array:
    """Each row is fractional noise, whose correlation at lag k falls like `k^-alpha`.

    This is Lahiri and Mukhopadhyay's 5.1.2. A circulant filter meets its covariance exactly.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        alpha: The rate at which the correlation falls: above 0 and at most 1.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.long_range(0, 40, 80, alpha=0.1).shape
    (40, 80)
    """
    n, p = checked_shape(n, p)
    if not isinstance(alpha, jax.core.Tracer) and not 0 < alpha <= 1:
        raise ValueError(f"long_range needs 0 < alpha <= 1; got {alpha}")
    noise = independent(key, n, 2 * p, innovations=innovations)
    half = fractional_correlations(jnp.arange(p + 1, dtype=noise.dtype), alpha)
    spectrum = jnp.fft.rfft(jnp.concatenate([half, half[-2:0:-1]])).real
    transform = jnp.fft.rfft(noise)
    gain = jnp.sqrt(jnp.maximum(spectrum, 0)).astype(transform.dtype)
    return jnp.fft.irfft(transform * gain[None], 2 * p)[:, :p]


def short_range(key: int | Array, n: int, p: int, *, innovations: str = "normal") -> Array:
    """Lahiri and Mukhopadhyay's short-range case: rows are ARMA(-0.4, 0.1; 0.3, 0.5, 0.1).

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.short_range(0, 40, 80).shape
    (40, 80)
    """
    n, p = checked_shape(n, p)
    return arma(key, p, n, ar=(-0.4, 0.1), ma=(0.3, 0.5, 0.1), innovations=innovations).T


def regression(
    key: int | Array, n: int, p: int, *, delta: float | Array = 0.0, innovations: str = "t8"
) -> tuple[Array, Array]:
    """Peng, Qi and Wang's design, as `(X, y)`. Their hypothesis is that every coefficient is 1.

    X is normal with covariance `0.5^|i - j|`, and each coefficient is `1 + delta / sqrt(n)`.
    The errors have the variance of t with 8 degrees of freedom, 4/3.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        delta: The size of the departure from the hypothesis.
        innovations: The law of the noise, as in `independent`.

    Returns:
        `(X, y)`.

    >>> jel.simulate.regression(0, 200, 5)[0].shape
    (200, 5)
    """
    n, p = checked_shape(n, p)
    for_x, for_errors = jax.random.split(as_key(key))
    x = math.sqrt(0.75) * autoregressive(for_x, p, n, rho=0.5).T
    errors = math.sqrt(4 / 3) * independent(for_errors, n, innovations=innovations)[:, 0]
    return x, (1 + delta / math.sqrt(n)) * x.sum(axis=1) + errors
