"""Models whose moments are `z_i * residual(x_i' params)`, as in every regression, and their links.

The derivative of row i is a multiple of `outer(z_i, x_i)`, so only that number is ever stored.

The links of generalised linear models have three derivatives in closed form. A *curve* is a
function of the linear predictor and an order: 0 for its value, 1 for its slope, and so on. It is
NaN outside its domain.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace, special_functions
from jel.backend.numerics.arrays import matvec
from jel.backend.numerics.products import WeightedProducts
from jel.inference.models.base import Model
from jel.inference.models.equations import Derivatives, Differentiate

InverseLink = Callable[[Values, int], Values]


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


def _not_needed(eta: Values, order: int) -> Values:
    raise NotImplementedError("no family that has this link uses this curve")


class Link(NamedTuple):
    """A link function, with the curves that its families need. The logs are accurate in tails."""

    forward: Callable[[float], float]  # from a mean to its linear predictor
    mean: InverseLink = _not_needed
    log_mean: InverseLink = _not_needed
    log_rest: InverseLink = _not_needed  # of one less the mean

    def inverse(self, eta: Values, order: int = 0) -> Values:
        """The mean, or its first or second derivative, whichever curves the link has."""
        if self.mean is not _not_needed:
            return self.mean(eta, order) + namespace(eta).zeros_like(eta)
        mean = namespace(eta).exp(self.log_mean(eta, 0))
        if order == 0:
            return mean
        slope = self.log_mean(eta, 1)
        return mean * (slope if order == 1 else slope**2 + self.log_mean(eta, 2))


def _power(exponent: int) -> InverseLink:
    def curve(eta: Values, order: int) -> Values:
        factor = float(math.prod(range(exponent, exponent - order, -1)))
        if factor == 0 or exponent == order:
            return factor
        return eta if exponent == 1 else factor * eta ** (exponent - order)

    return curve


def _log_power(exponent: int) -> InverseLink:
    def curve(eta: Values, order: int) -> Values:
        xp = namespace(eta)
        eta = xp.where(eta > 0, eta, np.nan)
        return exponent * (xp.log(eta) if order == 0 else _power(-1)(eta, order - 1))

    return curve


def _exp(eta: Values, order: int) -> Values:
    return namespace(eta).exp(eta)


def _log_one_less_exp(eta: Values, order: int) -> Values:
    xp = namespace(eta)
    eta = xp.where(eta < 0, eta, np.nan)
    if order == 0:
        return xp.log(-xp.expm1(eta))
    odds = -xp.exp(eta) / xp.expm1(eta)
    return -odds * (1, 1 + odds, (1 + odds) * (1 + 2 * odds))[order - 1]


def _log_logistic(eta: Values, order: int) -> Values:
    if order == 0:
        return -namespace(eta).logaddexp(0, -eta)
    rest = special_functions(eta).expit(-eta)
    if order == 1:
        return rest
    mean = special_functions(eta).expit(eta)
    return -mean * rest if order == 2 else mean * rest * (mean - rest)


def _log_normal(eta: Values, order: int) -> Values:
    value = special_functions(eta).log_ndtr(eta)
    if order == 0:
        return value
    first = namespace(eta).exp(-(eta**2) / 2 - value) / math.sqrt(2 * math.pi)
    second = -first * (eta + first)
    return (first, second, -second * (eta + first) - first * (1 + second))[order - 1]


def _log_gumbel(eta: Values, order: int) -> Values:
    xp = namespace(eta)
    eta = xp.minimum(eta, 10)  # every order is 0 from here on, and further out would be 0 * inf
    hazard = xp.exp(eta)
    mean = -xp.expm1(-hazard)
    if order == 0:
        return xp.log(mean)
    first = xp.exp(eta - hazard) / mean
    second = first * (1 - hazard - first)
    return (first, second, second * (1 - hazard - first) - first * (hazard + second))[order - 1]


def _mirrored(curve: InverseLink) -> InverseLink:
    return lambda eta, order: (-1) ** order * curve(-eta, order)


LINKS = {
    "identity": Link(lambda mean: mean, _power(1), _log_power(1)),
    "inverse": Link(np.reciprocal, _power(-1), _log_power(-1)),
    "sqrt": Link(np.sqrt, _power(2), _log_power(2)),
    "log": Link(np.log, _exp, _power(1), _log_one_less_exp),
    "logit": Link(
        lambda mean: np.log(mean / (1 - mean)),
        log_mean=_log_logistic,
        log_rest=_mirrored(_log_logistic),
    ),
    "probit": Link(
        lambda mean: special_functions().ndtri(mean),
        log_mean=_log_normal,
        log_rest=_mirrored(_log_normal),
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        log_mean=_log_gumbel,
        log_rest=lambda eta, order: -_exp(eta, order),
    ),
}
