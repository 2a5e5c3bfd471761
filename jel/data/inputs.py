"""Data as people hold it, turned into float64 arrays or a message that names the trouble."""

import datetime
import decimal
import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jel.backend.messages import warn
from jel.backend.settings import Settings
from jel.data.libraries import is_pandas, named_columns, values_of

Missing = Literal["raise", "drop"]


@dataclass(frozen=True)
class Columns:
    """An argument as an (n, q) float64 array, with NaN for missing values."""

    argument: str
    values: np.ndarray
    names: list[Any] | None = None

    def label(self, column: int) -> str:
        """How a message refers to a column."""
        name = None if self.names is None else self.names[column]
        return _label(self.argument, name, column, self.values.shape[1])


def _label(argument: str, name: Any, column: int, count: int) -> str:
    if name is not None:
        return f"column {name!r} of {argument}"
    return argument if count == 1 else f"column {column} of {argument}"


def as_table(data: Any, argument: str) -> Columns:
    """Read a list, array, mapping of columns, series or data frame. `data` is not modified."""
    _require_data(data, argument)
    if is_pandas(data, "DataFrame") and all(dtype == np.float64 for dtype in data.dtypes):
        table = Columns(argument, data.to_numpy(), list(data.columns))
    elif (columns := named_columns(data)) is not None:
        table = _from_columns(columns, argument)
    else:
        table = _from_array(data, argument)
    if table.values.size == 0:
        rows, width = table.values.shape
        raise ValueError(f"{argument} is empty: it has {rows} rows and {width} columns")
    return table


def as_one_column(data: Any, argument: str) -> Columns:
    """`as_table`, for an argument that has one value in each row."""
    table = as_table(data, argument)
    if table.values.shape[1] != 1:
        raise ValueError(f"{argument} must be a single column; got shape {table.values.shape}")
    return table


def _require_data(value: Any, argument: str) -> None:
    if isinstance(value, Settings):
        raise TypeError(
            f"{argument} must be numbers; got {value!r}. Check the order of the arguments, or "
            "name them, as in likelihood=..."
        )


def _from_columns(columns: list[tuple[Any, Any]], argument: str) -> Columns:
    arrays: list[np.ndarray] = []
    for place, (name, column) in enumerate(columns):
        label = _label(argument, name, place, len(columns))
        array = _rectangular(column, label)
        if array.ndim != 1:
            raise ValueError(f"{label} must be one-dimensional; got shape {array.shape}")
        if arrays and len(array) != len(arrays[0]):
            raise ValueError(f"{label} has {len(array)} rows, and the first has {len(arrays[0])}")
        arrays.append(_floats(array, label))
    names = [name for name, _ in columns]
    values = np.column_stack(arrays) if arrays else np.empty((0, 0))
    return Columns(argument, values, None if names == [None] else names)


def _from_array(data: Any, argument: str) -> Columns:
    array = _rectangular(data, argument)
    if array.ndim == 0:
        error = ValueError if isinstance(data, numbers.Real) else TypeError
        raise error(
            f"{argument} must be an array, list or data frame with a row for each observation; "
            f"got a single {type(data).__name__}"
        )
    if array.ndim > 2:
        raise ValueError(f"{argument} must have shape (n,) or (n, q); got shape {array.shape}")
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind in "biuf" or array.size == 0:
        return Columns(argument, _floats(array, argument) if array.size else np.empty(array.shape))
    count = array.shape[1]
    columns = [_floats(array[:, j], _label(argument, None, j, count)) for j in range(count)]
    return Columns(argument, np.column_stack(columns))


def _rectangular(data: Any, label: str) -> np.ndarray:
    data = values_of(data)
    if isinstance(data, np.ma.MaskedArray):
        return data
    if hasattr(data, "toarray"):
        raise TypeError(f"{label} is a sparse matrix; pass its .toarray()")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"the rows of {label} have different lengths") from error
    # NumPy turns every entry of a list into text if one is, which would hide which one.
    return np.asarray(data, object) if array.dtype.kind in "US" else array


def _floats(array: np.ndarray, label: str) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        is_missing = np.ma.getmaskarray(array)
        stored = np.array(array.tolist(), object) if array.dtype.kind in "OUS" else array.data
        return np.where(is_missing, np.nan, _floats(stored, label))
    if array.dtype.kind in "Mm":
        raise TypeError(f"{label} holds dates or durations; drop it or convert it to numbers")
    if array.dtype.kind == "c":
        raise TypeError(f"{label} holds complex numbers; give the two parts as separate columns")
    if array.dtype.kind in "OUST":
        return np.array([_float(item, label, row) for row, item in enumerate(array)], np.float64)
    return np.asarray(array, np.float64)


def _float(item: Any, label: str, row: int) -> float:
    if isinstance(item, numbers.Real | decimal.Decimal | np.bool_):
        return float(item)
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, str | bytes):
        kind = "text"
    elif isinstance(item, datetime.date | datetime.time | datetime.timedelta):
        kind = "dates or durations"
    else:
        kind = f"values of type {type(item).__name__}"
    shown = repr(item.item() if isinstance(item, np.generic) else item)[:40]
    raise TypeError(
        f"{label} holds {kind} ({shown} in row {row}); drop it or convert it to numbers"
    )


def complete_rows(
    tables: Sequence[Columns],
    missing: Missing = "raise",
    hint: bool = True,
    is_padding: np.ndarray | None = None,
) -> list[np.ndarray]:
    """The tables' values, checked to be finite and to have the same rows.

    Rows with a missing value in any table are an error, or on request are dropped from all.
    `hint` is whether the error should suggest `missing="drop"`. A row that `is_padding`, since
    its weight is zero, may hold anything.
    """
    return kept_rows(tables, missing, hint, is_padding)[0]


