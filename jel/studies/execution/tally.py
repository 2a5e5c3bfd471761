"""Running cells, a span of runs at a time, into totals whose size does not grow with the runs."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jel.backend.batch import lanes_for_data_sets, map_on_devices, span_size_for
from jel.backend.compilation.effort import Effort, effort_for
from jel.backend.compilation.program_cache import held_in
from jel.backend.compilation.programs import may_be_batched
from jel.backend.executors import eagerly
from jel.backend.jax_state import backend
from jel.backend.threads import on_all_cores
from jel.studies.cells.base import Cell
from jel.studies.config import Study
from jel.studies.execution.cell_runner import CellRunner
from jel.studies.measures import Totals, add_totals, lines_of

_MOST_DRAWN = 2**24  # entries at once, of which a long start-up may be nearly all
_LARGEST_GROUP = 8  # cells, all of which a kill would send back to their start


class Part(NamedTuple):
    """Some runs of a cell: their totals and, if runs are kept, a line for each."""

    totals: Totals
    lines: str


def cell_groups(cells: Sequence[Cell], runs: Mapping[int, range]) -> Iterator[list[int]]:
    """Groups of cells with runs to do. Neighbours share one if drawing data is much of the work."""

    def shared(place: int) -> Any:
        cell = cells[place]
        return place if _is_nested(cell) else (cell.generator, runs[place], cell.runs)

    for _, places in itertools.groupby(runs, shared):
        while group := list(itertools.islice(places, _LARGEST_GROUP)):
            yield group


def _is_nested(cell: Cell) -> bool:
    return cell.draw_count() > 0


class Batch:
    """A group of cells made ready to run on some devices.

    Attributes:
        span: How many runs are computed at once. Any other number is filled up to that.
        has_run: Whether it has run a span, and so has compiled.
    """

    def __init__(
        self, study: Study, cells: Sequence[Cell], devices: Sequence[Any], chunk_size: int | None
    ) -> None:
        self._study, self._cells, self.devices = study, cells, devices
        first, self._runners = cells[0], [CellRunner(study, cell) for cell in cells]
        entries, work = math.prod(first.shape), max(each.work for each in self._runners)
        if _is_nested(first) and chunk_size is None and backend() == "cpu":
            chunk_size = 1  # its replicates are the batch, and each run can stop on its own
        if not all(each.may_be_batched for each in self._runners):
            chunk_size = 1
        lanes = lanes_for_data_sets(
            max(each.held for each in self._runners), first.runs, chunk_size
        )
        self.span = span_size_for(work, lanes, first.runs, len(devices))
        drawn = lanes if lanes > 1 else lanes_for_data_sets(entries, self.span // len(devices))
        if not may_be_batched(first.generator.program()):
            drawn = 1
        while drawn > 1 and drawn * first.generator.entries() > _MOST_DRAWN:
            drawn //= 2
        self._lanes, self._drawn_at_once = lanes, drawn
        self._drawing_effort, self.has_run = effort_for(entries * first.runs), False
        self._programs: set[Any] = set()

    def spans(self, runs: range) -> Iterator[range]:
        """The runs, a span at a time."""
        return (runs[start : start + self.span] for start in range(0, len(runs), self.span))

    def run(self, runs: range) -> list[Part]:
        """Each cell's `Part` for at most a span of runs."""
        study, parts = self._study, []
        indices = np.resize(np.arange(runs.start, runs.stop, dtype=np.int32), self.span)
        with eagerly(), held_in(self._programs):
            for_data, for_methods = self._cells[0].generator.keys_of(study.seed, indices)
            data = self._drawn(for_data)
            for cell, runner in zip(self._cells, self._runners, strict=True):
                outcomes = runner.outcomes(data, for_methods, len(runs), self._lanes, self.devices)
                totals = study.measure.totals(
                    outcomes, cell.estimand.truth if cell.estimand else 0.0
                )
                lines = lines_of(outcomes, runs, study.measure) if study.keeps_runs else ""
                parts.append(Part(add_totals({}, totals), lines))
        self.has_run = True
        return parts

    def _drawn(self, keys: np.ndarray) -> Any:
        generator, effort = self._cells[0].generator, self._drawing_effort
        if effort is Effort.LEAST and backend() == "cpu":
            # Unoptimised code has no fused multiply-add, so its draws would differ in the last bit
            # from those of the same study with more runs.
            return generator.drawn_soon(keys, Effort.SOME)
        return map_on_devices(
            generator.drawer(), (keys,), self._drawn_at_once, self.devices, effort
        )

    def stream(self, runs: range) -> Iterator[list[Part]]:
        """`run` for each span in turn, on all of a CPU's cores."""
        alone = 1 if len(self.devices) == 1 else None
        return on_all_cores(self.run, self.spans(runs), alone=alone)


def summed(spans: Iterable[Sequence[Part]]) -> list[Part]:
    """Each cell's parts from successive spans, as one."""
    return [
        Part(
            functools.reduce(add_totals, (totals for totals, _ in parts)),
            "".join(lines for _, lines in parts),
        )
        for parts in zip(*spans, strict=True)
    ]
