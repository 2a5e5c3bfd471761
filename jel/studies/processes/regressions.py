"""Data for fitted models: regressions, instruments, and rows in clusters."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.backend.keys import as_key
from jel.backend.settings import whole_number
from jel.studies.processes import series
from jel.studies.processes.independent import independent

_FAMILIES = "gaussian", "binomial", "poisson", "gamma"


def clustered(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    size: int = 5,
    correlation: float = 0.5,
    innovations: str = "normal",
) -> Array:
    """Rows of mean 0 and variance 1, in clusters of `size` neighbours with this `correlation`.

    Each row is a weighted sum of its cluster's noise and its own. The labels are
    `numpy.arange(n) // size`.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of columns.
        size: The rows in a cluster.
        correlation: The correlation of two rows in a cluster, from 0 to 1.
        innovations: The law of the noise, as in `independent`.

    Returns:
        An (n, p) array.

    >>> jel.simulate.clustered(0, 20, 3, size=4).shape
    (20, 3)
    """
    size = whole_number("size", size, 1)
    if not 0 <= correlation <= 1:
        raise ValueError(f"correlation must be from 0 to 1; got {correlation}")
    for_rows, for_clusters = jax.random.split(as_key(key))
    own = independent(for_rows, n, p, innovations=innovations)
    if size == 1:
        return own
    shared = independent(for_clusters, -(-n // size), p, innovations=innovations)
    return math.sqrt(1 - correlation) * own + math.sqrt(correlation) * shared.repeat(size, 0)[:n]


def linear_model(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    family: str = "gaussian",
    intercept: float = 0.0,
    slope: float = 1.0,
    innovations: str = "normal",
    heteroscedasticity: float = 0.0,
    size: int = 1,
    correlation: float = 0.5,
    ar: Sequence[float] = (),
    ma: Sequence[float] = (),
    garch: Sequence[float] = (),
) -> tuple[Array, Array]:
    """`(y, X)`, where X is a column of ones and then p independent normal covariates.

    With `ar`, `ma` or `garch` the rows are times. Each covariate and the errors then follow that
    one model, independently of one another, with shocks of variance 1.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of covariates.
        family: "gaussian"; "binomial", with the logit link; or "poisson" or "gamma" (an
            exponential response), with the log link.
        intercept: The first coefficient.
        slope: The coefficient of every covariate.
        innovations: The law of Gaussian errors, as in `independent`.
        heteroscedasticity: Gaussian errors are multiplied by `exp(heteroscedasticity * X[:, 1])`.
        size: The rows in a cluster of the covariates and Gaussian errors, as in `clustered`.
        correlation: The correlation of the covariates, and of the errors, within a cluster.
        ar: The coefficients of past values, as in `arma`.
        ma: The coefficients of past shocks, as in `arma`.
        garch: `[alpha, beta]` makes the shocks GARCH(1, 1), as in `garch`.

    Returns:
        A vector, and an (n, p + 1) matrix.

    >>> y, X = jel.simulate.linear_model(0, 100, 2, family="poisson", slope=0.5)
    >>> X.shape
    (100, 3)
    """
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {', '.join(_FAMILIES)}; got {family!r}")
    if family != "gaussian" and (innovations, heteroscedasticity, size) != ("normal", 0, 1):
        raise ValueError("innovations, heteroscedasticity and size are for the gaussian family")
    ar, ma, garch = map(_as_sequence, (ar, ma, garch))
    draw = functools.partial(clustered, size=size, correlation=correlation)
    if len(ar) or len(ma) or len(garch):
        if family != "gaussian" or size != 1:
            raise ValueError("ar, ma and garch are for the gaussian family, with no clusters")
        draw = functools.partial(_in_time, ar=ar, ma=ma, garch=garch)
    for_x, for_y = jax.random.split(as_key(key))
    x = draw(for_x, n, p, innovations="normal")
    index = intercept + slope * x.sum(axis=1)
    if family == "gaussian":
        errors = draw(for_y, n, 1, innovations=innovations)
        y = index + errors[:, 0] * jnp.exp(heteroscedasticity * x[:, 0])
    elif family == "binomial":
        y = jax.random.bernoulli(for_y, jax.nn.sigmoid(index))
    elif family == "poisson":
        y = jax.random.poisson(for_y, jnp.exp(index))
    else:
        y = jax.random.exponential(for_y, (n,)) * jnp.exp(index)
    return y.astype(x.dtype), _with_ones(x)


def _as_sequence(values: Any) -> Sequence[float]:
    return values if isinstance(values, Sequence) or np.ndim(values) else [values]


def _in_time(
    key: Array,
    n: int,
    p: int,
    *,
    innovations: str,
    ar: Sequence[float],
    ma: Sequence[float],
    garch: Sequence[float],
) -> Array:
    """ARMA series, whose shocks are independent or GARCH."""
    shocks = functools.partial(independent, key, innovations=innovations)
    if len(garch) == 2:
        alpha, beta = garch
        shocks = functools.partial(
            series.garch, key, alpha=alpha, beta=beta, innovations=innovations
        )
    elif len(garch):
        raise ValueError(f"garch must be [alpha, beta], such as [0.1, 0.8]; got {list(garch)}")
    return series.filtered(shocks, n, p, ar, ma)


def instrumental(
    key: int | Array,
    n: int,
    p: int = 1,
    *,
    intercept: float = 0.0,
    slope: float = 1.0,
    strength: float = 1.0,
    endogeneity: float = 0.5,
    innovations: str = "normal",
) -> tuple[Array, Array, Array]:
    """`(y, X, Z)` for `y = intercept + slope x + error`. X and Z begin with a column of ones.

    Args:
        key: A seed or a JAX key.
        n: The number of rows.
        p: The number of instruments, which are independent and normal.
        intercept: The first coefficient.
        slope: The coefficient of x.
        strength: The standard deviation of the part of x that Z explains. The rest of x has 1.
        endogeneity: The correlation of the error with the part of x that Z does not explain.
        innovations: The law of the error and of the noise in x, as in `independent`.

    Returns:
        The data as `models.InstrumentalVariables` takes them.

    >>> y, X, Z = jel.simulate.instrumental(0, 100, 3)
    >>> Z.shape
    (100, 4)
    """
    if not -1 <= endogeneity <= 1:
        raise ValueError(f"endogeneity must be from -1 to 1; got {endogeneity}")
    for_z, for_noise = jax.random.split(as_key(key))
    z = independent(for_z, n, p)
    error, noise = independent(for_noise, n, 2, innovations=innovations).T
    rest = endogeneity * error + math.sqrt(1 - endogeneity**2) * noise
    x = strength / math.sqrt(p) * z.sum(axis=1) + rest
    return intercept + slope * x + error, _with_ones(x[:, None]), _with_ones(z)


def _with_ones(columns: Array) -> Array:
    return jnp.column_stack([jnp.ones_like(columns[:, 0]), columns])
