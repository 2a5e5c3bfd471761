"""A small labelled table of numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jel.results.report import html_report, printable, text_table

_ROWS_SHOWN = 40


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Numbers with row and column labels. `numpy.asarray(table)` gives the numbers.

    `table["age"]` is the row with that label, or else the column. Any other index is NumPy's.

    Attributes:
        title: What the numbers are.
        index: The row labels.
        columns: The column labels.
        values: The numbers.
    """

    title: str
    index: Sequence[Any]
    columns: Sequence[str]
    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `values`."""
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
        """A data frame. In polars, which has no index, the row labels are a first column."""
        if library == "pandas":
            import pandas

            return pandas.DataFrame(self.values, list(self.index), list(self.columns), copy=True)
        if library != "polars":
            raise ValueError(f"library must be 'pandas' or 'polars'; got {library!r}")
        import polars

        label = "name"
        while label in self.columns:
            label = f"_{label}"
        return polars.DataFrame(
            {label: list(self.index), **dict(zip(self.columns, self.values.T, strict=True))}
        )

    def _text(self, limit: int | None = None) -> str:
        pairs = zip(self.index[:limit], self.values[:limit], strict=True)
        body = [[printable(label), *(f"{value:.6g}" for value in row)] for label, row in pairs]
        more = f"\n... {len(self) - len(body)} more rows" if len(body) < len(self) else ""
        return text_table(["", *map(printable, self.columns)], body) + more

    def __repr__(self) -> str:
        return f"{self.title}\n{self._text(_ROWS_SHOWN)}"

    def _repr_html_(self) -> str:
        return html_report(repr(self))


def whole_table(table: Table) -> str:
    """Every row as text, without the title."""
    return table._text()
