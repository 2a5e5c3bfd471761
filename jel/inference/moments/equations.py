"""Moments and their derivatives as NumPy arrays, for eager fits. Parameters may be a batch."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.launching import call_in_lanes
from jel.backend.numerics.arrays import by_columns, dot
from jel.data.sampling_units import SamplingUnits
from jel.likelihoods.arguments import as_moments


class Derivatives(NamedTuple):
    """All that a statistic needs of the moments' derivatives, without an (n, q, p) array.

    With `J_i` the derivative of row i along the columns of a basis, `lam` a multiplier and `w`
    weights on the rows:

    >>> along = jel.models.Mean().derivatives_along(np.eye(1), np.ones((3, 1)))
    >>> along(np.zeros((1, 1)), np.ones((1, 1)), np.ones((1, 3))).total
    array([[[-3.]]])
    """

    tilts: np.ndarray  # (n, p): `J_i' lam` for each row
    total: np.ndarray  # (q, p): `sum(w_i J_i)`
    curvature: np.ndarray | float  # (p, p): the Hessian of `sum(w_i lam'g_i)`


# From theta, lam and w.
Differentiate = Callable[[np.ndarray, np.ndarray, np.ndarray], Derivatives]


class Equations(abc.ABC):
    """A moment function together with its data, of which it has its own copy."""

    @property
    def hidden_rows(self) -> int:
        """How many rows are summed to make these equations' rows, or 0 if they are not sums."""
        return 0

    @abc.abstractmethod
    def rows(self, theta: np.ndarray) -> np.ndarray:
        """The (n, q) moments at the parameters theta."""

    @abc.abstractmethod
    def derivatives(
        self, basis: np.ndarray, theta: np.ndarray, lam: np.ndarray, weights: np.ndarray
    ) -> Derivatives:
        """The `Derivatives` along the basis's columns, in each lane."""

    def mean_slopes(self, theta: np.ndarray, shares: np.ndarray, q: int) -> np.ndarray:
        """The (q, p) derivative of the q moments' mean, in which the rows have these shares."""
        identity = np.eye(len(theta))
        return self.derivatives(identity, theta[None], np.zeros((1, q)), shares[None]).total[0]

    @abc.abstractmethod
    def traced(self) -> Partial:
        """The moments as a JAX function of theta, in float64."""

    @abc.abstractmethod
    def retraceable(self) -> Callable[[Array], Array]:
        """The moments as a JAX function of theta, in the precision JAX has when it is called."""


@dataclass(frozen=True)
class CompiledEquations(Equations):
    """Equations from a user's JAX function. Only that function and its derivatives are compiled."""

    function: Partial
    size: int  # n q
    original: Callable[[Array], Array]

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return by_columns(call_in_lanes(_rows, self.function, (theta,), self.size))

    def derivatives(
        self, basis: np.ndarray, theta: np.ndarray, lam: np.ndarray, weights: np.ndarray
    ) -> Derivatives:
        weights = np.broadcast_to(weights, (*theta.shape[:-1], weights.shape[-1]))
        shared, size = (self.function, basis), self.size * len(basis)
        return call_in_lanes(_derivatives, shared, (theta, lam, weights), size)

    def traced(self) -> Partial:
        return self.function

    def retraceable(self) -> Callable[[Array], Array]:
        return self.original


def _rows(function: Partial, theta: Array) -> Array:
    return as_moments(function(theta)).astype(theta.dtype)


def _derivatives(
    shared: tuple[Partial, Array], theta: Array, lam: Array, weights: Array
) -> Derivatives:
    function, basis = shared

    def sums(u: Array) -> tuple[Array, tuple[Array, Array]]:
        rows = _rows(function, theta + dot(basis, u))
        tilts = dot(rows, lam)
        return dot(weights, tilts), (tilts, dot(weights, rows))

    curvature, (tilts, total) = jax.jacfwd(jax.grad(sums, has_aux=True))(jnp.zeros_like(theta))
    return Derivatives(tilts, total, curvature)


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
