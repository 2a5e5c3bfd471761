"""Models whose moments are `z_i * residual(x_i' params)`, as in every regression.

The derivative of row i is a multiple of `outer(z_i, x_i)`, so only that number is ever stored.
"""

import abc
from typing import Any

import numpy as np

from jel.backend.executors import Values
from jel.backend.numerics.arrays import matvec
from jel.backend.numerics.products import WeightedProducts
from jel.inference.models.base import Model
from jel.inference.moments.equations import Derivatives, Differentiate


class IndexModel(Model):
    """A model whose moments are `z_i * residual(x_i' params)`.

    A subclass gives z and x, and the residual as a function of the index `x_i' params`.
    """

    has_closed_form = True
    is_regular = True

    @abc.abstractmethod
    def _design(self, data: Any, params: Values) -> tuple[Values, Values]:
        """The (n, q) matrix z and the (n, p) matrix x. Only the size and dtype of params count."""

    @abc.abstractmethod
    def _residuals(self, index: Values, data: Any, order: int) -> Values:
        """The residuals, or their first or second derivative. One number stands for every row."""

    def moments(self, params: Values, data: Any) -> Values:
        z, x = self._design(data, params)
        return (z.T * self._residuals(matvec(x, params), data, 0)[..., None, :]).mT

    def derivatives_along(self, basis: np.ndarray, data: Any) -> Differentiate:
        z, x = self._design(data, basis[0])
        directions = basis.T @ x.T  # (p, n): how each row's index changes along the basis
        mixed = WeightedProducts(z, directions.T)
        squared = WeightedProducts(directions.T, directions.T)

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            index, tilt = matvec(x, theta), matvec(z, lam)
            first, second = (self._residuals(index, data, order) for order in (1, 2))
            return Derivatives(
                tilts=(directions * (first * tilt)[:, None, :]).mT,
                total=mixed(weights * first),
                curvature=squared(weights * second * tilt) if np.any(second) else 0.0,
            )

        return differentiate


def difference(response: Values, index: Values, order: int) -> Values:
    """The residual `response - index`, or a derivative of it."""
    return response - index if order == 0 else (-1.0, 0.0)[order - 1]
