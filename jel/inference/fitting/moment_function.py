"""From a model or a user's moment function to a problem, or to a message about what is wrong.

EL takes the rows to be independent. A rank, a sample mean or a group's mean inside the moment
function makes them dependent, and the variance that this adds or removes is not seen. Lags are no
fault. So some rows' data are overwritten, and two signs are looked for:

- rows far from those, or in other clusters, change too;
- two rows each change the other.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jel.backend.compilation.tracing import detached, full_precision, on_flat_vector, up_to_date
from jel.backend.executors import is_key
from jel.backend.machine import require_memory
from jel.backend.messages import did_you_mean
from jel.backend.numerics.arrays import column_units
from jel.data.sample import Sample
from jel.inference.models.base import Model, ModelEquations
from jel.inference.models.equations import CompiledEquations, Equations, UnitEquations
from jel.inference.profiles.numpy_surface import EagerProblem
from jel.kernels.estimate import in_counted_rows, require_no_broadcast
from jel.kernels.search.jax_surface import require_enough_moments

# Stretches of the rows, as shares of their number. The second is earlier, where no lag reaches.
_OVERWRITTEN, _WATCHED = (0.6, 0.9), (0.2, 0.4)
_CLEAR_CHANGE = 1e-3  # of a moment's typical size
_MANY = 0.25  # of the watched rows
_MOST_LAGS = 0.2  # the share of the data's rows that lags may use up


def checked_equations(function: Any, unravel: Any, theta: np.ndarray, sample: Sample) -> Equations:
    """A moment function's equations for each row, once its moments at the start are checked."""
    equations: Equations
    if isinstance(function, Model) and function.has_closed_form:
        function = up_to_date(function, type(function).__call__, theta, sample.values)
        equations, copies = ModelEquations(function, sample.values), 1
    else:
        equations, copies = _compiled(function, unravel, theta, sample), theta.size
    g = equations.rows(theta)
    n, q = g.shape
    require_enough_moments(q, theta.size)
    if not np.isfinite(g).all():
        row, column = np.argwhere(~np.isfinite(g))[0]
        is_by_row = sample.kept is not None and sample.kept.sum() == n
        place = np.flatnonzero(np.asarray(sample.kept))[row] if is_by_row else row
        raise ValueError(
            f"at init the moment function returns {g[row, column]} (row {place}, moment {column}); "
            "start where it is finite"
        )
    require_memory(
        n * q * max(copies, 4),
        f"a fit of {theta.size:,} parameters to {n:,} rows",
        "use fewer parameters or rows",
    )
    return equations


def problem_of(equations: Equations, theta: np.ndarray, sample: Sample) -> EagerProblem:
    """The estimation problem for these equations of the rows, with a row for each unit."""
    n, q = (g := equations.rows(theta)).shape
    if (units := sample.units) is not None:
        equations, n = UnitEquations(equations, units, n), len(units.summed(g))
        if sample.clusters is not None and n <= q:
            raise ValueError(
                f"{n} clusters are too few for {q} moments: there must be more clusters than "
                "moments"
            )
    return EagerProblem(equations, sample.weights, (n, q))


def _compiled(function: Any, unravel: Any, theta: np.ndarray, sample: Sample) -> CompiledEquations:
    """A JAX function's equations, without the rows of weight zero."""
    data, traced = sample.values, _traced(function, unravel, theta, sample.values)
    shape = jax.eval_shape(traced, theta).shape
    require_no_broadcast(shape, data)
    _require_rows(shape, data)
    # A model's data have lost those rows already.
    is_counted = None if isinstance(function, Model) else sample.kept
    if sample.strata is not None and is_counted is not None and len(is_counted) != shape[0]:
        raise ValueError(f"the design has {len(is_counted)} rows, and the moments {shape[0]}")
    for name in ("weights", "clusters", "sampling_weights"):
        given = getattr(sample, name)
        if (
            given is not None
            and (count := len(given if is_counted is None else is_counted)) != shape[0]
        ):
            raise ValueError(f"there are {count} {name} for {shape[0]} rows of moments")
    original = functools.partial(_called, function, unravel, jax.tree.map(np.array, data))
    if is_counted is not None and not is_counted.all():
        traced = in_counted_rows(traced, theta, is_counted)
        original = functools.partial(_counted, original, theta, is_counted)
    return CompiledEquations(traced, math.prod(shape), original)


def _called(function: Any, unravel: Any, data: Any, theta: jax.Array) -> jax.Array:
    with full_precision():
        return function(unravel(theta), jax.tree.map(jax.numpy.asarray, data))


def _counted(moments: Any, start: np.ndarray, is_counted: np.ndarray, theta: jax.Array) -> Any:
    traced = on_flat_vector(moments, lambda theta: theta, theta)
    return in_counted_rows(traced, start.astype(theta.dtype), is_counted)(theta)


