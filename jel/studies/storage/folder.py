"""The result folder. A study may grow in it, and nothing that it holds is ever dropped.

One caller holds it at a time. Its files are whole or absent, even if the study is killed or the
disk fills.

The manifest lists cells in the order in which the folder first met them, and a cell's files are
numbered by its place in that list. So a config may name them in any order.
"""

import collections
import contextlib
import errno
import itertools
import json
import os
import platform
import uuid
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import jax

from jel.backend.jax_state import backend, on_the_cpu
from jel.backend.keys import random_bits
from jel.backend.messages import warn
from jel.studies.config import Study
from jel.studies.kept_runs import numbered
from jel.studies.storage.fingerprints import Fingerprint, first_unlike
from jel.studies.storage.identity import (
    Identity,
    as_stored,
    differences,
    fingerprints_in,
    fingerprints_of,
    identities_in_format_1,
    key_of,
    portable,
)
from jel.version import VERSION, source_digest

TEMPORARY = ".jel-writing-"
_LOCK = ".jel-lock"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP

FORMAT = 2
_MANIFEST = "manifest.json"
Record = dict[str, Any]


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


class _DamagedRuns(Exception):
    """A file of kept runs does not hold those that its cell's record counts."""


def _encoded(record: Any) -> list[bytes]:
    return [(json.dumps(portable(record), indent=1, allow_nan=False) + "\n").encode()]


def versions() -> dict[str, str]:
    """The versions of jel, Python and the packages that the numbers are computed with."""
    packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"jel": VERSION, "python": platform.python_version(), **packages}


@contextlib.contextmanager
def held_for_a_study(path: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other callers out of it."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file; the results need a folder")
    path.mkdir(parents=True, exist_ok=True)
    names = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
    if names and _MANIFEST not in names:
        raise ValueError(f"{path} is not empty and holds no study; choose another folder")
    with locked(path):
        yield


