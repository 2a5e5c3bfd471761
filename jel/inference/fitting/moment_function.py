"""From a model or a user's moment function to a problem, or to a message about what is wrong."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jel.backend.compilation.editions import up_to_date
from jel.backend.compilation.tracing import detached, full_precision, on_flat_vector
from jel.backend.machine import require_memory
from jel.backend.messages import did_you_mean
from jel.data.sample import Sample
from jel.inference.models.base import Model, ModelEquations
from jel.inference.moments.equations import CompiledEquations, Equations, UnitEquations
from jel.inference.search.numpy_surface import EagerProblem
from jel.kernels.estimate import require_no_broadcast
from jel.kernels.padding import in_counted_rows
from jel.kernels.search.jax_surface import require_enough_moments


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