def _traced(function: Any, unravel: Any, theta: np.ndarray, data: Any) -> Partial:
    try:
        return detached(on_flat_vector(function, unravel, theta, data))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "the moment function must be written in jax.numpy, with no NumPy call or Python "
            "branch on its arguments, so that it can be compiled and differentiated"
        ) from error
    except KeyError as error:
        if not isinstance(data, Mapping) or not error.args:
            raise
        hint = did_you_mean(error.args[0], data) or f"the data have {list(data)}"
        raise ValueError(
            f"the moment function asks for the unknown column {error}; {hint}"
        ) from error


def _require_rows(shape: tuple[int, ...], data: Any) -> None:
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if np.ndim(leaf)}
    transposed = len(shape) == 2 and shape[1] in lengths and shape[0] < shape[1]
    if len(shape) not in (1, 2) or 0 in shape or shape[0] < 2 or transposed:
        way_out = ". Stack the moments on axis 1" if transposed else ""
        raise ValueError(
            "the moment function must return shape (n, q) or (n,), a row for each observation and "
            f"not their mean; got shape {shape}{way_out}"
        )


def check_mixed_rows(
    equations: CompiledEquations, theta: np.ndarray, clusters: np.ndarray | None
) -> Iterator[str]:
    """A warning if the moments of one row, or of one cluster, depend on the data of others."""
    trial = _OverwrittenRows(equations, theta)
    if not trial.length:
        return
    if trial.far_rows_change(clusters) or (clusters is None and trial.has_a_mutual_pair()):
        unit = "row" if clusters is None else "cluster"
        shapes = map(np.shape, jax.tree.leaves(equations.function))
        slip = ", or an array of shape (n, 1) broadcast against one of shape (n,)"
        yield (
            f"the moments of a {unit} depend on other {unit}s' data, as through a sample mean, a "
            f"rank or a sum over pairs{slip if (trial.length, 1) in shapes else ''}. EL takes the "
            f"{unit}s to be independent, so standard errors, tests and intervals can be far out. "
            "Make each such mean a parameter with a moment of its own; for the means of small "
            "groups, give the groups as clusters. For ranks or pairs, use jel.jackknife, or the "
            "models AUC, Gini and Kendall"
        )


class _OverwrittenRows:
    """The moments at theta, before and after some rows' data are overwritten."""

    def __init__(self, equations: CompiledEquations, theta: np.ndarray) -> None:
        self.equations, self.theta, self.rows = equations, theta, equations.rows(theta)
        n, units = len(self.rows), column_units(self.rows)
        sizes = (size for leaf in jax.tree.leaves(equations.function) for size in np.shape(leaf))
        self.length = min((size for size in sizes if 0 <= size - n <= _MOST_LAGS * size), default=0)
        # Rows at the extremes, whose copies move a mean, a rank or a share most.
        sums = (self.rows / units).sum(axis=1)
        self.extremes = [int(sums.argmax()), int(sums.argmin())]
        self.least = _CLEAR_CHANGE * abs(self.rows).mean(axis=0)

    def far_rows_change(self, clusters: np.ndarray | None) -> bool:
        """Whether overwriting one stretch changes many rows of an earlier one."""
        n = len(self.rows)
        places = np.arange(n) / n if clusters is None else clusters / (clusters.max() + 1)
        overwritten, watched = ((a <= places) & (places < b) for a, b in (_OVERWRITTEN, _WATCHED))
        for source in self.extremes:
            changes = self._changes(np.flatnonzero(overwritten), source)[watched]
            if (changes.sum(axis=0) > 1 + _MANY * (self.rows[watched] != 0).sum(axis=0)).any():
                return True
        return False

    def has_a_mutual_pair(self) -> bool:
        """Whether a row in the middle and some other row each change the other's moments."""
        first = len(self.rows) // 2
        others = self._moved_by(first) if self.length == len(self.rows) else []
        return any(first in self._moved_by(other) for other in others[:1])

    def _moved_by(self, row: int) -> list[int]:
        source = next(each for each in (*self.extremes, 0, 1) if each != row)
        moved = np.flatnonzero(self._changes([row], source).any(axis=1))
        return moved[moved != row].tolist()

    def _changes(self, places: Any, source: int) -> np.ndarray:
        """Marks the moments that change when the data in these places become the source row's."""

        def overwritten(leaf: Any) -> Any:
            if self.length not in np.shape(leaf) or is_key(leaf):
                return leaf
            copy = np.array(leaf)
            by_row = np.moveaxis(copy, copy.shape.index(self.length), 0)
            by_row[places] = by_row[source]
            return copy

        function = jax.tree.map(overwritten, self.equations.function)
        after = replace(self.equations, function=function).rows(self.theta)
        return ~(abs(after - self.rows) <= self.least)
