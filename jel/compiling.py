"""How hard XLA works on a kernel that jel itself launches.

On a CPU, optimising a kernel takes seconds, and a small job is over in milliseconds. Left
unoptimised it compiles about five times faster and runs about five times slower. The choice follows
from shapes alone, never from a clock, so that the same call always gives the same bits.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

_BRIEF: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# Array entries, summed over a whole job, below which optimising would not pay for itself.
_BRIEF_JOB = 2**24


def is_brief(entries: int) -> bool:
    """Whether a job that touches this many array entries in all is better left unoptimised."""
    return entries <= _BRIEF_JOB and jax.default_backend() == "cpu"


@functools.cache
def compiled(function: Callable[..., Any], brief: bool, static: tuple[int, ...] = ()) -> Any:
    """`jax.jit(function)`, for use outside any transform."""
    options = _brief_options() if brief else None
    return jax.jit(function, static_argnums=static, compiler_options=options)


@functools.cache
def _brief_options() -> dict[str, Any]:
    """Those that this XLA knows. They come and go between its versions."""
    empty, known = jax.jit(lambda: None).lower(), {}
    for name, value in _BRIEF.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            empty.compile({name: value})
            known[name] = value
    return known
