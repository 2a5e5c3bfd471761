"""What goes into a likelihood and what comes out: checked arguments, the ratio, and its traits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.executors import Values, is_known_for_all, namespace, unfused
from jel.backend.jax_state import require_usable_jax
from jel.solver.status import CONVERGED, INVALID_INPUT, OUTSIDE_HULL, first_of

_LEAST_SQUARE = 8  # rows; a smaller square is as likely to be meant
BROADCAST = (
    "An array of shape (n, 1) combined with one of shape (n,) broadcasts to (n, n): if that has "
    "happened, flatten the first with .ravel()"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Ratio:
    """An empirical likelihood ratio R. A pytree, so `vmap` stacks each field.

    Attributes:
        statistic: The test statistic, on the scale its paper uses. `+inf` outside the convex hull;
            NaN if the solve did not converge or its input was invalid.
        log_ratio: log R, unscaled.
        probabilities: The fitted probability of each row that was solved on: observations, blocks
            or pairs, and then any rows that the likelihood added. NaN unless the status is
            CONVERGED.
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
        entries: About how many array entries one ratio holds, which sets the size of a batch, and
            decides whether the work fits in memory.
        needs_hull: Whether it breaks down when there are nearly as many moments as rows, because
            zero leaves their convex hull. With None, jel finds out by trying data that are outside.
        fewest_rows: The least n on which its statistic depends on the data.
        block_length: How many neighbouring rows make one that it solves on.
        mixes_rows: Whether each observation enters many of the rows that it solves on. If it is
            also affine invariant, the columns are first transformed so that an outlier lies in only
            one of them, which preserves accuracy.
        allows_repeats: Whether resampling with replacement gives its null distribution.
        allows_estimates: Whether its chi-square limit holds with estimated parameters.
        is_plain: Whether it is plain EL of its `solved_rows`, so that Bartlett's factor holds.
        has_ceiling: Whether its statistic is bounded, so that it must not be sampled from.
        pairs_rows: Whether it pairs rows by position, so that sorted data mislead it. Its
            chi-square limit is approached slowly, and its default calibration is the bootstrap.
        is_penalized: Whether Lahiri and Mukhopadhyay's rules for a subsample's size are for it.
        penalty: The constant c, if the statistic is Lahiri and Mukhopadhyay's, with their limits.
        path_steps: The most steps that `WienerPaths` takes by default. None means n.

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
    """The ratio on one data set as a function of a vector, such as weights or signs.

    The work that does not depend on the vector is done only once.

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


def as_array(values: Any) -> Any:
    """An array that `jit` takes as one argument. A masked entry becomes NaN."""
    require_usable_jax()
    if isinstance(values, jax.core.Tracer) and any(map(jax.export.is_symbolic_dim, values.shape)):
        raise ValueError(
            "a kernel chooses its method by its input's shape, so that cannot be symbolic; got "
            f"{values.shape}. Export it for the most rows, and pad with rows of weight zero"
        )
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values * 1.0, np.nan)
    return values if isinstance(values, jax.Array) else np.asarray(values)


def as_moments(g: ArrayLike) -> Array:
    """`g` as an (n, q) array of float32 or float64."""
    g = jnp.asarray(g)
    if g.ndim not in (1, 2) or g.size == 0:
        raise ValueError(
            f"moments must be a non-empty (n, q) or (n,) array; got shape {g.shape}. "
            "For a batch of data sets, use jax.vmap"
        )
    if jnp.iscomplexobj(g):
        raise TypeError("moments must be real; give real and imaginary parts as separate columns")
    if not jnp.issubdtype(g.dtype, jnp.floating):
        g = g.astype(float)
    return g.astype(jnp.float64 if g.dtype == jnp.float64 else jnp.float32).reshape(len(g), -1)


def finite_moments(g: Values, weights: Values | None = None) -> tuple[Values, Values]:
    """The moments with zero for what is not finite, and whether every row with weight was finite.

    No NaN can then reach a gradient. The zeros do not depend on the weights, so that a batch of
    weights still shares one copy of the rows.
    """
    xp, is_finite = namespace(g, weights), namespace(g).isfinite(g)
    valid = is_finite.all(axis=(-2, -1))
    if is_known_for_all(valid):
        return g, valid
    if weights is not None and weights.shape[-1:] == g.shape[-2:-1]:
        valid = (is_finite.all(axis=-1) | (weights == 0)).all(axis=-1)
    return xp.where(is_finite, g, 0), valid


def check_for_a_broadcast(g: Any) -> Iterator[str]:
    """A warning if the moments look like a column that was broadcast against a vector."""
    if g.ndim != 2 or not _LEAST_SQUARE <= g.shape[0] == g.shape[1]:
        return
    if not isinstance(g, jax.core.Tracer):  # a broadcast sum or product has a low rank
        corner = np.nan_to_num(np.asarray(g)[:32, :32].astype(float))
        if 2 * np.linalg.matrix_rank(corner, rtol=1e-4) > len(corner):
            return
    yield f"the moments have shape {g.shape}. {BROADCAST}"


def row_weights(rows: Values, weights: Values | None) -> Values:
    """The given weights, checked against the rows, or ones."""
    xp, n = namespace(rows, weights), rows.shape[-2]
    if weights is None:
        # XLA would add up a long constant while it compiles: 2.7 s more for a million rows.
        return unfused(xp.ones(n, rows.dtype)) if n > 10_000 else xp.ones(n, rows.dtype)
    if (weights.shape[-1:] if xp is np else weights.shape) != (n,):
        raise ValueError(
            f"weights must have shape ({n},): one for each row, block or pair that this "
            f"likelihood solves on; got shape {weights.shape}"
        )
    return weights


def usable_weights(weights: Array) -> tuple[Array, Array]:
    """The weights, or ones if some are negative or not finite or all are zero; and which it is."""
    are_usable = jnp.isfinite(weights.sum()) & (weights.min() >= 0) & (weights.sum() > 0)
    return jnp.where(are_usable, weights, 1), are_usable


def tuning(value: Values, like: Values, *, zero: bool = False) -> tuple[Values, Values]:
    """A traced tuning constant in the dtype of `like` (1 if out of range), and whether it is in."""
    xp = namespace(value, like)
    value = xp.asarray(value).astype(like.dtype)
    valid = xp.isfinite(value) & (value >= 0 if zero else value > 0)
    return xp.where(valid, value, 1), valid
