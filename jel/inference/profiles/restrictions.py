"""Constraints in NumPy, one in each lane: `matrix @ function(theta) = value`."""

import abc
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.launching import call_in_lanes
from jel.backend.numerics.arrays import dot, matvec, vecmat
from jel.kernels.search.geometry import Constraint, Coordinates, Normals, distance_across


class NumPyFunction(abc.ABC):
    """A function of theta that gives its own derivatives, and so needs nothing compiled."""

    @abc.abstractmethod
    def derivative(self, basis: np.ndarray, theta: np.ndarray, order: int) -> np.ndarray:
        """In each lane, its outputs, or their gradients or Hessians along the basis."""


Function = Partial | NumPyFunction


@dataclass(frozen=True)
class Restriction(Constraint):
    """The equations `matrix @ function(theta) = value`, with their own two arrays in each lane."""

    matrix: np.ndarray  # (lanes, k, outputs)
    value: np.ndarray  # (lanes, k)

    def lanes(self, chosen: np.ndarray) -> Self:
        return replace(self, matrix=self.matrix[chosen], value=self.value[chosen])

    def shifted(self, change: np.ndarray) -> Self:
        return replace(self, value=self.value + change)


def restriction(
    coordinates: Coordinates, function: Function | None, matrix: np.ndarray, value: np.ndarray
) -> Restriction:
    """Independent equations `matrix @ function(theta) = value`. No function means theta itself."""
    if function is not None:
        return _Smooth(coordinates, matrix, value, function)
    gradients = (matrix @ coordinates.basis).mT
    across, triangle = np.linalg.qr(gradients)
    return _Linear(coordinates, matrix, value, Normals(across, np.linalg.inv(triangle)))


@dataclass(frozen=True)
class _Linear(Restriction):
    fixed_normals: Normals

    def lanes(self, chosen: np.ndarray) -> Self:
        across, mixing = self.fixed_normals
        normals = Normals(across[chosen], mixing[chosen])
        return type(self)(self.coordinates, self.matrix[chosen], self.value[chosen], normals)

    def violation(self, theta: np.ndarray) -> np.ndarray:
        return matvec(self.matrix, theta) - self.value

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        return (self.matrix @ self.coordinates.basis).mT

    def normals(self, theta: np.ndarray) -> Normals:
        return self.fixed_normals

    def projected(self, theta: np.ndarray) -> np.ndarray:
        across, mixing = self.fixed_normals
        for _ in range(2):  # the second step takes off the rounding error of a long first one
            distance = distance_across(self.violation(theta), mixing)
            theta = theta - matvec(self.coordinates.basis, matvec(across, distance))
        return theta


@dataclass(frozen=True)
class _Smooth(Restriction):
    function: Function

    def violation(self, theta: np.ndarray) -> np.ndarray:
        return self._combined(theta, order=0)[..., 0] - self.value

    def gradients(self, theta: np.ndarray) -> np.ndarray:
        return self._combined(theta, order=1).mT

    def curvature(self, theta: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        return vecmat(multipliers, self._combined(theta, order=2)).reshape(*theta.shape, -1)

    def _combined(self, theta: np.ndarray, order: int) -> np.ndarray:
        """The matrix times one derivative of the function, flattened for each output."""
        if isinstance(self.function, NumPyFunction):
            derivative = self.function.derivative(self.coordinates.basis, theta, order)
        else:
            derivative = expand(self.function, self.coordinates.basis, theta)[order]
        flat = derivative.reshape(*theta.shape[:-1], self.matrix.shape[-1], -1)
        # An output that a lane ignores may be NaN there.
        return self.matrix @ np.where(np.any(self.matrix, axis=-2, keepdims=True).mT, flat, 0)


def expand(function: Function, basis: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """A function's outputs, with their gradients and Hessians along the basis."""
    if isinstance(function, NumPyFunction):
        return tuple(function.derivative(basis, theta, order) for order in range(3))
    return call_in_lanes(_expand, (function, basis), (theta,), basis.size, most_lanes=128)


def _expand(shared: tuple[Partial, Array], theta: Array) -> tuple[Array, Array, Array]:
    function, basis = shared

    def outputs(u: Array) -> Array:
        return function(theta + dot(basis, u)).astype(theta.dtype).ravel()

    origin, gradients = jnp.zeros_like(theta), jax.jacfwd(outputs)
    return outputs(origin), gradients(origin), jax.jacfwd(gradients)(origin)
