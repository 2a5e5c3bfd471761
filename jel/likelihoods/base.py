"""The protocol that every likelihood follows."""

import abc
import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.batch import Replicates
from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import up_to_date
from jel.backend.executors import Values, namespace
from jel.backend.messages import warn
from jel.backend.numerics.arrays import cancelling_dot, centre, matvec
from jel.backend.numerics.columns import (
    are_too_alike,
    clip_unweighted_rows,
    conditioned,
    conditioner,
    may_need_conditioning,
)
from jel.backend.settings import Settings, drop_stale_shortcuts, is_replaced
from jel.likelihoods.ratio import (
    Ratio,
    Traits,
    Variants,
    as_array,
    as_moments,
    check_for_a_broadcast,
    finite_moments,
    invalid_unless,
    row_weights,
    usable_weights,
)
from jel.solver.status import NOT_CONVERGED, first_of

_SHORTCUTS = (
    "affine_invariant",
    "runs_in_numpy",
    "has_closed_form",
    "ratio_by_weights",
    "ratio_by_signs",
    "ratio_by_windows",
)
# The methods that an inherited `ratio`, or a shortcut, may be built from.
_PARTS = (
    "combined_rows",
    "shared_out",
    "statistic_scale",
    "solved_divergence",
    "multiples_of_mean",
    "estimates_multiples",
)


