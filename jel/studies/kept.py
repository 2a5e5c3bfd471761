"""Each run's own numbers, as lines of CSV."""

import numpy as np

from jel.studies.cells.outcome import Outcome
from jel.studies.measures import Measure


def header_for(measure: Measure) -> bytes:
    """The header line of runs.csv. The intervals' ends carry their level if there are several."""
    names = ["cell", "run", "status", "statistic", "pvalue", "estimate"]
    tags = [f"_{100 * level:.6g}" for level in measure.levels] if len(measure.levels) > 1 else [""]
    if measure.needs_ends:
        names += [end + tag.replace(".", "_") for tag in tags for end in ("lower", "upper")]
    return (",".join(names) + "\n").encode()


def lines_of(outcomes: Outcome, runs: range, measure: Measure) -> str:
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