def kept_rows(
    tables: Sequence[Columns], missing: Missing, hint: bool, is_padding: np.ndarray | None = None
) -> tuple[list[np.ndarray], np.ndarray]:
    """The arrays of `complete_rows`, and a mask of the original rows that were kept."""
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop'; got {missing!r}")
    first = tables[0]
    for table in tables[1:]:
        if len(table.values) != len(first.values):
            raise ValueError(
                f"{first.argument} has {len(first.values)} rows and {table.argument} has "
                f"{len(table.values)}; they must have the same number"
            )
    arrays, keep = [table.values for table in tables], np.ones(len(first.values), bool)
    if all(np.isfinite(array).all() for array in arrays):
        return arrays, keep
    tables = [without_padding(table, is_padding) for table in tables]
    if found := _describe(tables, np.isinf, "infinite"):
        raise ValueError(f"{found}; drop or replace them")
    if missing == "raise" and (found := _describe(tables, np.isnan, "missing")):
        way_out = ", or pass missing='drop'" if hint else ""
        raise ValueError(f"{found}; drop or fill them{way_out}")
    if missing == "drop":
        keep = ~np.any([np.isnan(array).any(axis=1) for array in arrays], axis=0)
    if not keep.any():
        raise ValueError("every row has a missing value, so none is left")
    return [array[keep] for array in arrays], keep


def without_padding(table: Columns, is_padding: np.ndarray | None) -> Columns:
    """The table with zeros in the rows of weight zero, so that no check objects to those."""
    if is_padding is None or len(is_padding) != len(table.values):
        return table
    return replace(table, values=np.where(is_padding[:, None], 0, table.values))


def _describe(tables: Sequence[Columns], is_bad: np.ufunc, kind: str) -> str:
    parts = []
    for table in tables:
        bad = is_bad(table.values)
        columns = np.flatnonzero(bad.any(axis=0))
        for column in columns[:3]:
            rows = np.flatnonzero(bad[:, column])
            amount = (
                f"1 {kind} value (in" if len(rows) == 1 else f"{len(rows)} {kind} values (first in"
            )
            parts.append(f"{table.label(column)} has {amount} row {rows[0]})")
        if len(columns) > 3:
            parts.append(f"so do {len(columns) - 3} more columns of {table.argument}")
    return "; ".join(parts)


def require_same_order(**arguments: Any) -> None:
    """Refuse pandas objects with the same row labels in different orders: rows pair by position."""
    indexed = [(k, v.index) for k, v in arguments.items() if is_pandas(v, "Series", "DataFrame")]
    for (name, index), (other_name, other) in itertools.pairwise(indexed):
        if not index.equals(other) and len(index) == len(other) and set(index) == set(other):
            raise ValueError(
                f"{name} and {other_name} have the same row labels in different orders. Align "
                f"them with {other_name}.loc[{name}.index], or use .to_numpy() to pair by position"
            )


def as_vector(values: Any, argument: str, names: Sequence[Any] | None, size: int) -> np.ndarray:
    """One finite number for each column: from a number, a sequence, or values by column name."""
    _require_data(values, argument)
    by_name = _by_name(values, argument, names)
    if by_name is not None:
        assert names is not None
        known = set(names)
        unknown = [name for name in by_name if name not in known]
        absent = [name for name in names if name not in by_name]
        if unknown:
            raise ValueError(
                f"{argument} names {unknown[0]!r}, but the columns are {_listed(names)}"
            )
        if absent:
            raise ValueError(f"{argument} gives no value for {_listed(absent)}")
        values = [by_name[name] for name in names]
    elif isinstance(values, float | int) and np.isfinite(values):
        return np.full(size, float(values))
    array = _rectangular(values, argument)
    if array.ndim and (array.size != size or array.squeeze().ndim > 1):
        raise ValueError(
            f"{argument} must be one number, or one for each of the {size} columns; "
            f"got shape {array.shape}"
        )
    vector = _floats(array.reshape(-1), argument)
    if not np.isfinite(vector).all():
        raise ValueError(f"{argument} must be finite; got {vector[~np.isfinite(vector)][0]}")
    return np.broadcast_to(vector, size)


def _by_name(values: Any, argument: str, names: Sequence[Any] | None) -> dict[Any, Any] | None:
    if isinstance(values, numbers.Number | str | None):
        return None
    if is_pandas(values, "Series"):
        unlabelled = list(values.index) == list(range(len(values)))
        if names is None and len(values) == 1:
            return None
        if unlabelled and set(names or ()) != set(values.index):
            return None
    if isinstance(values, Mapping) or is_pandas(values, "Series"):
        if names is None:
            raise ValueError(
                f"{argument} is given by name, but the data's columns have no names. Name them, "
                f"or give {argument} as a list in their order"
            )
        return dict(values.items())
    # A data frame of one row, as polars returns from .mean().
    columns = named_columns(values) if hasattr(values, "columns") and names is not None else None
    if columns and all(len(column) == 1 for _, column in columns):
        return {name: values_of(column)[0] for name, column in columns}
    return None


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")


def checked_level(level: Any) -> float:
    """The confidence level as a float, checked to be strictly between 0 and 1."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        hint = ". To choose parameters, write of=..." if isinstance(level, str | list) else ""
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}" + hint)
    warn(check_level(float(level)))
    return float(level)


def check_level(level: float) -> Iterator[str]:
    """A warning if the confidence level is so low that it looks like a significance level."""
    if level <= 0.1:
        yield f"a level is a confidence level: for a {100 * level:.4g}% test, give {1 - level:.6g}"
