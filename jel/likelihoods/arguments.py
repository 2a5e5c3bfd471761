"""The arguments of a ratio, made safe: moments, weights and tuning constants."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jel.backend.executors import Values, is_known_for_all, namespace, unfused
from jel.backend.jax_state import require_usable_jax

_LEAST_SQUARE = 8  # rows; a smaller square is as likely to be meant
BROADCAST = (
    "An array of shape (n, 1) combined with one of shape (n,) broadcasts to (n, n): if that has "
    "happened, flatten the first with .ravel()"
)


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


def tuning(value: Values, like: Values, *, zero: bool = False) -> tuple[Values, Values]:
    """A traced tuning constant in the dtype of `like` (1 if out of range), and whether it is in."""
    xp = namespace(value, like)
    value = xp.asarray(value).astype(like.dtype)
    valid = xp.isfinite(value) & (value >= 0 if zero else value > 0)
    return xp.where(valid, value, 1), valid
