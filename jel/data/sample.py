"""The user's data, read once."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jel.backend.executors import Values
from jel.data.frames import read_labels
from jel.data.inputs import Columns, Missing, as_one_column, kept_rows
from jel.data.sampling_units import SamplingUnits, Strata, read_design

_MAX_REPEATED_ROWS = 10**7
_AS_IF_INFINITE = 1e100
_WEIGHTS = {"weights", "sampling_weights"}


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows that an analysis uses, with everything that is known about them.

    Attributes:
        values: A float64 array with a row for each observation, or a tuple or mapping of them.
        names: The names of the columns of each array, where they have any.
        weights: How many times each row counts, or None if each counts once.
        kept: Marks which of the user's rows these are, or None if they are all of them.
        argument: What the user called the data, for messages.
        clusters: Each row's place among the `cluster_labels`, which are sorted.
        sampling_weights: Each row's sampling weight, scaled so that the positive ones average 1.
        has_weight: If rows or whole clusters of weight zero were left out, this has an entry for
            each of the original ones, which is true if it was kept.
        strata: The design, if there are strata or population sizes.

    >>> jel.extending.Sample(values=np.zeros((3, 1))).counts
    array([1., 1., 1.])
    """

    values: Any
    names: Any = None
    weights: np.ndarray | None = None
    kept: np.ndarray | None = None
    argument: str = "the data"
    clusters: np.ndarray | None = None
    cluster_labels: list[Any] | None = None
    sampling_weights: np.ndarray | None = None
    has_weight: np.ndarray | None = None
    strata: Strata | None = None

    def label(self, column: int) -> str:
        """How a message refers to a column, when the values are one array."""
        return Columns(self.argument, self.values, self.names).label(column)

    @property
    def counts(self) -> np.ndarray:
        """Each row's weight or sampling weight, or ones if the sample has neither."""
        given = self.sampling_weights if self.weights is None else self.weights
        return np.ones(len(jax.tree.leaves(self.values)[0])) if given is None else given

    @property
    def units(self) -> SamplingUnits | None:
        """The map from rows to independent units, or None if the units are just the rows."""
        if self.clusters is None and self.sampling_weights is None and self.strata is None:
            return None
        return SamplingUnits.of(self.clusters, self.sampling_weights, self.strata)

    @property
    def unit_name(self) -> str:
        """What messages call the independent units."""
        return "rows" if self.clusters is None else "clusters"

    @property
    def clustered_rows(self) -> int | None:
        """The number of rows if the sample has clusters, and otherwise None."""
        return None if self.clusters is None else len(self.clusters)

    def counted(self) -> Self:
        """The sample without its rows of weight zero."""
        if self.weights is None and self.sampling_weights is None:
            return self
        return without_rows(self, self.counts == 0)

    def owners(self, n: int) -> np.ndarray:
        """For each observation, which of the n rows it is a copy of."""
        if self.weights is None:
            return np.arange(n)
        if (self.weights % 1).any() or self.weights.sum() > _MAX_REPEATED_ROWS:
            raise ValueError(
                "this calibration repeats each row by its weight, so it needs whole-number weights "
                f"that sum to at most {_MAX_REPEATED_ROWS:,}. Use ChiSquare"
            )
        return np.repeat(np.arange(n), self.weights.astype(int))

    def inner_gaps(self) -> int:
        """How many rows were dropped from between rows that were kept."""
        if self.kept is None or self.kept.all():
            return 0
        return int(np.sum(~np.trim_zeros(self.kept)))

    def in_users_rows(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, put back among the user's rows. One that was dropped gets zero."""
        return _among(self.kept, values)


S = TypeVar("S", bound=Sample)


def without_rows(sample: S, is_padding: np.ndarray) -> S:
    """The sample as if these rows had never been in it, nor any cluster that has no others."""
    if not is_padding.any():
        return sample
    names = "values", "weights", "clusters", "sampling_weights"
    fields = {name: getattr(sample, name) for name in names}
    fields = jax.tree.map(lambda array: array[~is_padding], fields)
    is_left = ~is_padding
    if sample.clusters is not None and (labels := sample.cluster_labels) is not None:
        is_left = np.isin(np.arange(len(labels)), fields["clusters"])
        fields["clusters"] = np.cumsum(is_left)[fields["clusters"]] - 1
        fields["cluster_labels"] = list(itertools.compress(labels, is_left))
    kept, has_weight = _among(sample.kept, ~is_padding), _among(sample.has_weight, is_left)
    if sample.strata is not None:  # whose units all stay
        return replace(sample, kept=kept, strata=sample.strata.keeping(is_left), **fields)
    return replace(sample, kept=kept, has_weight=has_weight, **fields)


def _among(marks: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """The values in the marked places, and zeros in the rest."""
    if marks is None:
        return values
    spread = np.zeros((len(marks), *values.shape[1:]), values.dtype)
    spread[marks] = values
    return spread


def with_padding(sample: Sample, probabilities: Values) -> Values:
    """The units' probabilities, with a zero for each that has no weight. Pseudo-rows stay last."""
    if sample.has_weight is None or len(probabilities) < (count := sample.has_weight.sum()):
        return probabilities
    return np.append(_among(sample.has_weight, probabilities[:count]), probabilities[count:])


class SamplingDesign(NamedTuple):
    """How the rows were collected, as the user gave it: each is a value for each row, or None."""

    weights: Any = None
    clusters: Any = None
    sampling_weights: Any = None
    strata: Any = None
    population_sizes: Any = None

    def padding(self) -> np.ndarray | None:
        """Marks the rows of weight zero, which may hold anything. None if there are no weights."""
        name = "sampling_weights" if self.weights is None else "weights"
        given = getattr(self, name)
        return None if given is None else read_weights(given, name).values[:, 0] == 0


def read_sample(
    tables: Sequence[Columns], missing: Missing, sampling: SamplingDesign | None = None
) -> Sample:
    """A sample of the rows that are complete and have weight, with a tuple of values."""
    sampling = sampling or SamplingDesign()
    if sampling.weights is not None and any(each is not None for each in sampling[1:]):
        raise ValueError(
            "weights count copies of a row, so they cannot go with clusters, strata or "
            "sampling_weights. If they are survey weights, pass them as sampling_weights; if "
            "counts, repeat the rows"
        )
    companions, labels = {}, {}
    for name, given in sampling._asdict().items():
        if given is not None and name in ("clusters", "strata"):
            companions[name], labels[name] = read_labels(given, name)
        elif given is not None:
            companions[name] = read_weights(given, name)
    if "population_sizes" in companions:
        has_weights = sampling.sampling_weights is not None
        companions["population_sizes"] = _finite_sizes(companions["population_sizes"], has_weights)
    everything = [*tables, *companions.values()]
    arrays, kept = kept_rows(everything, missing, bool(tables), sampling.padding())
    columns = {name: table.values[:, 0] for name, table in companions.items()}
    found: dict[str, Any] = {name: columns[name][kept] for name in columns.keys() & _WEIGHTS}
    if columns.keys() & {"strata", "population_sizes"}:
        found = _in_a_design(columns, labels, kept) | found
    elif "clusters" in columns:
        present, found["clusters"] = np.unique(columns["clusters"][kept], return_inverse=True)
        # Only padding can still lack a label.
        found["cluster_labels"] = [labels["clusters"][int(k)] if k >= 0 else None for k in present]
    for name in found.keys() & _WEIGHTS:
        if not found[name].any():
            raise ValueError(f"the {name} are all zero")
    if "sampling_weights" in found:
        shares = found["sampling_weights"] / found["sampling_weights"].max()
        found["sampling_weights"] = shares / shares[shares > 0].mean()
    names = tuple(table.names for table in tables)
    return Sample(values=tuple(arrays[: len(tables)]), names=names, kept=kept, **found).counted()


def _finite_sizes(sizes: Columns, has_weights: bool) -> Columns:
    """Population sizes with a huge one for infinity, which stands for a size that is not known."""
    if np.isinf(sizes.values).any() and not has_weights:
        raise ValueError(
            "population_sizes give the weights when there are none, and an infinite size gives "
            "no weight. Pass sampling_weights too"
        )
    return replace(sizes, values=np.minimum(sizes.values, _AS_IF_INFINITE))


def _in_a_design(
    columns: dict[str, np.ndarray], labels: dict[str, list[Any]], kept: np.ndarray
) -> dict[str, Any]:
    """A sample's fields for its strata, the clusters in them, and any weights from sizes."""
    clusters, sizes = columns.get("clusters"), columns.get("population_sizes")
    strata = columns.get("strata", np.zeros(len(kept)))
    design, units, inverse_chances = read_design(
        strata, clusters, sizes, labels.get("strata", [None])
    )
    found: dict[str, Any] = {} if sizes is None else {"sampling_weights": inverse_chances[kept]}
    if clusters is None:
        return found | {"strata": design.keeping(units[kept])}
    present, firsts, places = np.unique(units[kept], return_index=True, return_inverse=True)
    own = [labels["clusters"][int(k)] if k >= 0 else None for k in clusters[kept][firsts]]
    return found | {"strata": design.keeping(present), "clusters": places, "cluster_labels": own}


def read_matrix(table: Columns, missing: Missing, sampling: SamplingDesign | None = None) -> Sample:
    """The complete rows of one table."""
    sample = read_sample([table], missing, sampling)
    return replace(sample, values=sample.values[0], names=table.names, argument=table.argument)


def read_weights(weights: Any, argument: str) -> Columns:
    """Weights as one column, which may still have missing values."""
    table = as_one_column(weights, argument)
    for row in np.flatnonzero(table.values < 0)[:1]:
        raise ValueError(f"{argument} must not be negative; row {row} has {table.values[row, 0]:g}")
    if not np.nansum(table.values) > 0:
        raise ValueError(f"the {argument} are all zero")
    return table
