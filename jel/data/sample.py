"""The user's data, read once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from jel.data.inputs import Columns, Missing, as_table, kept_rows

_MAX_REPEATED_ROWS = 10**7


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows that an analysis uses, with everything that is known about them.

    Whatever else comes with each row, such as a cluster's label or a sign of censoring, belongs
    here beside `weights`, is read in `read_sample`, and is cut with the rows in `counted`.

    Attributes:
        values: A float64 array with a row for each observation, or a tuple or mapping of them.
        names: The names of the columns of each array, where they have any.
        weights: How many times each row counts. None is once.
        kept: Marks which of the user's rows these are. None is all of them.
        argument: What the user called the data, for messages.
    """

    values: Any
    names: Any = None
    weights: np.ndarray | None = None
    kept: np.ndarray | None = None
    argument: str = "the data"

    def label(self, column: int) -> str:
        """How a message refers to a column, when the values are one array."""
        return Columns(self.argument, self.values, self.names).label(column)

    @property
    def counts(self) -> np.ndarray:
        """The weights, or ones."""
        if self.weights is None:
            return np.ones(len(jax.tree.leaves(self.values)[0]))
        return self.weights

    def counted(self) -> Self:
        """The rows whose weight is not zero."""
        if self.weights is None:
            return self
        counted = self.weights > 0
        values = jax.tree.map(lambda array: array[counted], self.values)
        return replace(self, values=values, weights=self.weights[counted], kept=None)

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
        if self.kept is None:
            return values
        spread = np.zeros((len(self.kept), *values.shape[1:]))
        spread[self.kept] = values
        return spread


def read_sample(tables: Sequence[Columns], missing: Missing, weights: Any = None) -> Sample:
    """The rows that are complete in all the tables and the weights. The values are a tuple."""
    companions = [] if weights is None else [read_weights(weights)]
    arrays, kept = kept_rows([*tables, *companions], missing)
    return Sample(
        values=tuple(arrays[: len(tables)]),
        names=tuple(table.names for table in tables),
        weights=None if weights is None else arrays[-1][:, 0].copy(),
        kept=kept,
    )


def read_matrix(table: Columns, missing: Missing) -> Sample:
    """The complete rows of one table."""
    sample = read_sample([table], missing)
    return replace(sample, values=sample.values[0], names=table.names, argument=table.argument)


def read_weights(weights: Any) -> Columns:
    """Observation weights as one column, which may still have missing values."""
    table = as_table(weights, "weights")
    if table.values.shape[1] != 1:
        raise ValueError(f"weights must be a single column; got shape {table.values.shape}")
    if (negative := np.flatnonzero(table.values < 0)).size:
        raise ValueError(
            f"weights must not be negative; row {negative[0]} has {table.values[negative[0], 0]:g}"
        )
    if not np.nansum(table.values) > 0:
        raise ValueError("the weights are all zero")
    return table
