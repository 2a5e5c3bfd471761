"""A statistic with estimated parameters, to first order. Fits and studies both run this.

Whiten the moments by W, and let `D = W' mean(dg/dtheta)`. To first order the estimate moves by
`-pinv(D) W' mean(g)`, and what is left of `W' mean(g)` is its part at right angles to D. So the
statistic of a target, or of over-identification, is the same likelihood's statistic on a few linear
combinations of the moments, one for each degree of freedom. Any calibration can be run on those.
"""

from typing import NamedTuple, Self

import numpy as np

from jel.backend.executors import Values
from jel.backend.numerics.arrays import dot
from jel.backend.numerics.linalg import lapack


class Linearisation(NamedTuple):
    """Linear maps of a row of moments at the estimate.

    Attributes:
        whitening: (q, rank): makes the columns that are solved on orthonormal.
        influence: (q, p): gives the row's influence on theta.
        surplus: (q, rank - p): gives the combinations that theta cannot move.
    """

    whitening: Values
    influence: Values
    surplus: Values

    @classmethod
    def of_influences(cls, whitening: np.ndarray) -> Self:
        """The maps for moments that are the influences themselves, one for each parameter."""
        p = len(whitening)
        return cls(whitening, influence=np.eye(p), surplus=np.zeros((p, 0)))


def linearise(whitening: Values, mean_slopes: Values, basis: Values) -> Linearisation:
    """The maps, from the (q, p) derivative of the moments' mean and a well-scaled basis."""
    p = len(basis)
    left, sizes, right = lapack("svd", dot(whitening.T, dot(mean_slopes, basis)))
    inverse = dot(left[:, :p] / sizes[None], right)  # the transpose of pinv(D), in the basis
    return Linearisation(
        whitening=whitening,
        influence=-dot(dot(whitening, inverse), basis.T),
        surplus=dot(whitening, left[:, p:]),
    )


def null_rows(moments: Values, combinations: Values, owners: Values = None) -> Values:
    """What a calibration is run on: the centred combinations, with a row for each observation."""
    rows = dot(moments, combinations)
    rows = rows if owners is None else rows[owners]
    return rows - rows.mean(axis=0, keepdims=True)
