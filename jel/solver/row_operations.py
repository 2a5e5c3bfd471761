"""The passes over the rows that Newton's method makes, each in the quickest form for its executor.

XLA fuses such passes by itself. NumPy would make a new array for each, so there they work in place.
"""

import jax.numpy as jnp
import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.arrays import dot, log1p
from jel.backend.numpy_state import work_array
from jel.solver.row_sums import RowSums


def zero_unless_weighted(values: Values, weights: Values) -> Values:
    """The values, with zero in the rows of weight zero, whose z may be anything. NumPy's change."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, values, 0)
    # Much quicker than `where`. If it gives a NaN, the careful solver takes the lane.
    return np.multiply(values, weights > 0, out=values)


def weights_over_squares(weights: Values, z: Values) -> Values:
    """`w / z^2`, which is zero in a row of weight zero."""
    if namespace(weights) is not np:
        return zero_unless_weighted(weights / (z * z), weights)
    squares = np.multiply(z, z, out=work_array("passing", z.shape, z.dtype))
    return np.divide(weights, squares, out=squares)


def lightest_weight(weights: Values) -> Values:
    """The least weight that is not zero."""
    if namespace(weights) is not np:
        return jnp.where(weights > 0, weights, np.inf).min(axis=-1)
    lifted = work_array("passing", weights.shape, weights.dtype)
    np.multiply(weights == 0, np.finfo(weights.dtype).max, out=lifted)
    return np.add(lifted, weights, out=lifted).min(axis=-1)


def largest_fall(
    rows: RowSums, weights: Values, multiplier: Values, z: Values, direction: Values
) -> Values:
    """The largest share of its z that a full step in this direction would take from any row."""
    if namespace(weights) is not np:
        # XLA would rather compute z again than keep it for a branch that is seldom taken.
        z = rows.denominators(multiplier)
    falls = rows.times_for_now(-direction, "passing")
    falls /= z
    return zero_unless_weighted(falls, weights).max(axis=-1)


def weighted_sum(weights: Values, values: Values) -> Values:
    """`sum(w * values)` in each lane."""
    if namespace(weights) is not np:
        return (weights * values).sum(axis=-1)
    return np.vecdot(weights, values)


def sum_of_logs(weights: Values, tilt: Values, z: Values, may_be_rough: bool) -> Values:
    """`sum(w log z)`, where `z = 1 + tilt`. NumPy's tilt is overwritten.

    A replicate `may_be_rough`: it needs no relative accuracy near z = 1. The C library is far
    quicker away from there, so a small bootstrap in NumPy is 1.5 times as fast or more.
    """
    if not may_be_rough or namespace(weights) is not np:
        return weighted_sum(weights, log1p(zero_unless_weighted(tilt, weights)))
    logs = np.log(np.multiply(np.abs(z, out=tilt), 4, out=tilt), out=tilt)
    return weighted_sum(weights, np.subtract(logs, np.log(4), out=logs))


def times_in_lanes(symmetric: Values, vector: Values) -> Values:
    """A matrix times a vector, in each lane. XLA's sum is very slow before an axis of one lane."""
    if vector.shape[1:] == (1,):
        return dot(symmetric[..., 0], vector)
    return (symmetric * vector[:, None]).sum(axis=0)
