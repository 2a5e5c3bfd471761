"""A study's plots."""

import io
import warnings
from collections.abc import Iterator

from jel.results.report import printable
from jel.study.measures import shown_in
from jel.study.results import Row, StudyResults

_ROWS_PER_PAGE = 40
_SETTINGS = ("label", "process", "n", "p", "shift", "likelihood", "calibration")


def pages(results: StudyResults) -> Iterator[tuple[str, bytes]]:
    """PNG files of each cell's estimate with two standard errors, a panel for each level."""
    varying = [name for name in _SETTINGS if len({row[name] for row in results.rows}) > 1]
    cells = results.rows[-1]["cell"]
    for page, first in enumerate(range(1, cells + 1, _ROWS_PER_PAGE), 1):
        rows = [row for row in results.rows if first <= row["cell"] < first + _ROWS_PER_PAGE]
        yield f"plots/page-{page:03d}.png", _page(results.title, rows, varying or ["likelihood"])


def _name(row: Row, varying: list[str]) -> str:
    parts = (
        f"{name}={printable(row[name])}"
        if name in ("n", "p", "shift")
        else printable(row[name])[:60]
        for name in varying
    )
    return ", ".join(filter(None, parts))


def _is_stuck(row: Row) -> bool:
    return 2 * row["cannot_reject"] > row["runs"]


def _page(title: str, rows: list[Row], varying: list[str]) -> bytes:
    from matplotlib.figure import Figure

    levels = list(dict.fromkeys(row["level"] for row in rows))
    measure = shown_in(rows[0])[0]
    figure = Figure(figsize=(4.5 * len(levels), 1.2 + 0.24 * len(rows) / len(levels)))
    panels = figure.subplots(1, len(levels), sharey=True, squeeze=False)[0]
    for panel, level in zip(panels, levels, strict=True):
        shown = [row for row in rows if row["level"] == level]
        for place, row in enumerate(shown):
            style = {"fmt": "x", "color": "C3"} if _is_stuck(row) else {"fmt": "o", "color": "C0"}
            panel.errorbar(row[measure], place, xerr=2 * row["standard_error"], ms=4, **style)
        if measure == "rejection_rate":
            panel.axvline(1 - level, color="0.4", linestyle="--", linewidth=1)
        panel.set_yticks(
            range(len(shown)), [_name(row, varying) for row in shown], parse_math=False
        )
        panel.set_ylim(len(shown) - 0.5, -0.5)
        panel.set_xlabel(f"{measure.replace('_', ' ')} of the {100 * (1 - level):.4g}% test")
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.25)
    fixed = [name for name in _SETTINGS if name not in varying and rows[0][name]]
    key = "bars: 2 standard errors"
    if any(map(_is_stuck, rows)):
        key += "; red cross: the test cannot reject"
    lines = filter(None, [printable(title)[:100], _name(rows[0], fixed), key])
    panels[0].set_title("\n".join(lines), loc="left", size=9, parse_math=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    return buffer.getvalue()
