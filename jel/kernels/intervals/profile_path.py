"""The profile of smooth moments along a ray, by following the path of its constrained minimum.

At the distance t the target is held at `estimate + t * offset`, and the statistic S is minimised
over the other parameters. Let H be the Hessian of that problem's Lagrangian. Among the moves that
raise t by one, the minimum follows the `tangent` with the least `tangent' H tangent`, and that
least value is the profile's curvature. Each evaluation starts along the tangent of an earlier one.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

from jel.backend.executors import Values, by_lane, namespace
from jel.backend.numerics.arrays import dot, matvec, norm, vecdot, vecmat
from jel.backend.numerics.linalg import solve_in_each_lane
from jel.kernels.intervals.ends import NEXT_DOOR, ProfileValue
from jel.kernels.search.geometry import Constraint, Surface
from jel.kernels.search.jax_surface import TracedConstraint
from jel.kernels.search.newton import Point, minimise
from jel.solver.status import CONVERGED

# Steps for an evaluation on the way to an end. One that needs more is better made again from nearer
# by.
PATIENCE = 60


class ConstrainedMinimum(NamedTuple):
    """The least statistic under the constraint. It is the `place` of an evaluation.

    Attributes:
        tangent: How theta changes with the distance there.
        status: How the search that found it ended.
        hint: From the surface's expansion there, to make the next one quicker.
    """

    theta: Values
    tangent: Values
    status: Values
    hint: Any


class SmoothRay(NamedTuple):
    """A `Ray` for smooth moments.

    Attributes:
        origin: The constraint at the distance zero.
        offset: What each unit of distance adds to its value.
        least: The statistic at the estimate, from which the profile is measured.
        is_free: In JAX, a flag that lifts the constraint, so that an evaluation finds the estimate.
        patience: The steps after which an evaluation fails.
    """

    surface: Surface
    origin: Constraint
    offset: Values
    least: Values
    is_free: Values = None
    patience: Values = PATIENCE

    def lanes(self, chosen: Values) -> Self:
        """The rays of some of NumPy's lanes."""
        return self._replace(origin=self.origin.lanes(chosen), offset=self.offset[chosen])

    def value_at(self, distance: Values, near: ProfileValue, slack: Values) -> ProfileValue:
        """The profile at this distance, starting from a value near by, to within the slack."""
        constraint = self.origin.shifted(distance[..., None] * self.offset)
        move = distance - near.distance
        # From outside the convex hull the way back in is slow. It cannot help if there is nothing
        # to minimise over, and from next door the hull has simply ended.
        has_nuisance = self.offset.shape[-1] < near.place.theta.shape[-1]
        may_retreat = (abs(move) > NEXT_DOOR * abs(distance)) & has_nuisance
        searched = constraint
        if self.is_free is not None:
            assert isinstance(constraint, TracedConstraint)
            searched = replace(constraint, is_lifted=self.is_free)
            may_retreat |= self.is_free
        start = _predicted(near.place, move, constraint)
        point = minimise(
            self.surface,
            searched,
            start,
            near.place.hint,
            slack=slack,
            patience=self.patience,
            may_retreat=may_retreat,
        )
        return self._at(distance, point, constraint)

    def _at(self, distance: Values, point: Point, constraint: Constraint) -> ProfileValue:
        """The evaluation at the end of a search, with the tangent and the profile's derivatives."""
        xp, hessian = namespace(point.theta), point.hessian
        across, mixing = normals = constraint.normals(point.theta)
        crossing, along = normals.projections()

        # The shortest move that raises t by one, and then the best move that leaves t alone.
        forced = matvec(across, vecmat(self.offset, mixing))
        pressure = matvec(hessian, forced)
        reduced = dot(along, dot(hessian, along)) + crossing
        tangent = forced - solve_in_each_lane(reduced, matvec(along, pressure))

        return ProfileValue(
            distance=distance,
            statistic=point.statistic - self.least,
            # The search's slope is from before its last step.
            slope=vecdot(point.slope, self.offset) + vecdot(pressure, point.step),
            curvature=vecdot(pressure, tangent),
            error=xp.where(point.status == CONVERGED, point.decrement / 2, 0),
            place=ConstrainedMinimum(
                theta=point.theta,
                tangent=matvec(self.surface.coordinates.basis, tangent),
                status=point.status,
                hint=point.hint,
            ),
        )


def _predicted(minimum: ConstrainedMinimum, move: Values, constraint: Constraint) -> Values:
    """The point along the tangent, unless that is no nearer to the constraint.

    It may not be for a curved target: a straight line could cross a ratio's pole.
    """
    ahead = minimum.theta + move[..., None] * minimum.tangent
    is_nearer = norm(constraint.violation(ahead)) < norm(constraint.violation(minimum.theta))
    return by_lane(is_nearer, ahead, minimum.theta)
