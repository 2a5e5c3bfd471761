"""A study's plots: curves if some numeric setting varies, and otherwise a point for each cell."""

import io
import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jel.data.table import printable
from jel.studies.columns import (
    CHOICES,
    Row,
    bare_name,
    cannot_reject,
    in_words,
    quantity_and_error,
    settings_in,
    telling_apart,
    varying_in,
)

_ROWS_PER_PAGE = 40
_PANELS_PER_PAGE = 12
_MOST_LINES = 10
_LEAST_GAP = 0.06  # between labelled values on an axis, as a share of its length
_OF_THE_METHOD = "label", "likelihood", "calibration", "cluster_size"
_MARKERS = "osD^v<>PX*"
_RING = {"marker": "o", "ms": 11, "color": "red", "fillstyle": "none", "linestyle": "none"}


class _Drawing(NamedTuple):
    """What to draw: a column of the rows with its standard error, and what to call it."""

    measure: str
    error: str
    words: str
    is_size_adjusted: bool
    new_figure: Callable[..., Any]

    @classmethod
    def of(
        cls, rows: Sequence[Row], null: Mapping[str, Any] | None, value: str | None, new_figure: Any
    ) -> "_Drawing":
        measure, error = quantity_and_error(rows[0], value)
        return cls(
            measure, error, in_words(measure, rows, null or {}), null is not None, new_figure
        )


def pages(title: str, rows: Sequence[Row]) -> Iterator[tuple[str, bytes]]:
    """PNG files of each cell's result with two standard errors."""
    from matplotlib.figure import Figure

    values = [None, "median_length"] if "median_length" in rows[0] else [None]
    drawings = (_Drawing.of(rows, None, value, Figure) for value in values)
    figures = itertools.chain(*(_figures(title, rows, each, in_pages=True) for each in drawings))
    for page, figure in enumerate(figures, 1):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
            figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
        yield f"plots/page-{page:03d}.png", buffer.getvalue()


def whole_figure(
    title: str, rows: Sequence[Row], null: Mapping[str, Any] | None, value: str | None
) -> Any:
    """All the cells in one figure of pyplot's, which a notebook or `pyplot.show` then shows.

    `null` is that of `size_adjusted`, or None if the rates are not adjusted.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("a study's plot needs matplotlib: pip install matplotlib") from error
    drawing = _Drawing.of(rows, null, value, pyplot.figure)
    return next(_figures(title, rows, drawing, in_pages=False))


def _figures(title: str, rows: Sequence[Row], drawing: _Drawing, in_pages: bool) -> Iterator[Any]:
    settings, rows = settings_in(rows[0]), [_with_bare_names(row) for row in rows]
    varying = varying_in(rows, settings)
    fixed = [name for name in settings if name not in varying]
    if "local_shift" in rows[0] and len({round(_fixed_shift(row), 12) for row in rows}) == 1:
        varying = [name for name in varying if name != "shift"]
    # A setting that only some cells have is left out if their names already tell them apart.
    of_some = [name for name in varying if any(row[name] is None for row in rows)]
    of_all = [name for name in varying if name not in of_some]
    needed = telling_apart(rows, of_all, of_some)
    varying = [name for name in varying if name in (*of_all, *needed)]
    heading = "\n".join(filter(None, [printable(title)[:100], _name(rows[0], fixed)[:140]]))
    x = _axis(rows, varying)
    panels = {} if x is None else _panels(rows, [name for name in varying if name != x])
    if x is None or any(len(lines) > _MOST_LINES for lines in panels.values()):
        size = _ROWS_PER_PAGE * len({row["level"] for row in rows}) if in_pages else len(rows)
        for first in range(0, len(rows), size):
            yield _points(heading, rows[first : first + size], varying or ["likelihood"], drawing)
        return
    every, size = list(panels.items()), _PANELS_PER_PAGE if in_pages else len(panels)
    for first in range(0, len(every), size):
        yield _curves(heading, dict(every[first : first + size]), x, drawing)


def _fixed_shift(row: Row) -> float:
    return row["shift"] - row["local_shift"] / math.sqrt(row["n"])


def _with_bare_names(row: Row) -> Row:
    """The row with no settings in its choices' names, since they have columns of their own."""
    bare = {kind: bare_name(row[kind]) for kind in CHOICES if row.get(kind)}
    return row | bare | {"whole methods": f"{row['likelihood']}{row['calibration']}"}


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
        in_method = row["whole methods"]
        own = [name for name in varying if f"{name.split('.')[-1]}={row[name]!r}" in in_method]
        of_data = [name for name in varying if name not in (*_OF_THE_METHOD, *own)]
        of_method = [name for name in varying if name in _OF_THE_METHOD]
        # A method's setting may be the axis, or be missing from another method's rows.
        of_data = [name for name in of_data if row[name] is not None]
        title = ", ".join(filter(None, [_name(row, of_data), f"level {row['level']:g}"]))
        line = _name(row, [*of_method, *own])
        panels.setdefault(title, {}).setdefault(line or row["likelihood"], []).append(row)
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


