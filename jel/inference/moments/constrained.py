"""Moments of which some combination is the same in every row, as with shares that sum to one.

Such a combination is no evidence. It is an exact equation in the parameters, which then lie on a
plane. So the search is made on that plane, without the moments that follow from the others.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import Partial

from jel.backend.numerics.arrays import centre, column_units, matvec
from jel.backend.numerics.columns import independent_columns
from jel.inference.moments.equations import Derivatives, Equations
from jel.likelihoods.arguments import as_moments

_NEGLIGIBLE = 1e-8  # a singular value or a moment, in units that make typical ones 1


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
