"""Refusing to use JAX in a process that was forked after JAX had started.

A fork copies none of JAX's threads, so the child would wait for them for ever.
"""

import os
import sys

_is_unusable = False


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
