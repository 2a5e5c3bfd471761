"""A study's results as rows, as CSV files, and as a table for the terminal."""

import collections
import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jel.data.libraries import frame_library
from jel.data.table import Grid, Summary, printable, prints_as_its_summary, summary_of
from jel.studies.cells.base import Cell
from jel.studies.cells.outcome import Outcome
from jel.studies.config import Study
from jel.studies.measures import MEASURES, Measure, Totals

Row = dict[str, Any]

_COUNTS = "outside_hull", "unconverged", "unconverged_replicates"
_DESIGN = "label", "process", "n", "p", "shift", "shifted_share", "likelihood", "calibration"
_OF_A_FIT = "model", "of", "truth", "cluster_size"
_UNUSED = {"label": "", "calibration": "", "shift": 0, "shifted_share": 1, "cluster_size": 1}


@prints_as_its_summary
@dataclass(frozen=True, repr=False)
class StudyResults:
    """A study's results, as `run_study` returns them. They print as their `summary()`.

    Attributes:
        title: The config's title.
        rows: The rows of results.csv, as dictionaries.

    >>> results = jel.run_study({"n": [20, 40], "runs": 100})
    >>> results.to_frame()["n"].tolist()
    [20, 40]
    """

    title: str
    rows: list[Row]

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """The rows as a data frame, with a column for each setting."""
        make = frame_library(library).DataFrame
        if library == "pandas":
            return make(self.rows)
        columns = {name: [row[name] for row in self.rows] for name in self.rows[0]}
        return make(columns, strict=False)

    def summary(self) -> Summary:
        """A table of the columns that vary, under the settings that do not."""
        title, (heading, grid) = printable(self.title), self._parts()
        text = "\n".join(filter(None, [title, heading, grid.text()]))
        return summary_of(text, title, [], grid, [heading])

    def _parts(self) -> tuple[str, Grid]:
        rows, first = self.rows, self.rows[0]
        settings = [name for name in (*_DESIGN, *_OF_A_FIT, "level", "runs") if name in first]
        varying = [name for name in settings if len({row[name] for row in rows}) > 1]
        fixed = [
            name for name in settings if name not in varying and first[name] != _UNUSED.get(name)
        ]
        measured = [name for name in shown_in(first) if not all(math.isnan(r[name]) for r in rows)]
        counts = [
            n for n in (*_COUNTS, "cannot_reject", "unbounded") if any(r.get(n) for r in rows)
        ]
        body = [
            [
                *("" if row[name] is None else printable(row[name]) for name in varying),
                *(_shown(name, row[name]) for name in measured),
                *(str(row[name]) for name in counts),
            ]
            for row in rows
        ]
        header = [name.replace("_", " ") for name in (*varying, *measured, *counts)]
        heading = "; ".join(f"{name.replace('_', ' ')} {printable(first[name])}" for name in fixed)
        return heading, Grid(header, body, len(varying))


def _shown(name: str, value: float) -> str:
    has_units = name in ("median_length", "bias", "rmse")
    return "" if has_units and math.isnan(value) else f"{value:{'#.3g' if has_units else '.3f'}}"


def shown_in(row: Row) -> list[str]:
    """The columns to show of those that a measure gave, which are between runs and the counts."""
    names = list(row)
    measured = names[names.index("runs") + 1 : names.index(_COUNTS[0])]
    return [name for name in measured if any(name in each.shown for each in MEASURES.values())]


def settings_in(row: Row) -> list[str]:
    """The columns that say what a cell is. Those after the counts are all settings."""
    names = list(row)
    return [*_DESIGN, *names[names.index("cannot_reject") + 1 :]]


def collect(study: Study, totals: Sequence[Totals]) -> StudyResults:
    """The study's results from each cell's totals: a row for each cell and level."""
    each = [list(_rows(study, *pair)) for pair in zip(study.cells, totals, strict=True)]
    settings = _settings(study.cells, taken={"cell", *each[0][0], *_OF_A_FIT, "local_shift"})
    return StudyResults(
        study.title,
        [
            {"cell": place + 1, **row, **{name: values[place] for name, values in settings.items()}}
            for place, rows in enumerate(each)
            for row in rows
        ],
    )


def _settings(cells: Sequence[Cell], taken: set[str]) -> dict[str, list[Any]]:
    """Each setting's value, or None, in each cell. An ambiguous name is written `kind.name`."""
    columns: dict[str, list[Any]] = {}
    if any(cell.estimand for cell in cells):
        for name in _OF_A_FIT:
            columns[name] = [_plain(getattr(cell.estimand, name, None)) for cell in cells]
    if any(cell.local_shift for cell in cells):
        columns["local_shift"] = [cell.local_shift for cell in cells]
    found: dict[tuple[str, str], list[Any]] = {}
    for place, cell in enumerate(cells):
        choices = {"process": cell.generator.process, "likelihood": cell.likelihood}
        choices |= {"calibration": cell.calibration} | (
            {"model": cell.estimand.model} if cell.estimand else {}
        )
        for kind, choice in choices.items():
            for name, value in choice.settings:
                found.setdefault((kind, name), [None] * len(cells))[place] = _plain(value)
    uses = collections.Counter([*taken, *(name for _, name in found)])
    return columns | {
        name if uses[name] == 1 else f"{kind}.{name}": values
        for (kind, name), values in found.items()
    }


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float | str | None) else str(value)


def _rows(study: Study, cell: Cell, totals: Totals) -> Iterator[Row]:
    calibration = str(cell.calibration)
    if calibration == "default":
        chosen = cell.methods()[1]
        calibration = "" if chosen is None else type(chosen).__name__
    for level in study.levels:
        place = study.measure.levels.index(level)
        row = {
            "label": cell.label,
            "process": str(cell.generator.process),
            "n": cell.generator.n,
            "p": cell.generator.p,
            "shift": cell.shift,
            "shifted_share": cell.shifted_share,
            "likelihood": str(cell.likelihood),
            "calibration": calibration,
            "level": level,
            "runs": totals["runs"],
        }
        row |= study.measure.columns(totals, place)
        row |= {name: totals[name] for name in _COUNTS}
        yield row | {"cannot_reject": totals["cannot_reject"][place]}


def as_csv(results: StudyResults) -> bytes:
    """The results as CSV in UTF-8. With no timings, the same study always gives the same bytes."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_field, results.rows[0]))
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


def header_of_runs(measure: Measure) -> bytes:
    """The header line of runs.csv. The intervals' ends carry their level if there are several."""
    names = ["cell", "run", "status", "statistic", "pvalue", "estimate"]
    tags = [f"_{100 * level:.6g}" for level in measure.levels] if len(measure.levels) > 1 else [""]
    if measure.needs_ends:
        names += [end + tag.replace(".", "_") for tag in tags for end in ("lower", "upper")]
    return (",".join(names) + "\n").encode()


def lines_of_runs(outcomes: Outcome, runs: range, measure: Measure) -> str:
    """A line of runs.csv for each run, less the cell's number. What a method lacks is NaN."""
    missing = np.full(len(runs), np.nan)
    columns = [outcomes.statistic, outcomes.pvalue, outcomes.estimate]
    if measure.needs_ends:
        count = 2 * len(measure.levels)
        columns += (
            [None] * count if outcomes.ends is None else [*outcomes.ends.reshape(-1, count).T]
        )
    numbers = np.column_stack([missing if column is None else column for column in columns])
    rows = zip(runs, outcomes.status.tolist(), numbers.tolist(), strict=True)
    return "".join(
        f"{run},{status},{','.join(f'{x:.10g}' for x in row)}\n" for run, status, row in rows
    )
