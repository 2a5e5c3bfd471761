"""`jax.jit` with a bound on the compiled code that it keeps.

JAX keeps thousands of programs for each function. One of jel's takes megabytes and hundreds of
memory maps, and Linux ends a process at 65,530 maps. So each shape gets a `jit` of its own here.
That lives while it is among the most recently used, or while something holds it.
"""

import contextlib
import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from jel.backend.compilation.programs import callbacks_in, equation_count
from jel.backend.jax_state import float64_in_every_thread
from jel.backend.meshes import with_automatic_sharding

T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]

# A program's size is its number of equations. This many take about 20,000 memory maps.
MOST_KEPT = 60_000
_LEAST_SIZE = 400  # added for each program, since even the smallest takes a megabyte

_living = weakref.WeakValueDictionary[Hashable, "_Program"]()
_recent = OrderedDict["_Program", int]()  # with their sizes
_lock = threading.Lock()
_holder = ContextVar[set[Any] | None]("holder", default=None)
_outer_program = ContextVar["_Program | None"]("the program being traced", default=None)


class _Program:
    """A function at one shape. It holds the programs that it calls."""

    def __init__(self, function: functools.partial[Any], structure: Any, options: Options) -> None:
        myself = weakref.ref(self)

        def of_leaves(*leaves: Any) -> Any:
            with _set_to(_outer_program, myself()):
                return with_automatic_sharding(function, *jax.tree.unflatten(structure, leaves))

        of_leaves.__name__ = function.func.__name__  # as profiles and compiled code show it
        self.jitted = jax.jit(of_leaves, compiler_options=dict(options) or None)
        self.inner: set[_Program] = set()
        self.calls_python = False


def kernel(function: Callable[..., T], compiler_options: Options = ()) -> Callable[..., T]:
    """`jax.jit(function)`, on any mesh. Arguments that are given by keyword are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **static: Hashable) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        key = function, compiler_options, structure, shapes, *static.items()
        with _lock:
            if (program := _living.get(key)) is None:
                whole = functools.partial(function, **static)
                program = _living[key] = _Program(whole, structure, compiler_options)
        if outer := _outer_program.get():
            outer.inner.add(program)
        else:
            _keep(program, leaves)
            if program.calls_python:
                with float64_in_every_thread():
                    return jax.block_until_ready(program.jitted(*leaves))
        return program.jitted(*leaves)

    return call


def held_in(programs: set[Any]) -> contextlib.AbstractContextManager[None]:
    """A block whose programs are put in this set, so that none is dropped while the set lives."""
    return _set_to(_holder, programs)


def _keep(program: _Program, leaves: list[Any]) -> None:
    """Make the program the most recent. If it is new there, drop the oldest to make room."""
    if (holder := _holder.get()) is not None:
        holder.add(program)
    with _lock:
        if program in _recent:
            _recent.move_to_end(program)
            return
    traced = program.jitted.trace(*leaves).jaxpr
    size, program.calls_python = _LEAST_SIZE + equation_count(traced), bool(callbacks_in(traced))
    with _lock:
        while _recent and sum(_recent.values()) + size > MOST_KEPT:
            _recent.popitem(last=False)
        _recent[program] = size


@contextlib.contextmanager
def _set_to(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
