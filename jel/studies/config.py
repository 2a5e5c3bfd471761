"""A config, checked and expanded into cells."""

import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jel.backend.compilation.tracing import new_edition
from jel.backend.messages import warn
from jel.backend.settings import whole_number
from jel.data.inputs import check_level
from jel.studies.catalogue import (
    CATALOGUE,
    REGRESSIONS,
    CensoredTimes,
    Choice,
    Own,
    as_list,
    known_settings,
    read_family,
)
from jel.studies.cells.base import Cell, CellSettings, with_shared_kernels
from jel.studies.cells.fits import FitCell, WaldCell
from jel.studies.cells.moment_tests import HotellingCell, MomentTestCell
from jel.studies.cells.own_rivals import OwnRivalCell
from jel.studies.cells.rivals import Rival
from jel.studies.config_files import matched, require_small, with_known_keys
from jel.studies.estimand import Estimand
from jel.studies.generator import DataGenerator
from jel.studies.measures import MEASURES, Measure
from jel.studies.simulated import read_calibrations

FORMAT = 1
MAX_CELLS = 10_000
MAX_RUNS = 10**9
MAX_LEVELS = 1000

_STUDY_DEFAULTS = {
    "format": FORMAT,
    "title": "",
    "seed": 0,
    "levels": 0.95,
    "measure": "rejection",
    "keep_runs": False,
}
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
    "rival": None,
    "model": None,
    "of": None,
    "truth": None,
    "init": None,
    "cluster_size": None,
}
_OF_A_MODEL = "of", "truth", "init", "cluster_size"
_DEFAULT = Choice("default", CATALOGUE["calibration"]["default"], ())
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
    keeps_runs: bool = False


def read_study(config: Mapping[str, Any], own: Own | None = None) -> Study:
    """The study that a config describes, checked without running. It may name `own` functions."""
    require_small(config)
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
    if len(settings["levels"]) > MAX_LEVELS:
        raise ValueError(f"levels is a list past the limit of {MAX_LEVELS:,} values")
    if not isinstance(given["keep_runs"], bool):
        raise ValueError(f"keep_runs must be true or false; got {given['keep_runs']!r}")
    if given["keep_runs"]:
        settings["keep_runs"] = True
    levels = tuple(settings["levels"])
    measure = MEASURES[settings["measure"]](levels)
    warn(note for level in settings["levels"] for note in check_level(level))

    shared = {key: top.get(key, default) for key, default in _GRID_DEFAULTS.items()}
    tables = as_list(top.get("grid", {}), "grid")
    grids = []
    for number, table in enumerate(tables, 1):
        try:
            grids.append(_read_grid(table, shared, own or {}))
        except (TypeError, ValueError) as error:
            raise ValueError(f"grid {number}: {error}" if "grid" in top else str(error)) from None
    count = sum(map(_count, grids))
    if count > MAX_CELLS:
        raise ValueError(
            f"the config has {count:,} cells, past the limit of {MAX_CELLS:,}; "
            "shorten its lists or split it into several studies"
        )
    edition = new_edition()
    described = [cell for grid in grids for cell in _cells(grid, edition, settings["seed"])]
    cells = [_checked_cell(number, cell, measure) for number, cell in enumerate(described, 1)]
    settings["grid"], cells = [_plain(grid) for grid in grids], with_shared_kernels(cells)
    return Study(
        settings["title"], settings["seed"], levels, measure, cells, settings, given["keep_runs"]
    )


def _checked_cell(number: int, settings: CellSettings, measure: Measure) -> Cell:
    """The cell of the kind that the settings ask for, once it is known that it can run."""
    try:
        cell = _kind_of(settings)(**vars(settings))
        cell.require_measurable(measure)
        cell.methods()
    except (TypeError, ValueError) as error:
        raise ValueError(f"cell {number} ({settings}) is impossible: {error}") from error
    return cell


def _kind_of(cell: CellSettings) -> type[Cell]:
    if cell.likelihood.is_function:
        return OwnRivalCell
    is_rival = isinstance(cell.likelihood.made(), Rival)
    if cell.estimand is None:
        return HotellingCell if is_rival else MomentTestCell
    if cell.estimand.fitting(cell.generator).censored is None:
        return WaldCell if is_rival else FitCell
    return CensoredTimes.wald_cell if is_rival else CensoredTimes.fit_cell


def _read_grid(table: Any, shared: dict[str, Any], own: Own) -> dict[str, Any]:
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
        if key == "calibration":
            grid[key] = [family for value in values for family in read_calibrations(value, own)]
        elif key in CATALOGUE:
            grid[key] = [read_family(value, key, own) for value in values]
        elif key in ("n", "p"):
            grid[key] = [_whole(key, value, 1, 2**31 - 1) for value in values]
        else:
            grid[key] = [_number(key, value) for value in values]
    if not all(0 < share <= 1 for share in grid["shifted_share"]):
        raise ValueError(
            f"shifted_share must be above 0 and at most 1; got {given['shifted_share']}"
        )
    if given["rival"] is not None:
        grid["rival"] = [
            read_family(value, "rival", own) for value in as_list(given["rival"], "rival")
        ]
    if given["model"] is not None:
        return grid | _read_model(given, own)
    for key in _OF_A_MODEL:
        if given[key] is not None:
            raise ValueError(f'{key} is for a fit, so give a model too, such as "Mean"')
    return grid