def _nominal(row: Row, drawing: _Drawing) -> tuple[float, float] | None:
    """The rate of an exact method, and two standard errors of this many runs of it."""
    level = row["level"]
    rate = {"rejection_rate": 1 - level, "coverage": level}.get(drawing.measure)
    error = 0 if drawing.is_size_adjusted else math.sqrt(level * (1 - level) / row["runs"])
    return None if rate is None else (rate, 2 * error)


def _key(rows: Sequence[Row], drawing: _Drawing) -> str:
    key = "bars: 2 standard errors"
    if _nominal(rows[0], drawing) and not drawing.is_size_adjusted:
        key += "; band: where an exact method falls in 95% of studies"
    if any(cannot_reject(row) and math.isfinite(row[drawing.measure]) for row in rows):
        why = "ties cap the power" if drawing.is_size_adjusted else "the test cannot reject"
        key += f"\nred cross: {why}"
    if failed := max(row["unconverged"] / row["runs"] for row in rows):
        key += f"\nred ring: runs failed (up to {100 * failed:.3g}%), and neither reject nor cover"
    if any(math.isinf(row[drawing.measure]) for row in rows):
        key += "\ninfinite values are not drawn"
    return key


def _curves(
    heading: str, panels: dict[str, dict[str, list[Row]]], x: str, drawing: _Drawing
) -> Any:
    measure, error, words, _, new_figure = drawing
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    down = -(-len(panels) // across)
    figure = new_figure(figsize=(max(4.4 * across, 7), 1.6 + 3.1 * down), layout="constrained")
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
            stuck = list(map(cannot_reject, rows))
            panel.plot(places[stuck], values[stuck], "x", color="red", ms=10)
            failed = [row["unconverged"] > 0 for row in rows]
            panel.plot(places[failed], values[failed], **_RING)
            every += rows
        if nominal := _nominal(rows[0], drawing):
            panel.axhspan(nominal[0] - nominal[1], sum(nominal), color="0.88", zorder=0)
            panel.axhline(nominal[0], color="0.4", linestyle="--", linewidth=1, zorder=0)
        ticks = sorted({row[x] for rows in lines.values() for row in rows})
        if is_logarithmic := ticks[0] > 0 and ticks[-1] >= 10 * ticks[0]:
            panel.set_xscale("log")
            panel.minorticks_off()
        gaps = np.diff(ticks)
        if len(ticks) <= 8 and (is_logarithmic or (gaps >= _LEAST_GAP * gaps.sum()).all()):
            panel.set_xticks(ticks, [f"{tick:.4g}" for tick in ticks])
        panel.set_title(title[:70], size=9, parse_math=False)
        panel.set_xlabel(x.replace("_", " "), parse_math=False)
        panel.set_ylabel(words)
        panel.grid(alpha=0.25)
    if _nominal(every[0], drawing):  # a rate, although its error bar may reach past 0 or 1
        grid[0].set_ylim(np.clip(grid[0].get_ylim(), -0.05, 1.05))
    for panel in grid[len(panels) :]:
        panel.remove()
    labels = [" " + method.replace("$", r"\$") for method in handles]
    # A character of the legend is about a fifteenth of an inch wide, and a marker takes eight.
    columns = int(np.clip(15 * figure.get_figwidth() // (8 + max(map(len, labels))), 1, 3))
    figure.legend(handles.values(), labels, loc="outside lower center", ncols=columns, fontsize=9)
    figure.suptitle(f"{heading}\n{_key(every, drawing)}", size=9, parse_math=False)
    return figure


def _points(heading: str, rows: Sequence[Row], varying: list[str], drawing: _Drawing) -> Any:
    measure, error, words, _, new_figure = drawing
    levels = list(dict.fromkeys(row["level"] for row in rows))
    for_names = 0.07 * max(len(_name(row, varying)) for row in rows)
    size = max(4.5 * len(levels) + for_names, 7), 1.8 + 0.24 * len(rows) / len(levels)
    figure = new_figure(figsize=size, layout="constrained")
    panels = figure.subplots(1, len(levels), sharey=True, squeeze=False)[0]
    for panel, level in zip(panels, levels, strict=True):
        shown = [row for row in rows if row["level"] == level]
        for place, row in enumerate(shown):
            style = (
                {"fmt": "x", "color": "C3"} if cannot_reject(row) else {"fmt": "o", "color": "C0"}
            )
            if math.isfinite(row[measure]):
                spread = 2 * row[error] if math.isfinite(row[error]) else 0
                panel.errorbar(row[measure], place, xerr=spread, ms=4, **style)
                if row["unconverged"]:
                    panel.plot(row[measure], place, **_RING)
        if nominal := _nominal(shown[0], drawing):
            panel.axvspan(nominal[0] - nominal[1], sum(nominal), color="0.88", zorder=0)
            panel.axvline(nominal[0], color="0.4", linestyle="--", linewidth=1)
        panel.set_yticks(
            range(len(shown)), [_name(row, varying) for row in shown], parse_math=False
        )
        panel.set_ylim(len(shown) - 0.5, -0.5)
        panel.set_xlabel(f"{words} at level {level:g}")
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.25)
    figure.suptitle(f"{heading}\n{_key(rows, drawing)}", size=9, parse_math=False)
    return figure
