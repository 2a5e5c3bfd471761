"""JAX's settings, carried from the caller to the threads and workers that compute for it.

A block such as `with jax.default_device(cpu)` holds only for the thread that entered it.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# Each of JAX's public settings, by name, as the function that makes a block in which it holds.
_BLOCKS: dict[str, Any] = {
    each.name: each
    for each in vars(jax).values()
    if isinstance(each, type(jax.enable_x64)) and each.name != "jax_thread_guard"  # of one thread
} | {"jax_disable_jit": jax.disable_jit}


def current_settings() -> dict[str, Any]:
    """The settings that hold in this thread, by name."""
    return {name: getattr(jax.config, name) for name in _BLOCKS}


def is_set_by_a_block(name: str) -> bool:
    """Whether this thread's value of the setting is not the process's own."""
    return name in _BLOCKS and _BLOCKS[name].value != _BLOCKS[name].get_global()


@contextlib.contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    """A block in which this thread has these settings."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if value != getattr(jax.config, name):
                stack.enter_context(_BLOCKS[name](value))
        yield


def with_current_settings(function: Callable[P, T]) -> Callable[P, T]:
    """The function, which any thread of this process then runs with this one's settings."""
    settings = current_settings()
    mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        with applied(settings), contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            return function(*arguments, **named)

    return call


_lock = threading.Lock()
_float64_blocks = 0  # that are open, in any thread


@contextlib.contextmanager
def float64_in_every_thread() -> Iterator[None]:
    """A block in which the whole process has float64, if this thread has it.

    JAX may run a callback on a thread of its own, and would round its arrays to float32 there.
    """
    global _float64_blocks
    with _lock:
        is_needed = jax.enable_x64.value and (_float64_blocks or not jax.enable_x64.get_global())
        if is_needed:
            _float64_blocks += 1
            jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        with _lock:
            if is_needed:
                _float64_blocks -= 1
                jax.config.update("jax_enable_x64", _float64_blocks > 0)
