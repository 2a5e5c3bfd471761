"""Linear regression with instruments."""

import functools
from dataclasses import dataclass

import numpy as np

from jel.backend.executors import Values
from jel.backend.numerics.products import accurate_product
from jel.data.sample import Sample
from jel.inference.models.base import Basis, Setup
from jel.inference.models.design_matrix import least_squares, well_conditioned
from jel.inference.models.index import IndexModel, difference


@dataclass(frozen=True)
class InstrumentalVariables(IndexModel):
    """The coefficients of `y = X beta + error`, where the error is uncorrelated with Z.

    The data are `(y, X, Z)`. No intercept is added, and exogenous columns belong in both X and Z.

    See Qin and Lawless (1994); Newey and Smith (2004).

    >>> fit = jel.fit(jel.models.InstrumentalVariables(), jel.simulate.instrumental(0, 500, 3))
    >>> fit.confint()["x1"].round(2)
    array([0.89, 1.07])
    """

    layout = ("y", "X", "Z")
    is_regular = False  # an instrument may be weak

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
        regressors = well_conditioned(x, names[1], "X")
        instruments = well_conditioned(z, names[2], "Z")
        x, z = regressors.columns, instruments.columns
        explained = np.column_stack([z @ least_squares(z, column, weights) for column in x.T])
        well_conditioned(explained, names[1], "the part of X that Z explains")
        init = regressors.basis @ least_squares(explained, y[:, 0], weights)
        basis = None
        if regressors.is_changed or instruments.is_changed:
            bases = regressors.basis, instruments.basis
            basis = Basis(*bases, functools.partial(_rewritten, *bases))
        return Setup(self, init, names[1], coefficients=True, basis=basis)


def _rewritten(
    of_x: np.ndarray, of_z: np.ndarray, data: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, ...]:
    y, x, z = data
    return y, accurate_product(x, of_x), accurate_product(z, of_z)
