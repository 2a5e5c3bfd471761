"""The average of an effect that differs from row to row, as a function or as one more parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jel.applied.regression.new_rows import Design
from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import matvec, vecmat
from jel.backend.numerics.products import WeightedProducts
from jel.data.sample import Sample
from jel.inference.models.base import Model, Setup
from jel.inference.models.index import LINKS
from jel.inference.moments.equations import Derivatives, Differentiate
from jel.inference.search.restrictions import NumPyFunction


def effects_at(link: str, upper: Design, lower: Design, width: Values, beta: Values) -> Values:
    """Each row's mean response under one design less that under the other, over the width."""
    high, low = (LINKS[link].inverse(matvec(x, beta) + offset) for x, offset in (upper, lower))
    return (high - low) / width


@dataclass(frozen=True)
class AverageOverTheseRows(NumPyFunction):
    """The average of `effects_at` as a function of beta alone, with each row's share fixed."""

    link: str
    upper: Design
    lower: Design
    width: np.ndarray
    shares: np.ndarray

    def derivative(self, basis: np.ndarray, theta: np.ndarray, order: int) -> np.ndarray:
        def of_one_side(x: np.ndarray, offset: np.ndarray) -> np.ndarray:
            terms = LINKS[self.link].inverse(theta @ x.T + offset, order) * (
                self.shares / self.width
            )
            terms = terms[..., None, :]  # for the one output
            if order == 0:
                return terms
            return (
                terms @ x @ basis
                if order == 1
                else basis.T @ (x.T * terms[..., None, :] @ x) @ basis
            )

        change = of_one_side(*self.upper) - of_one_side(*self.lower)
        return change.sum(axis=-1) if order == 0 else change


@dataclass(frozen=True)
class WithAverageEffect(Model):
    """The regression's moments, and then `effects_at` less the last parameter, for each trial.

    The data are `(the regression's data, upper, lower, width, trials)`.
    """

    regression: Model
    link: str
    has_closed_form = True

    @property
    def is_regular(self) -> bool:  # type: ignore[override]
        """Whether the regression is."""
        return self.regression.is_regular

    def moments(self, params: Values, data: Any) -> Values:
        own = self.regression.moments(params[..., :-1], data[0])
        effects = effects_at(self.link, data[1], data[2], data[3], params[..., :-1])
        effects = data[4] * (effects - params[..., -1:])
        return namespace(own).concatenate([own.mT, effects[..., None, :]], axis=-2).mT

    def setup(self, sample: Sample) -> Setup:
        raise NotImplementedError("it starts from the regression's own fit")

    def derivatives_along(self, basis: np.ndarray, data: Any) -> Differentiate:
        of_the_regression, inverse = (
            self.regression.derivatives_along(basis[:-1], data[0]),
            LINKS[self.link].inverse,
        )
        sides = [
            (design, design.x @ basis[:-1], sign * data[4] / data[3])
            for design, sign in [(data[1], 1), (data[2], -1)]
        ]
        products = [WeightedProducts(moves, moves) for _, moves, _ in sides]

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            tilts, total, curvature = of_the_regression(theta[:, :-1], lam[:, :-1], weights)
            slopes, own = -np.outer(data[4], basis[-1]), lam[:, -1, None, None]
            for ((x, offset), moves, factor), summed in zip(sides, products, strict=True):
                eta = matvec(x, theta[:, :-1]) + offset
                slopes = slopes + (factor * inverse(eta, 1))[..., None] * moves
                curvature = curvature + own * summed(weights * factor * inverse(eta, 2))
            total = np.concatenate([total, vecmat(weights, slopes)[:, None]], axis=1)
            return Derivatives(tilts + own * slopes, total, curvature)

        return differentiate
