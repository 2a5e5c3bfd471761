"""Holding BLAS to one thread while jel computes in NumPy.

jel's products are thin, so a second BLAS thread gains little. But it spins while it waits, and two
processes that share their cores then take several times as long. Work that is worth sharing out is
put on jel's own threads, which sleep.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# The setting is the whole process's. The thread that changes it holds this until it restores it.
_owner = threading.Lock()
_users_threads: list[int] = []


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
