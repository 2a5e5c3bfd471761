"""Which kernel a cell runs, and which cells share one."""

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jel.applied.survival import in_studies
from jel.studies.cell import Cell
from jel.studies.measures import Measure
from jel.studies.outcomes import fits, tests
from jel.studies.outcomes.outcome import Question
from jel.studies.rivals import HC3, Rival

# Rows of padding, times their columns and the runs. A fit takes about a second longer for this
# many, and a kernel of its own takes several to compile.
_MOST_PADDING = 2**21


def with_shared_kernels(cells: Sequence[Cell]) -> list[Cell]:
    """The cells, each told how much its kernel is used. Small fits are padded to share one.

    A study of a regression's interval at three sizes is 1.8 times as fast for the padding.
    """

    def kind(cell: Cell) -> tuple[Any, ...]:
        fit = cell.subject and (cell.subject.model, cell.subject.cluster_size)
        return cell.likelihood, cell.calibration, fit, cell.shape[1]

    sizes, runs_at = defaultdict(set), Counter[Hashable]()
    for cell in filter(Cell.may_be_padded, cells):
        sizes[kind(cell)].add(cell.shape[0])
        runs_at[kind(cell), cell.shape[0]] += cell.runs

    padded: dict[Hashable, int] = {}
    for each, rows in sizes.items():
        target = None
        for n in sorted(rows, reverse=True):
            if target is not None and (target - n) * each[-1] * runs_at[each, n] <= _MOST_PADDING:
                padded[each, n] = padded[each, target] = target
            else:
                target = n

    def padding_of(cell: Cell) -> int | None:
        return padded.get((kind(cell), cell.shape[0])) if cell.may_be_padded() else None

    kernels = [(kind(cell), padding_of(cell) or cell.shape[0]) for cell in cells]
    runs = Counter[Hashable]()
    for cell, kernel in zip(cells, kernels, strict=True):
        runs[kernel] += cell.runs
    return [
        replace(cell, kernel_runs=runs[kernel], padded_rows=padding_of(cell))
        for cell, kernel in zip(cells, kernels, strict=True)
    ]


def kernel_for(cell: Cell, measure: Measure, keeps_runs: bool) -> Partial:
    """A cell's function from a data set and a key to an `Outcome`. Kept runs get exact p-values."""
    method, calibration = cell.methods()
    q = cell.shape[1]
    shift = cell.shift * (np.arange(q) < max(1, round(cell.shifted_share * q)))
    if cell.rival_gives_ends:
        rival, levels = cell.likelihood.bound(), tuple(measure.levels)
        return Partial(_with_constants(fits.own_interval, rival, levels))
    if cell.likelihood.is_function:
        return Partial(tests.own_rival, Partial(method), shift if cell.shift else None)
    if cell.subject is None:
        if isinstance(method, Rival):
            return Partial(tests.hotelling, calibration, shift)
        if measure.needs_whole_null or keeps_runs:
            return Partial(tests.whole_null, method, calibration, shift)
        return Partial(tests.decision, method, calibration, shift, max(measure.significances))

    fitting, is_tested = cell.subject.fitting(cell.source), keeps_runs or not measure.needs_ends
    question = Question(
        moments=fitting.moments,
        of=fitting.of,
        init=fitting.init,
        value=np.asarray(cell.subject.truth + cell.shift) if is_tested else None,
        is_regular=fitting.is_regular,
        levels=tuple(measure.levels) if measure.needs_ends else (),
    )
    if cell.padded_rows:
        question = replace(question, weights=1.0 * (np.arange(cell.padded_rows) < cell.shape[0]))
    if fitting.censored is None:
        if isinstance(method, Rival):
            return Partial(_with_constants(fits.by_wald, isinstance(method, HC3)), question)
        return Partial(fits.by_likelihood, question, method, calibration)
    if fitting.censored.means_of is None:
        return Partial(
            _with_constants(in_studies.of_a_quantile, fitting.censored.quantile), question
        )
    return Partial(_with_constants(in_studies.of_means, fitting.censored), question, calibration)


@functools.lru_cache(maxsize=64)
def _with_constants(function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    """The function with untraced first arguments. It is kept, so that `jit` knows it again."""
    return functools.partial(function, *constants)
