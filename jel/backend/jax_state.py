"""JAX's own state: its settings, the device that it computes on, and whether it can run at all.

A block such as `with jax.default_device(cpu)` holds only for the thread that entered it. So
the caller's settings are carried to the threads and workers that compute for it.

Small eager work stays on the CPU, even if the default device is a GPU.

A fork copies none of JAX's threads, so a child that used JAX would wait for them for ever.
"""

import contextlib
import functools
import os
import sys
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

_is_unusable = False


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


def backend() -> str:
    """The platform that a kernel traced now is for."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def on_the_cpu(is_small: bool = True) -> contextlib.AbstractContextManager[Any]:
    """A block for work that, if small, would take a GPU longer to compile and launch than to do.

    A default device that the user chose is kept.
    """
    if not is_small or jax.default_device.value is not None or jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return contextlib.nullcontext()


def _after_a_fork() -> None:
    global _is_unusable
    # JAX has no public way to ask this that would not itself start it.
    _is_unusable = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)


def is_jax_usable() -> bool:
    """Whether JAX can compute in this process."""
    return not _is_unusable


def require_usable_jax() -> None:
    """Raise the error that explains why JAX cannot compute in this process, if it cannot."""
    if _is_unusable:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it. Start "
            "workers afresh, with multiprocessing.get_context('spawn')"
        )
