"""The moments of clusters and of weighted rows, from those of the rows as they were collected."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import Partial

from jel.data.sampling_units import SamplingUnits
from jel.inference.moments.equations import Derivatives, Equations
from jel.likelihoods.arguments import as_moments


@dataclass(frozen=True)
class UnitEquations(Equations):
    """The moments of the sampling units, from the equations of `count` rows."""

    inner: Equations
    units: SamplingUnits
    count: int

    @property
    def hidden_rows(self) -> int:
        return self.count

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return self.units.moments(self.inner.rows(theta))

    def derivatives(
        self, basis: np.ndarray, theta: np.ndarray, lam: np.ndarray, weights: np.ndarray
    ) -> Derivatives:
        found = self.inner.derivatives(basis, theta, lam, self.units.shared_out(weights))
        return found._replace(tilts=self.units.summed(found.tilts))

    def traced(self) -> Partial:
        return Partial(_traced_units, self.inner.traced(), self.units)

    def retraceable(self) -> Partial:
        return Partial(_traced_units, self.inner.retraceable(), self.units)


def _traced_units(moments: Partial, units: SamplingUnits, theta: jax.Array) -> jax.Array:
    return units.moments(as_moments(moments(theta)).astype(theta.dtype))
