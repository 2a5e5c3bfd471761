"""What a worker does. A task is a pure function of a group of cells and a range of their runs."""

import functools
import os
import pickle
import socket
import sys
import time
import traceback
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jel import version
from jel.backend.jax_state import (
    applied,
    backend,
    current_settings,
    is_set_by_a_block,
    on_the_cpu,
    require_usable_jax,
)
from jel.backend.keys import random_bits
from jel.studies.config import Study
from jel.studies.execution.tally import Batch, Part, summed
from jel.studies.execution.team import local_devices
from jel.studies.storage.fingerprints import Fingerprint, first_unlike
from jel.studies.storage.identity import fingerprints_of


class Finished(NamedTuple):
    """A task's result.

    Attributes:
        span: The number of runs that its worker computes at once.
        pace: The seconds that a run took in the quickest span. None if that one compiled.
        devices: The kind of each device that the worker used.
    """

    parts: list[Part]
    seconds: float
    span: int
    pace: float | None
    worker: str
    devices: list[str]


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
    """All that must be the same in a worker as in the caller, for a run to give the same result.

    A function that is sent as code runs only on the same minor version of Python.
    """
    python, own = sys.version_info, f"{version.VERSION} ({version.source_digest()})"
    versions = {"Python": f"{python.major}.{python.minor}", "jel": own, "jax": jax.__version__}
    return versions | random_bits()


def required_environment() -> dict[str, Any]:
    """The caller's `environment`, less the random bits that it has chosen for this study alone."""
    chosen = set(filter(is_set_by_a_block, random_bits()))
    return {name: value for name, value in environment().items() if name not in chosen}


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
    jax_settings: dict[str, Any]
    programs: list[dict[str, Fingerprint]]
    backend: str  # that the programs were traced for


def packed(
    study: Study, places: tuple[int, ...], devices: int | None, chunk_size: int | None
) -> bytes:
    """Some of a study's cells, with any of the user's functions, as a worker takes them."""
    import cloudpickle

    some = replace(study, cells=[study.cells[place] for place in places], settings={})
    settings = current_settings()
    del settings["jax_default_device"]  # a worker has its own
    with jax.enable_x64(True), on_the_cpu():
        programs = [fingerprints_of(cell) for cell in some.cells]
        order = _Order(some, devices, chunk_size, settings, programs, backend())
    try:
        return cloudpickle.dumps(order)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"a function of {some.cells[0]} cannot be sent to a worker: {error}. Make what it "
            "uses inside the function, or put the function in a module that the workers can import"
        ) from error


def run_task(required: dict[str, Any], order: bytes, runs: range) -> Finished | Failed:
    """The result of these runs of the `packed` cells, if this process has that environment."""
    worker = f"the worker on {socket.gethostname()}, process {os.getpid()}"
    start = time.perf_counter()
    try:
        require_usable_jax()
        if refused := refusal(f"{worker},", environment(), required):
            return _failed(refused, None)
        (batch, settings), spans, paces = _unpacked(order, jax.default_device.value), [], []
        with applied(settings):
            for some in batch.spans(runs):
                was_compiled, before = batch.has_run, time.perf_counter()
                spans.append(batch.run(some))
                paces += [(time.perf_counter() - before) / batch.span] * was_compiled
        return Finished(
            parts=summed(spans),
            seconds=time.perf_counter() - start,
            span=batch.span,
            pace=min(paces, default=None),
            worker=worker,
            devices=[device.device_kind for device in batch.devices],
        )
    except Exception as error:
        return _failed(error, f"In {worker}:\n{traceback.format_exc()}")


@functools.lru_cache(maxsize=32)  # so that `jit` knows the functions again
def _unpacked(packed_order: bytes, default_device: Any) -> tuple[Batch, dict[str, Any]]:
    """The order's cells, ready for the devices that go with this default, and JAX's settings."""
    order: _Order = pickle.loads(packed_order)
    cells = order.study.cells
    with applied(order.jax_settings), jax.enable_x64(True):
        with on_the_cpu():  # as the caller traced them. Another backend may trace other programs.
            for cell, programs in zip(cells, order.programs, strict=True):
                if order.backend == backend() and first_unlike(fingerprints_of(cell), programs):
                    raise ValueError(
                        f"a function of {cell} computes something else in this worker, which may "
                        "have imported an earlier version of its module. Restart the workers"
                    )
        batch = Batch(order.study, cells, local_devices(order.devices), order.chunk_size)
    return batch, order.jax_settings


def _failed(error: Exception, trace: str | None) -> Failed:
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(error)
    except Exception:
        pickled = b""
    return Failed(pickled, f"{type(error).__name__}: {error}", trace)
