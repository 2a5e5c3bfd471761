"""From rows as they were collected to units that are independent: clusters, weights and strata.

A unit's moments are the sum, over its rows, of each row's moments times its sampling weight. The
units are then ordinary rows, to be counted, resampled and tested (Berger and De La Riva Torres
2016).

Strata and finite populations are one more linear map. Stratum h has n_h of its N_h units in the
sample. With u_i a unit's sum of weighted moments, EL sees

    z_i = a_h (u_i - the mean of u in its stratum) + the mean of u overall,
    a_h^2 = (1 - n_h / N_h) n_h / (n_h - 1).

The z have the same mean as the u, and their sum of squares estimates the design's variance.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from jel.backend.executors import Values, constant, namespace
from jel.backend.numerics.arrays import placed_rows, run_sums
from jel.backend.numerics.columns import without_cancelled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Strata:
    """A design's G primary units, stratum by stratum.

    A unit whose rows all have weight zero, or were dropped, is still one of them. So a
    subpopulation is analysed by giving the other rows that weight.

    Attributes:
        of_unit: (G,): each unit's stratum, in order.
        counts: n_h for each stratum.
        scales: a_h for each stratum.
        present: For each unit that has rows, its place among the G.
    """

    of_unit: Values
    counts: Values
    scales: Values
    present: Values

    @classmethod
    def of(cls, of_unit: np.ndarray, sizes: np.ndarray, labels: list[Any]) -> Self:
        """The design whose strata, with these labels, have so many units in the population."""
        counts = np.bincount(of_unit)
        for h in np.flatnonzero(sizes < counts)[:1]:
            raise ValueError(
                f"{stratum_called(labels[h])} has {counts[h]} units in the sample, and "
                f"population_sizes gives it {sizes[h]:g}. Give the number of units in the "
                "population, not a fraction"
            )
        for h in np.flatnonzero((counts == 1) & (sizes > 1))[:1]:
            raise ValueError(
                f"{stratum_called(labels[h])} has only one unit, so its variance cannot be "
                "estimated. Merge it with a similar stratum; or, if that unit was certain to be "
                "sampled, give it the population size 1, and any stratum of unknown size np.inf"
            )
        if (counts == sizes).all():
            raise ValueError("every unit in the population was sampled, so nothing is uncertain")
        scales = np.sqrt((1 - counts / sizes) * counts / np.maximum(counts - 1, 1))
        return cls(of_unit, counts, scales, np.arange(len(of_unit)))

    @property
    def degrees_of_freedom(self) -> int:
        """The units that have weight, less the strata that they are in."""
        return len(self.present) - len(np.unique(self.of_unit[self.present]))

    def keeping(self, places: np.ndarray) -> Self:
        """The design in which only these of the units that had rows still have any."""
        return replace(self, present=self.present[places])

    def applied(self, sums: Values) -> Values:
        """The (G, k) rows z, from the sums of the units that are present."""
        return self._recentred(placed_rows(sums, self.present, len(self.of_unit)))

    def shared_out(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `applied`. Its map of all G units is symmetric."""
        return self._recentred(weights[..., None])[..., self.present, 0]

    def _recentred(self, u: Values) -> Values:
        totals = run_sums(u, self.counts, self.of_unit)
        means = (totals / self.counts[:, None].astype(u.dtype))[..., self.of_unit, :]
        scales = self.scales[self.of_unit, None].astype(u.dtype)
        return scales * (u - means) + u.mean(axis=-2, keepdims=True)


def stratum_called(label: Any) -> str:
    """How a message names a stratum. None is the only one of a sample that has no strata."""
    return "the sample" if label is None else f"stratum {label!r}"


