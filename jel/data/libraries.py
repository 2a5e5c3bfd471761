"""Frames and columns of pandas, polars and Arrow, read alike. None is imported unless it is in use.

Each library turns whole numbers into floats to make room for a missing one, which merges long ids.
So a column's present values are read alone, into a masked array.
"""

import importlib
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_PLAIN = np.ndarray | list | tuple | range | jax.Array | Mapping | int | float | str | None


def _in_use(name: str) -> Any:
    """The module if something has imported it. This waits if another thread is still doing so."""
    return importlib.import_module(name) if sys.modules.get(name) else None


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether `value` is of one of the pandas types named."""
    return _is_of("pandas", value, kinds)


def _is_arrow(value: Any, *kinds: str) -> bool:
    return _is_of("pyarrow", value, kinds)


def _is_of(library: str, value: Any, kinds: tuple[str, ...]) -> bool:
    return any(
        kind.__name__ in kinds and kind.__module__.partition(".")[0] == library
        for kind in type(value).__mro__
    )


def as_frame(data: Any) -> Any:
    """narwhals' view of a frame or series. Anything else is left as it is."""
    import narwhals

    _, _, arrow = map(_in_use, ("pandas", "polars", "pyarrow"))  # narwhals looks into all three
    if _is_arrow(data, "RecordBatch"):
        data = arrow.Table.from_batches([data])
    elif _is_arrow(data, "Array"):
        data = arrow.chunked_array([data])
    frame = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise TypeError("a lazy data frame has no values yet; call .collect() on it")
    return frame


def _as_series(data: Any) -> Any:
    """narwhals' view of a column that is not pandas' own, or else None."""
    if isinstance(data, _PLAIN) or is_pandas(data, "NDFrame", "Index", "ExtensionArray"):
        return None
    import narwhals

    series = as_frame(data)
    return series if isinstance(series, narwhals.Series) else None


def named_columns(data: Any) -> list[tuple[Any, Any]] | None:
    """The (name, column) pairs of a mapping, data frame, series or record array; else None."""
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    if isinstance(data, Mapping) or is_pandas(data, "DataFrame"):
        return list(data.items())
    if is_pandas(data, "Series"):
        return [(data.name, data)]
    if isinstance(data, _PLAIN):
        return None
    if (series := _as_series(data)) is not None:
        return [(series.name or None, series)]
    import narwhals

    frame = as_frame(data)
    if isinstance(frame, narwhals.DataFrame):
        return [(column.name, column) for column in frame.iter_columns()]
    return None


def values_of(data: Any) -> Any:
    """A library's column as an array, masked where it is missing. Anything else is left alone."""
    if is_pandas(data, "Series", "Index", "ExtensionArray"):
        if isinstance(data.dtype, np.dtype):
            return np.asarray(data)
        is_missing = np.asarray(data.isna())
        return _masked(np.asarray(data[~is_missing]), is_missing)
    if (series := _as_series(data)) is None:
        return data
    if _is_dictionary(native := series.to_native()):
        series = _as_series(native.cast(native.type.value_type))
    present = series.drop_nulls()
    is_too_wide = str(series.dtype) in ("Int128", "UInt128")
    values = np.array(present.to_list(), object) if is_too_wide else present.to_numpy()
    return _masked(values, series.is_null().to_numpy())


def _masked(present: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    if not is_missing.any():
        return present
    values = np.zeros((len(is_missing), *present.shape[1:]), present.dtype)
    values[~is_missing] = present
    return np.ma.MaskedArray(values, np.broadcast_to(is_missing, values.T.shape).T)


def _is_dictionary(column: Any) -> bool:
    return _is_arrow(column, "ChunkedArray") and _is_arrow(column.type, "DictionaryType")


def levels_of(column: Any) -> list[Any] | None:
    """The levels of an ordered categorical, of any library. None for any other column."""
    if is_pandas(getattr(column, "dtype", None), "CategoricalDtype"):
        return column.dtype.categories.tolist() if column.dtype.ordered else None
    if (series := _as_series(column)) is None:
        return None
    if type(series.dtype).__name__ == "Enum":
        return list(series.dtype.categories)
    if _is_dictionary(native := series.to_native()) and native.type.ordered:
        return native.combine_chunks().dictionary.drop_null().to_pylist()
    return None


def as_pandas_column(column: Any, has_chosen_levels: bool = False) -> Any:
    """Any column as values for a pandas frame, with its levels in their order if it has one.

    An Arrow dictionary lists its levels as they first appeared, which is no order, unless it is
    marked as ordered or `has_chosen_levels`.
    """
    import pandas

    if is_pandas(getattr(column, "dtype", None), "ArrowDtype"):
        column = _in_use("pyarrow").array(getattr(column, "array", column))
    if is_pandas(column, "Series", "Index", "ExtensionArray"):
        return getattr(column, "array", column)
    values = values_of(column)
    if isinstance(values, list | tuple):
        values = pandas.Series(values, dtype=object).array
    elif isinstance(values, np.ma.MaskedArray):
        boxed = pandas.Series(values.data).astype(object)
        values = boxed.where(~np.ma.getmaskarray(values), None).array
    if (series := _as_series(column)) is None:
        return values
    if type(series.dtype).__name__ == "Enum":
        return pandas.Categorical(values, list(series.dtype.categories), ordered=True)
    if _is_dictionary(native := series.to_native()):
        is_ordered, levels = native.type.ordered, None
        if is_ordered or has_chosen_levels:
            levels = native.combine_chunks().dictionary.drop_null().to_pylist()
        return pandas.Categorical(values, levels, ordered=is_ordered)
    if type(series.dtype).__name__ == "Categorical":
        return pandas.Categorical(values)
    return values


def from_categoricals(data: Any) -> set[str]:
    """The columns of an Arrow table that were categoricals in pandas, by the table's own record."""
    notes = data.schema.pandas_metadata if _is_arrow(data, "Table", "RecordBatch") else None
    columns = notes["columns"] if notes else []
    return {each["field_name"] for each in columns if each["pandas_type"] == "categorical"}


def frame_library(name: str) -> Any:
    """The module that the `library` argument of a `to_frame` names."""
    if name not in ("pandas", "polars"):
        raise ValueError(f"library must be 'pandas' or 'polars'; got {name!r}")
    return importlib.import_module(name)
