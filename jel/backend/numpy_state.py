"""NumPy's state during an eager call: the threads of BLAS, and arrays that are used again.

jel's products are thin, so a second BLAS thread gains little. But it spins while it waits, and two
processes that share their cores then take several times as long. Work that is worth sharing out is
put on jel's own threads, which sleep.

An array of some megabytes that is made and dropped in each step is handed back to the operating
system each time, and every page of the next one must be fetched again. Reusing them makes a
regression's intervals, on thousands of rows, about 1.5 times as fast.
"""

import contextlib
import contextvars
import functools
import math
import sys
import threading
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

# The setting is the whole process's. The thread that changes it holds this until it restores it.
_owner = threading.Lock()
_users_threads: list[int] = []

_kept = contextvars.ContextVar[dict[str, np.ndarray] | None]("work arrays", default=None)


def _libraries() -> ThreadpoolController:
    # A controller knows only what was loaded before it, and these modules load SciPy's own BLAS.
    return _controller("scipy.linalg" in sys.modules, "scipy.special" in sys.modules)


@functools.cache
def _controller(*loaded: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A block in which BLAS has one thread. Afterwards it has as many as before."""
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        _users_threads[:] = [each.get_num_threads() or 1 for each in _libraries().lib_controllers]
        with _libraries().limit(limits=1):
            yield
    finally:
        _owner.release()


def threads_allowed() -> int | None:
    """Inside `one_blas_thread`, how many the user allows BLAS. None if that is not known."""
    return min(_users_threads, default=None)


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
