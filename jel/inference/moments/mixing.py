"""Finding out whether a row's moments depend on other rows' data.

EL takes the rows to be independent. A rank, a sample mean or a group's mean inside the moment
function makes them dependent, and the variance that this adds or removes is not seen. Lags are no
fault. So some rows' data are overwritten, and two signs are looked for:

- rows far from those, or in other clusters, change too;
- two rows each change the other.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jel.backend.executors import is_key
from jel.backend.numerics.arrays import column_units
from jel.inference.moments.equations import CompiledEquations

# Stretches of the rows, as shares of their number. The second is earlier, where no lag reaches.
_OVERWRITTEN, _WATCHED = (0.6, 0.9), (0.2, 0.4)
_CLEAR_CHANGE = 1e-3  # of a moment's typical size
_MANY = 0.25  # of the watched rows
_MOST_LAGS = 0.2  # the share of the data's rows that lags may use up


def check_mixed_rows(
    equations: CompiledEquations, theta: np.ndarray, clusters: np.ndarray | None
) -> Iterator[str]:
    """A warning if the moments of one row, or of one cluster, depend on the data of others."""
    trial = _Trial(equations, theta)
    if not trial.length:
        return
    if trial.far_rows_change(clusters) or (clusters is None and trial.has_a_mutual_pair()):
        unit = "row" if clusters is None else "cluster"
        shapes = map(np.shape, jax.tree.leaves(equations.function))
        slip = ", or an array of shape (n, 1) broadcast against one of shape (n,)"
        yield (
            f"the moments of a {unit} depend on other {unit}s' data, as through a sample mean, a "
            f"rank or a sum over pairs{slip if (trial.length, 1) in shapes else ''}. EL takes the "
            f"{unit}s to be independent, so standard errors, tests and intervals can be far out. "
            "Make each such mean a parameter with a moment of its own; for the means of small "
            "groups, give the groups as clusters. For ranks or pairs, use jel.jackknife, or the "
            "models AUC, Gini and Kendall"
        )


class _Trial:
    """The moments at theta, before and after some rows' data are overwritten."""

    def __init__(self, equations: CompiledEquations, theta: np.ndarray) -> None:
        self.equations, self.theta, self.rows = equations, theta, equations.rows(theta)
        n, units = len(self.rows), column_units(self.rows)
        sizes = (size for leaf in jax.tree.leaves(equations.function) for size in np.shape(leaf))
        self.length = min((size for size in sizes if 0 <= size - n <= _MOST_LAGS * size), default=0)
        # Rows at the extremes, whose copies move a mean, a rank or a share most.
        sums = (self.rows / units).sum(axis=1)
        self.extremes = [int(sums.argmax()), int(sums.argmin())]
        self.least = _CLEAR_CHANGE * abs(self.rows).mean(axis=0)

    def far_rows_change(self, clusters: np.ndarray | None) -> bool:
        """Whether overwriting one stretch changes many rows of an earlier one."""
        n = len(self.rows)
        places = np.arange(n) / n if clusters is None else clusters / (clusters.max() + 1)
        overwritten, watched = ((a <= places) & (places < b) for a, b in (_OVERWRITTEN, _WATCHED))
        for source in self.extremes:
            changes = self._changes(np.flatnonzero(overwritten), source)[watched]
            if (changes.sum(axis=0) > 1 + _MANY * (self.rows[watched] != 0).sum(axis=0)).any():
                return True
        return False

    def has_a_mutual_pair(self) -> bool:
        """Whether a row in the middle and some other row each change the other's moments."""
        first = len(self.rows) // 2
        others = self._moved_by(first) if self.length == len(self.rows) else []
        return any(first in self._moved_by(other) for other in others[:1])

    def _moved_by(self, row: int) -> list[int]:
        source = next(each for each in (*self.extremes, 0, 1) if each != row)
        moved = np.flatnonzero(self._changes([row], source).any(axis=1))
        return moved[moved != row].tolist()

    def _changes(self, places: Any, source: int) -> np.ndarray:
        """Marks the moments that change when the data in these places become the source row's."""

        def overwritten(leaf: Any) -> Any:
            if self.length not in np.shape(leaf) or is_key(leaf):
                return leaf
            copy = np.array(leaf)
            by_row = np.moveaxis(copy, copy.shape.index(self.length), 0)
            by_row[places] = by_row[source]
            return copy

        function = jax.tree.map(overwritten, self.equations.function)
        after = replace(self.equations, function=function).rows(self.theta)
        return ~(abs(after - self.rows) <= self.least)
