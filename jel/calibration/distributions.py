"""Null distributions. Each is a pytree that holds JAX arrays in a kernel, NumPy arrays outside."""

import abc
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jel.backend.executors import Values, namespace, special_functions
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import betainc, eps, kth_largest, upper_quantile


class Null(abc.ABC):
    """The distribution of a statistic when the hypothesis is true.

    >>> age = jel.datasets.load("anes")["age"]
    >>> null = jel.mean_test(age, 45).null
    >>> print(f"{null.critical_value(0.95):.2f} {null.pvalue(2.0):.3f}")
    3.84 0.157
    """

    @abc.abstractmethod
    def pvalue(self, statistic: Any) -> Any:
        """The probability of a value at least as large. NaN for NaN."""

    @abc.abstractmethod
    def critical_value(self, level: float) -> Any:
        """The critical value: the test at significance `1 - level` rejects above it."""


def _library(*values: Any) -> Any:
    """NumPy or `jax.numpy`. Only a JAX array chooses JAX: a list or a series does not."""
    return namespace(*(value for value in values if isinstance(value, jax.Array)))


def _libraries(*values: Any) -> tuple[Any, Any]:
    """The `_library` and its special functions. SciPy's take a quarter of a second to import."""
    xp = _library(*values)
    return xp, special_functions() if xp is np else jax.scipy.special


def _is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _traced_quantile(null: Null, level: Any, df: Values) -> Values:
    """The quantile at `level`, under a JAX trace, of a null whose arrays have no derivatives."""
    level, df = jnp.broadcast_arrays(jnp.asarray(level).astype(df.dtype), df)
    return jnp.where(df > 0, upper_quantile(null.pvalue, level, df), 0)


def least_that_reaches(statistic: Any, like: Any = None) -> Any:
    """The least replicate, of the dtype of `like`, that counts as at least the statistic."""
    # A replicate that equals the statistic in theory may differ from it by rounding.
    tolerance = tolerances.TIE(statistic if like is None else like)
    return _library(statistic, like).minimum(statistic * (1 - tolerance), statistic - tolerance)


def reaches(replicates: Any, statistic: Any) -> Any:
    """Which replicates, along the last axis, are NaN or at least the statistic."""
    xp = _library(statistic, replicates)
    threshold = xp.asarray(least_that_reaches(statistic, replicates))[..., None]
    return ~xp.less(*xp.broadcast_arrays(replicates, threshold))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SimulatedNull(Null):
    """Replicates of the statistic, along the last axis.

    An infinite replicate counts as larger than any finite statistic. So does one that failed to
    converge, so that failures can only raise the p-value. `ceiling` bounds the replicates, where
    that is known to differ from the bound on the statistic.

    >>> null = jel.extending.SimulatedNull(np.arange(9.0), status=np.zeros(9, np.int8))
    >>> print(null.pvalue(7.5))
    0.2
    """

    statistics: Values
    status: Values
    ceiling: Values | None = None

    def pvalue(self, statistic: Any) -> Any:
        xp = _library(statistic, self.statistics)
        count = reaches(self.statistics, statistic).sum(axis=-1)
        pvalue = (count + 1).astype(self.statistics.dtype) / (self.statistics.shape[-1] + 1)
        return xp.where(xp.isnan(statistic), xp.nan, pvalue)

    def critical_value(self, level: float) -> Any:
        xp = _library(self.statistics)
        values = xp.where(xp.isnan(self.statistics), xp.inf, self.statistics)
        replicates = values.shape[-1]
        if _is_traced(level):
            # In float32, 1 - level is too coarse for an exact count.
            slack = max(1e-9, eps(jnp.asarray(level)) * (replicates + 1) / 2)
            places = jnp.floor((1 - level) * (replicates + 1) + slack).astype(np.int32)
            found = jnp.take(jnp.sort(values), replicates - places, axis=-1, mode="clip")
            return jnp.where(places > 0, found, np.inf)
        place = min(math.floor((1 - level) * (replicates + 1) + 1e-9), replicates)
        if not place:
            return xp.full_like(values[..., 0], xp.inf)
        return kth_largest(values, place)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChiSquareNull(Null):
    """`scale` times a chi-square variable. With no degrees of freedom, that is zero.

    >>> print(f"{jel.extending.ChiSquareNull(df=2.0, scale=1.0).critical_value(0.95):.2f}")
    5.99
    """

    df: Values
    scale: Values

    def pvalue(self, statistic: Any) -> Any:
        xp, special = _libraries(statistic, self.df)
        # A statistic with no degrees of freedom is 0 or infinite, so any shape serves.
        shape, half = xp.maximum(self.df, 1) / 2, statistic / self.scale / 2
        if xp is jnp and isinstance(self.df, np.floating) and self.df == 1:
            return special.erfc(jnp.sqrt(half))  # the general function compiles two loops
        return xp.where(xp.isposinf(half), 0, special.gammaincc(shape, half))

    def critical_value(self, level: float) -> Any:
        if _is_traced(self.df, self.scale, level):
            fixed = lax.stop_gradient(jnp.asarray(self.df))
            return self.scale * _traced_quantile(ChiSquareNull(fixed, 1.0), level, fixed)
        df, scale = np.asarray(self.df, np.float64), np.asarray(self.scale, np.float64)
        if (
            (df == 1).all() and isinstance(level, float) and 0 < level < 1
        ):  # the usual case need not wait to import SciPy
            return df * scale * NormalDist().inv_cdf((1 - level) / 2) ** 2
        quantile = 2 * special_functions().gammaincinv(np.maximum(df, 1) / 2, level)
        return np.where(df > 0, scale * quantile, 0.0)


