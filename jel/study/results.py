"""A study's results as rows, a CSV file and a table for the terminal."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from jel.results.report import html_report, printable, text_table
from jel.study.cell import Cell
from jel.study.config import Study
from jel.study.measures import Totals, shown_in

Row = dict[str, Any]

_COUNTS = ("outside_hull", "unconverged", "unconverged_replicates")


@dataclass(frozen=True, repr=False)
class StudyResults:
    """What `run_study` returns. It prints as its `summary()`.

    Attributes:
        title: The config's title.
        rows: The rows of results.csv, as dictionaries: `pandas.DataFrame(results.rows)`.
    """

    title: str
    rows: list[Row]

    def summary(self) -> str:
        """A table of the columns that vary, under the settings that do not."""
        settings = ["label", "process", "n", "p", "shift", "shifted_share", "likelihood"]
        settings += ["calibration", "level", "runs"]
        varying = [name for name in settings if len({row[name] for row in self.rows}) > 1]
        first = self.rows[0]
        unused = {"label": "", "shift": 0, "shifted_share": 1}
        fixed = [n for n in settings if n not in varying and first[n] != unused.get(n)]
        measured = [*shown_in(first), "standard_error"]
        counts = [name for name in (*_COUNTS, "cannot_reject") if any(r[name] for r in self.rows)]
        body = [
            [
                *(printable(row[name]) for name in varying),
                *(f"{row[name]:.3f}" for name in measured),
                *(str(row[name]) for name in counts),
            ]
            for row in self.rows
        ]
        header = [name.replace("_", " ") for name in (*varying, *measured, *counts)]
        heading = "; ".join(f"{name} {printable(first[name])}" for name in fixed)
        table = text_table(header, body, len(varying))
        return "\n".join(filter(None, [printable(self.title), heading, table]))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return html_report(self.summary())


def collect(study: Study, totals: Sequence[Totals]) -> StudyResults:
    """A row for each cell and level."""
    numbered = enumerate(zip(study.cells, totals, strict=True), 1)
    return StudyResults(
        study.title, [row for i, pair in numbered for row in _rows(study, i, *pair)]
    )


def _rows(study: Study, number: int, cell: Cell, totals: Totals) -> Iterator[Row]:
    runs, calibration = totals["runs"], str(cell.calibration)
    if calibration == "default":
        calibration = type(cell.methods()[1]).__name__
    for place, level in enumerate(study.levels):
        row = {
            "cell": number,
            "label": cell.label,
            "process": str(cell.source.process),
            "n": cell.source.n,
            "p": cell.source.p,
            "shift": cell.shift,
            "shifted_share": cell.shifted_share,
            "likelihood": str(cell.likelihood),
            "calibration": calibration,
            "level": level,
            "runs": runs,
        }
        row |= study.measure.columns(totals, place)
        row |= {name: totals[name] for name in _COUNTS}
        yield row | {"cannot_reject": totals["cannot_reject"][place]}


def as_csv(results: StudyResults) -> bytes:
    """The rows in UTF-8. It holds no timings, so the same study always gives the same bytes."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(results.rows[0])
    writer.writerows([_field(value) for value in row.values()] for row in results.rows)
    return buffer.getvalue().encode()


def _field(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) and (
        value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
    ):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value
