"""A config, checked and expanded into cells."""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jel.data.inputs import about_the_level
from jel.results.messages import warn
from jel.runtime.settings import whole_number
from jel.study.catalogue import CATALOGUE, Family, as_list, known_settings, read_family
from jel.study.cell import Cell, Source
from jel.study.measures import MEASURES, Measure
from jel.study.reading import matched, with_known_keys

FORMAT = 1
MAX_CELLS = 10_000
MAX_RUNS = 10**9

_STUDY_DEFAULTS = {"format": FORMAT, "title": "", "seed": 0, "levels": 0.95, "measure": "rejection"}
_GRID_DEFAULTS = {
    "label": "",
    "runs": 1000,
    "process": "independent",
    "n": None,
    "p": 1,
    "shift": 0.0,
    "local_shift": 0.0,
    "shifted_share": 1.0,
    "likelihood": "EL",
    "calibration": "default",
}
_AXES = ("process", "n", "p", "shift", "local_shift", "shifted_share", "likelihood", "calibration")


@dataclass(frozen=True)
class Study:
    """A checked config. `settings` is the config in one spelling, with its defaults filled in."""

    title: str
    seed: int
    levels: tuple[float, ...]
    measure: Measure
    cells: list[Cell]
    settings: dict[str, Any]


def read_study(config: Mapping[str, Any]) -> Study:
    """Check everything that can be checked without running a cell."""
    version = next((v for k, v in config.items() if str(k).casefold() == "format"), FORMAT)
    if version != FORMAT:
        raise ValueError(f"the config has format {version!r}, and this jel reads format {FORMAT}")
    _refuse_loose_settings(config)
    top = with_known_keys(config, [*_STUDY_DEFAULTS, *_GRID_DEFAULTS, "grid"], "key")
    given = _STUDY_DEFAULTS | top
    settings: dict[str, Any] = {
        "format": FORMAT,
        "title": _text("title", given["title"]),
        "seed": _whole("seed", given["seed"], 0, 2**63 - 1),
        "levels": [_number("levels", level) for level in as_list(given["levels"], "levels")],
        "measure": matched(given["measure"], MEASURES, "measure"),
    }
    if not all(0 < level < 1 for level in settings["levels"]):
        raise ValueError(f"levels must be between 0 and 1, such as 0.95; got {given['levels']}")
    warn(note for level in settings["levels"] for note in about_the_level(level))

    shared = {key: top.get(key, default) for key, default in _GRID_DEFAULTS.items()}
    tables = as_list(top.get("grid", {}), "grid")
    grids = []
    for number, table in enumerate(tables, 1):
        try:
            grids.append(_read_grid(table, shared))
        except (TypeError, ValueError) as error:
            raise ValueError(f"grid {number}: {error}" if "grid" in top else str(error)) from None
    count = sum(map(_count, grids))
    if count > MAX_CELLS:
        raise ValueError(
            f"the config has {count:,} cells, past the limit of {MAX_CELLS:,}; "
            "shorten its lists or split it into several studies"
        )
    cells = [cell for grid in grids for cell in _cells(grid)]
    for number, cell in enumerate(cells, 1):
        try:
            cell.methods()
        except (TypeError, ValueError) as error:
            raise ValueError(f"cell {number} ({cell}) is impossible: {error}") from error
    settings["grid"] = [_plain(grid) for grid in grids]
    levels = tuple(settings["levels"])
    measure = MEASURES[settings["measure"]](levels)
    return Study(settings["title"], settings["seed"], levels, measure, cells, settings)


def _read_grid(table: Any, shared: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"a grid must be a table, written [[grid]]; got {table!r}")
    for key in table:
        if str(key).casefold() in _STUDY_DEFAULTS:
            raise ValueError(f"{key} is for the whole study: put it above the first [[grid]]")
    _refuse_loose_settings(table)
    given = shared | with_known_keys(table, _GRID_DEFAULTS, "key")
    if given["n"] is None:
        raise ValueError("n, the number of rows, is not given")
    grid: dict[str, Any] = {
        "label": _text("label", given["label"]),
        "runs": _whole("runs", given["runs"], 1, MAX_RUNS),
    }
    for key in _AXES:
        values = as_list(given[key], key)
        if key in CATALOGUE:
            grid[key] = [read_family(value, key) for value in values]
        elif key in ("n", "p"):
            grid[key] = [_whole(key, value, 1, 2**31 - 1) for value in values]
        else:
            grid[key] = [_number(key, value) for value in values]
    if not all(0 < share <= 1 for share in grid["shifted_share"]):
        raise ValueError(
            f"shifted_share must be above 0 and at most 1; got {given['shifted_share']}"
        )
    return grid


def _refuse_loose_settings(table: Mapping[Any, Any]) -> None:
    """A setting of a process, likelihood or calibration that was written outside its table."""
    loose = {str(key).casefold() for key in table} - {*_STUDY_DEFAULTS, *_GRID_DEFAULTS}
    for kind, factories in CATALOGUE.items():
        for name, factory in factories.items():
            for key in loose & set(known_settings(factory, kind)):
                raise ValueError(
                    f"{key} is a setting of a {kind}: write it as in "
                    f'{kind} = {{ name = "{name}", {key} = ... }}'
                )


def _count(grid: dict[str, Any]) -> int:
    sizes = (sum(map(Family.__len__, grid[k])) if k in CATALOGUE else len(grid[k]) for k in _AXES)
    return math.prod(sizes)


def _cells(grid: dict[str, Any]) -> Iterator[Cell]:
    axes = [itertools.chain(*grid[key]) if key in CATALOGUE else grid[key] for key in _AXES]
    for process, n, p, shift, local, share, likelihood, calibration in itertools.product(*axes):
        shift += local / math.sqrt(n)
        source = Source(process, n, p)
        yield Cell(grid["label"], source, shift, share, likelihood, calibration, grid["runs"])


def _plain(grid: dict[str, Any]) -> dict[str, Any]:
    return grid | {key: [{"name": f.name, **f.options} for f in grid[key]] for key in CATALOGUE}


def _text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{key} must be text in quotes; got {value!r}")
    return value


def _number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number; got {value!r}")
    return float(value)


def _whole(key: str, value: Any, minimum: int, maximum: int) -> int:
    try:
        return whole_number(key, value, minimum, maximum)
    except TypeError as error:
        raise ValueError(str(error)) from None
