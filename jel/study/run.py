"""Running a study."""

import contextlib
import functools
import importlib.util
import json
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jel.results.messages import warn
from jel.runtime.batch import started_ahead, worker_count
from jel.runtime.progress import is_watched
from jel.runtime.settings import whole_number
from jel.study import cluster, figures
from jel.study.catalogue import CATALOGUE
from jel.study.config import Study, read_study
from jel.study.folder import Folder
from jel.study.measures import Totals
from jel.study.reading import read_toml
from jel.study.results import StudyResults, as_csv, collect
from jel.study.tally import add_totals, are_short, in_groups, run_cells


def run_study(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    devices: int | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> StudyResults:
    """Run a Monte Carlo study, or finish one that was stopped.

    Args:
        config: A TOML file, or a mapping with the same keys. In a mapping, a process may be your
            own JAX function `(key, n, p, ...) -> moments`, and a likelihood or calibration may
            be an object.
        out: The folder for the results. With None, nothing is written.
        devices: How many of this process's devices to use. None is all of them.
        chunk_size: Runs to compute at once on a device. It sets memory and speed, not results.
        progress: Whether to show a progress bar, in a terminal or notebook.

    >>> config = {"n": 50, "runs": 200, "likelihood": jel.AdjustedEL()}
    >>> [row["runs"] for row in jel.run_study(config).rows]
    [200]
    """
    from tqdm import tqdm

    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1)
    with jax.enable_x64(True):
        study = read_study(config if isinstance(config, Mapping) else read_toml(Path(config)))
        identity = _identity(study)
    local = cluster.local_devices(devices)
    reports = cluster.exchange([json.dumps(identity), [device.device_kind for device in local]])
    if any(report[0] != reports[0][0] for report in reports):
        raise ValueError("the processes were given different configs")

    # Only the first process touches the folder, so the hosts need not share a file system.
    folder = None
    totals: list[Any] = [None] * len(study.cells)
    with _shared_failure():
        if out is not None and jax.process_index() == 0:
            folder = Folder(Path(out), identity, [kind for report in reports for kind in report[1]])
            totals = [folder.totals(number) for number in range(1, len(study.cells) + 1)]
    totals = cluster.exchange(totals)[0]

    shares = [cluster.own_share(cell.runs) for cell in study.cells]
    done = sum(len(share) for share, found in zip(shares, totals, strict=True) if found)
    groups = list(in_groups({k: cell for k, cell in enumerate(study.cells) if not totals[k]}))

    def stream_of(group: list[int]) -> tuple[Iterator[list[Totals]], bool]:
        cells = [study.cells[place] for place in group]
        may_start_early = len(local) == 1 and worker_count() > 1 and are_short(study, cells)
        return run_cells(study, cells, shares[group[0]], local, chunk_size), may_start_early

    streams = started_ahead(map(stream_of, groups))
    hidden = not (progress and jax.process_index() == 0 and is_watched())
    runs = sum(map(len, shares))
    with tqdm(total=runs, initial=done, unit="run", smoothing=0.02, disable=hidden) as bar:
        for group in groups:
            bar.set_description(f"cell {group[0] + 1}/{len(study.cells)}")
            start, cells = time.perf_counter(), [study.cells[place] for place in group]
            own: list[Totals] = [{} for _ in cells]
            for span in next(streams):
                own = list(map(add_totals, own, span))
                bar.update(sum(part["runs"] for part in span))
            parts = zip(*cluster.exchange(own), strict=True)
            seconds = round((time.perf_counter() - start) / len(group), 2)
            with _shared_failure():
                for place, cell, part in zip(group, cells, parts, strict=True):
                    totals[place] = functools.reduce(add_totals, part)
                    if folder:
                        record = {"cell": str(cell), "totals": totals[place], "seconds": seconds}
                        folder.save_cell(place + 1, record)

    with jax.enable_x64(True):
        results = collect(study, totals)
    if folder:
        _write_results(folder, results)
    if failed := [t for t in totals if t["unconverged"] or t["unconverged_replicates"]]:
        warn([f"{len(failed)} cells had solves that failed; see the 'unconverged' columns"])
    return results


def _identity(study: Study) -> dict[str, Any]:
    """What must be the same for a folder to be resumed."""
    built_in = CATALOGUE["process"].values()
    own = dict.fromkeys(c.source for c in study.cells if c.source.process.factory not in built_in)
    return {
        "config": study.settings,
        "seed": study.seed,
        "process_digests": [source.digest() for source in own],
    }


@contextlib.contextmanager
def _shared_failure() -> Iterator[None]:
    """If this fails in one process it fails in all, so that none is left waiting."""
    try:
        yield
    except (OSError, ValueError) as error:
        cluster.exchange(str(error))
        raise
    if errors := [error for error in cluster.exchange(None) if error]:
        raise ValueError(f"another process stopped: {errors[0]}")


def _write_results(folder: Folder, results: StudyResults) -> None:
    folder.save("results.csv", as_csv(results))
    if importlib.util.find_spec("matplotlib") is None:
        warn(["no plots were made: install matplotlib and run the same command again"])
        return
    for name, content in figures.pages(results):
        folder.save(name, content)
