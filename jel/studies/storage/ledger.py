"""Each cell's totals so far, added in the order of the runs and saved as they grow."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jel.studies.config import Study
from jel.studies.execution.tally import Part, cell_groups
from jel.studies.measures import add_totals
from jel.studies.storage.folder import Folder, Record

_SAVE_EVERY = 5.0  # seconds
_KEPT_BLOCK = 2**14  # runs whose lines are held in memory before they are written


class Job(NamedTuple):
    """The runs that are left of some neighbouring cells, which are computed together."""

    places: tuple[int, ...]
    runs: range


class Ledger:
    """What is known of each of a study's cells. Only this touches their files.

    Attributes:
        advance: Told of each job's runs as they are added.
        devices: For each process that computes, the kinds of its devices.
        lines: If the runs are kept with no folder, each cell's lines so far.
    """

    def __init__(self, study: Study, folder: Folder | None, records: list[Record]) -> None:
        self.study, self.records, self._folder = study, records, folder
        self.advance: Callable[[Job, int], None] = lambda job, count: None
        self.devices: dict[str, list[str]] = {}
        self.lines: list[list[str]] | None = None
        self._unsaved: dict[Job, _Unsaved] = {}

    def jobs(self) -> Iterator[Job]:
        """The work that is left."""
        cells = self.study.cells
        left = {k: range(runs_in(self.records[k]), cell.runs) for k, cell in enumerate(cells)}
        for places in cell_groups(cells, {place: runs for place, runs in left.items() if runs}):
            yield Job(tuple(places), left[places[0]])

    def add(self, job: Job, parts: list[Part], seconds: float) -> None:
        """Add the job's next runs: a part for each of its cells."""
        start = runs_in(self.records[job.places[0]])
        if job not in self._unsaved:
            self._unsaved[job] = _Unsaved(start, time.monotonic(), [[] for _ in parts])
        unsaved = self._unsaved[job]
        for place, part, lines in zip(job.places, parts, unsaved.lines, strict=True):
            record = self.records[place]
            self.records[place] = record | {
                "totals": add_totals(record.get("totals", {}), part.totals),
                "seconds": record.get("seconds", 0) + seconds / len(parts),
            }
            lines.append(part.lines)
            if self.lines is not None:
                self.lines[place].append(part.lines)
        stop = start + parts[0].totals["runs"]
        self.advance(job, stop - start)
        is_due = time.monotonic() > unsaved.since + _SAVE_EVERY
        is_full = self.study.keeps_runs and stop - unsaved.start >= _KEPT_BLOCK
        if stop == job.runs.stop or is_due or is_full:
            self._save(job)

    def _save(self, job: Job) -> None:
        unsaved = self._unsaved.pop(job)
        if self._folder is None:
            return
        self._folder.note_devices(itertools.chain(*self.devices.values()))
        for place, lines in zip(job.places, unsaved.lines, strict=True):
            known = self.records[place]
            record = {"cell": str(self.study.cells[place]), "totals": known["totals"]}
            record["seconds"] = round(known["seconds"], 2)
            if self.study.keeps_runs:
                record["blocks"] = known["blocks"] = [*known.get("blocks", []), unsaved.start]
                self._folder.save_runs(place, unsaved.start, "".join(lines))
            # Runs that are made again, to be kept, replace the old totals once they catch up.
            if runs_in(record) >= runs_in(self._folder.records[place]):
                self._folder.save_cell(place, record)


class _Unsaved(NamedTuple):
    start: int  # the first run
    since: float
    lines: list[list[str]]  # for each cell


def runs_in(record: Record) -> int:
    """How many runs a cell's record holds."""
    return record["totals"]["runs"] if record else 0
