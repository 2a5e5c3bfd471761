"""Plain-text and HTML layout for results."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any


def text_report(
    title: str, facts: Sequence[tuple[str, str]], notes: Sequence[str], table: str = ""
) -> str:
    """A title, labelled facts, an optional table, then warnings."""
    width = max(len(label) for label, _ in facts)
    lines = [title, *(f"  {label:<{width}}  {value}" for label, value in facts)]
    if table:
        lines += ["", textwrap.indent(table, "  ")]
    for note in notes:
        lines += textwrap.wrap(
            f"Warning: {note}.", 96, initial_indent="  ", subsequent_indent="    "
        )
    return "\n".join(lines)


def counted(n: int, clustered_rows: int | None) -> tuple[str, str]:
    """The fact that says how much data there was."""
    if clustered_rows is None:
        return "rows", str(n)
    return "clusters", f"{n}, with {clustered_rows} rows"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Columns of text: the first `labels` flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in (header, *rows)
    )


def html_report(text: str) -> str:
    """A text report for a notebook, with everything in it escaped."""
    return f"<pre>{html.escape(text)}</pre>"


def printable(value: Any) -> str:
    """A value on one line, with nothing in it that a terminal would act on."""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else " " for c in text)
