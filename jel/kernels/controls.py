"""Allowing for control columns in a test of many coefficients."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jel.backend.compilation.effort import safeguards
from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import Values
from jel.backend.numerics.columns import drop_dependent_columns, without_cancelled
from jel.backend.numerics.rotation import in_the_complement
from jel.likelihoods.ratio import as_array, as_moments


def without_controls(values: ArrayLike, controls: ArrayLike) -> Array:
    """Remove the effects of k control columns from n rows, leaving n - k uncorrelated rows.

    The result is `Q' values`, where the columns of Q are an orthonormal basis of the complement of
    the controls. Its sums of squares and products are those of the least squares residuals. If the
    given rows are uncorrelated and of equal variance, so are the new ones. That is not true of
    residuals. Q depends only on what the controls span, so X and y may be rotated in separate
    calls. This is the kernel behind `coefficient_test(X, y, controls=Z)`.

    Args:
        values: An (n, p) or (n,) array. A column that the controls explain becomes exactly zero.
        controls: An (n, k) or (n,) array. No intercept is added. One that is a combination of the
            others still costs a row.

    Returns:
        An (n - k, p) or (n - k,) array. It is NaN if a control is not finite.

    >>> X, y, Z = jel.simulate.regression(0, 200, 500, controls=3)
    >>> X, errors = (jel.without_controls(each, Z) for each in (X, y - X.sum(axis=1)))
    >>> X.shape, errors.shape
    ((197, 500), (197,))
    >>> print(f"{jel.SplitEL()(X * errors[:, None]).statistic:.2f}")
    0.79
    """
    return _kernel(as_array(values), as_array(controls))


@kernel
def _kernel(values: Array, controls: Array) -> Array:
    columns = as_moments(values)
    controls = as_moments(controls).astype(columns.dtype)
    rotated = jnp.where(jnp.isfinite(controls).all(), rotated_rows(columns, controls), np.nan)
    return rotated.reshape(-1, *values.shape[1:])


def rotated_rows(values: Values, controls: Values) -> Values:
    """`without_controls` of two matrices, on either executor."""
    n, k = controls.shape
    if len(values) != n:
        raise ValueError(f"the controls have {n} rows, and the values {len(values)}")
    if k >= n:
        raise ValueError(f"{k} controls leave none of the {n} rows")
    with safeguards(True):  # nothing that follows would fail on dependent columns
        controls = drop_dependent_columns(controls)
    # The likelihoods ignore units, so they would take the rounding error of a zero for data.
    return without_cancelled(in_the_complement(values, controls), abs(values).max(axis=0))
