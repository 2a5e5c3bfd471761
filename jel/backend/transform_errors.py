"""The error for an eager function that is called under a JAX transform."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

F = TypeVar("F", bound=Callable[..., Any])


def eager_counterpart_of(kernel: str) -> Callable[[F], F]:
    """Mark a function whose failure on traced values should name this kernel."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def guarded(*arguments: Any, **keywords: Any) -> Any:
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                met_a_tracer = isinstance(error, jax.errors.JAXTypeError)
                met_a_tracer |= "nested jit" in str(error)  # from compiling inside a trace
                met_a_tracer |= _holds_a_tracer((arguments, keywords))
                if not (met_a_tracer and _is_under_a_transform()):
                    raise
                raise TypeError(
                    f"{function.__name__} is eager, and its input is being traced. Inside jit, "
                    f"vmap or grad call a kernel instead: {kernel}"
                ) from error

        return cast(F, guarded)

    return decorate


def _is_under_a_transform() -> bool:
    """If not, a tracer is jel's own, met by a user's function."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def _holds_a_tracer(value: Any) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_holds_a_tracer, value))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
