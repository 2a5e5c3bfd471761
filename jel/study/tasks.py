"""What a worker does. A task is a pure function of a group of cells and a range of their runs."""

import functools
import os
import pickle
import socket
import time
import traceback
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jel import version
from jel.runtime.forks import require_usable_jax
from jel.runtime.keys import random_bits
from jel.runtime.placement import backend, on_the_cpu
from jel.study.config import Study
from jel.study.devices import local_devices
from jel.study.tally import Batch, Part, summed


class Finished(NamedTuple):
    """A task's result.

    Attributes:
        span: The number of runs that its worker computes at once.
        pace: The seconds that a run took in the quickest span. None if that one compiled.
    """

    parts: list[Part]
    seconds: float
    span: int
    pace: float | None


class Failed(NamedTuple):
    """An error in a task. It is returned and not raised, so that no executor logs or repeats it."""

    pickled_error: bytes
    words: str
    trace: str | None

    def error(self) -> Exception:
        """The error for the caller to raise, with the worker's traceback as a note."""
        try:
            error = pickle.loads(self.pickled_error)
        except Exception:
            error = RuntimeError(self.words)
        if self.trace:
            error.add_note(self.trace)
        return error


def environment() -> dict[str, Any]:
    """All that must be the same in a worker as in the caller, for a run to give the same result."""
    own = f"{version.VERSION} ({version.source_digest()})"
    return {"jel": own, "jax": jax.__version__, **random_bits()}


def refusal(worker: str, own: dict[str, Any], wanted: dict[str, Any]) -> ValueError | None:
    """The error for a worker whose environment is not the caller's, if it is not."""
    for name in (name for name in wanted if own.get(name) != wanted[name]):
        return ValueError(
            f"{worker} has {name} {own.get(name)}, and the caller has {wanted[name]}. They "
            "must have the same versions and the same random bits"
        )
    return None


class _Order(NamedTuple):
    study: Study  # with only the cells to run
    devices: int | None
    chunk_size: int | None
    programs: list[dict[str, str]]
    backend: str


def packed(
    study: Study, places: tuple[int, ...], devices: int | None, chunk_size: int | None
) -> bytes:
    """Some of a study's cells, with any of the user's functions, as a worker takes them."""
    import cloudpickle

    some = replace(study, cells=[study.cells[place] for place in places], settings={})
    with jax.enable_x64(True):
        programs = [cell.programs() for cell in some.cells]
    try:
        return cloudpickle.dumps(_Order(some, devices, chunk_size, programs, backend()))
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"a function of {some.cells[0]} cannot be sent to a worker: {error}. Make what it "
            "uses inside the function, or put the function in a module that the workers can import"
        ) from error


def run_task(wanted: dict[str, Any], order: bytes, runs: range) -> Finished | Failed:
    """The result of these runs of the `packed` cells, in a process with the environment wanted."""
    worker, start = (
        f"the worker on {socket.gethostname()}, process {os.getpid()}",
        time.perf_counter(),
    )
    try:
        require_usable_jax()
        if refused := refusal(f"{worker},", environment(), wanted):
            return _failed(refused, None)
        with jax.enable_x64(True):
            batch, spans, paces = _unpacked(order), [], []
        for some in batch.spans(runs):
            was_compiled, before = batch.has_run, time.perf_counter()
            spans.append(batch.run(some))
            paces += [(time.perf_counter() - before) / batch.span] * was_compiled
        return Finished(
            summed(spans), time.perf_counter() - start, batch.span, min(paces, default=None)
        )
    except Exception as error:
        return _failed(error, f"In {worker}:\n{traceback.format_exc()}")


@functools.lru_cache(maxsize=32)  # so that `jit` knows the functions again
def _unpacked(packed_order: bytes) -> Batch:
    order: _Order = pickle.loads(packed_order)
    cells = order.study.cells
    # Another backend may trace another program.
    for cell, programs in zip(cells, order.programs, strict=True):
        with on_the_cpu():  # as the caller traced them
            differs = order.backend == backend() and cell.programs() != programs
        if differs:
            raise ValueError(
                f"a function of {cell} computes something else in this worker, which may have "
                "imported an earlier version of its module. Restart the workers"
            )
    return Batch(order.study, cells, local_devices(order.devices), order.chunk_size)


def _failed(error: Exception, trace: str | None) -> Failed:
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(error)
    except Exception:
        pickled = b""
    return Failed(pickled, f"{type(error).__name__}: {error}", trace)