def chi_square_null(df: int) -> Null:
    """The chi-square law, holding NumPy values."""
    return ChiSquareNull(np.float64(df), np.float64(1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HotellingNull(Null):
    """`df (n - 1) / (n - df)` times an F variable with `df` and `n - df` degrees of freedom."""

    df: Values
    n: Values

    def pvalue(self, statistic: Any) -> Any:
        xp = _library(statistic, self.df)
        share = xp.asarray((self.n - 1) / (self.n - 1 + statistic))
        df = xp.maximum(self.df, 1)
        if share.dtype != np.float32:
            return xp.where(self.n > df, betainc((self.n - df) / 2, df / 2, share), xp.nan)
        # The beta function's error in float32 grows with n, to 3% at 30,000 rows. That of
        # Bartlett's chi-square approximation falls with the square of n.
        has_many_rows = self.n > xp.maximum(1000, 30 * df)
        exact = betainc((self.n - df) / 2, df / 2, xp.where(has_many_rows, 0.5, share))
        chi_square = (self.n - df / 2 - 1) * xp.log1p(statistic / (self.n - 1))
        tail = xp.where(has_many_rows, ChiSquareNull(df, 1.0).pvalue(chi_square), exact)
        return xp.where(self.n > df, tail, xp.nan)

    def critical_value(self, level: float) -> Any:
        if _is_traced(self.df, self.n, level):
            fixed = lax.stop_gradient(jax.tree.map(jnp.asarray, self))
            return _traced_quantile(fixed, level, fixed.df)
        df, n = np.asarray(self.df, np.float64), np.asarray(self.n, np.float64)
        share = special_functions().betaincinv(np.maximum(df, 1) / 2, (n - df) / 2, level)
        return np.where(df > 0, (n - 1) * share / (1 - share), 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NormalNull(Null):
    """A normal distribution."""

    mean: Values
    deviation: Values

    def pvalue(self, statistic: Any) -> Any:
        xp, special = _libraries(statistic, self.mean)
        is_point = self.deviation == 0
        tail = special.ndtr((self.mean - statistic) / xp.where(is_point, 1, self.deviation))
        return xp.where(is_point, xp.floor(tail + 0.5), tail)

    def critical_value(self, level: float) -> Any:
        if _is_traced(level):
            return self.mean + self.deviation * jax.scipy.special.ndtri(level).astype(
                self.mean.dtype
            )
        return self.mean + self.deviation * float(special_functions().ndtri(level))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BandNull(Null):
    """A null distribution with all its probability within `width` of `centre`."""

    centre: Values
    width: Values

    def pvalue(self, statistic: Any) -> Any:
        xp = _library(statistic, self.centre)
        inside = (xp.abs(statistic - self.centre) <= self.width).astype(self.centre.dtype)
        return xp.where(xp.isnan(statistic), xp.nan, inside)

    def critical_value(self, level: float) -> Any:
        return self.centre + self.width
