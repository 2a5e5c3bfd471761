"""What a likelihood returns."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from jel.backend.executors import Values, is_known_for_all, namespace
from jel.solver.status import CONVERGED, INVALID_INPUT, OUTSIDE_HULL, first_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Ratio:
    """An empirical likelihood ratio R. A pytree, so `vmap` stacks each field.

    Attributes:
        statistic: The test statistic, on the scale its paper uses. `+inf` outside the convex hull;
            NaN if the solve did not converge or its input was invalid.
        log_ratio: log R, unscaled.
        probabilities: The fitted probability of each row that was solved on: observations,
            blocks or pairs, then any pseudo-rows. NaN unless the status is CONVERGED.
        multiplier: The Lagrange multiplier (lambda). NaN unless the status is CONVERGED.
        status: An integer to compare with the members of `Status`.
        rank: How many columns took part: the degrees of freedom, where the limit is chi-square.
        ceiling: The value the statistic can never exceed. Finite only for adjusted likelihoods.

    >>> print(np.asarray(jel.EL()([-1.0, 3.0]).probabilities, float).round(2))
    [0.75 0.25]
    """

    statistic: Array
    log_ratio: Array
    probabilities: Array
    multiplier: Array
    status: Array
    rank: Array
    ceiling: Array | float = float("inf")


def marked(ratio: Ratio, status: Values) -> Ratio:
    """The ratio with this status, and with no number left in it that the status does not allow."""
    xp, solved = namespace(status, ratio.statistic), status == CONVERGED
    ratio = replace(ratio, status=status, ceiling=xp.asarray(ratio.ceiling, ratio.statistic.dtype))
    if is_known_for_all(solved):
        return ratio
    missing = xp.where(status == OUTSIDE_HULL, np.inf, np.nan).astype(ratio.statistic.dtype)

    def only_if_solved(vector: Values) -> Values:
        return xp.where(solved[..., None] if solved.ndim else solved, vector, np.nan)

    return replace(
        ratio,
        statistic=xp.where(solved, ratio.statistic, missing),
        log_ratio=xp.where(solved, ratio.log_ratio, -missing),
        probabilities=only_if_solved(ratio.probabilities),
        multiplier=only_if_solved(ratio.multiplier),
    )


def invalid_unless(valid: Values, ratio: Ratio) -> Ratio:
    """The ratio, marked INVALID_INPUT where `valid` is false."""
    return marked(ratio, first_of((~valid, INVALID_INPUT), otherwise=ratio.status))
