"""Every tolerance that follows the dtype: a power of the spacing of floats at 1.

The comments give each in float64. Those that are counted in standard errors or in steps stand at
the top of the search that uses them.
"""

from typing import Any, NamedTuple

from jel.backend.numerics.arrays import eps


class Tolerance(NamedTuple):
    """Call it with an array, for its value in that array's dtype."""

    power: float

    def __call__(self, like: Any) -> float:
        return eps(like) ** self.power


# What columns span.
# A column with no more than this share of its length left is a combination of others: 4e-11.
DEPENDENT_COLUMN = Tolerance(2 / 3)
# A sum no larger than this, relative to its terms, is only their rounding error: 3e-13.
CANCELLED = Tolerance(0.8)
# Columns that one outlying row makes this much alike are mapped before they are mixed: 1e-4.
ALIKE_COLUMNS = Tolerance(0.25)
# With a smaller pivot, relative to its diagonal, the normal equations are not trusted: 5e-7.
SOUND_PIVOT = Tolerance(0.4)
# Added to a Gram matrix, relative to its size, so that an exact fit can be factorised: 1e-8.
RIDGE = Tolerance(0.5)
# The least spread that a column is given, relative to its mean: in a loss, 1e-8, and in the
# approach to an estimate, 6e-6.
LOSS_FLOOR = Tolerance(0.5)
APPROACH_FLOOR = Tolerance(1 / 3)

# The solvers.
# A row lies on a face of the hull within this, relative to its own entries: 3e-13.
ON_A_FACE = Tolerance(0.8)
# The careful solver stops when no denominator changes by more than this share: 1e-8.
LAST_CHANGE = Tolerance(0.5)
# For other divergences it also stops at a share under this that has ceased to shrink: 6e-6.
STALLED = Tolerance(1 / 3)
# The fast solver stops at this bound on the square of that share, 4e-11. If only the value is
# wanted it stops at 1e-6, since the value's error is the square again.
LAST_DECREMENT = Tolerance(2 / 3)
LAST_DECREMENT_FOR_VALUE = Tolerance(0.38)
# The penalized solver stops at this relative error in the probabilities: 1e-11, or 9e-8.
PENALIZED_ERROR = Tolerance(0.7)
PENALIZED_ERROR_FOR_VALUE = Tolerance(0.45)
# No row's share counts for less than this part of an equal one, in a penalized mean: 2e-12.
LEAST_SHARE = Tolerance(0.75)
# The deaths, as a share of a sample, that hold a place for mass where none was seen: 4e-11.
SPARE_DEATH = Tolerance(2 / 3)
# Rows that are no larger than this, beside a bound's support, cannot be solved on: 4e-28.
DWARFED = Tolerance(1.75)
# A value that is not known to this relative accuracy is NOT_CONVERGED: 1e-8.
CERTIFIED = Tolerance(0.5)

# Searches and tests.
# A rise in a statistic, or a distance from a constraint, that rounding could explain: 4e-10.
SEARCH_NOISE = Tolerance(0.6)
# A search stops when Newton's step promises no more than this relative fall: 4e-11.
FLAT = Tolerance(2 / 3)
# The last step to an interval's end is from this relative miss, and squares or cubes it: 1e-4.
LAST_MISS = Tolerance(0.25)
# Far below any curvature that counts; it only keeps a divisor from being zero: 5e-32.
NO_CURVATURE = Tolerance(2)
# A replicate this near the statistic ties with it: 4e-11.
TIE = Tolerance(2 / 3)


def outgrows(probabilities: Any, shares: Any) -> Any:
    """Marks the rows whose probability is so many times their share that Newton's method fails.

    Its curvature divides the rounding error of `share / probability` by that ratio itself. Only
    weights of very different sizes lead there.
    """
    return (shares > 0) & (shares < 256 * eps(shares) * probabilities)
