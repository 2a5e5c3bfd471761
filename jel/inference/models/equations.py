"""Moments and their derivatives as NumPy arrays, for eager fits. Parameters may be a batch.

Some combination of the moments may be the same in every row, as with shares that sum to one.
Such a combination is no evidence. It is an exact equation in the parameters, which then lie on a
plane. So the search is made on that plane, without the moments that follow from the others.
"""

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
from jel.backend.numerics.arrays import by_columns, centre, column_units, dot, matvec
from jel.backend.numerics.columns import independent_columns
from jel.data.sampling_units import SamplingUnits
from jel.likelihoods.ratio import as_moments

_NEGLIGIBLE = 1e-8  # a singular value or a moment, in units that make typical ones 1


class Derivatives(NamedTuple):
    """Summaries of the moments' derivatives, from which a fit gets the statistic's.

    They take far less memory than the (n, q, p) array of all the derivatives.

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


@dataclass(frozen=True)
class OnAPlane(Equations):
    """The equations at `origin + axes @ theta`, with zeros for the moments that are not kept."""

    inner: Equations
    origin: np.ndarray
    axes: np.ndarray
    is_kept: np.ndarray

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return self.inner.rows(self.origin + matvec(self.axes, theta)) * self.is_kept

    def derivatives(
        self, basis: np.ndarray, theta: np.ndarray, lam: np.ndarray, weights: np.ndarray
    ) -> Derivatives:
        p, k = self.axes.shape
        square = np.pad(self.axes @ basis, ((0, 0), (0, p - k)))
        point = self.origin + matvec(self.axes, theta)
        tilts, total, curvature = self.inner.derivatives(square, point, lam * self.is_kept, weights)
        curvature = curvature[..., :k, :k] if isinstance(curvature, np.ndarray) else curvature
        return Derivatives(tilts[..., :k], total[..., :k] * self.is_kept[:, None], curvature)

    def traced(self) -> Partial:
        return Partial(_traced_moments, self.inner.traced(), self.origin, self.axes, self.is_kept)

    def retraceable(self) -> Partial:
        inner = Partial(self.inner.retraceable())
        return Partial(_traced_moments, inner, self.origin, self.axes, self.is_kept)


def _traced_moments(
    moments: Partial, origin: jax.Array, axes: jax.Array, is_kept: jax.Array, theta: jax.Array
) -> jax.Array:
    point = origin.astype(theta.dtype) + matvec(axes.astype(theta.dtype), theta)
    return jax.numpy.where(is_kept[None], as_moments(moments(point)), 0)


def plane_of(equations: Equations, theta: np.ndarray) -> OnAPlane | None:
    """The plane near theta that constant combinations of the moments define, if they define one."""
    g = equations.rows(theta)
    (n, q), varying = g.shape, centre(g)
    is_kept, units = independent_columns(varying), column_units(varying)
    if is_kept.all() or not varying.any(axis=0).all():
        return None
    # Each of the other moments, less its regression on those kept, is constant.
    scaled = varying / units
    combinations = np.eye(q)[~is_kept]
    combinations[:, is_kept] = -np.linalg.lstsq(scaled[:, is_kept], scaled[:, ~is_kept])[0].T
    combinations /= units
    slopes = equations.mean_slopes(theta, np.full(n, 1 / n), q)
    scales = 1 / column_units(slopes / units[:, None])
    normals = combinations @ slopes * scales
    if not np.isfinite(normals).all():
        return None
    _, sizes, directions = np.linalg.svd(normals)
    if not 0 < (count := np.sum(sizes > _NEGLIGIBLE)) < len(theta):
        return None
    step = np.linalg.lstsq(normals, combinations @ g.mean(axis=0), rcond=_NEGLIGIBLE)[0]
    origin, axes = theta - scales * step, scales[:, None] * directions[count:].T
    aside = equations.rows(origin + axes.sum(axis=1) / np.sqrt(n))
    is_flat = (abs(aside @ combinations.T) < _NEGLIGIBLE).all()
    return OnAPlane(equations, origin, axes, is_kept) if is_flat else None