class Likelihood(Settings, abc.ABC):
    """The base class of likelihoods, which turn rows of moments into a likelihood ratio.

    To write one, subclass this as a frozen dataclass and define `ratio`. Every other member has a
    safe default. A subclass that overrides `ratio`, or a part of one, keeps its parent's traits. It
    does not inherit `affine_invariant`, `runs_in_numpy`, `has_closed_form` or the three `ratio_by_`
    methods, since they may no longer be true of it. It must state them again.

    Attributes:
        continuous: Names of the fields that are traced, and so can be differentiated.
        time_series: Whether the rows may be serially dependent. It decides the default
            calibration, and which calibrations are refused.
        chi_square: Whether the statistic's limit is chi-square with `Ratio.rank` degrees of
            freedom.
        affine_invariant: Whether the statistic is unchanged by any invertible map of the columns.
        runs_in_numpy: Whether `ratio` also takes NumPy arrays, with any leading axis as a batch.
        has_closed_form: Whether it is a `DualLikelihood` whose `ratio` is built only from that
            class's parts. A fit then has formulas for its derivatives, and compiles no solver.

    >>> class Clipped(jel.Likelihood):
    ...     def ratio(self, g, weights):
    ...         return jel.EL()(jnp.clip(g, -2, 2), weights)
    >>> print(f"{Clipped()([-1.0, 0.5, 2.0, 30.0]).statistic:.3f}")
    1.857
    """

    time_series: ClassVar[bool] = False
    chi_square: ClassVar[bool] = True
    affine_invariant: ClassVar[bool] = False
    runs_in_numpy: ClassVar[bool] = False
    has_closed_form: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_stale_shortcuts(cls, Likelihood, ["ratio", "__call__"], _SHORTCUTS)
        # A class that completes an abstract one replaces nothing, and says what its parts are.
        if parent := next(filter(_is_complete, cls.__mro__[1:]), None):
            parts = [x for x in _PARTS if getattr(cls, x, None) is not getattr(parent, x, None)]
            drop_stale_shortcuts(cls, Likelihood, parts, _SHORTCUTS)
            if cls.solved_rows is not parent.solved_rows:  # type: ignore[attr-defined]
                drop_stale_shortcuts(cls, Likelihood, ["solved_rows"], ["runs_in_numpy"])

    def __call__(self, g: ArrayLike, weights: ArrayLike | None = None) -> Ratio:
        """The ratio for the hypothesis that the rows of `g`, (n, q) or (n,), have mean zero.

        `weights` are frequencies: a weight of 2 counts a row twice. A block likelihood takes one
        weight for each block, and `SplitEL` one for each pair. A row of weight zero is ignored,
        even if it holds NaN.
        """
        g = as_array(g)
        if self.affine_invariant:  # no such likelihood can use as many moments as rows
            warn(check_for_a_broadcast(g))
        weights = None if weights is None else as_array(weights)
        return _kernel(up_to_date(self, _checked_ratio, g, weights), g, weights)

    @abc.abstractmethod
    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        """The ratio for a finite (n, q) float array and, if given, valid weights of its dtype."""

    def traits(self, n: int, q: int) -> Traits:
        """The likelihood's `Traits` on n rows of q moments. Raise ValueError if it cannot run.

        The default reads the numbers of rows and columns from the shapes that `ratio` returns.
        """
        g = jax.ShapeDtypeStruct((n, q), jnp.result_type(float))
        ratio = _own_ratio.eval_shape(up_to_date(self, _ratio_of, g), g)
        rows, columns = min(n, ratio.probabilities.size), min(q, ratio.multiplier.size)
        return Traits(rows=rows or n, columns=columns or q, entries=n * q + q * q)

    def adapted_to(self, g: np.ndarray) -> Self:
        """A copy of this likelihood, with any automatic settings chosen from the data."""
        return self

    def doubts_about(
        self, g: np.ndarray, replicates: np.ndarray | None, label: Callable[[int], str]
    ) -> Iterable[str]:
        """Warnings for a test of these moments. `label(j)` names column j as the user knows it."""
        return ()

    def solved_rows(self, g: Values) -> Values:
        """The rows that EL is applied to, such as block means, without any that are added."""
        return g

    def for_path(self, steps: int, n: int, q: int) -> "Likelihood | None":
        """The likelihood that `WienerPaths` simulates on paths of `steps` rows, or None.

        Its statistic must have the distribution that this likelihood's has on n rows.
        """
        return self if steps == n else None

    def ratio_by_weights(self, g: Values) -> Variants:
        """The ratio as a function of weights, on rows centred so that the hypothesis is true."""
        ratio, entries = Partial(evaluate, self, centre(g)), self.traits(*g.shape).entries
        return Variants(ratio, weight_count(self, *g.shape), entries)

    def ratio_by_signs(self, g: Values) -> Variants:
        """The ratio as a function of a sign for each row."""
        return Variants(Partial(_evaluate_flipped, self, g), len(g), self.traits(*g.shape).entries)

    def ratio_by_windows(self, g: Values, size: int) -> Replicates:
        """The statistic of each run of `size` rows, with the columns' variances in all of `g`.

        Only a likelihood that scales its columns by their variances defines it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not scale columns by variances")


def _is_complete(cls: type) -> bool:
    return issubclass(cls, Likelihood) and not getattr(cls.ratio, "__isabstractmethod__", False)


def _ratio_of(likelihood: Likelihood, g: Array, weights: Array | None = None) -> Ratio:
    return likelihood.ratio(g, weights)


_own_ratio = jax.jit(_ratio_of)


def every_use(likelihood: Likelihood, g: Array) -> list[Ratio]:
    """The ratio without weights and, if it takes any, with them."""
    ratios = [likelihood(g)]
    with contextlib.suppress(Exception):
        return [*ratios, likelihood(g, jnp.ones(len(g), g.dtype))]
    with contextlib.suppress(Exception):
        return [*ratios, likelihood(g, jnp.ones(likelihood.traits(*g.shape).rows, g.dtype))]
    return ratios


def current_likelihood(likelihood: Likelihood, g: Any) -> Likelihood:
    """The likelihood, `up_to_date` for whatever is done with moments of this shape and type."""
    return up_to_date(likelihood, lambda own, g: every_use(own, as_moments(g)), g)


def require_chi_square_limit(likelihood: Likelihood, objection: str) -> None:
    """Refuse anything but a likelihood with that limit. The objection follows its name."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be an object, such as jel.EL(); got {likelihood!r}")
    if not likelihood.chi_square:
        raise ValueError(f"{type(likelihood).__name__} {objection}")


