"""Tracing without the solvers' fallbacks.

The fallbacks take longer to compile than all the rest, and most data never need them. Eager
callers therefore trace inside `quickly()`, where a hard problem comes back as NOT_CONVERGED, and
compile the full version only if one does. The setting is part of `jit`'s cache key.
"""

from contextlib import AbstractContextManager

import jax

_QUICK = jax.make_user_context(False)


def quickly(quick: bool = True) -> AbstractContextManager[None]:
    """Leave the fallbacks out of whatever this thread traces."""
    return _QUICK(quick)


def is_quick() -> bool:
    """Whether the fallbacks are being left out."""
    return _QUICK.value
