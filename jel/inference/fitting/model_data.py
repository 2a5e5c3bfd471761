"""Reading the data of a fit: for a ready-made model, or for the user's own moment function."""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np

from jel.backend.messages import warn
from jel.data.inputs import (
    Columns,
    Missing,
    as_table,
    complete_rows,
    require_same_order,
)
from jel.data.libraries import is_pandas, named_columns, values_of
from jel.data.sample import Sample, SamplingDesign, read_sample
from jel.inference.models.base import Layout

_BY_POSITION = (
    "{} and the samples do not both have row labels, so they were paired by position, with the "
    "samples stacked one after another. If they come from one frame, pass pandas series for both"
)


def _names(table: Columns, stem: str) -> list[str]:
    if table.names is not None:
        return list(map(str, table.names))
    count = table.values.shape[1]
    return [stem] if count == 1 else [f"{stem}{j}" for j in range(count)]


def read_for_model(
    kind: str,
    layout: Layout,
    data: Any,
    sampling: SamplingDesign,
    missing: Missing,
) -> Sample:
    """The data as the model called `kind` takes them, with a name for every column."""
    names: Any
    assert layout not in ("regression", "censored")  # which the applied layer reads
    if layout == "samples":
        samples, sampling = _samples(kind, data), _in_the_samples_order(data, sampling)
        values = [table.values for table in samples.values()]
        groups = np.repeat(np.arange(len(values)), list(map(len, values)))
        is_padding = sampling.padding()
        for k, table in enumerate(samples.values()):  # here an error can name the sample
            if is_padding is None or len(is_padding) == len(groups):
                own = None if is_padding is None else is_padding[groups == k]
                complete_rows([table], missing, is_padding=own)
        tables = [Columns("the samples", np.column_stack([np.concatenate(values), groups]))]
        names = list(samples)
    elif layout == "table":
        require_same_order(data=data, **sampling._asdict())
        tables = [as_table(data, "the data")]
        names = _names(tables[0], "x")
    else:
        if not isinstance(data, tuple | list) or len(data) != len(layout):
            raise TypeError(f"{kind} takes its data as a tuple ({', '.join(layout)})")
        require_same_order(**dict(zip(layout, data, strict=True)), **sampling._asdict())
        tables = [as_table(item, name) for item, name in zip(data, layout, strict=True)]
        names = [_names(table, table.argument.lower()) for table in tables]
    sample = read_sample(tables, missing, sampling)
    first = sample.values[0]
    if layout == "samples":
        return replace(sample, values=(first[:, 0], first[:, 1].astype(int)), names=names)
    return replace(sample, values=first if layout == "table" else sample.values, names=names)


def _in_the_samples_order(data: Any, sampling: SamplingDesign) -> SamplingDesign:
    """The design's columns in the order of the stacked samples, if both have pandas' row labels.

    Samples that were split from one frame are no longer in its order, but keep its labels.
    """
    samples = list(data.values() if isinstance(data, Mapping) else data)
    if not all(is_pandas(each, "Series", "DataFrame") for each in samples):
        columns = sampling._asdict().items()
        warn(_BY_POSITION.format(name) for name, each in columns if _is_a_frames_column(each))
        return sampling
    rows = samples[0].index.append([each.index for each in samples[1:]])

    def aligned(name: str, column: Any) -> Any:
        if not is_pandas(column, "Series", "DataFrame"):
            if column is not None and rows.is_unique and not rows.is_monotonic_increasing:
                warn([_BY_POSITION.format(name)])
            return column
        if len(column) != len(rows) or column.index.equals(rows) or set(column.index) != set(rows):
            return column
        if not rows.is_unique:
            raise ValueError(
                f"the samples and {name} have the same row labels in different orders, and some "
                "labels are repeated. Call reset_index() on the frame before it is split"
            )
        return column.loc[rows]

    return SamplingDesign(*itertools.starmap(aligned, sampling._asdict().items()))


