"""How a solve ended."""

import enum
from typing import Any, NamedTuple, Self

import numpy as np

from jel.backend.executors import Values, first_where, namespace


class Status(enum.IntEnum):
    """How a solve ended. Kernels return the integer; compare it with these members.

    Attributes:
        CONVERGED: The value is right to rounding error in float64, and to 1% in float32.
        OUTSIDE_HULL: Zero is outside the convex hull of the rows, or on its boundary.
            The statistic is `+inf`, which is the right answer and not a failure.
        NOT_CONVERGED: The solver gave up. The statistic is NaN.
        INVALID_INPUT: A moment is not finite, a weight is negative or not finite, every
            weight is zero, or a tuning constant is out of range. The statistic is NaN.

    >>> jel.Status(jel.EL()([1.0, 2.0]).status).name
    'OUTSIDE_HULL'
    """

    CONVERGED = 0
    OUTSIDE_HULL = 1
    NOT_CONVERGED = 2
    INVALID_INPUT = 3

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        """Python 3.13.0 does not look for the member that an array equals."""
        return next((member for member in cls if np.array_equal(value, member.value)), None)

    def __str__(self) -> str:
        return self.name


# Plain integers for traced code, where an enum member would not be weakly typed.
CONVERGED, OUTSIDE_HULL, NOT_CONVERGED, INVALID_INPUT = (int(code) for code in Status)
RUNNING = -1


class Statistics(NamedTuple):
    """Some values of a statistic, each with its status."""

    statistic: Values
    status: Values


def first_of(*cases: tuple[Values, int], otherwise: Values) -> Values:
    """The code of the first true condition, lane by lane."""
    coded = [(condition, np.int8(code)) for condition, code in cases]
    return first_where(*coded, otherwise=namespace(otherwise).int8(otherwise))
