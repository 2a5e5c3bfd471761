"""What a search minimises, and the geometry that it works in.

The searches are written once, against these classes. `jax_surface` fills them in by autodiff, for
kernels and studies. For fits, `inference/profiles` fills them in with closed forms.
"""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np

from jel.backend.executors import Values, iterate, namespace, traced_inputs
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import dot, eps, inverse_root, matvec, norm, power_of_two, vecmat
from jel.backend.numerics.columns import independent_columns, whitener

_MAX_PROJECTIONS = 50
_DAMPINGS = 0.25 ** np.arange(8)


class Coordinates(NamedTuple):
    """Standardised coordinates u, for `theta + basis @ u`. One unit is about a standard error."""

    basis: Values
    inverse: Values
    least_size: float | None = None  # where theta goes through a calculation that loses digits

    def size(self, theta: Values) -> Values:
        """The magnitude of theta in these units. Its rounding error is eps times this."""
        size = norm(matvec(abs(self.inverse), abs(theta)))
        return size if self.least_size is None else size + self.least_size


class Expansion(NamedTuple):
    """The statistic at a point, its derivatives in the `Coordinates`, and its ratio's status."""

    statistic: Values
    gradient: Values
    hessian: Values
    status: Values
    hint: Any = None  # whatever makes the next expansion, near by, quicker


class Normals(NamedTuple):
    """The directions that cross a constraint, in standardised coordinates."""

    across: Values  # (p, k), orthonormal
    mixing: Values  # (k, k): `across` is the constraint's gradients times this

    def projections(self) -> tuple[Values, Values]:
        """The projections onto the normals, and onto the directions that keep to the constraint."""
        crossing = dot(self.across, self.across.mT)
        return crossing, namespace(crossing).eye(
            crossing.shape[-1], dtype=crossing.dtype
        ) - crossing


class Surface(Protocol):
    """The statistic as a function of the parameters."""

    @property
    def coordinates(self) -> Coordinates:
        """The coordinates of its derivatives."""

    def reweighted(self, weights: Values) -> Self:
        """The surface with these weights on the rows."""

    def expansion(self, theta: Values, fraction: Values, hint: Any) -> Expansion:
        """The statistic and two derivatives at theta, with this fraction of the moments' mean.

        `hint` is that of an expansion near by, or None.
        """


@dataclass(frozen=True)
class Constraint(abc.ABC):
    """k equations in the parameters, of which any may be identically zero. In JAX, a pytree."""

    coordinates: Coordinates

    @abc.abstractmethod
    def violation(self, theta: Values) -> Values:
        """How far each equation is from holding."""

    @abc.abstractmethod
    def gradients(self, theta: Values) -> Values:
        """The (p, k) derivatives of the violation, in standardised coordinates."""

    def curvature(self, theta: Values, multipliers: Values) -> Values:
        """The Hessian of `multipliers @ violation`, in standardised coordinates."""
        return 0.0

    @abc.abstractmethod
    def shifted(self, change: Values) -> Self:
        """The constraint with this added to the value that it holds."""

    def lanes(self, chosen: np.ndarray) -> Self:
        """The constraint of some of NumPy's lanes."""
        return self

    def normals(self, theta: Values) -> Normals:
        """The gradients, made orthonormal."""
        gradients = self.gradients(theta)
        if gradients.shape[-1] == 1:  # a length is all that is needed, and it compiles no loop
            unit = power_of_two(abs(gradients).max(axis=-2, keepdims=True))
            mixing = inverse_root(((gradients / unit) ** 2).sum(axis=-2, keepdims=True)) / unit
        else:
            mixing = whitener(gradients, independent_columns(gradients))
        return Normals(dot(gradients, mixing), mixing)

    def projected(self, theta: Values) -> Values:
        """A point near theta at which the equations hold, by damped Newton steps. NaN if none."""
        xp, lanes = namespace(theta), theta.shape[:-1]
        dampings = xp.asarray(_DAMPINGS, theta.dtype)

        def step(state: _Projection) -> _Projection:
            theta = state.theta
            (across, mixing), violation = self.normals(theta), self.violation(theta)
            distance = distance_across(violation, mixing)
            move = -matvec(self.coordinates.basis, matvec(across, distance))
            trials = theta[None] + dampings.reshape(-1, *[1] * theta.ndim) * move[None]
            is_nearer = norm(vecmat(self.violation(trials), mixing)) <= norm(distance)
            damping = dampings[is_nearer.argmax(axis=0)]
            # A violated equation with no gradient can never be met.
            stuck = ((violation != 0) & (mixing == 0).all(axis=-1)).any(axis=-1)
            noise = tolerances.SEARCH_NOISE(theta) + 16 * eps(theta) * self.coordinates.size(theta)
            remaining = xp.where(stuck, np.nan, norm(distance) / noise)
            return _Projection(theta + damping[..., None] * move, remaining, state.steps + 1)

        end = iterate(
            lambda state: (state.remaining > 1) & (state.steps < _MAX_PROJECTIONS),
            step,
            _Projection(theta, xp.full(lanes, np.inf, theta.dtype), xp.zeros(lanes, np.int32)),
            traced_inputs(theta, self),
        )
        return xp.where((end.remaining <= 1)[..., None], end.theta, np.nan)


def distance_across(violation: Values, mixing: Values) -> Values:
    """How far a point is from a constraint, in standard errors along each of its normals.

    A negligible distance is zero. Otherwise each projection onto `theta = 0` would shrink theta by
    16 more digits, until a ratio whose hull ends at 0 could not be solved.
    """
    distance = vecmat(violation, mixing)
    return namespace(distance).where(abs(distance) < eps(distance) ** 2, 0, distance)


class _Projection(NamedTuple):
    theta: Values
    remaining: Values  # the distance before the last step, over its rounding error
    steps: Values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unconstrained(Constraint):
    """The constraint that has no equations."""

    def violation(self, theta: Values) -> Values:
        return theta[..., :0]

    def gradients(self, theta: Values) -> Values:
        return namespace(theta).zeros((*theta.shape, 0), theta.dtype)

    def shifted(self, change: Values) -> Self:
        return self

    def normals(self, theta: Values) -> Normals:
        gradients = self.gradients(theta)
        return Normals(gradients, gradients[..., :0, :])

    def projected(self, theta: Values) -> Values:
        return theta
