"""The result folder. Every file in it is whole, whenever the study is killed or the disk fills."""

import contextlib
import json
import os
import platform
import uuid
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jel.study.config import FORMAT
from jel.version import VERSION

_TEMPORARY = ".jel-writing-"


def write_whole(path: Path, content: bytes, *, replace: bool = True) -> None:
    """Write the file under its name all at once, or not at all."""
    temporary = path.with_name(_TEMPORARY + uuid.uuid4().hex)
    try:
        if not _write_unnamed(temporary, content):
            with temporary.open("xb") as file:
                _write_to_disk(file, content)
        if replace:
            temporary.replace(path)
        else:
            _name_if_free(temporary, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _write_to_disk(file: Any, content: bytes) -> None:
    file.write(content)
    file.flush()
    os.fsync(file.fileno())


def _write_unnamed(path: Path, content: bytes) -> bool:
    """On Linux a file can be written before it has a name, so not even a stub is left behind."""
    with contextlib.ExitStack() as stack:
        try:
            folder = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, folder)
            handle = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
        except (AttributeError, OSError):
            return False
        _write_to_disk(stack.enter_context(open(handle, "wb")), content)
        try:
            os.link(f"/proc/self/fd/{handle}", path.name, dst_dir_fd=folder, follow_symlinks=True)
        except OSError:
            return False
    return True


def _name_if_free(temporary: Path, path: Path) -> None:
    try:
        os.link(temporary, path)
    except FileExistsError:
        pass
    except OSError:  # a file system without links
        if not path.exists():
            temporary.replace(path)


def _encoded(record: Any) -> bytes:
    return (json.dumps(_portable(record), indent=1, allow_nan=False) + "\n").encode()


def _portable(value: Any) -> Any:
    """As JSON holds it, which has no tuples and no infinity."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    return str(value) if value in (float("inf"), -float("inf")) else value


def versions() -> dict[str, str]:
    """What the numbers were computed with."""
    packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"jel": VERSION, "python": platform.python_version(), **packages}


class Folder:
    """The folder of one study. Opening it creates it, or checks that it holds the same study."""

    def __init__(self, path: Path, identity: dict[str, Any], devices: Sequence[str]) -> None:
        self.path = path
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file; the results need a folder")
        path.mkdir(parents=True, exist_ok=True)
        manifest = path / "manifest.json"
        if not manifest.exists():
            if any(not entry.name.startswith(".") for entry in path.iterdir()):
                raise ValueError(f"{path} is not empty and holds no study; choose another folder")
            record = {"format": FORMAT, **identity, "versions": versions(), "devices": devices}
            write_whole(manifest, _encoded(record), replace=False)
        stored = self._read(manifest, "choose another folder")
        if stored.get("format") != FORMAT:
            raise ValueError(
                f"{path} has format {stored.get('format')!r}, and this jel reads format {FORMAT}"
            )
        if changed := _first_difference(_portable(identity), {k: stored.get(k) for k in identity}):
            raise ValueError(
                f"{path} holds a different study (they differ in {changed}); choose another folder"
            )
        for leftover in path.rglob(f"{_TEMPORARY}*"):
            leftover.unlink(missing_ok=True)

    def _cell(self, number: int) -> Path:
        return self.path / "cells" / f"{number:05d}.json"

    def _read(self, path: Path, advice: str) -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            if isinstance(record := json.loads(path.read_bytes()), dict):
                return record
        raise ValueError(f"{path} is damaged or is not jel's; {advice}")

    def totals(self, number: int) -> dict[str, Any] | None:
        """The totals of a finished cell, numbered from 1."""
        path, advice = self._cell(number), "delete it to run that cell again"
        if not path.exists():
            return None
        if "totals" not in (record := self._read(path, advice)):
            raise ValueError(f"{path} holds no totals; {advice}")
        return record["totals"]

    def save_cell(self, number: int, record: dict[str, Any]) -> None:
        """Keep a finished cell."""
        self.save(
            self._cell(number).relative_to(self.path), _encoded(record | {"versions": versions()})
        )

    def save(self, name: str | Path, content: bytes) -> None:
        """Write a file into the folder."""
        (self.path / name).parent.mkdir(exist_ok=True)
        write_whole(self.path / name, content)


def _first_difference(new: Any, old: Any, place: str = "") -> str:
    if new == old:
        return ""
    if isinstance(new, dict) and isinstance(old, dict):
        key = next(
            key for key in new | old if key not in new or key not in old or new[key] != old[key]
        )
        return _first_difference(new.get(key), old.get(key), key) or key
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return next(
            filter(None, (_first_difference(*pair, place) for pair in zip(new, old, strict=True)))
        )
    return place