def _is_a_frames_column(column: Any) -> bool:
    """Whether this is a series that seems to be in its frame's order, and not joined from parts."""
    if is_pandas(column, "Series"):
        return column.index.is_unique and column.index.is_monotonic_increasing
    return named_columns(column) is not None


def _samples(kind: str, data: Any) -> dict[str, Columns]:
    if isinstance(data, tuple | list):
        data = {f"sample{j}": item for j, item in enumerate(data)}
    if not isinstance(data, Mapping) or not data:
        # A data frame could hold a sample in each column, or values beside their group.
        raise TypeError(
            f"{kind} takes a list of samples, or a mapping from their names. From a pandas frame "
            "with a row for each observation, pass dict(list(frame.groupby('group')['value']))"
        )
    samples = {str(name): as_table(item, f"sample {name!r}") for name, item in data.items()}
    for table in samples.values():
        if table.values.shape[1] != 1:
            raise ValueError(
                f"{table.argument} must be a single column; got shape {table.values.shape}. To "
                "compare the means of many columns, use two_sample_test"
            )
    return samples


@jax.tree_util.register_pytree_node_class
class _NamedColumns(Mapping[Any, Any]):
    """Columns in their own order. An unreadable one raises its error only if it is used."""

    def __init__(self, names: Sequence[Any], columns: Sequence[Any], errors: Sequence[Any]) -> None:
        self._entries = dict(zip(names, zip(columns, errors, strict=True), strict=True))

    def __getitem__(self, name: Any) -> Any:
        column, error = self._entries[name]
        if error is not None:
            raise error
        return column

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        columns, errors = zip(*self._entries.values(), strict=True)
        return columns, (tuple(self), errors)

    @classmethod
    def tree_unflatten(cls, structure: Any, columns: Sequence[Any]) -> Self:
        return cls(structure[0], columns, structure[1])


def read_for_function(data: Any, sampling: SamplingDesign) -> Sample:
    """The data as the user's moment function takes them.

    No row can be dropped from those, so `kept` marks the rows of its result that have weight.
    """
    values = _as_floats(data, "data", sampling.padding())
    if all(each is None for each in sampling):
        return Sample(values=values)
    require_same_order(data=data, **sampling._asdict())
    return replace(read_sample([], "raise", sampling), values=values, names=None)


def _as_floats(data: Any, argument: str, is_padding: np.ndarray | None) -> Any:
    """The data with float64 arrays in the same structure. A data frame becomes a mapping.

    Integers become floats too, since their powers would overflow without a sign.
    """
    if data is None or isinstance(data, numbers.Real):
        return data
    holds_arrays = isinstance(data, list) and any(getattr(item, "shape", ()) for item in data[:1])
    if isinstance(data, tuple) or holds_arrays:
        require_same_order(**{f"{argument}[{j}]": item for j, item in enumerate(data)})
        items = [_as_floats(item, f"{argument}[{j}]", is_padding) for j, item in enumerate(data)]
        if holds_arrays and len({np.shape(item) for item in items}) == 1:
            return np.stack(items)
        return type(data)(*items) if hasattr(data, "_fields") else tuple(items)
    data = values_of(data)
    if pairs := named_columns(data):
        require_same_order(**{f"{argument}[{name!r}]": item for name, item in pairs})
        read = [
            _read_or_error(item, f"column {name!r} of {argument}", is_padding)
            for name, item in pairs
        ]
        return _NamedColumns([name for name, _ in pairs], *zip(*read, strict=True))
    if isinstance(data, np.ndarray | jax.Array) and data.ndim not in (1, 2):
        flat = _as_floats(data.reshape(len(data) if data.ndim else 1, -1), argument, is_padding)
        return flat.reshape(data.shape)
    (values,) = complete_rows([as_table(data, argument)], hint=False, is_padding=is_padding)
    return values.reshape(np.shape(data))


def _read_or_error(
    column: Any, argument: str, is_padding: np.ndarray | None
) -> tuple[Any, Exception | None]:
    try:
        return _as_floats(column, argument, is_padding), None
    except (TypeError, ValueError) as error:
        return None, error
