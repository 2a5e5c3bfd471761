"""The columns that are to be balanced, and their targets."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jel.applied.surveys.tilting import MixedColumns
from jel.data.frames import catalogue, read_labels
from jel.data.inputs import Columns, Missing, as_table, as_vector, require_same_order
from jel.data.libraries import is_pandas, named_columns
from jel.data.sample import Sample, SamplingDesign, read_sample

ROUNDING = 0.01  # by which published shares may miss a sum of 1


class Margins(NamedTuple):
    """Columns whose weighted means are to be the targets. A factor has one for each level.

    Attributes:
        sources: For each column, the name of the user's column that it is made from.
        columns: For the rows of the sample.
    """

    names: list[str]
    sources: list[str]
    columns: MixedColumns
    targets: np.ndarray


class _Part(NamedTuple):
    """The margins of one of the user's columns. A factor's (levels, n) `columns` are sparse."""

    names: list[str]
    sources: list[str]
    columns: Any
    targets: np.ndarray


def read_margins(
    x: Any, targets: Any, sampling_weights: Any, missing: Missing
) -> tuple[Margins, Sample, float]:
    """The margins, the rows that they are for, and the total of those rows' weights."""
    if isinstance(sampling_weights, str):
        sampling_weights = catalogue(x).column(sampling_weights)
    require_same_order(x=x, sampling_weights=sampling_weights)
    is_named = isinstance(targets, Mapping) or is_pandas(targets, "Series")
    if is_named and named_columns(x) is not None and not is_pandas(x, "Series"):
        read = [_read_one(catalogue(x).column(str(k)), str(k), v) for k, v in targets.items()]
    elif is_named and np.ndim(x) == 1 and getattr(x, "name", None) in targets:
        read = [_read_one(x, str(x.name), targets[x.name])]
    else:
        table = as_table(x, "x")
        names = table.names or [f"x{j}" for j in range(table.values.shape[1])]
        read = [
            (
                table,
                list(map(str, names)),
                as_vector(targets, "targets", table.names, len(names)),
                None,
            )
        ]
    if not read:
        raise ValueError("targets is empty: give a mean or shares for at least one column")

    sample = read_sample(
        [each[0] for each in read], missing, SamplingDesign(None, None, sampling_weights)
    )
    parts = [
        _Part(names, names, values.T, means)
        if levels is None
        else _of_a_factor(values[:, 0], names[0], means, levels)
        for values, (_, names, means, levels) in zip(sample.values, read, strict=True)
    ]
    margins = Margins(
        names=[name for part in parts for name in part.names],
        sources=[name for part in parts for name in part.sources],
        columns=MixedColumns.joined([part.columns for part in parts]),
        targets=np.concatenate([part.targets for part in parts]),
    )
    if sampling_weights is None:
        return margins, sample, len(sample.counts)
    return margins, sample, as_table(sampling_weights, "sampling_weights").values[sample.kept].sum()


def _read_one(
    column: Any, name: str, target: Any
) -> tuple[Columns, list[str], Any, list[Any] | None]:
    """A column's table, its name, its target, and its levels if it is a factor."""
    if isinstance(target, Mapping) or is_pandas(target, "Series"):
        places, levels = read_labels(column, f"column {name!r}")
        return places, [name], dict(target.items()), levels
    try:
        table = as_table({name: column}, "x")
    except TypeError as error:
        raise TypeError(
            f"{error}. For a factor, the target is a mapping from levels to shares"
        ) from None
    return table, [name], as_vector(target, f"the target for {name!r}", None, 1), None


def _of_a_factor(places: np.ndarray, name: str, given: dict[Any, Any], labels: list[Any]) -> _Part:
    from scipy import sparse

    seen = {labels[int(place)]: place for place in np.unique(places)}
    shares = as_vector(list(given.values()), f"the shares of {name!r}", None, len(given))
    for level in (
        level for level, share in zip(given, shares, strict=True) if share and level not in seen
    ):
        raise ValueError(
            f"{name!r} has the share {given[level]:g} for {level!r}, but no row has that level. "
            f"Merge it with another. The rows have {', '.join(map(repr, list(seen)[:8]))}"
        )
    for level in (level for level in seen if level not in given):
        raise ValueError(
            f"{name!r} has rows with the level {level!r}, and targets gives it no share"
        )
    shares = summing_to_one(shares, f"the shares of {name!r}")
    levels = [level for level in given if level in seen]
    rows = np.arange(len(places))
    dummies = sparse.csr_array((np.ones(len(rows)), (places.astype(int), rows)))
    columns = dummies[[int(seen[level]) for level in levels]]
    names, is_seen = [f"{name}[{level}]" for level in levels], [level in seen for level in given]
    return _Part(names, [name] * len(names), columns, shares[is_seen])


def summing_to_one(shares: np.ndarray, what: str) -> np.ndarray:
    """The shares over their sum, if that misses 1 only by rounding."""
    if abs(shares.sum() - 1) > ROUNDING + 1e-12 or shares.min() < 0:
        raise ValueError(
            f"{what} must be at least 0 and sum to 1, to within {ROUNDING}; they sum to "
            f"{shares.sum():.6g}. Divide counts or percentages by their total"
        )
    return shares / shares.sum()
