"""The least statistic under a constraint: `newton`'s steps, run to their end on either executor."""

from typing import Any

from jel.backend.executors import Values, iterate_lanes
from jel.kernels.search.geometry import Constraint, Surface
from jel.kernels.search.newton import MAX_STEPS, Point, State, advance, begin, finish
from jel.solver.status import RUNNING


def minimise(
    surface: Surface,
    constraint: Constraint,
    start: Values,
    hint: Any = None,
    *,
    slack: Values = 0.0,
    patience: Values = MAX_STEPS,
    may_retreat: Values = True,
) -> Point:
    """A local minimum of the statistic, which is infinite outside the hull and NaN on failure.

    Args:
        surface: The statistic.
        constraint: What the parameters must satisfy.
        start: Where to search from. In NumPy there is one in each lane.
        hint: From an expansion near by, to make the first one quicker.
        slack: The search may end while its next step still promises this fall. The fall is taken
            off the statistic, which is then right to about `slack ** 1.5`.
        patience: The steps after which it fails.
        may_retreat: If not, a start outside the convex hull is the end of the search.
    """

    def step(surface: Surface, constraint: Constraint, state: State) -> State:
        return advance(surface, constraint, state, patience)

    first = begin(constraint, start, hint, slack, may_retreat)
    last = iterate_lanes(lambda state: state.status == RUNNING, step, first, surface, constraint)
    return finish(surface.frame, last)
