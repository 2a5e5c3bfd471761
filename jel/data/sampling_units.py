"""Clusters and sampling weights: from rows as they were collected to units that are independent.

A unit's moments are the sum, over its rows, of each row's moments times its sampling weight. The
units are then ordinary rows, to be counted, resampled and tested (Berger and De La Riva Torres
2016).
"""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np

from jel.backend.executors import Values, constant, namespace
from jel.backend.numerics.columns import without_cancelled
from jel.data.strata import Strata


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
