"""Warnings."""

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class JelWarning(UserWarning):
    """A result was computed, but there is a reason not to take it at face value."""


def warn(messages: Iterable[str]) -> None:
    """Issue each message, pointing at the line that called into jel."""
    for message in messages:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, JelWarning, stacklevel=level)
