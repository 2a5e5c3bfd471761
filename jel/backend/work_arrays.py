"""Large temporary NumPy arrays that a loop uses again, for as long as one eager call lasts.

An array of some megabytes that is made and dropped in each step is handed back to the operating
system each time, and every page of the next one must be fetched again. Reusing them makes a
regression's intervals, on thousands of rows, about 1.5 times as fast.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

_kept = contextvars.ContextVar[dict[str, np.ndarray] | None]("work arrays", default=None)


@contextlib.contextmanager
def keeping_work_arrays(kept: dict[str, np.ndarray] | None = None) -> Iterator[None]:
    """Keep work arrays until the outermost such block ends, or else in the given mapping."""
    kept = _kept.get() if kept is None else kept
    token = _kept.set({} if kept is None else kept)
    try:
        yield
    finally:
        _kept.reset(token)


def work_array(purpose: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An unfilled array, which the next one for the same purpose overwrites."""
    kept, size = _kept.get(), math.prod(shape) * np.dtype(dtype).itemsize
    if kept is None:
        return np.empty(shape, dtype)
    if purpose not in kept or kept[purpose].size < size:
        kept[purpose] = np.empty(size, np.uint8)
    return kept[purpose][:size].view(dtype).reshape(shape)
