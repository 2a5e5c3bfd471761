"""A study's plots: curves if some numeric setting varies, and otherwise a point for each cell."""

import io
import itertools
import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jel.data.table import printable
from jel.studies.results import Row, StudyResults, settings_in, shown_in

_ROWS_PER_PAGE = 40
_PANELS_PER_PAGE = 12
_MOST_LINES = 10
_OF_THE_METHOD = "label", "likelihood", "calibration", "cluster_size"
_MARKERS = "osD^v<>PX*"


def pages(results: StudyResults) -> Iterator[tuple[str, bytes]]:
    """PNG files of each cell's result with two standard errors."""
    figures = itertools.chain(*(_figures(results, *pair) for pair in _quantities(results.rows)))
    for page, figure in enumerate(figures, 1):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
            figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
        yield f"plots/page-{page:03d}.png", buffer.getvalue()


def _quantities(rows: Sequence[Row]) -> Iterator[tuple[str, str]]:
    """The names of the columns to plot, each with the name of its standard error's column."""
    yield shown_in(rows[0])[0], "standard_error"
    if "median_length" in rows[0]:
        yield "median_length", "median_length_error"


def _figures(results: StudyResults, measure: str, error: str) -> Iterator[Any]:
    rows = [_with_bare_names(row) for row in results.rows]
    varying = [name for name in settings_in(rows[0]) if len({row[name] for row in rows}) > 1]
    if "local_shift" in rows[0] and len({round(_fixed_shift(row), 12) for row in rows}) == 1:
        varying = [name for name in varying if name != "shift"]
    fixed = [name for name in settings_in(rows[0]) if len({row[name] for row in rows}) == 1]
    heading = "\n".join(filter(None, [printable(results.title)[:100], _name(rows[0], fixed)[:140]]))
    x = _axis(rows, varying)
    panels = {} if x is None else _panels(rows, [name for name in varying if name != x])
    if x is None or any(len(lines) > _MOST_LINES for lines in panels.values()):
        size = _ROWS_PER_PAGE * len({row["level"] for row in rows})
        for first in range(0, len(rows), size):
            yield _points(
                heading, rows[first : first + size], varying or ["likelihood"], measure, error
            )
        return
    every = list(panels.items())
    for first in range(0, len(every), _PANELS_PER_PAGE):
        yield _curves(heading, dict(every[first : first + _PANELS_PER_PAGE]), x, measure, error)


def _fixed_shift(row: Row) -> float:
    return row["shift"] - row["local_shift"] / math.sqrt(row["n"])


def _with_bare_names(row: Row) -> Row:
    """The row with no settings in its process's and model's names: they have their own columns."""
    return row | {kind: row[kind].split("(")[0] for kind in ("process", "model") if row.get(kind)}


def _axis(rows: Sequence[Row], varying: list[str]) -> str | None:
    """The numeric setting with the most values."""

    def is_number(value: Any) -> bool:
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )

    usable = [name for name in varying if all(is_number(row[name]) for row in rows)]
    usable = [name for name in usable if name not in _OF_THE_METHOD]
    return max(reversed(usable), key=lambda name: len({row[name] for row in rows}), default=None)


def _panels(rows: Sequence[Row], varying: list[str]) -> dict[str, dict[str, list[Row]]]:
    """The rows of each method's line, in a panel for each kind of data and level."""
    panels: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        in_method = f"{row['likelihood']}{row['calibration']}"
        own = [name for name in varying if f"{name.split('.')[-1]}={row[name]!r}" in in_method]
        of_data = [name for name in varying if name not in (*_OF_THE_METHOD, *own)]
        of_method = [name for name in varying if name in _OF_THE_METHOD]
        # A method's setting may be the axis, or be missing from another method's rows.
        of_data = [name for name in of_data if row[name] is not None]
        title = ", ".join(filter(None, [_name(row, of_data), f"level {row['level']:g}"]))
        bare = row | {kind: row[kind].split("(")[0] for kind in ("likelihood", "calibration")}
        line = _name(bare, [*of_method, *own])
        panels.setdefault(title, {}).setdefault(line or bare["likelihood"], []).append(row)
    return panels


def _name(row: Row, settings: Sequence[str]) -> str:
    words = ("label", "process", "model", "likelihood", "calibration")
    unused = {"shift": 0, "local_shift": 0, "shifted_share": 1, "cluster_size": 1}
    parts = (
        printable(row[name])[:60] if name in words else f"{name}={printable(row[name])}"
        for name in settings
        if row[name] is not None and (row[name] != unused.get(name) or len(settings) < 4)
    )
    return ", ".join(filter(None, parts))


