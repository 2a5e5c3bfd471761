"""Keeping compiled code on disk between commands, by JAX's persistent cache."""

import contextlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 2**28
_LEAST_SECONDS = 0.1  # of compiling, for its result to be kept
_TROUBLE = "Error (reading|writing) persistent compilation cache entry"
_DAMAGED = "damaged"  # the name of a file that a worker leaves in the cache, to say so


def cache_folder() -> Path:
    """Where compiled code is kept."""
    return platformdirs.user_cache_path("jel") / "compiled"


def is_about_the_cache(warning: warnings.WarningMessage) -> bool:
    """Whether JAX could not read or write an entry. It then compiles, and nothing is lost."""
    return bool(re.match(_TROUBLE, str(warning.message)))


def dask_setup(worker: Any) -> None:
    """Have a local worker, which runs this as it starts, leave word of a damaged entry."""
    folder, show = Path(jax.config.values["jax_compilation_cache_dir"] or ""), warnings.showwarning

    def leave_word(message: Warning | str, *details: Any, **more: Any) -> None:
        if not re.match(_TROUBLE, str(message)):
            return show(message, *details, **more)
        with contextlib.suppress(OSError):
            (folder / _DAMAGED).touch()

    if folder.parent == cache_folder():
        warnings.showwarning = leave_word


@contextlib.contextmanager
def keeping_compiled_code(caught: list[warnings.WarningMessage]) -> Iterator[None]:
    """A block in which this process and its children use the cache, if it can be made.

    A cache that the user set up for JAX, or turned off, is left as it is. `caught` collects the
    block's warnings. If one of those, or a worker, says that an entry is damaged, the cache is
    emptied.
    """
    # Code is for one kind of processor, and a cluster's hosts may share a home folder.
    folder, settings = cache_folder() / (platform.node() or "host"), jax.config.values
    is_open = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    if not (is_open and _has_made(folder)):
        yield
        return
    try:
        with _set(
            jax_compilation_cache_dir=str(folder),
            jax_persistent_cache_min_compile_time_secs=_LEAST_SECONDS,
        ):
            yield
    finally:
        is_damaged = any(map(is_about_the_cache, caught))
        with contextlib.suppress(OSError):
            (folder / _DAMAGED).unlink()
            is_damaged = True
        _trim(folder if is_damaged else cache_folder(), 0 if is_damaged else MOST_BYTES)


def _has_made(folder: Path) -> bool:
    try:
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)  # its files are run as code
        folder.mkdir(exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@contextlib.contextmanager
def _set(**settings: Any) -> Iterator[None]:
    """Change JAX's settings here, and through the environment in any new process."""
    earlier = {name: (jax.config.values[name], os.environ.get(name.upper())) for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        for name, (value, variable) in earlier.items():
            jax.config.update(name, value)
            del os.environ[name.upper()]
            os.environ.update({} if variable is None else {name.upper(): variable})
        compilation_cache.reset_cache()


def _trim(folder: Path, most: int) -> None:
    """Remove the entries that were used longest ago, until at most this many bytes are left.

    JAX's own limit stops working for good once a process is killed between two of its writes.
    """
    with contextlib.suppress(OSError):  # another command may be at it too
        entries = [(path.stat(), path) for path in folder.rglob("*-cache")]
        total = 0
        for stat, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            total += stat.st_size
            if total > most or not stat.st_size:
                path.unlink()
