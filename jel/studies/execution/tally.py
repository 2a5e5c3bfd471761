"""Running cells, a span of runs at a time, into totals whose size does not grow with the runs.

A short study of a chi-square test compiles nothing. Any other kernel is compiled without its
safeguards, which makes a small study 1.7 times as fast. The few runs that needed them are made
again: in NumPy if the method runs there, and otherwise by the whole kernel.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import (
    chunk_size_for,
    in_chunks,
    lanes_for_data_sets,
    lanes_in_numpy,
    map_on_devices,
    span_size_for,
)
from jel.backend.compilation.effort import LONG_JOB, Effort, effort_for, is_short, safeguards
from jel.backend.compilation.program_cache import held_in
from jel.backend.compilation.programs import largest_array, may_be_batched
from jel.backend.executors import concatenated, eagerly, put_lanes, take_lanes, to_numpy
from jel.backend.jax_state import backend
from jel.backend.keys import as_key, checked_key
from jel.backend.launching import on_all_cores
from jel.calibration.base import is_chi_square
from jel.likelihoods.base import Likelihood
from jel.studies.cells.base import Cell, with_constants
from jel.studies.cells.outcome import Outcome, is_in_doubt
from jel.studies.cells.shared_null import without_replicates
from jel.studies.config import Study
from jel.studies.kept_runs import lines_of_runs
from jel.studies.measures import Totals, add_totals
from jel.studies.storage.identity import traced_analysis

_REPLICATES_PER_RUN = 512  # a guess, to size spans that Ctrl-C can interrupt
_SOLVES_IN_A_FIT = 32  # about, with their derivatives
# Past both this number and this share of runs in doubt, the whole kernel is quicker for the rest.
_MANY, _OFTEN = 64, 1 / 16

_MOST_DRAWN = 2**24  # entries at once, of which a long start-up may be nearly all
_LARGEST_GROUP = 8  # cells, all of which a kill would send back to their start


class CellRunner:
    """A cell's kernel, with the estimates of its work and memory that size its batches.

    Attributes:
        work: About how many array entries a run goes through.
        held: About how many it holds at a time.
        may_be_batched: Whether `vmap` takes the kernel, as it does unless a user's code forbids.
    """

    def __init__(self, study: Study, cell: Cell) -> None:
        (method, calibration), draws = cell.methods(), cell.draw_count()
        n, q = cell.padded_rows or cell.shape[0], cell.shape[1]
        size = max(n * q, method.traits(n, q).entries) if isinstance(method, Likelihood) else n * q
        is_whole = study.keeps_runs or cell.estimand or not study.measure.needs_only_decisions
        self.work = size * min(draws, _REPLICATES_PER_RUN) if draws else size
        self.held = max(self.work, size * chunk_size_for(1, draws) if draws and is_whole else 0)

        solves = _SOLVES_IN_A_FIT if cell.estimand and isinstance(method, Likelihood) else 1
        entries = size * max(draws, 1) * solves * max(cell.kernel_runs, cell.runs)
        if study.keeps_runs:
            # Their ten digits would show another kernel's rounding, so few runs get that of many.
            entries = max(entries, 4 * LONG_JOB)
        self._kernel, self._cell = cell.kernel(study.measure, study.keeps_runs), cell
        if cell.shares_a_null:
            levels = tuple(study.measure.levels)
            self._kernel = Partial(with_constants(without_replicates, levels), self._kernel)
        self._effort, self._runs_in_numpy = effort_for(entries), cell.runs_in_numpy()
        self._stays_in_numpy = (
            self._runs_in_numpy and is_chi_square(calibration) and is_short(2 * entries)
        )
        self._omits_safeguards, self._runs, self._runs_in_doubt = cell.may_omit_safeguards(), 0, 0
        self.may_be_batched = all(map(may_be_batched, traced_analysis(cell).values()))
        if backend() != "cpu":  # where a chunk is as large as the memory allows
            self.held = max(self.held, self._largest_array())

    def _largest_array(self) -> int:
        """The most entries in any array of one run, such as a fit's (n, q, p) derivatives."""
        rows = self._cell.padded_rows

        def padded(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), leaf.dtype) if rows else leaf

        data = jax.tree.map(padded, self._cell.generator.shapes())
        return largest_array(jax.make_jaxpr(_from_words)(self._kernel, data, checked_key(0)))

    def outcomes(
        self, data: Any, keys: np.ndarray, count: int, lanes: int, devices: Sequence[Any]
    ) -> Outcome:
        """The outcomes of the first `count` data sets. The rest fill up the devices' chunks."""
        if self._stays_in_numpy:
            chunks = in_chunks(count, min(lanes_in_numpy(self.work), max(lanes, 1)))
            data = to_numpy(data)
            return concatenated(self._in_numpy(data, keys, chunk) for chunk in chunks)
        if rows := self._cell.padded_rows:
            copied = np.minimum(np.arange(rows), self._cell.shape[0] - 1)
            data = jax.tree.map(lambda leaf: np.asarray(leaf)[:, copied], data)

        is_often = self._runs_in_doubt > max(_MANY, _OFTEN * self._runs)
        omits = self._omits_safeguards and not is_often
        with safeguards(not omits):
            found = self._compiled(data, keys, lanes, devices, self._effort)
        found = take_lanes(found, np.arange(count))
        if omits:
            to_redo = np.flatnonzero(is_in_doubt(found))
            self._runs += count
            self._runs_in_doubt += len(to_redo)
            for run in to_redo[:, None]:
                put_lanes(found, run, self._with_safeguards(to_numpy(data), keys, run, devices))
        return found

    def _compiled(
        self, data: Any, keys: np.ndarray, lanes: int, devices: Sequence[Any], effort: Effort
    ) -> Outcome:
        kernel = Partial(_from_words, self._kernel)
        return to_numpy(map_on_devices(kernel, (data, keys), lanes, devices, effort))

    def _with_safeguards(
        self, data: Any, keys: np.ndarray, run: np.ndarray, devices: Sequence[Any]
    ) -> Outcome:
        if self._runs_in_numpy:
            return to_numpy(self._kernel)(*take_lanes((data, keys), int(run[0])))
        return self._compiled(*take_lanes((data, keys), run), 1, devices[:1], Effort.LEAST)

    def _in_numpy(self, data: Any, keys: np.ndarray, runs: np.ndarray) -> Outcome:
        found = to_numpy(self._kernel)(*take_lanes((data, keys), runs))
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, runs.shape), found)


def _from_words(kernel: Partial, data: Any, words: Array) -> Outcome:
    return kernel(data, as_key(words))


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
                lines = lines_of_runs(outcomes, runs, study.measure) if study.keeps_runs else ""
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
