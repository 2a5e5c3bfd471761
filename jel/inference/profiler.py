"""Running many constrained searches of one fitted problem, all through one compiled kernel.

Compiling a search takes far longer than running it. So the constraint is a matrix padded with
zero rows, and the weights differ by lane: the fit itself, every linear hypothesis, every end of
every interval and every bootstrap replicate then have the same shapes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.batch import lanes_for_searches, map_on_devices, on_all_cores
from jel.estimation.problem import Frame, Problem
from jel.estimation.search import Point, search
from jel.inference.running import quick_first
from jel.solver.arrays import dot
from jel.solver.status import Status


class Constraints(NamedTuple):
    """In each lane, `matrix @ function(theta) = value`. No function means theta itself."""

    function: Partial | None
    matrix: np.ndarray  # (lanes, k, outputs)
    value: np.ndarray  # (lanes, k)

    def lanes(self, chosen: np.ndarray) -> "Constraints":
        """Those of some lanes."""
        return Constraints(self.function, self.matrix[chosen], self.value[chosen])


@dataclass(frozen=True)
class Profiler:
    """The problem, in NumPy arrays. `offset` is taken off every row of the moments."""

    problem: Problem
    frame: Frame
    offset: np.ndarray
    rows: int

    def search(
        self,
        starts: np.ndarray,
        constraints: Constraints | None = None,
        weights: np.ndarray | None = None,
    ) -> Point:
        """A search from each start, as a `Point` of stacked NumPy arrays."""
        count, p = starts.shape
        function, matrix, value = constraints or (
            None,
            np.zeros((count, 0, p)),
            np.zeros((count, 0)),
        )
        k, outputs = matrix.shape[1:]
        matrix = np.pad(matrix, ((0, 0), (0, outputs - k), (0, 0)))
        value = np.pad(value, ((0, 0), (0, outputs - k)))
        if weights is None and self.problem.weights is not None:
            weights = np.broadcast_to(self.problem.weights, (count, self.rows))
        lanes = self.lanes
        kernel = Partial(
            _search_lane, replace(self.problem, weights=None), self.frame, self.offset, function
        )

        def run(start: int) -> Point:
            chosen = np.minimum(np.arange(start, start + lanes), count - 1)
            inputs = jax.tree.map(lambda x: x[chosen], (starts, matrix, value, weights))
            return quick_first(
                lambda: map_on_devices(kernel, inputs, lanes, jax.local_devices()[:1]),
                lambda point: np.where(point.doubtful, point.status, Status.CONVERGED),
            )

        with jax.enable_x64(True):
            parts = list(on_all_cores(run, range(0, count, lanes)))
        point = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        missing = np.where(point.status == Status.OUTSIDE_HULL, np.inf, np.nan)
        statistic = np.where(point.status == Status.CONVERGED, point.statistic, missing)
        return point._replace(statistic=statistic, slope=point.slope[:, :k])

    @property
    def lanes(self) -> int:
        """How many searches one call of the kernel runs."""
        return lanes_for_searches(self.rows * len(self.offset) * len(self.frame.basis))


def _search_lane(
    problem: Problem,
    frame: Frame,
    offset: Array,
    function: Any,
    start: Array,
    matrix: Array,
    value: Array,
    weights: Any,
) -> Point:
    moments, constraint = Partial(_less, problem, offset), Partial(_combined, function, matrix)
    return search(Problem(moments, problem.likelihood, weights, constraint, value), frame, start)


def _less(problem: Problem, offset: Array, theta: Array) -> Array:
    return problem.rows(theta) - offset[None]


def _combined(function: Any, matrix: Array, theta: Array) -> Array:
    if function is None:
        return dot(matrix, theta)
    # An output that this lane ignores may be NaN here.
    return dot(matrix, jnp.where(jnp.any(matrix != 0, axis=0), function(theta), 0))
