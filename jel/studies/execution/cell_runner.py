"""Running a cell's kernel on data sets, with no more compiling than they need.

A short study of a chi-square test compiles nothing. Any other kernel is compiled without its
safeguards, which makes a small study 1.7 times as fast. The few runs that needed them are made
again: in NumPy if the method runs there, and otherwise by the whole kernel.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import chunk_size_for, in_chunks, lanes_in_numpy, map_on_devices
from jel.backend.compilation.effort import LONG_JOB, Effort, effort_for, is_short
from jel.backend.compilation.programs import largest_array, may_be_batched
from jel.backend.compilation.safeguards import safeguards
from jel.backend.executors import concatenated, put_lanes, take_lanes, to_numpy
from jel.backend.jax_state import backend
from jel.backend.keys import as_key, checked_key
from jel.calibration.base import is_chi_square
from jel.likelihoods.base import Likelihood
from jel.studies.cells.base import Cell
from jel.studies.cells.outcome import Outcome, is_in_doubt
from jel.studies.cells.users_code import traced_analysis
from jel.studies.config import Study

_REPLICATES_PER_RUN = 512  # a guess, to size spans that Ctrl-C can interrupt
_SOLVES_IN_A_FIT = 32  # about, with their derivatives
# Past both this number and this share of runs in doubt, the whole kernel is quicker for the rest.
_MANY, _OFTEN = 64, 1 / 16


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
        is_whole = study.measure.needs_whole_null or study.keeps_runs or cell.estimand
        self.work = size * min(draws, _REPLICATES_PER_RUN) if draws else size
        self.held = max(self.work, size * chunk_size_for(1, draws) if draws and is_whole else 0)

        solves = _SOLVES_IN_A_FIT if cell.estimand and isinstance(method, Likelihood) else 1
        entries = size * max(draws, 1) * solves * max(cell.kernel_runs, cell.runs)
        if study.keeps_runs:
            # Their ten digits would show another kernel's rounding, so few runs get that of many.
            entries = max(entries, 4 * LONG_JOB)
        self._kernel, self._cell = cell.kernel(study.measure, study.keeps_runs), cell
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
