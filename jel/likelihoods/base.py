"""The protocol that every likelihood follows."""

import abc
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.likelihoods.ratio import Ratio, invalid_unless
from jel.numerics.arrays import centre, dot, matvec
from jel.numerics.columns import conditioned, conditioner, tamed
from jel.runtime.executors import Values, namespace, unfused
from jel.runtime.settings import Settings, is_users_own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variants:
    """The ratio on one data set as a function of a vector, with the work they share done once.

    The vector has an entry for each of `rows`. `size` and `reuse` are as in `Replicates`.
    """

    ratio: Partial
    rows: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    reuse: int | None = field(default=None, metadata={"static": True})


class Likelihood(Settings, abc.ABC):
    """Turns rows of moments into a likelihood ratio.

    To write one, subclass this as a frozen dataclass and define `ratio`.

    Attributes:
        continuous: Names of the fields that are traced, and so can be differentiated.
        time_series: Whether the rows may be serially dependent. It decides the default
            calibration, and which calibrations are refused.
        chi_square: Whether the statistic's limit is chi-square with `Ratio.rank` degrees of
            freedom.
    """

    time_series: ClassVar[bool] = False
    chi_square: ClassVar[bool] = True
    _affine_invariant: ClassVar[bool] = False  # unchanged by any invertible map of the columns
    _runs_in_numpy: ClassVar[bool] = False  # whether `ratio` takes NumPy arrays, with lanes

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A built-in likelihood's shortcuts would bypass a user's own definition of its ratio.
        if is_users_own(cls, "ratio") or is_users_own(cls, "__call__"):
            cls._runs_in_numpy = False
        if is_users_own(cls, "ratio"):
            for name in ("_affine_invariant", "_mixes_rows", "_reweighted", "_flipped"):
                setattr(cls, name, vars(Likelihood)[name])

    def __call__(self, g: ArrayLike, weights: ArrayLike | None = None) -> Ratio:
        """The ratio for the hypothesis that the rows of `g`, (n, q) or (n,), have mean zero.

        `weights` are frequencies: a weight of 2 counts a row twice. There is one for each row
        that is solved on, so one for each block of a block likelihood, or pair of `SplitEL`.
        """
        return _kernel(self, as_array(g), None if weights is None else as_array(weights))

    @abc.abstractmethod
    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        """The ratio for a finite (n, q) float array and, if given, valid weights of its dtype."""

    def _adapted(self, g: np.ndarray) -> Self:
        """This likelihood with the settings it leaves open fixed from the data."""
        return self

    def _mixes_rows(self, n: int, q: int) -> bool:
        """Whether it is affine invariant, and spreads each row over many of those it uses."""
        return False

    def _for_null(self, g: Values) -> Values:
        """Moments with the same null distribution, on which a calibration loses no digits."""
        return conditioned(g) if self._affine_invariant else g

    def _rows(self, g: Values) -> Values:
        """The rows that are solved on, before any pseudo-rows."""
        return g

    def _shape(self, n: int, q: int) -> tuple[int, int]:
        """The shape of `_rows` for (n, q) moments."""
        return n, q

    def _size(self, n: int, q: int) -> int:
        """About how many array entries one call holds."""
        return n * q + q * q

    def _reweighted(self, g: Values) -> Variants:
        """The ratio as a function of weights, on rows centred so that the hypothesis is true."""
        return Variants(Partial(evaluate, self, centre(g)), len(g), self._size(*g.shape))

    def _flipped(self, g: Values) -> Variants:
        """The ratio as a function of a sign for each row."""
        return Variants(Partial(_evaluate_flipped, self, g), len(g), self._size(*g.shape))


def as_array(values: Any) -> Any:
    """An array that `jit` takes as one argument. A masked entry becomes NaN."""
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


def finite_moments(g: Values) -> tuple[Values, Values]:
    """The moments, or zeros unless all are finite (so no NaN can reach a gradient), and which."""
    xp = namespace(g)
    valid = xp.isfinite(g).all(axis=(-2, -1))
    return g if xp is np and valid.all() else xp.where(valid[..., None, None], g, 0), valid


def row_weights(rows: Values, weights: Values | None) -> Values:
    """The given weights, checked against the rows, or ones."""
    xp, n = namespace(rows, weights), rows.shape[-2]
    if weights is None:
        # XLA would spend seconds adding up a long constant while it compiles.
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


def evaluate(likelihood: Likelihood, g: Values, weights: Values | None = None) -> Ratio:
    """`likelihood(g, weights)` on the executor of its arrays. In NumPy the weights are trusted."""
    if likelihood._runs_in_numpy and namespace(g, weights) is np:
        return _guarded_ratio(likelihood, g, weights)
    return likelihood(g, weights)


@jax.jit
def _kernel(likelihood: Likelihood, g: Array, weights: Array | None) -> Ratio:
    g = as_moments(g)
    if weights is None:
        return _guarded_ratio(likelihood, g, None)
    weights = weights.astype(g.dtype)
    usable = jnp.isfinite(weights.sum()) & (weights.min() >= 0) & (weights.sum() > 0)
    return invalid_unless(usable, _guarded_ratio(likelihood, g, jnp.where(usable, weights, 1)))


def _guarded_ratio(likelihood: Likelihood, g: Values, weights: Values | None) -> Ratio:
    g, valid = finite_moments(g)
    g, basis = safe_to_mix(likelihood, g, weights)
    ratio = likelihood.ratio(g, weights)
    if basis is not None:
        ratio = replace(ratio, multiplier=matvec(basis, ratio.multiplier))
    return invalid_unless(valid, ratio)


def safe_to_mix(
    likelihood: Likelihood, g: Values, weights: Values | None
) -> tuple[Values, Values | None]:
    """Moments that this likelihood can mix without losing digits, and the map (if any) to them."""
    if not likelihood._mixes_rows(*g.shape[-2:]):
        return g, None
    counts = None if likelihood.time_series or weights is None else row_weights(g, weights)
    g = g if counts is None else tamed(g, counts)
    if g.shape[-1] == 1:
        return g, None
    basis = conditioner(g, counts)
    return dot(g, basis), basis


def _evaluate_flipped(likelihood: Likelihood, g: Values, signs: Values) -> Ratio:
    return evaluate(likelihood, signs[..., None] * g)