def _read_model(given: dict[str, Any], own: Own) -> dict[str, Any]:
    if given["truth"] is None:
        raise ValueError("truth, the true value of the parameter, is not given")
    of, init = 0 if given["of"] is None else given["of"], given["init"]
    if function := _function(of, own):
        of = function
    elif not isinstance(of, str):
        of = _whole("of", of, 0, 2**31 - 1)
    sizes = as_list(1 if given["cluster_size"] is None else given["cluster_size"], "cluster_size")
    models = [read_family(value, "model", own) for value in as_list(given["model"], "model")]
    if given["of"] is None and any(model.name in REGRESSIONS for model in models):
        raise ValueError(
            "say which coefficient is meant: of = 0 is X's first column, often the ones"
        )
    return {
        "model": models,
        "of": of,
        "truth": [
            _function(x, own) or _number("truth", x) for x in as_list(given["truth"], "truth")
        ],
        "init": None if init is None else tuple(_number("init", x) for x in as_list(init, "init")),
        "cluster_size": [_whole("cluster_size", size, 1, 2**31 - 1) for size in sizes],
    }


def _function(value: Any, own: Own) -> Choice | None:
    """The user's function that a value is or names, if any."""
    if isinstance(value, str) and value in own:
        return Choice(value, functools.partial(own[value]), (), is_function=True)
    if not callable(value):
        return None
    return Choice(getattr(value, "__name__", "f"), functools.partial(value), (), is_function=True)


def _refuse_loose_settings(table: Mapping[Any, Any]) -> None:
    """Refuse a setting of a process, likelihood or calibration written outside its table."""
    loose = {str(key).casefold() for key in table} - {*_STUDY_DEFAULTS, *_GRID_DEFAULTS}
    for kind, factories in CATALOGUE.items():
        for name, factory in factories.items():
            for key in loose & set(known_settings(factory, kind)):
                raise ValueError(
                    f"{key} is a setting of a {kind}: write it as in "
                    f'{kind} = {{ name = "{name}", {key} = ... }}'
                )


def _count(grid: dict[str, Any]) -> int:
    def size(key: str) -> int:
        values = grid.get(key, [])
        return sum(each.size for each in values) if key in CATALOGUE else len(values)

    methods = size("likelihood") * size("calibration") + size("rival")
    fits = size("model") * size("truth") * size("cluster_size") or 1
    return math.prod(map(size, _AXES[:-2])) * fits * methods


def _cells(grid: dict[str, Any], edition: str, seed: int) -> Iterator[CellSettings]:
    def axis(key: str) -> list[Any]:
        if key not in CATALOGUE:
            return grid[key]
        return [choice for family in grid.get(key, []) for choice in family.choices(edition)]

    methods = [*itertools.product(axis("likelihood"), axis("calibration"))]
    methods += [(rival, _DEFAULT) for rival in axis("rival")]
    fits: list[Any] = [None]
    if "model" in grid:
        fits = [*itertools.product(axis("model"), grid["truth"], grid["cluster_size"])]
    axes = *map(axis, _AXES[:-2]), fits, methods
    for process, n, p, shift, local, share, fit, pair in itertools.product(*axes):
        estimand = None
        if fit is not None:
            model, truth, size = fit
            if isinstance(truth, Choice):
                settings = model.all_settings("model") | process.all_settings("process")
                truth = _truth_of(truth, settings | {"n": n, "p": p, "cluster_size": size})
            estimand = Estimand(model, grid["of"], truth, grid["init"], size)
        yield CellSettings(
            label=grid["label"],
            generator=DataGenerator(
                process, n, p, is_raw=estimand is not None or pair[0].is_function
            ),
            shift=shift + local / math.sqrt(n),
            shifted_share=share,
            likelihood=pair[0],
            calibration=pair[1],
            runs=grid["runs"],
            estimand=estimand,
            local_shift=local,
            seed=seed,
        )


def _truth_of(function: Choice, settings: dict[str, Any]) -> float:
    """The function's value, given the settings that it names, or else a mapping of them all."""
    parameters = inspect.signature(function.factory).parameters
    named = {name: value for name, value in settings.items() if name in parameters}
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        named = settings
    takes_a_mapping = len(parameters) == 1 and not named
    try:
        value = function.factory(settings) if takes_a_mapping else function.factory(**named)
    except (TypeError, KeyError) as error:
        raise ValueError(
            f"the truth {function} failed on the settings {', '.join(settings)}: {error!r}"
        ) from error
    return _number(
        f"the truth {function}", value.item() if getattr(value, "size", 0) == 1 else value
    )


def _plain(grid: dict[str, Any]) -> dict[str, Any]:
    kinds = [key for key in CATALOGUE if key in grid]
    plain = grid | {key: [{"name": f.name, **f.options} for f in grid[key]] for key in kinds}
    if "truth" in grid:
        plain["truth"] = [str(x) if isinstance(x, Choice) else x for x in grid["truth"]]
    return plain | ({"of": str(grid["of"])} if isinstance(grid.get("of"), Choice) else {})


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