class Folder:
    """The folder of one study, which must be `held_for_a_study`.

    Opening it writes its manifest, or checks that the study extends its own.

    Attributes:
        levels: The study's confidence levels, in the order that the stored totals have them.
        records: For each of the study's cells, what is stored of it, or an empty mapping.
    """

    def __init__(
        self, path: Path, study: Study, identities: list[Identity], devices: Sequence[str]
    ) -> None:
        self.path, self._manifest = path, path / _MANIFEST
        fresh: Record = {"format": FORMAT, "config": portable(study.settings), "seed": study.seed}
        fresh |= {"levels": list(study.levels), "versions": versions(), "devices": devices}
        fresh["random_bits"] = random_bits()
        if not self._manifest.exists():
            cells = {"cells": as_stored(identities), "fingerprints": fingerprints_in(identities)}
            write_whole(self._manifest, _encoded(fresh | cells))
        stored = self._stored_manifest()
        self._devices = collections.Counter[str](stored.get("devices", []))
        self.levels, known = stored["levels"], list(stored["cells"])
        self._require_same_kind(stored["config"], study)
        for name, value in stored.get("random_bits", {}).items():
            if value != (own := fresh["random_bits"].get(name)):
                self._refuse(name, f"it has {value}, not {own}, and so other random numbers")
        fingerprints = stored.get("fingerprints", {})
        self._numbers = self._numbered(known, as_stored(identities, known, fingerprints))
        self.records = [self._record(number) for number in self._numbers]
        with jax.enable_x64(True), on_the_cpu():
            self._tracer = f"jax {jax.__version__} on {backend()}, jel {source_digest()}"
            self._programs = [fingerprints_of(cell) for cell in study.cells]
        for cell, record, programs in zip(study.cells, self.records, self._programs, strict=True):
            self._require_same_code(record, programs, str(cell))
            if record and record["totals"]["runs"] > cell.runs:
                self._refuse(
                    "runs", f"it has {record['totals']['runs']}, not {cell.runs}, of {cell}"
                )

        if known != stored["cells"] or fresh["config"] != stored["config"]:
            earlier = [*stored.get("earlier_configs", []), stored["config"]]
            grown = {"format": FORMAT, "config": fresh["config"], "earlier_configs": earlier}
            grown["fingerprints"] = fingerprints_in(identities) | fingerprints
            write_whole(self._manifest, _encoded(stored | grown | {"cells": known}))
        for leftover in path.rglob(f"{TEMPORARY}*"):
            leftover.unlink(missing_ok=True)

    def _stored_manifest(self) -> Record:
        """The folder's manifest, converted to the latest format."""
        stored = self._read(self._manifest, "choose another folder")
        if stored.get("format") not in (1, FORMAT):
            raise ValueError(
                f"{self.path} has format {stored.get('format')!r}, and this jel reads formats 1 to "
                f"{FORMAT}"
            )
        try:
            if stored["format"] == 1:
                stored["cells"] = identities_in_format_1(stored)
                stored["levels"] = stored["config"]["levels"]
            return stored | {name: stored[name] for name in ("config", "levels", "cells")}
        except (KeyError, TypeError):
            raise ValueError(f"{self._manifest} is damaged; choose another folder") from None

    def _require_same_kind(self, config: Record, study: Study) -> None:
        for name in ("seed", "measure"):
            if config.get(name) != study.settings[name]:
                self._refuse(name, f"it has {config.get(name)}, not {study.settings[name]}")
        if sorted(self.levels) != sorted(study.levels):
            self._refuse("levels", f"it has {self.levels}, not {list(study.levels)}")

    def _require_same_code(
        self, record: Record, programs: dict[str, Fingerprint], cell: str
    ) -> None:
        """Refuse a cell whose own functions were edited. Other versions trace them differently."""
        stored = record.get("programs", {})
        if stored.get("traced by") == self._tracer and (name := first_unlike(programs, stored)):
            self._refuse(name, f"it has been edited since the runs of {cell}")

    def _numbered(self, known: list[Identity], wanted: list[Identity]) -> list[int]:
        """Each wanted cell's number. New ones are added to those known."""
        unclaimed = collections.defaultdict(list)
        for number, identity in enumerate(known, 1):
            unclaimed[key_of(identity)].append(number)
        numbers, new = [], []
        for identity in wanted:
            if not unclaimed[key_of(identity)]:
                known.append(identity)
                new.append(identity)
                unclaimed[key_of(identity)].append(len(known))
            numbers.append(unclaimed[key_of(identity)].pop(0))
        for number in itertools.chain(*unclaimed.values()):
            if record := self._record(number):
                each = (differences(known[number - 1], identity) for identity in new or wanted)
                name, words = next(iter(min(each, key=len).items()), ("cells", "it twice"))
                self._refuse(name, f"it has {words}, in the finished cell {record.get('cell')}")
        return numbers

    def _refuse(self, name: str, how: str) -> NoReturn:
        raise ValueError(
            f"{self.path} holds a different study (they differ in {name}): {how}. To extend it, "
            "keep its settings and add to their lists or runs. Or choose another folder"
        )

    def _read(self, path: Path, advice: str) -> Record:
        with contextlib.suppress(ValueError):
            if isinstance(record := json.loads(path.read_bytes()), dict):
                return record
        raise ValueError(f"{path} is damaged or is not jel's; {advice}")

    def _record(self, number: int) -> Record:
        path, advice = self.path / f"cells/{number:05d}.json", "delete it to run that cell again"
        if not path.exists():
            return {}
        totals = (record := self._read(path, advice)).get("totals")
        if not isinstance(totals, dict) or "runs" not in totals:
            raise ValueError(f"{path} holds no totals; {advice}")
        return record

    def save_cell(self, place: int, record: Record) -> None:
        """Keep the totals so far of the study's cell in this place."""
        self.records[place] = record | {"versions": versions()}
        if programs := self._programs[place]:
            self.records[place]["programs"] = programs | {"traced by": self._tracer}
        self.save(f"cells/{self._numbers[place]:05d}.json", _encoded(self.records[place]))

    def save_runs(self, place: int, start: int, lines: str) -> None:
        """Keep a block of a cell's runs. It counts only once the cell's record lists its start."""
        self.save(self._block(place, start), [lines.encode()])

    def note_devices(self, kinds: Iterable[str]) -> None:
        """See that the manifest lists at least these devices."""
        if new := collections.Counter(kinds) - self._devices:
            self._devices += new
            devices = {"devices": list(self._devices.elements())}
            stored = self._read(self._manifest, "choose another folder")
            write_whole(self._manifest, _encoded(stored | devices))

    def with_all_their_runs(self) -> list[Record]:
        """The records, with an empty one for each cell whose runs were not kept or are damaged."""
        records = [record if "blocks" in record else {} for record in self.records]
        for place, record in enumerate(records):
            try:
                for _ in self._blocks(place) if record else ():
                    pass
            except _DamagedRuns as error:
                warn([f"{error}, so the runs of its cell are computed again"])
                records[place] = {}
        return records

    def kept_runs(self) -> Iterator[bytes]:
        """Every kept line, after its cell's number in the study."""
        try:
            for place in range(len(self.records)):
                for block in self._blocks(place):
                    yield from numbered(place, block)
        except _DamagedRuns as error:
            raise ValueError(f"{error}; run the study again, and it will be made anew") from None

    def _blocks(self, place: int) -> Iterator[bytes]:
        """The text of each block of a cell's kept runs, once it is seen to have all its lines."""
        record = self.records[place]
        for start, stop in itertools.pairwise([*record["blocks"], record["totals"]["runs"]]):
            path = self.path / self._block(place, start)
            if not path.exists():
                raise _DamagedRuns(f"{path} is missing")
            block = path.read_bytes()
            is_intact = block.startswith(b"%d," % start) and block.endswith(b"\n")
            if not is_intact or b"\0" in block or block.count(b"\n") != stop - start:
                raise _DamagedRuns(f"{path} is cut short or damaged")
            yield block

    def _block(self, place: int, start: int) -> str:
        return f"cells/{self._numbers[place]:05d}-from-{start}.txt"

    def save(self, name: str, parts: Iterable[bytes]) -> None:
        """Write a file into the folder."""
        (self.path / name).parent.mkdir(exist_ok=True)
        write_whole(self.path / name, parts)
