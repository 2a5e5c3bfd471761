"""Reading the data of a fit: for a ready-made model, or for the user's own moment function."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jel.inference.inputs import (
    Columns,
    Missing,
    as_table,
    complete_rows,
    is_pandas,
    named_columns,
    require_same_order,
)
from jel.models.base import Model


def read_weights(weights: Any) -> Columns:
    """Observation weights as one column, which may still have missing values."""
    table = as_table(weights, "weights")
    if table.values.shape[1] != 1:
        raise ValueError(f"weights must be a single column; got shape {table.values.shape}")
    if (negative := np.flatnonzero(table.values < 0)).size:
        raise ValueError(
            f"weights must not be negative; row {negative[0]} has {table.values[negative[0], 0]:g}"
        )
    if not np.nansum(table.values) > 0:
        raise ValueError("the weights are all zero")
    return table


def _names(table: Columns, stem: str) -> list[str]:
    if table.names is not None:
        return list(map(str, table.names))
    count = table.values.shape[1]
    return [stem] if count == 1 else [f"{stem}{j}" for j in range(count)]


def read_for_model(
    model: Model, data: Any, weights: Any, missing: Missing
) -> tuple[Any, Any, np.ndarray | None]:
    """The data as the model takes them, their column names, and the weights."""
    kind, layout = type(model).__name__, model._layout
    names: Any
    if layout == "samples":
        samples = _samples(kind, data)
        values = [
            complete_rows([table], missing if weights is None else "raise")[0]
            for table in samples.values()
        ]
        groups = np.repeat(np.arange(len(values)), list(map(len, values)))
        tables, names = (
            [Columns("the samples", np.column_stack([np.concatenate(values), groups]))],
            list(samples),
        )
    elif layout == "table":
        require_same_order(data=data, weights=weights)
        tables = [as_table(data, "the data")]
        names = _names(tables[0], "x")
    else:
        if not isinstance(data, tuple | list) or len(data) != len(layout):
            raise TypeError(f"{kind} takes its data as a tuple ({', '.join(layout)})")
        require_same_order(**dict(zip(layout, data, strict=True)), weights=weights)
        tables = [as_table(item, name) for item, name in zip(data, layout, strict=True)]
        names = [_names(table, table.argument.lower()) for table in tables]
    arrays = complete_rows(tables if weights is None else [*tables, read_weights(weights)], missing)
    found = None if weights is None else arrays.pop()[:, 0]
    if layout == "samples":
        return (arrays[0][:, 0], arrays[0][:, 1].astype(int)), names, found
    return arrays[0] if layout == "table" else tuple(arrays), names, found


def _samples(kind: str, data: Any) -> dict[str, Columns]:
    pairs = named_columns(data)
    if pairs is None and isinstance(data, tuple | list):
        pairs = [(f"sample{j}", item) for j, item in enumerate(data)]
    if not pairs:
        raise TypeError(f"{kind} takes a list of samples, or a mapping from their names")
    samples = {str(name): as_table(item, f"sample {name!r}") for name, item in pairs}
    for table in samples.values():
        if table.values.shape[1] != 1:
            raise ValueError(
                f"{table.argument} must be a single column; got shape {table.values.shape}"
            )
    return samples


def read_for_function(data: Any, argument: str = "data") -> Any:
    """The same structure with NumPy arrays in it. A data frame becomes a mapping of columns."""
    if data is None or isinstance(data, numbers.Real):
        return data
    if isinstance(data, tuple) or (
        isinstance(data, list) and any(hasattr(item, "shape") for item in data[:1] if np.ndim(item))
    ):
        require_same_order(**{f"{argument}[{j}]": item for j, item in enumerate(data)})
        items = [read_for_function(item, f"{argument}[{j}]") for j, item in enumerate(data)]
        if isinstance(data, list) and len({np.shape(item) for item in items}) == 1:
            return np.stack(items)
        return type(data)(*items) if hasattr(data, "_fields") else tuple(items)
    if isinstance(data, Mapping):
        require_same_order(**{f"{argument}[{name!r}]": item for name, item in data.items()})
    is_series = is_pandas(data, "Series") or (
        len(getattr(data, "shape", ())) == 1 and not isinstance(data, np.ndarray)
    )
    if not is_series and (columns := named_columns(data)) is not None:
        return {
            name: read_for_function(item, f"column {name!r} of {argument}")
            for name, item in columns
        }
    if isinstance(data, np.ndarray | jax.Array) and data.ndim not in (1, 2):
        flat = read_for_function(data.reshape(len(data) if data.ndim else 1, -1), argument)
        return flat.reshape(data.shape)
    (values,) = complete_rows([Columns(argument, as_table(data, argument).values)], hint=False)
    original = np.asarray(data)
    # Integers stay integers, so that they can index.
    return original.astype(int) if original.dtype.kind in "iu" else values.reshape(original.shape)
