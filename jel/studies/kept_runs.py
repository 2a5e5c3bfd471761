"""Each run's own numbers: the lines of runs.csv, and the arrays that are read back from them."""

import functools
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np

from jel.studies.cells.outcome import Outcome
from jel.studies.measures import Measure

_WHOLE_NUMBERS = "cell", "run", "status"
_MOST_HELD = 2**26  # bytes of a folder's runs.csv; more stay there until they are asked for


def header_of_runs(measure: Measure) -> bytes:
    """The header line of runs.csv. The intervals' ends carry their level if there are several."""
    names = ["cell", "run", "status", "statistic", "pvalue", "estimate"]
    tags = [f"_{100 * level:.6g}" for level in measure.levels] if len(measure.levels) > 1 else [""]
    if measure.needs_ends:
        names += [end + tag.replace(".", "_") for tag in tags for end in ("lower", "upper")]
    return (",".join(names) + "\n").encode()


def lines_of_runs(outcomes: Outcome, runs: range, measure: Measure) -> str:
    """A line of runs.csv for each run, less the cell's number. What a method lacks is NaN."""
    missing = np.full(len(runs), np.nan)
    columns = [outcomes.statistic, outcomes.pvalue, outcomes.estimate]
    if measure.needs_ends:
        count = 2 * len(measure.levels)
        columns += (
            [None] * count if outcomes.ends is None else [*outcomes.ends.reshape(-1, count).T]
        )
    numbers = np.column_stack([missing if column is None else column for column in columns])
    rows = zip(runs, outcomes.status.tolist(), numbers.tolist(), strict=True)
    return "".join(
        f"{run},{status},{','.join(f'{x:.10g}' for x in row)}\n" for run, status, row in rows
    )


def numbered(place: int, lines: bytes) -> Iterable[bytes]:
    """The lines of the study's cell in this place, each after the cell's number."""
    return (b"%d,%b" % (place + 1, line) for line in lines.splitlines(True))


class KeptRuns:
    """The text of runs.csv, or the path of a large one. It is read when it is first needed."""

    def __init__(self, source: bytes | Path) -> None:
        self._source = source
        self._stamp = _stamp_of(source) if isinstance(source, Path) else None

    @classmethod
    def in_file(cls, path: Path) -> Self:
        """The runs in a folder's file. Unless it is large, they outlast any change to it."""
        return cls(path.read_bytes() if path.stat().st_size <= _MOST_HELD else path.resolve())

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """Each column by name, as an array that cannot be written to."""
        source = self._source
        if isinstance(source, Path) and _stamp_of(source) != self._stamp:
            raise ValueError(
                f"{source} has changed since this study ran. Run it again in that folder, which "
                "computes only what is missing"
            )
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            names = file.readline().decode().strip().split(",")
            values = np.loadtxt(file, delimiter=",", ndmin=2)
        columns = {
            name: column.astype(int if name in _WHOLE_NUMBERS else float)
            for name, column in zip(names, values.T, strict=True)
        }
        for column in columns.values():
            column.flags.writeable = False
        return columns


def _stamp_of(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None