def _is_stuck(row: Row) -> bool:
    return 2 * row["cannot_reject"] > row["runs"]


def _nominal(row: Row, measure: str) -> tuple[float, float] | None:
    """The rate of an exact method, and two standard errors of this many runs of it."""
    level = row["level"]
    rate = {"rejection_rate": 1 - level, "coverage": level}.get(measure)
    return None if rate is None else (rate, 2 * math.sqrt(level * (1 - level) / row["runs"]))


def _key(rows: Sequence[Row], measure: str) -> str:
    key = "bars: 2 standard errors"
    if _nominal(rows[0], measure):
        key += "; band: where an exact method falls in 95% of studies"
    return key + ("; red cross: the test cannot reject" if any(map(_is_stuck, rows)) else "")


def _curves(
    heading: str, panels: dict[str, dict[str, list[Row]]], x: str, measure: str, error: str
) -> Any:
    from matplotlib.figure import Figure

    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = -(-len(panels) // across)
    figure = Figure(figsize=(max(4.4 * across, 7), 1.6 + 3.1 * down), layout="constrained")
    grid = figure.subplots(down, across, sharey=measure != "median_length", squeeze=False).ravel()
    methods = list(dict.fromkeys(itertools.chain(*panels.values())))
    handles, every = {}, []
    for panel, (title, lines) in zip(grid, panels.items(), strict=False):
        for method, rows in lines.items():
            rows, k = sorted(rows, key=lambda row: row[x]), methods.index(method)
            places, values, errors = (
                np.array([r[name] for r in rows], float) for name in (x, measure, error)
            )
            values[np.isinf(values)] = np.nan
            style = {"color": f"C{k % 10}", "marker": _MARKERS[k % 10], "ms": 4, "capsize": 2}
            handles[method] = panel.errorbar(
                places, values, 2 * np.where(np.isfinite(errors), errors, 0), **style
            )
            stuck = list(map(_is_stuck, rows))
            panel.plot(places[stuck], values[stuck], "x", color="red", ms=10)
            every += rows
        if nominal := _nominal(rows[0], measure):
            panel.axhspan(nominal[0] - nominal[1], sum(nominal), color="0.88", zorder=0)
            panel.axhline(nominal[0], color="0.4", linestyle="--", linewidth=1, zorder=0)
        ticks = sorted({row[x] for rows in lines.values() for row in rows})
        if ticks[0] > 0 and ticks[-1] >= 10 * ticks[0]:
            panel.set_xscale("log")
            panel.minorticks_off()
        if len(ticks) <= 8:
            panel.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
        panel.set_title(title[:70], size=9, parse_math=False)
        panel.set_xlabel(x.replace("_", " "), parse_math=False)
        panel.set_ylabel(measure.replace("_", " "))
        panel.grid(alpha=0.25)
    for panel in grid[len(panels) :]:
        panel.remove()
    labels = [" " + method.replace("$", r"\$") for method in handles]
    figure.legend(
        handles.values(), labels, loc="outside lower center", ncols=min(len(labels), 3), fontsize=9
    )
    figure.suptitle(f"{heading}\n{_key(every, measure)}", size=9, parse_math=False)
    return figure


def _points(heading: str, rows: Sequence[Row], varying: list[str], measure: str, error: str) -> Any:
    from matplotlib.figure import Figure

    levels = list(dict.fromkeys(row["level"] for row in rows))
    figure = Figure(figsize=(4.5 * len(levels), 1.2 + 0.24 * len(rows) / len(levels)))
    panels = figure.subplots(1, len(levels), sharey=True, squeeze=False)[0]
    for panel, level in zip(panels, levels, strict=True):
        shown = [row for row in rows if row["level"] == level]
        for place, row in enumerate(shown):
            style = {"fmt": "x", "color": "C3"} if _is_stuck(row) else {"fmt": "o", "color": "C0"}
            if math.isfinite(row[measure]):
                spread = 2 * row[error] if math.isfinite(row[error]) else 0
                panel.errorbar(row[measure], place, xerr=spread, ms=4, **style)
        if nominal := _nominal(shown[0], measure):
            panel.axvspan(nominal[0] - nominal[1], sum(nominal), color="0.88", zorder=0)
            panel.axvline(nominal[0], color="0.4", linestyle="--", linewidth=1)
        panel.set_yticks(
            range(len(shown)), [_name(row, varying) for row in shown], parse_math=False
        )
        panel.set_ylim(len(shown) - 0.5, -0.5)
        panel.set_xlabel(f"{measure.replace('_', ' ')} at level {level:g}")
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.25)
    panels[0].set_title(f"{heading}\n{_key(rows, measure)}", loc="left", size=9, parse_math=False)
    return figure
