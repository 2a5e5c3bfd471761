"""A study's results as rows, as CSV files, and as a table for the terminal."""

import collections
import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from jel.backend.settings import whole_number
from jel.data.libraries import frame_library
from jel.data.table import Grid, Summary, printable, prints_as_its_summary, summary_of
from jel.studies import figures
from jel.studies.cells.base import Cell
from jel.studies.columns import (
    COUNTS,
    DESIGN,
    OF_A_FIT,
    UNUSED,
    Row,
    is_alternative,
    require_settings,
    settings_in,
    shown_in,
    varying_in,
)
from jel.studies.config import Study
from jel.studies.kept_runs import KeptRuns
from jel.studies.latex import Names, latex_table
from jel.studies.measures import Totals
from jel.studies.size_adjustment import size_adjusted_rows

_NOT_KEPT = (
    "the runs of this study were not kept. Set keep_runs = true in its config, and run it again"
)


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
    _kept: KeptRuns | None = field(default=None, compare=False, kw_only=True)
    # If the rates are size-adjusted, the `null` that they were given.
    _null: Mapping[str, Any] | None = field(default=None, compare=False, kw_only=True)

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """Each run's numbers, if the config has `keep_runs`: the columns of runs.csv, by name.

        They are `cell`, `run`, `status`, `statistic`, `pvalue` and `estimate`, and then the ends of
        any intervals. What a method does not give is NaN. `cell` matches that of the `rows`.

        >>> runs = jel.run_study({"n": [20, 40], "runs": 100, "keep_runs": True}).runs
        >>> runs["pvalue"][runs["cell"] == 2].shape
        (100,)
        """
        if self._kept is None:
            raise ValueError(_NOT_KEPT)
        return dict(self._kept.columns)

    def size_adjusted(self, *, null: Mapping[str, Any] | None = None) -> Self:
        """Each cell's power at the threshold that gives its own null cell the nominal size.

        A test that rejects a true hypothesis too often also seems to have more power. This takes
        that advantage away. A cell's *null cell* has the same settings, but a shift of 0, or for
        the `regression` process a delta of 0. The threshold is the quantile of the null cell's
        p-values, and runs that tie with it count in part, so that the size is exact. The standard
        errors allow for the threshold's own error. The config must have `keep_runs`.

        Args:
            null: Any other settings that make the hypothesis false, each with its value when that
                is true, as in `{"effect": 0}` for a setting of your own process.

        Returns:
            Results with the same rows and columns.

        >>> config = {"n": 15, "shift": [0, 0.6], "runs": 2000, "keep_runs": True}
        >>> results = jel.run_study(config)
        >>> [round(row["rejection_rate"], 2) for row in results.rows]
        [0.07, 0.67]
        >>> [round(row["rejection_rate"], 2) for row in results.size_adjusted().rows]
        [0.05, 0.61]
        """
        if "rejection_rate" not in self.rows[0]:
            raise ValueError('only a study with measure = "rejection" has a power to adjust')
        null = dict((self._null or {}) if null is None else null)
        require_settings(list(null), settings_in(self.rows[0]), "null")
        return replace(self, rows=size_adjusted_rows(self.rows, self.runs, null), _null=null)

    def to_latex(
        self,
        rows: Names = None,
        columns: Names = None,
        *,
        value: str | None = None,
        decimals: int | None = None,
    ) -> str:
        r"""A LaTeX table of one result, with some settings down the side and others across.

        Entries end at the first digit of a typical Monte Carlo standard error. The caption has the
        title, the settings that do not vary, the runs and the largest error. The table needs no
        package, and uses the rules of booktabs if that is loaded.

        Args:
            rows: The name of a setting, or a list of them, such as `["n", "rho"]`. A setting is any
                column of the results that describes a cell, or "level". By default, all that are
                needed to tell the cells apart.
            columns: The settings to put across the top. By default, the likelihood, the calibration
                and any others that are needed.
            value: The result to show, such as "median_length". By default, the rejection rate, the
                coverage of an interval, or the critical value.
            decimals: How many decimal places to print. By default, as many as the errors support.

        Returns:
            A `table` environment, as a string.

        >>> results = jel.run_study({"n": [20, 40], "likelihood": ["EL", "AdjustedEL"]})
        >>> table = results.to_latex(rows="n", columns="likelihood")
        >>> print(table[table.index("$n$ &") : table.index(r"\end{tabular}")].strip())
        $n$ & EL & AdjustedEL \\
        \midrule
        20 & 0.074 & 0.049 \\
        40 & 0.056 & 0.043 \\
        \bottomrule
        """
        if decimals is not None:
            decimals = whole_number("decimals", decimals, 0, 15)
        described = self.title, self.rows, self._null or {}, self._null is not None
        return latex_table(*described, down=rows, across=columns, value=value, decimals=decimals)

    def plot(self, *, value: str | None = None) -> Any:
        """A figure of each cell's result, with bars of two Monte Carlo standard errors.

        If a numeric setting varies, each method has a curve along it, in a panel for each kind of
        data. Otherwise each cell has a point. It needs matplotlib.

        Args:
            value: The result to show, as in `to_latex`.

        Returns:
            The matplotlib `Figure`, which you can restyle, or save by its `savefig`.

        >>> figure = jel.run_study({"n": [20, 40, 80], "runs": 100}).plot()
        >>> figure.axes[0].get_ylabel()
        'rejection rate'
        """
        return figures.whole_figure(self._heading(), self.rows, self._null, value)

    def _heading(self) -> str:
        if self._null is None:
            return self.title
        return f"{self.title} (size-adjusted)" if self.title else "Size-adjusted"

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """The rows as a data frame, with a column for each setting."""
        make = frame_library(library).DataFrame
        if library == "pandas":
            return make(self.rows)
        columns = {name: [row[name] for row in self.rows] for name in self.rows[0]}
        return make(columns, strict=False)

    def summary(self) -> Summary:
        """A table of the columns that vary, under the settings that do not."""
        title, (heading, grid) = printable(self._heading()), self._parts()
        text = "\n".join(filter(None, [title, heading, grid.text()]))
        return summary_of(text, title, [], grid, [heading])

    def _with_power(self) -> list[Row]:
        """The rows, with each rate as a size or else a power, if any hypothesis is false."""
        are_false = [is_alternative(row, self._null or {}) for row in self.rows]
        if "rejection_rate" not in self.rows[0] or not any(are_false):
            return self.rows
        return [
            row | {"size": math.nan, "power": math.nan, name: row["rejection_rate"]}
            for row, name in zip(self.rows, np.where(are_false, "power", "size"), strict=True)
        ]

    def _parts(self) -> tuple[str, Grid]:
        rows, first = self._with_power(), self.rows[0]
        settings = [*DESIGN, *OF_A_FIT, "level", "runs"]
        settings.insert(settings.index("shift"), "local_shift")
        settings = [name for name in settings if name in first]
        varying = varying_in(rows, settings)
        fixed = [
            name for name in settings if name not in varying and first[name] != UNUSED.get(name)
        ]
        measured = ["size", "power", "standard_error"] if rows is not self.rows else shown_in(first)
        missing = [name for name in measured if all(math.isnan(row[name]) for row in rows)]
        # A failed run makes the mean critical value NaN, and the reader should see that.
        measured = [name for name in measured if name not in missing or name == "critical_value"]
        counts = [n for n in (*COUNTS, "cannot_reject", "unbounded") if any(r.get(n) for r in rows)]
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
    if math.isnan(value) and (has_units or name in ("size", "power")):
        return ""
    return f"{value:{'#.3g' if has_units else '.3f'}}"


def collect(study: Study, totals: Sequence[Totals], kept: KeptRuns | None) -> StudyResults:
    """The study's results from each cell's totals: a row for each cell and level."""
    each = [list(_rows(study, *pair)) for pair in zip(study.cells, totals, strict=True)]
    settings = _settings(study.cells, taken={"cell", *each[0][0], *OF_A_FIT, "local_shift"})
    return StudyResults(
        study.title,
        [
            {"cell": place + 1, **row, **{name: values[place] for name, values in settings.items()}}
            for place, rows in enumerate(each)
            for row in rows
        ],
        _kept=kept,
    )


def _settings(cells: Sequence[Cell], taken: set[str]) -> dict[str, list[Any]]:
    """Each setting's value, or None, in each cell. An ambiguous name is written `kind.name`."""
    columns: dict[str, list[Any]] = {}
    if any(cell.estimand for cell in cells):
        for name in OF_A_FIT:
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
        if cell.shares_a_null:
            row["standard_error"] = math.hypot(row["standard_error"], cell.error_from_its_null(row))
        row |= {name: totals[name] for name in COUNTS}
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
