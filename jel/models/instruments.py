"""Linear regression with instruments."""

from dataclasses import dataclass

import numpy as np

from jel.data.sample import Sample
from jel.models.base import Setup, least_squares, require_independent
from jel.models.index import IndexModel, difference
from jel.runtime.executors import Values


@dataclass(frozen=True)
class InstrumentalVariables(IndexModel):
    """The coefficients of `y = X beta + error`, where the error is uncorrelated with Z.

    The data are `(y, X, Z)`. No intercept is added, and exogenous columns belong in both X and Z.
    """

    layout = ("y", "X", "Z")

    def _design(self, data: tuple[Values, ...], params: Values) -> tuple[Values, Values]:
        _, x, z = data
        return z.reshape(len(z), -1), x.reshape(len(x), -1)

    def _residuals(self, index: Values, data: tuple[Values, ...], order: int) -> Values:
        return difference(data[0].reshape(-1), index, order)

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        y, x, z = data
        if y.shape[1] != 1:
            raise ValueError(
                f"y must be a single column; got shape {y.shape}. The order is (y, X, Z)"
            )
        if z.shape[1] < x.shape[1]:
            raise ValueError(
                f"{z.shape[1]} instruments cannot identify {x.shape[1]} coefficients. "
                "Z must also hold the exogenous columns of X"
            )
        require_independent(x, names[1], "X")
        require_independent(z, names[2], "Z")
        explained = np.column_stack([z @ least_squares(z, column, weights) for column in x.T])
        require_independent(explained, names[1], "the part of X that Z explains")
        return Setup(self, least_squares(explained, y[:, 0], weights), names[1], coefficients=True)
