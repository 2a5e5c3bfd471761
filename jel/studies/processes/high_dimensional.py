"""Independent rows with dependent columns: the designs of the two high-dimensional papers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.backend.keys import as_key
from jel.backend.numerics.arrays import dot
from jel.backend.settings import whole_number
from jel.calibration.dependence import fractional_correlations
from jel.studies.processes.independent import checked_shape, independent
from jel.studies.processes.series import arma, autoregressive

_FOR_CONTROLS = 2**30  # an index that no law of the errors folds into its key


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
    key: int | Array,
    n: int,
    p: int,
    *,
    delta: float | Array = 0.0,
    innovations: str = "t8",
    controls: int = 0,
) -> tuple[Array, ...]:
    """Peng, Qi and Wang's design, as `(X, y)`. Their hypothesis is that every coefficient is 1.

    X is normal with covariance `0.5^|i - j|`, and each coefficient is `1 + delta / sqrt(n)`.
    The errors have the variance of t with 8 degrees of freedom, 4/3.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        delta: The size of the departure from the hypothesis.
        innovations: The law of the noise, as in `independent`.
        controls: The columns of Z, which are an intercept and then independent normal ones. Their
            sum is added to every column of X, and to y beyond what X adds.

    Returns:
        `(X, y)`, or with controls `(X, y, Z)`.

    >>> jel.simulate.regression(0, 200, 5)[0].shape
    (200, 5)
    """
    n, p = checked_shape(n, p)
    for_x, for_errors = jax.random.split(as_key(key))
    x = math.sqrt(0.75) * autoregressive(for_x, p, n, rho=0.5).T
    errors = math.sqrt(4 / 3) * independent(for_errors, n, innovations=innovations)[:, 0]
    coefficient = 1 + delta / math.sqrt(n)
    if whole_number("controls", controls, 0) == 0:
        return x, coefficient * x.sum(axis=1) + errors
    z = independent(jax.random.fold_in(for_errors, _FOR_CONTROLS), n, controls).at[:, 0].set(1)
    x = x + z.sum(axis=1, keepdims=True)
    return x, coefficient * x.sum(axis=1) + z.sum(axis=1) + errors, z