def is_plain(likelihood: Likelihood, n: int, q: int) -> bool:
    """The trait `is_plain`, unless the ratio has been replaced since the traits were stated."""
    cls = type(likelihood)
    is_stale = any(
        is_replaced(cls, name, since="traits") for name in ("ratio", "__call__", *_PARTS)
    )
    return not is_stale and likelihood.traits(n, q).is_plain


def unchecked_ratio(likelihood: Likelihood, g: Values) -> Ratio:
    """The ratio of moments that are known to be finite and well conditioned."""
    return likelihood(g) if is_replaced(type(likelihood), "__call__") else likelihood.ratio(g, None)


def weight_count(likelihood: Likelihood, n: int, q: int) -> int:
    """How many weights a likelihood takes: one for each row it solves on, unless it accepts n."""
    if (rows := likelihood.traits(n, q).rows) != n:
        shapes = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((n, q), (n,)))
        try:
            _own_ratio.eval_shape(likelihood, *shapes)
        except (TypeError, ValueError):
            return rows
    return n


def for_a_null(likelihood: Likelihood, g: Values) -> Values:
    """Moments with the same null distribution, on which a calibration loses no digits."""
    return conditioned(g) if likelihood.affine_invariant else g


def evaluate(likelihood: Likelihood, g: Values, weights: Values | None = None) -> Ratio:
    """`likelihood(g, weights)`, in NumPy if it and the arrays allow. Weights are then unchecked."""
    if likelihood.runs_in_numpy and namespace(g, weights) is np:
        return _guarded_ratio(likelihood, g, weights)
    return likelihood(g, weights)


def _checked_ratio(likelihood: Likelihood, g: Array, weights: Array | None) -> Ratio:
    g = as_moments(g)
    if weights is None:
        return _guarded_ratio(likelihood, g, None)
    weights, are_usable = usable_weights(weights.astype(g.dtype))
    return invalid_unless(are_usable, _guarded_ratio(likelihood, g, weights))


_kernel = kernel(_checked_ratio)


def _guarded_ratio(likelihood: Likelihood, g: Values, weights: Values | None) -> Ratio:
    g, valid = finite_moments(g, None if likelihood.time_series else weights)
    safe, basis = safe_to_mix(likelihood, g, weights)
    ratio = likelihood.ratio(safe, weights)
    if basis is not None:
        # Once the rows are mixed, the solver can no longer tell their rounding error from data.
        multiplier = matvec(basis, ratio.multiplier)
        is_lost = are_too_alike(g, _weights_of_rows(likelihood, g, weights), multiplier)
        status = first_of((is_lost, NOT_CONVERGED), otherwise=ratio.status)
        ratio = replace(ratio, multiplier=multiplier, status=status)
    return invalid_unless(valid, ratio)


def safe_to_mix(
    likelihood: Likelihood, g: Values, weights: Values | None
) -> tuple[Values, Values | None]:
    """Moments that this likelihood can mix without losing digits, and the map (if any) to them."""
    if not (likelihood.affine_invariant and likelihood.traits(*g.shape[-2:]).mixes_rows):
        return g, None
    counts = _weights_of_rows(likelihood, g, weights)
    g = g if counts is None else clip_unweighted_rows(g, counts)
    if not may_need_conditioning(g):
        return g, None
    basis = conditioner(g, counts)
    return cancelling_dot(g, basis), basis


def _weights_of_rows(likelihood: Likelihood, g: Values, weights: Values | None) -> Values | None:
    """The weights, unless they are for the blocks of a time series."""
    return None if likelihood.time_series or weights is None else row_weights(g, weights)


def _evaluate_flipped(likelihood: Likelihood, g: Values, signs: Values) -> Ratio:
    return evaluate(likelihood, signs[..., None] * g)
