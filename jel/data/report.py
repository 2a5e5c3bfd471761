"""Results laid out as plain text, and as HTML for a notebook."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

_LEAST_PVALUE = 1e-16  # no limit law can be trusted further out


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
