"""Warnings, and the wording that errors share."""

import difflib
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from jel.version import PACKAGE_FOLDER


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
