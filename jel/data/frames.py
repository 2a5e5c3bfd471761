"""Columns that need not be numbers: a table of named ones, and labels of clusters or groups."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jel.backend.messages import did_you_mean, warn
from jel.data.inputs import Columns, require_same_order
from jel.data.libraries import (
    as_frame,
    as_pandas_column,
    from_categoricals,
    is_pandas,
    levels_of,
    named_columns,
    values_of,
)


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


class Labels(NamedTuple):
    """Each row's place among the sorted labels, as a column in which a missing one is NaN."""

    places: Columns
    labels: list[Any]


def read_labels(clusters: Any, argument: str = "clusters", keeps_order: bool = False) -> Labels:
    """Each row's place among the sorted labels, which may be numbers, text, dates or the like.

    With `keeps_order`, an ordered categorical's labels are in the order of its levels.
    """
    if isinstance(clusters, str):
        raise TypeError(f"{argument} must give a label for each row; got {clusters!r}")
    if columns := named_columns(clusters):
        if len(columns) > 1:
            raise ValueError(
                f"{argument} must be one label for each row; got {len(columns)} columns. Rows can "
                "be grouped in only one way: for nested groups, give the outer one"
            )
        clusters = columns[0][1]
    levels, clusters = levels_of(clusters) if keeps_order else None, values_of(clusters)
    items = np.asarray(clusters, None if hasattr(clusters, "dtype") else object)
    items = items[:, 0] if items.shape[1:] == (1,) else items
    if items.ndim != 1:
        raise ValueError(f"{argument} must be one label for each row; got shape {items.shape}")
    is_missing = items != items if items.dtype != object else np.vectorize(_is_missing, "?")(items)
    is_missing |= np.ravel(np.ma.getmask(clusters))
    places = np.full(len(items), np.nan)
    try:
        labels, places[~is_missing] = np.unique(items[~is_missing], return_inverse=True)
    except TypeError:
        kinds = " and ".join(sorted({type(item).__name__ for item in items[~is_missing]}))
        raise TypeError(f"the labels of {argument} must be of one kind; got {kinds}") from None
    warn(check_rounded_labels(labels, argument))
    shown = list(labels) if labels.dtype.kind in "Mm" else labels.tolist()
    if levels is not None and set(shown) <= set(levels):
        ranks = {level: rank for rank, level in enumerate(levels)}
        order = np.argsort([ranks[label] for label in shown])
        places[~is_missing] = np.argsort(order)[places[~is_missing].astype(int)]
        shown = [shown[k] for k in order]
    return Labels(Columns(argument, places[:, None]), shown)


def check_rounded_labels(labels: np.ndarray, argument: str) -> Iterator[str]:
    """A warning if the labels are floats so large that neighbouring whole numbers were merged."""
    if labels.dtype.kind == "f" and (np.spacing(np.abs(labels)) > 1).any():
        yield (
            f"{argument} holds floats too large to tell neighbouring ids apart, so some may have "
            "been merged. Load them as text, or as integers (in pandas, dtype='Int64')"
        )


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or bool(item != item)
