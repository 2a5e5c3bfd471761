"""What a likelihood returns, and what the rest of jel may ask about it."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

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


@dataclass(frozen=True, kw_only=True)
class Traits:
    """Facts about one likelihood on n rows of q moments. `Likelihood.traits` returns them.

    Attributes:
        rows: How many observations, blocks or pairs the likelihood solves on, without pseudo-rows.
        columns: How many columns the rows that it solves on have.
        entries: About how many array entries one ratio holds, for chunks and the memory guard.
        needs_hull: Whether it breaks down as the moments near the rows in number, because zero
            leaves their convex hull. With None, jel finds out by trying data that are outside.
        fewest_rows: The least n on which its statistic depends on the data.
        block_length: How many neighbouring rows make one that it solves on.
        mixes_rows: Whether each row is spread over many of those it solves on. If it is also
            affine invariant, an outlying row is then first gathered into one column.
        allows_repeats: Whether resampling with replacement gives its null distribution.
        allows_estimates: Whether its chi-square limit holds with estimated parameters.
        is_plain: Whether it is plain EL of its `solved_rows`, so that Bartlett's factor holds.
        has_ceiling: Whether its statistic is bounded, so that it must not be sampled from.
        pairs_rows: Whether it pairs rows by position, so that sorted data mislead it. Its
            chi-square limit is approached slowly, and its default calibration is the bootstrap.
        is_penalized: Whether Lahiri and Mukhopadhyay's rules for a subsample's size are for it.
        penalty: The constant c, if the statistic is Lahiri and Mukhopadhyay's, with their limits.
        path_steps: The most steps that `WienerPaths` takes by default. None is n.

    >>> jel.BlockEL(5).traits(100, 2).rows
    96
    """

    rows: int
    columns: int
    entries: int
    needs_hull: bool | None = None
    fewest_rows: int = 2
    block_length: int = 1
    mixes_rows: bool = False
    allows_repeats: bool = True
    allows_estimates: bool = True
    is_plain: bool = False
    has_ceiling: bool = False
    pairs_rows: bool = False
    is_penalized: bool = False
    penalty: Values | None = None
    path_steps: int | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variants:
    """The ratio on one data set as a function of a vector, with the work they share done once.

    Attributes:
        ratio: From the vector to a `Ratio`.
        rows: The vector's length.
        size: About how many array entries one ratio holds at a time.
        reuse: How many shared entries each of a ratio's own is multiplied by, if that is known.

    >>> variants = jel.EL().ratio_by_weights(jnp.array([[1.0], [2.0], [6.0]]))
    >>> print(f"{variants.ratio(jnp.array([2.0, 0.0, 1.0])).statistic:.3f}")
    0.057
    """

    ratio: Partial
    rows: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    reuse: int | None = field(default=None, metadata={"static": True})
