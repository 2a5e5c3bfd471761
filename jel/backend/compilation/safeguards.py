"""Tracing a kernel without the code that only hard data need.

The careful solver, rank detection and conditioning are most of what XLA compiles, and ordinary
data need none of them. A caller on the host, such as a study, can have them left out. The kernel
then checks that it did not need them, and otherwise gives NaN or NOT_CONVERGED. The caller must
compute those lanes again, with the safeguards. NumPy always has them.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from jel.backend.executors import namespace

# Unlike a global, this is part of the key under which `jit` keeps a trace.
_wanted = jax.make_user_context(default_value=True)


def safeguards(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """A block in which this thread traces kernels with the safeguards, or without."""
    return _wanted(wanted)


def is_safeguarded(*arrays: Any) -> bool:
    """Whether work on these arrays must cope with hard data by itself."""
    return _wanted.value or namespace(*arrays) is np
