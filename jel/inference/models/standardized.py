"""Models made of products of powers of the standardized columns `z = (x - mean) / sd`."""

import abc
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import vecmat
from jel.inference.models.base import Model, as_columns
from jel.inference.moments.equations import Derivatives, Differentiate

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
