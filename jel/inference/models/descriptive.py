"""Summaries of one sample. Variances have the divisor n."""

import abc
import functools
import itertools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import vecdot, vecmat
from jel.data.sample import Sample
from jel.inference.models.base import Model, Setup, as_columns
from jel.inference.models.equations import Derivatives, Differentiate

Powers = tuple[int, ...]


class StandardizedMoments(Model):
    """A model whose moments are products of powers of the standardized columns.

    The parameters are each column's mean, each column's variance, and one more, which is taken off
    the last moment.
    """

    has_closed_form = True
    is_regular = True

    @abc.abstractmethod
    def _terms(self) -> tuple[tuple[Powers, int], ...]:
        """For each moment, the power of each column in it, and the number that is taken off."""

    def moments(self, params: Values, data: Values) -> Values:
        z = _standardized(params, data)
        moments = [_product(z, powers) - value for powers, value in self._terms()]
        return as_columns(*moments[:-1], moments[-1] - params[..., -1:])

    def derivatives_along(self, basis: np.ndarray, data: np.ndarray) -> Differentiate:
        """The derivatives, each of which is a combination of products of powers of z.

        Measure a mean in standard deviations, and a variance in units of itself. Then `z^k` has the
        derivative `-k z^(k - 1)` in the first, and `-k z^k / 2` in the second. `_rules` tabulates
        those coefficients. The indices are l for lanes, q for moments, j and k for parameters, and
        m for products.
        """
        rules = _rules(tuple(powers for powers, _ in self._terms()))
        count = data.shape[1]

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            z, variances = _standardized(theta, data), theta[:, count:-1]
            products = as_columns(*(_product(z, powers) for powers in rules.products))
            sums = vecmat(weights, products)
            units = np.concatenate([np.sqrt(variances), variances], axis=1)
            along = basis[:-1] / units[..., None]

            tilts = products @ (np.einsum("lq,qjm->lmj", lam, rules.first) @ along)
            tilts -= lam[:, -1, None, None] * basis[-1]
            total = np.einsum("qjm,lm->lqj", rules.first, sums) @ along
            total[:, -1] -= weights.sum(axis=-1, keepdims=True) * basis[-1]
            curvature = np.einsum("lq,qjkm,lm->ljk", lam, rules.second, sums)
            return Derivatives(tilts, total, along.mT @ curvature @ along)

        return differentiate


def _standardized(params: Values, data: Values) -> list[Values]:
    count = params.shape[-1] // 2
    if count > 1 and data.shape[1:] != (count,):
        raise ValueError(f"this model takes {count} columns; the data have shape {data.shape}")
    columns, deviations = data.reshape(-1, count).T, namespace(params).sqrt(params[..., count:-1])
    return [(columns[j] - params[..., j, None]) / deviations[..., j, None] for j in range(count)]


def _product(z: list[Values], powers: Powers) -> Values:
    # NumPy's power is a hundred times slower than multiplying, beyond the square.
    factors = (column for column, power in zip(z, powers, strict=True) for _ in range(power))
    return math.prod(factors, start=namespace(z[0]).ones_like(z[0]))


class _Rules(NamedTuple):
    """Each derivative of each moment, as coefficients of the `products` of powers of z.

    A mean is measured in standard deviations, and a variance in units of itself.
    """

    products: list[Powers]
    first: np.ndarray  # (moment, parameter, product)
    second: np.ndarray  # (moment, parameter, parameter, product)


@functools.cache
def _rules(moments: tuple[Powers, ...]) -> _Rules:
    count = len(moments[0])
    below = (itertools.product(*(range(power + 1) for power in powers)) for powers in moments)
    products = sorted(set(itertools.chain(*below)))

    def derivative(powers: Powers, *parameters: int) -> np.ndarray:
        # The moment is a product of powers of `x - mean` and of the variance.
        exponents, coefficient = [*powers, *(-power / 2 for power in powers)], 1.0
        for j in parameters:
            coefficient *= -exponents[j] if j < count else exponents[j]
            exponents[j] -= 1
        return coefficient * np.array([tuple(exponents[:count]) == other for other in products])

    each = range(2 * count)
    first = [[derivative(powers, j) for j in each] for powers in moments]
    second = [[[derivative(powers, j, k) for k in each] for j in each] for powers in moments]
    return _Rules(products, np.array(first), np.array(second))


def require_columns(
    model: Model, x: np.ndarray, names: list[str], count: int | None = None, values: int = 2
) -> None:
    """Refuse data without `count` columns, or with a column of under `values` different values."""
    if count is not None and x.shape[1] != count:
        wanted = "one column" if count == 1 else f"{count} columns"
        raise ValueError(f"{type(model).__name__} takes {wanted}; the data have {x.shape[1]}")
    for column in np.flatnonzero((x == x[0]).all(axis=0))[:1]:
        raise ValueError(f"{names[column]!r} is constant, so there is nothing to estimate from it")
    for name, column in zip(names, x.T, strict=True) if values > 2 else ():
        if len(np.unique(column)) < values:
            raise ValueError(
                f"{type(model).__name__} needs {values} different values in {name!r}: with fewer, "
                "its moments fix one another. For a 0/1 column use Mean, TwoSample or glm"
            )


