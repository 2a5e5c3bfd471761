"""What is asked of one data set in a study, and what comes back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.executors import Values, namespace
from jel.calibration.distributions import Null, SimulatedNull
from jel.solver.status import CONVERGED, NOT_CONVERGED, OUTSIDE_HULL, first_of


class Outcome(NamedTuple):
    """The result of one run. Whatever was not computed is None.

    Attributes:
        ceiling_pvalue: The least p-value that any statistic could have had.
        ends: (levels, 2).
        overidentification_pvalue: The p-value of the test that all the moments can hold.
    """

    status: Values
    failed_replicates: Values
    pvalue: Values
    ceiling_pvalue: Values
    null: Null | None = None
    statistic: Values = None
    estimate: Values = None
    ends: Values = None
    overidentification_pvalue: Values = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Question:
    """What is asked of each fit.

    Attributes:
        moments: A function of the data and the parameters.
        of: The function of the parameters that is the target.
        value: To test. None spares the test.
        levels: Of the intervals, if any.
        is_regular: Whether the moments are known to have one root for any weights on the rows.
        has_intercept: Whether it is a linear regression with a constant in its design.
        weights: Zero for the rows that only pad the data, if there are any.
    """

    moments: Partial
    of: Partial
    init: Values
    value: Values
    levels: tuple[float, ...] = field(metadata={"static": True})
    is_regular: bool = field(metadata={"static": True})
    has_intercept: bool = field(default=False, metadata={"static": True})
    weights: Values = None

    def ends_sought(self, null: Null) -> tuple[Array, Array]:
        """The sign and the critical value of each end: a lower and an upper one for each level."""
        critical_values = jnp.array([null.critical_value(level) for level in self.levels], float)
        return jnp.tile(jnp.array([-1.0, 1.0]), len(self.levels)), critical_values.repeat(2)


def tested(null: Null, statistic: Values, status: Values, ceiling: Values) -> Outcome:
    """The outcome of a test whose statistic cannot exceed the ceiling."""
    xp = namespace(statistic)
    pvalues = null.pvalue(xp.stack(xp.broadcast_arrays(statistic, ceiling)))
    return Outcome(status, _failures_in(null), pvalues[0], pvalues[1], null, statistic)


def fitted(
    null: Null,
    status: Array,
    estimate: Array,
    statistic: Array | None,
    ends: Array | None,
    ceiling: Array | float = np.inf,
) -> Outcome:
    """The outcome of a fit whose estimate has this status. The ends are as in `ends_sought`."""
    solved, pvalue = status == CONVERGED, None
    if statistic is not None:
        statistic = jnp.where(solved, jnp.maximum(statistic, 0), jnp.nan)
        status = first_of((statistic == jnp.inf, OUTSIDE_HULL), otherwise=status)
        pvalue = null.pvalue(statistic)
    return Outcome(
        status=status,
        failed_replicates=_failures_in(null),
        pvalue=pvalue,
        ceiling_pvalue=null.pvalue(jnp.asarray(ceiling, float)),
        null=null,
        statistic=statistic,
        estimate=jnp.where(solved, estimate, jnp.nan),
        ends=None if ends is None else jnp.where(solved, ends, jnp.nan).reshape(-1, 2),
    )


def status_of(value: Array) -> Array:
    """NOT_CONVERGED if the value is NaN, for a method that has no status of its own."""
    return first_of((jnp.isnan(value), NOT_CONVERGED), otherwise=CONVERGED)


def is_in_doubt(outcomes: Outcome) -> np.ndarray:
    """Marks the runs in which a solve may have failed. An end can be infinite because one did."""
    marks = (outcomes.status > OUTSIDE_HULL) | (outcomes.failed_replicates > 0)
    for pvalues in outcomes.pvalue, outcomes.overidentification_pvalue:
        marks |= False if pvalues is None else np.isnan(pvalues)
    return marks if outcomes.ends is None else marks | ~np.isfinite(outcomes.ends).all(axis=(1, 2))


def _failures_in(null: Null) -> Values:
    """How many replicates have no value."""
    if isinstance(null, SimulatedNull):
        return namespace(null.statistics).isnan(null.statistics).sum()
    return np.int32(0)
