"""Running cells, a span of runs at a time, into totals whose size does not grow with the runs."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.runtime.batch import (
    chunk_size_for,
    lanes_for_data_sets,
    map_on_devices,
    on_all_cores,
    span_size_for,
)
from jel.runtime.compiling import is_short
from jel.runtime.executors import to_numpy
from jel.runtime.keys import as_key, checked_key, fold_in
from jel.study.cell import Cell, Source
from jel.study.config import Study
from jel.study.kernels import Outcome
from jel.study.measures import Totals

_REPLICATES_PER_RUN = 512  # a guess, to size spans that Ctrl-C can interrupt
_LARGEST_GROUP = 8  # cells, all of which a kill would send back to their start


def _source_key(source: Source, seed: int) -> np.ndarray:
    """A key for the source alone, so that no cell's data depend on what else is in the study."""
    settings = [(name, _as_floats(value)) for name, value in source.process.settings]
    identity = f"{seed} {source.process.name} {settings} {source.n} {source.p}"
    return checked_key(int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]))


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_floats, value))
    return float(value) if isinstance(value, int) else value


@functools.lru_cache(maxsize=64)
def _drawer(source: Source) -> Callable[[Array, Array], tuple[Any, Array]]:
    def draw(key: Array, index: Array) -> tuple[Any, Array]:
        run = fold_in(as_key(key), index)
        return source.draw(fold_in(run, 0)), fold_in(run, 1)

    return draw


def add_totals(first: Totals, second: Totals) -> Totals:
    """The totals of two sets of runs."""
    return {
        name: np.add(first.get(name, 0), value).tolist() for name, value in second.items()
    } or first


def in_groups(cells: Mapping[int, Cell]) -> Iterator[list[int]]:
    """The cells' places, with neighbours together if drawing their data is much of their work."""

    def shared(place: int) -> Any:
        cell = cells[place]
        return place if _is_nested(cell) else (cell.source, cell.runs)

    for _, places in itertools.groupby(cells, shared):
        while group := list(itertools.islice(places, _LARGEST_GROUP)):
            yield group


def _is_nested(cell: Cell) -> bool:
    return cell.draw_count() > 0


class _Test:
    """A cell's kernel."""

    def __init__(self, study: Study, cell: Cell) -> None:
        likelihood, calibration = cell.methods()
        n, q = cell.shape
        shift = cell.shift * (np.arange(q) < max(1, round(cell.shifted_share * q)))
        self.kernel, draws = study.measure.kernel(likelihood, calibration, shift), cell.draw_count()
        size = n * q if likelihood is None else max(n * q, likelihood.traits(n, q).entries)
        self.work = size * _REPLICATES_PER_RUN if draws else size
        at_once = chunk_size_for(1, draws) if draws and study.measure.needs_whole_null else 0
        self.held = max(self.work, size * at_once)  # array entries, in each lane
        self.optimise = not is_short(size * max(draws, 1) * cell.runs)

    def __call__(self, data: Any, lanes: int, devices: Sequence[Any]) -> Outcome:
        return to_numpy(map_on_devices(self.kernel, data, lanes, devices, self.optimise))


def are_short(study: Study, cells: Sequence[Cell]) -> bool:
    """Whether compiling these cells takes longer than running them."""
    return not any(_Test(study, cell).optimise for cell in cells)


def run_cells(
    study: Study,
    cells: Sequence[Cell],
    runs: range,
    devices: Sequence[Any],
    chunk_size: int | None,
) -> Iterator[list[Totals]]:
    """For each span of these runs, the totals of each cell of a group."""
    first, tests = cells[0], [_Test(study, cell) for cell in cells]
    draw = Partial(_drawer(first.source), _source_key(first.source, study.seed))
    entries, work = math.prod(first.shape), max(test.work for test in tests)
    if _is_nested(first) and chunk_size is None and jax.default_backend() == "cpu":
        chunk_size = 1  # its replicates are the batch, and each run can stop on its own
    lanes = lanes_for_data_sets(max(test.held for test in tests), first.runs, chunk_size)
    span = span_size_for(work, lanes, first.runs, len(devices))
    drawn_at_once = lanes if lanes > 1 else lanes_for_data_sets(entries, span // len(devices))

    def run_span(start: int) -> list[Totals]:
        some = runs[start : start + span]
        indices = np.resize(np.arange(some.start, some.stop, dtype=np.int32), span)
        with jax.enable_x64(True):
            optimise = not is_short(entries * first.runs)
            data = map_on_devices(draw, (indices,), drawn_at_once, devices, optimise)
            outcomes = jax.tree.map(
                lambda x: x[: len(some)], [test(data, lanes, devices) for test in tests]
            )
            return list(map(study.measure.totals, outcomes))

    starts = range(0, len(runs), span)
    yield from on_all_cores(run_span, starts, alone=1 if len(devices) == 1 else None)
