"""How strongly the columns depend on one another, as Lahiri and Mukhopadhyay measure it."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.numerics.arrays import divide, dot, standardize_columns
from jel.likelihoods.ratio import as_array, as_moments

ALPHA_METHODS = ("hurst", "invariant")
KAPPA_METHODS = ("lags", "threshold")
_REFERENCE_COLUMNS = 256


def estimate_alpha(x: ArrayLike, method: Literal["hurst", "invariant"] = "hurst") -> Array:
    """The rate alpha at which the correlation of columns k apart falls, as `k^-alpha`.

    Short-range dependence gives about 1. Constant columns are left out.

    See Lahiri and Mukhopadhyay (2012).

    Args:
        x: An (n, p) array with independent rows.
        method: "hurst" is `2 - 2H`, with H from the variances of means of adjacent columns,
            pooled over rows. "invariant" is the paper's (4.4), for columns in unknown order.

    Returns:
        A number.

    >>> print(f"{jel.estimate_alpha(jel.simulate.long_range(0, 100, 500, alpha=0.3)):.1f}")
    0.3
    """
    _check_method(method, ALPHA_METHODS)
    return _alpha(as_array(x), method=method)


def estimate_kappa(
    x: ArrayLike, method: Literal["lags", "threshold"] = "lags", *, c: float | Array = 1.0
) -> Array:
    """The limiting standard deviation of `sqrt(p) K`: `kappa^2 = 2 c^2 sum_k rho(k)^2`.

    The sum is over all integers k. Constant columns are left out.

    See Lahiri and Mukhopadhyay (2012).

    Args:
        x: An (n, p) array with independent rows.
        method: "lags" sums the first `min(p/2, sqrt(p))` lags, as in the paper's 5.3.3.
            "threshold" is its (4.5), for columns in unknown order: it keeps the correlations
            above `2 log(n) / sqrt(n)`, and averages over up to 256 reference columns.
        c: The constant of the `PenalizedEL`.

    Returns:
        A number.

    >>> print(f"{jel.estimate_kappa(jel.simulate.independent(0, 500, 100)):.1f}")
    1.4
    """
    _check_method(method, KAPPA_METHODS)
    return c * _kappa(as_array(x), method=method)


def _check_method(method: str, methods: tuple[str, ...]) -> None:
    if method not in methods:
        raise ValueError(f"method must be one of {', '.join(map(repr, methods))}; got {method!r}")


def varying_columns(x: Array) -> tuple[Array, Array]:
    """The standardized columns with the constant ones moved to the end, and how many others."""
    z = standardize_columns(x)
    is_constant = jnp.all(z == 0, axis=0)
    return z[:, jnp.argsort(is_constant, stable=True)], jnp.sum(~is_constant).astype(z.dtype)


def _unless_invalid(x: Array, estimate: Array) -> Array:
    return jnp.where(jnp.isfinite(x).all(), estimate, jnp.nan)


@kernel
def _alpha(x: Array, method: str) -> Array:
    z, count = varying_columns(as_moments(x))
    n, p = z.shape
    if p < 2:
        raise ValueError("alpha describes the dependence between columns, so it needs at least 2")
    if method == "invariant":
        variance = jnp.where(count > 0, jnp.mean(divide(z.sum(axis=1), count) ** 2), 1)
        return _unless_invalid(x, -jnp.log(variance) / jnp.log(jnp.maximum(count, 2)))

    def mean_square(width: int) -> Array:
        squares = jnp.mean(z[:, : p - p % width].reshape(n, -1, width).mean(axis=2) ** 2, axis=0)
        ends = width * jnp.arange(1, len(squares) + 1, dtype=z.dtype)
        return jnp.mean(squares, where=ends <= count)

    widths = np.unique(np.geomspace(1, max(p // 2, 2), 12).astype(int))
    used = jnp.asarray(widths, z.dtype) <= jnp.maximum(count // 2, 2)
    logs = jnp.asarray(np.log(widths), z.dtype)
    logs = jnp.where(used, logs - jnp.mean(logs, where=used), 0)
    variances = jnp.where(used, jnp.stack(list(map(mean_square, widths.tolist()))), 1)
    return _unless_invalid(x, -dot(logs, jnp.log(variances)) / dot(logs, logs))


@kernel
def _kappa(x: Array, method: str) -> Array:
    z, count = varying_columns(as_moments(x))
    n, p = z.shape
    if method == "lags":
        return _unless_invalid(x, jnp.sqrt(2 + 4 * jnp.sum(lag_correlations(z, count)[0] ** 2)))

    def sum_of_squares(column: Array) -> Array:
        correlations = dot(z[:, column], z) / n
        kept = (jnp.abs(correlations) > 2 * math.log(n) / math.sqrt(n)) & (jnp.arange(p) != column)
        return 1 + jnp.sum(jnp.where(kept, correlations**2, 0))

    references = jnp.arange(0, p, -(-p // _REFERENCE_COLUMNS))
    sums = lax.map(sum_of_squares, references, batch_size=32)
    varies = references.astype(z.dtype) < jnp.maximum(count, 1)
    return _unless_invalid(x, jnp.sqrt(2 * sums.mean(where=varies)))


def lag_correlations(z: Array, count: Array) -> tuple[Array, Array]:
    """The mean correlation of the `varying_columns` 1, 2, ... apart, and which lags are used.

    Past the lag `min(count / 2, sqrt(count))` it is given as zero.
    """
    n, p = z.shape
    lags = jnp.arange(1, min(p // 2, math.isqrt(p)) + 1, dtype=z.dtype)
    power = jnp.sum(jnp.abs(jnp.fft.rfft(z, 2 * p)) ** 2, axis=0)
    sums = jnp.fft.irfft(power, 2 * p)[1 : len(lags) + 1]
    used = lags * jnp.maximum(lags, 2) <= count
    return jnp.where(used, divide(sums, n * (count - lags)), 0), used


def fractional_correlations(lags: Array, alpha: float | Array) -> Array:
    """The correlations (5.1) of fractional noise with Hurst constant `1 - alpha / 2`."""
    power, far = 2 - alpha, jnp.maximum(lags, 2)
    # The second difference of k^power, with the large terms cancelled by hand.
    curved = jnp.expm1(power * jnp.log1p(1 / far)) + jnp.expm1(power * jnp.log1p(-1 / far))
    return jnp.where(
        lags == 0, 1, jnp.where(lags == 1, 2 ** (power - 1) - 1, far**power * curved / 2)
    )
