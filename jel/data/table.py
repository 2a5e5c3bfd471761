"""A small labelled table of numbers."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jel.data.libraries import frame_library
from jel.data.report import Grid, printable, shown_number, shown_pvalue, summary_of

_ROWS_SHOWN, _LEADERS_SHOWN = 40, 20
_PVALUES = "pvalue", "familywise", "discovery"
_IN_ITS_UNITS = "estimate", "lower", "upper"


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Numbers with row and column labels. `numpy.asarray(table)` gives the numbers.

    `table["age"]` is the row with that label, or else the column. Any other index is NumPy's.

    Attributes:
        title: What the numbers are.
        index: The row labels.
        columns: The column labels.
        values: The numbers.

    >>> ends = jel.fit(jel.models.Variance(), jel.datasets.load("anes")["age"]).confint()
    >>> ends["mean"].round(1), ends["upper"].round()
    (array([43.6, 48.8]), array([ 49., 332.]))
    """

    title: str
    index: Sequence[Any]
    columns: Sequence[str]
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns."""
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.values)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self.values[key]
        if key in self.index:
            return self.values[self.index.index(key)]
        if key in self.columns:
            return self.values[:, self.columns.index(key)]
        raise KeyError(f"no row or column is called {key!r}")

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """The table as a data frame. In polars, which has no index, row labels are a column."""
        make = frame_library(library).DataFrame
        if library == "pandas":
            return make(self.values, list(self.index), list(self.columns), copy=True)
        label = "name"
        while label in self.columns:
            label = f"_{label}"
        return make(
            {label: list(self.index), **dict(zip(self.columns, self.values.T, strict=True))}
        )

    def __repr__(self) -> str:
        return "\n".join([self.title, self._grid().text(), *map(_wrapped, self._more())])

    def _repr_html_(self) -> str:
        return summary_of("", self.title, [], self._grid(), self._more()).html

    def _grid(self) -> Grid:
        return grid_of(self, _ROWS_SHOWN)

    def _more(self) -> list[str]:
        return [f"... {len(self) - _ROWS_SHOWN} more rows"] if len(self) > _ROWS_SHOWN else []


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TableWithNotes(Table):
    """A `Table` that prints some lines below its numbers."""

    footnotes: tuple[str, ...]

    def _more(self) -> list[str]:
        return [*super()._more(), *self.footnotes]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RankedTable(TableWithNotes):
    """A `Table` that prints only its leading rows.

    Attributes:
        ranking: The places of the rows, with the most notable first.
    """

    ranking: np.ndarray

    def _grid(self) -> Grid:
        places = self.ranking[:_LEADERS_SHOWN]
        return grid_of(
            Table("", [self.index[k] for k in places], self.columns, self.values[places])
        )

    def _more(self) -> list[str]:
        hidden = len(self) - _LEADERS_SHOWN
        return [f"... {hidden:,} more rows"] * (hidden > 0) + [*self.footnotes]


def grid_of(table: Table, limit: int | None = None) -> Grid:
    """A table's first rows as text, with enough digits to tell an interval's ends apart."""

    def cells(row: np.ndarray) -> list[str]:
        known = dict(zip(table.columns, row.tolist(), strict=True))
        width = known.get("upper", math.nan) - known.get("lower", math.nan)
        precision = known.get("standard_error", width / 4 if math.isfinite(width) else math.nan)
        return [
            shown_pvalue(value)
            if name in _PVALUES
            else shown_number(value, precision if name in _IN_ITS_UNITS else math.nan)
            for name, value in zip(table.columns, row.tolist(), strict=True)
        ]

    pairs = zip(table.index[:limit], table.values[:limit], strict=True)
    header = ["", *map(printable, table.columns)]
    return Grid(header, [[printable(label), *cells(row)] for label, row in pairs])


def _wrapped(line: str) -> str:
    return textwrap.fill(line, 96, subsequent_indent="  ")
