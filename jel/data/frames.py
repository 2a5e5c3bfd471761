"""A table of named columns of any kind, of which only those that are asked for are ever read."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jel.backend.messages import did_you_mean
from jel.data.inputs import require_same_order
from jel.data.libraries import as_frame, as_pandas_column, from_categoricals, is_pandas


class Catalogue(NamedTuple):
    """A table's column names, as text, and a function that reads a column by its position.

    Attributes:
        with_chosen_levels: The Arrow columns whose levels are in an order that someone chose.
    """

    names: list[str]
    read: Callable[[int], Any]
    with_chosen_levels: Collection[str] = ()

    def column(self, name: str) -> Any:
        """The one column of this name."""
        if name not in self.names:
            hint = did_you_mean(name, self.names) or f"the columns are {', '.join(self.names[:20])}"
            raise ValueError(f"unknown column {name!r}; {hint}")
        if self.names.count(name) > 1:
            raise ValueError(f"two columns are both called {name!r}")
        column = self.read(self.names.index(name))
        if len(getattr(column, "shape", ())) > 1:
            raise ValueError(f"column {name!r} must be one-dimensional; got shape {column.shape}")
        return column

    def to_pandas(self, names: Sequence[str]) -> Any:
        """The named columns as a pandas data frame, with the rows numbered from 0."""
        import pandas

        columns = {name: self.column(name) for name in names}
        require_same_order(**columns)
        lengths = {name: len(c) for name, c in columns.items() if not np.isscalar(c)}
        for name, length in lengths.items():
            first = next(iter(lengths))
            if length != lengths[first]:
                raise ValueError(
                    f"column {name!r} has {length} rows, and {first!r} has {lengths[first]}"
                )
        if not any(lengths.values()):
            raise ValueError("the data are empty")
        chosen = self.with_chosen_levels
        return pandas.DataFrame({k: as_pandas_column(c, k in chosen) for k, c in columns.items()})


def catalogue(data: Any) -> Catalogue:
    """The `Catalogue` of the columns of a data frame, a mapping or a record array."""
    if is_pandas(data, "DataFrame"):
        return Catalogue(list(map(str, data.columns)), lambda place: data.iloc[:, place])
    is_records = isinstance(data, np.ndarray) and data.dtype.names
    if is_records or isinstance(data, Mapping):
        keys = list(data.dtype.names if is_records else data)
        return Catalogue(list(map(str, keys)), lambda place: data[keys[place]])
    frame = as_frame(data)
    if not hasattr(frame, "columns"):
        raise TypeError(
            f"data must be a data frame or a mapping of columns; got {type(data).__name__}"
        )
    names = frame.columns
    return Catalogue(names, lambda place: frame.get_column(names[place]), from_categoricals(data))
