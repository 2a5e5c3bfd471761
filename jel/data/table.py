"""A small labelled table of numbers, and results laid out as text and as HTML for a notebook."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from jel.data.libraries import frame_library

T = TypeVar("T")

_LEAST_PVALUE = 1e-16  # no limit law can be trusted further out

_ROWS_SHOWN, _LEADERS_SHOWN = 40, 20
_PVALUES = "pvalue", "familywise", "discovery"
_IN_ITS_UNITS = "estimate", "lower", "upper"


class Grid(NamedTuple):
    """Cells of text. The first `labels` columns are flush left, and the rest flush right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def text(self) -> str:
        """The grid as plain text, in aligned columns."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if place < self.labels else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in (self.header, *self.rows)
        )

    def html(self) -> str:
        """The grid as an HTML table, with every cell escaped."""

        def line(row: Sequence[str], tag: str) -> str:
            sides = ("left" if place < self.labels else "right" for place in range(len(row)))
            cells = (
                f'<{tag} style="text-align: {side}; padding: 0.1em 0.6em">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.header, 'th')}</thead>" if any(self.header) else ""
        return (
            f"<table>{head}<tbody>{''.join(line(row, 'td') for row in self.rows)}</tbody></table>"
        )


class Summary(str):
    """Text that a notebook shows as tables."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def prints_as_its_summary(cls: type[T]) -> type[T]:
    """Make a result show its `summary()`: as text in a terminal, and as tables in a notebook."""
    shown: Any = cls
    shown.__repr__ = lambda result: str(result.summary())
    shown._repr_html_ = lambda result: result.summary().html
    return cls


def summary_of(
    text: str,
    title: str,
    facts: Sequence[tuple[str, str]],
    grid: Grid | None,
    notes: Sequence[str] = (),
) -> Summary:
    """A `Summary` that prints as `text`, and whose HTML is made from the other arguments."""
    parts = [f"<p><strong>{escape(title)}</strong></p>"] if title else []
    parts += [Grid(["", ""], facts, labels=2).html()] if facts else []
    parts += [grid.html()] if grid else []
    parts += [f"<p><em>{escape(note)}</em></p>" for note in notes]
    summary = Summary(text)
    # The classes keep a notebook from reading a dollar sign as the start of a formula.
    summary.html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return summary


def report(
    title: str, facts: Sequence[tuple[str, str]], notes: Sequence[str], grid: Grid | None = None
) -> Summary:
    """A `Summary` of a title, labelled facts, an optional table, then warnings."""
    title, facts = printable(title), [(label, printable(value)) for label, value in facts]
    width = max(len(label) for label, _ in facts)
    notes = [f"Warning: {printable(note)}." for note in notes]
    lines = [title, *(f"  {label:<{width}}  {value}" for label, value in facts)]
    if grid:
        lines += ["", textwrap.indent(grid.text(), "  ")]
    for note in notes:
        lines += textwrap.wrap(note, 96, initial_indent="  ", subsequent_indent="    ")
    return summary_of("\n".join(lines), title, facts, grid, notes)


def counted(n: int, clustered_rows: int | None) -> tuple[str, str]:
    """A summary's label and value for the number of rows, or of clusters and their rows."""
    if clustered_rows is None:
        return "rows", str(n)
    return "clusters", f"{n}, with {clustered_rows} rows"


def shown_pvalue(pvalue: float) -> str:
    """A p-value as text, to the digits that mean something."""
    if 0 < pvalue < _LEAST_PVALUE:
        return f"<{_LEAST_PVALUE:g}"
    return f"{pvalue:.1e}" if 0 < pvalue < 1e-4 else f"{pvalue:.4g}"


def shown_number(value: float, precision: float = math.nan) -> str:
    """A number as text: four digits, or enough to tell apart values that differ by `precision`."""
    digits = 4
    if 0 < precision < abs(value) < math.inf:
        digits = min(max(digits, math.ceil(math.log10(abs(value) / precision)) + 2), 15)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def printable(value: Any) -> str:
    """A value on one line, with nothing in it that a terminal would act on."""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else " " for c in text)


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
