"""What jel tells the user as it works: warnings, progress bars and shared errors."""

import contextlib
import difflib
import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

from jel.version import PACKAGE_FOLDER

F = TypeVar("F", bound=Callable[..., Any])

DELAY = 2.0  # seconds before a bar appears


class JelWarning(UserWarning):
    """A result was computed, but there is a reason not to take it at face value.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jel.JelWarning):
    ...     len(jel.mean_test([1.0, 2.0, 4.0], 2).warnings)
    1
    """


def warn(messages: Iterable[str]) -> None:
    """Issue each message, pointing at the line that called into jel."""
    for message in messages:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, JelWarning, stacklevel=level)


def did_you_mean(name: Any, known: Iterable[Any], fold: Callable[[str], str] = str) -> str | None:
    """A "did you mean" for the nearest known name after `fold`, or None if none is near."""
    spellings = {fold(str(option)): str(option) for option in known}
    nearest = difflib.get_close_matches(fold(str(name)), spellings, n=1)
    return f"did you mean {spellings[nearest[0]]!r}?" if nearest else None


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


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a pipe or a file."""
    if type(sys.stderr).__module__.startswith("ipykernel."):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """A function to tell of each piece of work done. The bar is wiped when the work ends."""
    start, done, bar = time.monotonic(), 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif done < total and time.monotonic() - start > DELAY and is_watched():
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=False, smoothing=0.05)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
