"""Which cells share a compiled kernel."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from jel.studies.cells.base import Cell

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
    for cell in (cell for cell in cells if cell.may_be_padded()):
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
