"""Labels of clusters or groups, read into each row's place among them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jel.backend.messages import warn
from jel.data.inputs import Columns
from jel.data.libraries import levels_of, named_columns, values_of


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