def _centred(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, the variances and the standardized columns."""
    mean = np.average(x, axis=0, weights=weights)
    variance = np.average((x - mean) ** 2, axis=0, weights=weights)
    return mean, variance, (x - mean) / np.sqrt(variance)


@dataclass(frozen=True)
class Mean(Model):
    """The mean of each column. The parameters have the columns' names.

    See Owen (1988).

    >>> fit = jel.fit(jel.models.Mean(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["x"].round(1)
    array([43.6, 48.8])
    """

    has_closed_form = True
    is_regular = True
    centres_the_data = True  # and does nothing else to them

    def moments(self, params: Values, data: Values) -> Values:
        return (data.reshape(len(data), -1).T - params[..., None]).mT

    def derivatives_along(self, basis: np.ndarray, data: np.ndarray) -> Differentiate:
        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            tilts = np.broadcast_to(-(lam @ basis)[:, None, :], (len(theta), *data.shape))
            return Derivatives(tilts, -weights.sum(axis=-1)[:, None, None] * basis, 0.0)

        return differentiate

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        require_columns(self, data, names)
        return Setup(self, np.average(data, axis=0, weights=weights), names)


@dataclass(frozen=True)
class Variance(Model):
    """The parameters "mean" and "variance" of one column.

    See Owen (2001).

    >>> fit = jel.fit(jel.models.Variance(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["variance"].round(0)
    array([220., 332.])
    """

    has_closed_form = True
    is_regular = True

    def moments(self, params: Values, data: Values) -> Values:
        deviations = data.reshape(-1) - params[..., :1]
        return as_columns(deviations, deviations**2 - params[..., 1:2])

    def derivatives_along(self, basis: np.ndarray, data: np.ndarray) -> Differentiate:
        d_mean, d_variance = basis

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            deviations, mass = data[:, 0] - theta[:, :1], weights.sum(axis=-1, keepdims=True)
            first, second = lam.T[:, :, None, None]
            by_mean = first + 2 * second * deviations[:, None, :]
            drift = 2 * vecdot(weights, deviations)[:, None]
            return Derivatives(
                tilts=-(by_mean * d_mean[:, None] + second * d_variance[:, None]).mT,
                total=-np.stack([mass * d_mean, drift * d_mean + mass * d_variance], axis=1),
                curvature=2 * second * mass[..., None] * np.outer(d_mean, d_mean),
            )

        return differentiate

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        require_columns(self, data, names, 1, values=3)
        return Setup(self, np.concatenate(_centred(data, weights)[:2]), ["mean", "variance"])


class _Shape(StandardizedMoments):
    """A standardized moment, less its value for the normal distribution."""

    _power: ClassVar[int]
    _normal: ClassVar[int]

    def _terms(self) -> tuple[tuple[tuple[int, ...], int], ...]:
        return ((1,), 0), ((2,), 1), ((self._power,), self._normal)

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        require_columns(self, data, names, 1, values=4)
        mean, variance, z = _centred(data, weights)
        shape = np.average(z**self._power, axis=0, weights=weights) - self._normal
        names = ["mean", "variance", type(self).__name__.lower()]
        return Setup(self, np.concatenate([mean, variance, shape]), names, np.eye(3)[2:])


@dataclass(frozen=True)
class Skewness(_Shape):
    """The parameters "mean", "variance" and "skewness" of one column.

    See Owen (2001).

    >>> fit = jel.fit(jel.models.Skewness(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["skewness"].round(2)
    array([0.44, 0.93])
    """

    _power, _normal = 3, 0


@dataclass(frozen=True)
class Kurtosis(_Shape):
    """The parameters "mean", "variance" and "kurtosis" of one column: the excess over 3.

    See Owen (2001).

    >>> fit = jel.fit(jel.models.Kurtosis(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["kurtosis"].round(2)
    array([-0.71,  0.39])
    """

    _power, _normal = 4, 3


@dataclass(frozen=True)
class Correlation(StandardizedMoments):
    """The two means and two variances of two columns, then their "correlation".

    See Owen (1990).

    >>> voters = jel.datasets.load("anes")
    >>> fit = jel.fit(jel.models.Correlation(), np.c_[voters["selfLR"], voters["age"]])
    >>> fit.confint()["correlation"].round(2)
    array([-0.07,  0.23])
    """

    def _terms(self) -> tuple[tuple[tuple[int, ...], int], ...]:
        return ((1, 0), 0), ((0, 1), 0), ((2, 0), 1), ((0, 2), 1), ((1, 1), 0)

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        require_columns(self, data, names, 2, values=3)
        mean, variance, z = _centred(data, weights)
        correlation = np.average(z[:, 0] * z[:, 1], weights=weights)
        if abs(correlation) > 1 - 1e-12:
            raise ValueError(f"{names[0]!r} and {names[1]!r} are exactly linearly related")
        names = [f"{kind}({name})" for kind in ("mean", "variance") for name in names]
        init = np.array([*mean, *variance, correlation])
        return Setup(self, init, [*names, "correlation"], np.eye(5)[4:])