def read_design(
    strata: np.ndarray, clusters: np.ndarray | None, sizes: np.ndarray | None, labels: list[Any]
) -> tuple[Strata, np.ndarray, np.ndarray]:
    """The design, and each row's unit and inverse chance, from its codes and population size.

    Clusters are nested: one label in two strata is two units. A row whose codes are NaN is no part
    of the design.
    """
    within = np.arange(len(strata)) if clusters is None else clusters
    is_known = ~np.isnan(strata + within + (0 if sizes is None else sizes))
    seen, of_row = np.unique(strata[is_known], return_inverse=True)
    codes = of_row * (np.nanmax(within) + 1) + within[is_known]
    _, firsts, units = np.unique(codes, return_index=True, return_inverse=True)
    labels, totals = [labels[int(code)] for code in seen], np.full(len(seen), np.inf)
    if sizes is not None:
        totals[of_row] = sizes[is_known]
        for h in of_row[totals[of_row] != sizes[is_known]][:1]:
            raise ValueError(
                f"population_sizes differs within {stratum_called(labels[h])}. Each row must have "
                "the number of units in its stratum's population"
            )
    design = Strata.of(of_row[firsts], totals, labels)
    unit_of_row, inverse_chances = np.zeros(len(strata), int), np.zeros(len(strata))
    unit_of_row[is_known], inverse_chances[is_known] = units, (totals / design.counts)[of_row]
    return design, unit_of_row, inverse_chances


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SamplingUnits:
    """The linear map from a value for each row to one for each unit, in NumPy or JAX.

    Attributes:
        factors: Each row's sampling weight, if there are any.
        clusters: Each row's cluster, if there are any. They are numbered from 0.
        order: The rows, cluster by cluster.
        starts: Where each cluster starts in `order`.
        run_length: The size of the clusters, if they are equal runs of neighbouring rows.
        strata: A further map, if the units were sampled in strata or from a finite population.
    """

    factors: Values = None
    clusters: Values = None
    order: Values = None
    starts: Values = None
    run_length: int | None = field(default=None, metadata={"static": True})
    strata: Strata | None = None

    @classmethod
    def of(
        cls,
        clusters: np.ndarray | None,
        factors: np.ndarray | None = None,
        strata: Strata | None = None,
    ) -> Self:
        """The map from rows to units, for these clusters and sampling weights."""
        if clusters is None:
            return cls(factors, strata=strata)
        order = np.argsort(clusters, kind="stable")
        starts = np.flatnonzero(np.diff(clusters[order], prepend=-1))
        size = len(clusters) // len(starts)
        are_runs = np.array_equal(clusters, np.arange(len(starts)).repeat(size))
        return cls(factors, clusters, order, starts, size if are_runs else None, strata)

    def summed(self, values: Values) -> Values:
        """Each unit's weighted sum of (n, k) values, through the map for any strata."""
        return self._in_strata(self._by_unit(values))

    def _in_strata(self, sums: Values) -> Values:
        return sums if self.strata is None else self.strata.applied(sums)

    def _by_unit(self, values: Values) -> Values:
        if self.factors is not None:
            values = values * self.factors[:, None].astype(values.dtype)
        if self.clusters is None:
            return values
        if namespace(values) is np:
            return np.add.reduceat(values.mT.take(self.order, axis=-1), self.starts, axis=-1).mT
        if self.run_length is not None:
            return values.reshape(-1, self.run_length, values.shape[1]).sum(axis=1)
        return jax.ops.segment_sum(values, self.clusters, len(self.starts))

    def moments(self, g: Values) -> Values:
        """The units' moments, in which a column that cancels within every cluster is exactly 0."""
        sums = self._by_unit(g)
        if self.clusters is None:
            return self._in_strata(sums)
        cleaned = without_cancelled(constant(sums), self._by_unit(abs(constant(g))).max(axis=-2))
        # Only rounding error is taken off, so the derivatives stay as they are.
        return self._in_strata(cleaned if namespace(g) is np else sums - constant(sums) + cleaned)

    def shared_out(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `summed`: what weights on the units come to on the rows."""
        weights = weights if self.strata is None else self.strata.shared_out(weights)
        weights = weights if self.clusters is None else weights.take(self.clusters, axis=-1)
        return weights if self.factors is None else weights * self.factors
