"""When compiling is worth the wait, the options that XLA is then given, and what may be left out.

On a CPU, optimising a kernel takes seconds, and a small job is over in milliseconds. Work is
counted in array entries, never by a clock, so that a program gives the same bits on every run.

One option is a way round a fault in JAX 0.10.2, which is the newest version for Python 3.11.
On a CPU it hands a sum, with the operations around it, to the YNNPACK library. For some sizes the
answer is then wrong, as in `(u * (c * x).sum(axis=1))[:, None] * c` on 30,000 rows of float32.
It happens in float64 too, and to a user's moment function as much as to jel's own code.

The *safeguards* are the careful solver, rank detection and conditioning. They are most of what XLA
compiles, and ordinary data need none of them. A caller on the host, such as a study, can have them
left out. The kernel then checks that it did not need them, and otherwise gives NaN or
NOT_CONVERGED. The caller must compute those lanes again, with the safeguards. NumPy always has
them.
"""

import contextlib
import enum
import functools
import os
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import namespace
from jel.backend.jax_state import backend, is_jax_usable, require_usable_jax

_SETTING = "xla_cpu_experimental_ynn_fusion_type"
_IS_FAULTY = jaxlib.version.__version__ == "0.10.2"

# For the programs that jel compiles itself, in case JAX had started before jel was imported.
OPTIONS_FOR_RIGHT_SUMS = {_SETTING: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _IS_FAULTY else {}

# Unlike a global, this is part of the key under which `jit` keeps a trace.
_wanted = jax.make_user_context(default_value=True)


class Effort(enum.Enum):
    """How hard XLA works on a kernel for a CPU."""

    LEAST = enum.auto()  # compiles about four times faster than FULL, and runs five times slower
    SOME = enum.auto()  # compiles twice as fast, and runs up to a third slower
    FULL = enum.auto()


_TO_COMPILE_SOON: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
_TO_RUN_FAST: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it
    # Every core already has a batch of its own, so sharing out a loop only makes it wait.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_OPTIONS = {
    Effort.LEAST: _TO_COMPILE_SOON | {"xla_backend_optimization_level": 0},
    Effort.SOME: _TO_COMPILE_SOON | _TO_RUN_FAST | {"xla_backend_optimization_level": 1},
    Effort.FULL: _TO_RUN_FAST,
}
# Up to this many entries, a job in NumPy takes under a second or so.
LONG_JOB = 2**23
# Shorter jobs of one kind that add up to this many are taken to be a loop, which will go on.
LONG_LOOP = 2**22
# From this many, what full effort saves in running is more than it costs in compiling.
_VERY_LONG_JOB = 2**30
_MOST_KINDS = 4096

_work_done = Counter[Hashable]()


def is_short(entries: int) -> bool:
    """Whether an unoptimised kernel would finish this many entries before XLA had optimised it."""
    return entries <= 2 * LONG_JOB


def effort_for(entries: int) -> Effort:
    """The effort with which a job of this many entries is over soonest."""
    if is_short(entries):
        return Effort.LEAST
    return Effort.FULL if entries > _VERY_LONG_JOB else Effort.SOME


def is_worth_optimising(kind: Hashable, entries: int, slowness: float = 1.0) -> bool:
    """Whether this job is long, or is one of many. Jobs of one `kind` would share a kernel.

    So the executor of a call depends on earlier calls of the same kind, and its answer only by
    rounding. A loop of 1,000 bootstrap tests is 1.9 times as fast for it, compiling included, and
    a long loop of chi-square tests 1.5 times.
    """
    if len(_work_done) >= _MOST_KINDS and kind not in _work_done:
        _work_done.clear()
    earlier = _work_done[kind]
    _work_done[kind] += entries
    return (earlier > LONG_LOOP or entries * slowness > LONG_JOB) and is_jax_usable()


def compiled(function: Callable[..., Any], effort: Effort) -> Any:
    """`kernel(function)`, for use outside any transform. Only a CPU ever leaves it unoptimised."""
    require_usable_jax()
    return _with_options(function, effort, backend())


@functools.cache
def _with_options(function: Callable[..., Any], effort: Effort, platform: str) -> Any:
    options = _known(_OPTIONS[effort]) | OPTIONS_FOR_RIGHT_SUMS if platform == "cpu" else {}
    return kernel(function, tuple(options.items()))


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this XLA knows. They come and go between its versions."""
    if _are_known(*options.items()):
        return options
    return dict(filter(_are_known, options.items()))


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def keep_sums_right() -> None:
    """Have XLA compile sums itself. It reads its flags once, when JAX first computes something."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _IS_FAULTY and _SETTING not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{_SETTING}=-reduce".strip()


def safeguards(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """A block in which this thread traces kernels with the safeguards, or without."""
    return _wanted(wanted)


def is_safeguarded(*arrays: Any) -> bool:
    """Whether work on these arrays must cope with hard data by itself."""
    return _wanted.value or namespace(*arrays) is np
