"""How strongly the columns depend on one another, as Lahiri and Mukhopadhyay measure it."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jel.likelihoods.base import as_array, as_moments
from jel.solver.arrays import dot, standardize_columns

ALPHA_METHODS = ("hurst", "invariant")
KAPPA_METHODS = ("lags", "threshold")
_REFERENCE_COLUMNS = 256


def estimate_alpha(x: ArrayLike, method: Literal["hurst", "invariant"] = "hurst") -> Array:
    """The rate alpha at which the correlation of columns k apart falls, as `k^-alpha`.

    Short-range dependence gives about 1.

    Args:
        x: An (n, p) array with independent rows.
        method: "hurst" is `2 - 2H`, with H from the variances of means of adjacent columns,
            pooled over rows. "invariant" is the paper's (4.4), for columns in unknown order.
    """
    _check_method(method, ALPHA_METHODS)
    return _alpha(as_array(x), method)


def estimate_kappa(
    x: ArrayLike, method: Literal["lags", "threshold"] = "lags", *, c: float | Array = 1.0
) -> Array:
    """The limiting standard deviation of `sqrt(p) K`: `kappa^2 = 2 c^2 sum_k rho(k)^2`.

    The sum is over all integers k.

    Args:
        x: An (n, p) array with independent rows.
        method: "lags" sums the first `min(p/2, sqrt(p))` lags, as in the paper's 5.3.3.
            "threshold" is its (4.5), for columns in unknown order: it keeps the correlations
            above `2 log(n) / sqrt(n)`, and averages over up to 256 reference columns.
        c: The constant of the `PenalizedEL`.
    """
    _check_method(method, KAPPA_METHODS)
    return c * _kappa(as_array(x), method)


def _check_method(method: str, methods: tuple[str, ...]) -> None:
    if method not in methods:
        raise ValueError(f"method must be one of {', '.join(map(repr, methods))}; got {method!r}")


@functools.partial(jax.jit, static_argnums=1)
def _alpha(x: Array, method: str) -> Array:
    z = standardize_columns(as_moments(x))
    n, p = z.shape
    if p < 2:
        raise ValueError("alpha describes the dependence between columns, so it needs at least 2")
    if method == "invariant":
        all_constant = jnp.all(z == 0).astype(z.dtype)
        return -jnp.log(all_constant + jnp.mean(z.mean(axis=1) ** 2)) / math.log(p)
    widths = np.unique(np.geomspace(1, max(p // 2, 2), 12).astype(int)).tolist()
    variances = [jnp.mean(z[:, : p - p % m].reshape(n, -1, m).mean(axis=2) ** 2) for m in widths]
    logs = np.log(widths) - np.log(widths).mean()
    return -dot(jnp.asarray(logs / (logs @ logs), z.dtype), jnp.log(jnp.stack(variances)))


@functools.partial(jax.jit, static_argnums=1)
def _kappa(x: Array, method: str) -> Array:
    z = standardize_columns(as_moments(x))
    n, p = z.shape
    if method == "lags":
        return jnp.sqrt(2 + 4 * jnp.sum(lag_correlations(z) ** 2))

    def sum_of_squares(column: Array) -> Array:
        correlations = dot(z[:, column], z) / n
        kept = (jnp.abs(correlations) > 2 * math.log(n) / math.sqrt(n)) & (jnp.arange(p) != column)
        return 1 + jnp.sum(jnp.where(kept, correlations**2, 0))

    references = jnp.arange(0, p, -(-p // _REFERENCE_COLUMNS))
    return jnp.sqrt(2 * lax.map(sum_of_squares, references, batch_size=32).mean())


def lag_correlations(z: Array) -> Array:
    """The mean correlation of standardized columns 1, 2, ..., `min(p/2, sqrt(p))` apart."""
    n, p = z.shape
    lags = min(p // 2, math.isqrt(p))
    power = jnp.sum(jnp.abs(jnp.fft.rfft(z, 2 * p)) ** 2, axis=0)
    sums = jnp.fft.irfft(power, 2 * p)[1 : lags + 1]
    return sums / (n * (p - jnp.arange(1, lags + 1, dtype=z.dtype)))
