"""A folder that one caller holds at a time, and whose files are whole or absent.

That is so whenever the study is killed or the disk fills.
"""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jel.backend.messages import warn

TEMPORARY = ".jel-writing-"
_LOCK = ".jel-lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse at once if another caller does.

    The lock is the operating system's, so it ends with its process. Its empty file stays.
    """
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            lock = filelock.FileLock(folder / _LOCK, blocking=False, fallback_to_soft=False)
            stack.enter_context(lock)
        except filelock.Timeout:
            raise ValueError(
                f"{folder} is in use by another study that is still running. Wait for that one, "
                "stop it, or choose another folder"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warn([f"the file system of {folder} has no locks, so run only one study there at once"])
        yield


def write_whole(path: Path, parts: Iterable[bytes]) -> None:
    """Write the file under its name all at once, or not at all."""
    temporary = path.with_name(TEMPORARY + uuid.uuid4().hex)
    try:
        if not _write_unnamed(temporary, parts):
            with temporary.open("xb") as file:
                _write_to_disk(file, parts)
        temporary.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _write_to_disk(file: Any, parts: Iterable[bytes]) -> None:
    file.writelines(parts)
    file.flush()
    os.fsync(file.fileno())


def _write_unnamed(path: Path, parts: Iterable[bytes]) -> bool:
    """Write the file before it has a name, so that no stub is left. False if the system cannot."""
    with contextlib.ExitStack() as stack:
        try:
            folder = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
            handle = os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        except (AttributeError, OSError):
            return False
        file = stack.enter_context(open(handle, "w+b"))
        _write_to_disk(file, parts)
        try:
            os.link(f"/proc/self/fd/{handle}", path.name, dst_dir_fd=folder, follow_symlinks=True)
        except OSError:  # the parts are spent, so they are read back
            file.seek(0)
            with path.open("xb") as named:
                _write_to_disk(named, file)
    return True
