"""Running a study."""

import contextlib
import importlib.util
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jel.backend.jax_state import on_the_cpu, require_usable_jax
from jel.backend.launching import started_ahead
from jel.backend.messages import is_watched, warn
from jel.backend.settings import whole_number
from jel.studies import figures
from jel.studies.config import Study, read_study
from jel.studies.config_files import read_toml
from jel.studies.execution.dask_workers import workers_of
from jel.studies.execution.dispatch import Dispatcher, Workers
from jel.studies.execution.tally import Batch, Part, summed
from jel.studies.execution.tasks import environment, refusal
from jel.studies.execution.team import Team, jax_team, local_devices
from jel.studies.kept_runs import KeptRuns, header_of_runs, numbered
from jel.studies.measures import Totals
from jel.studies.results import StudyResults, as_csv, collect
from jel.studies.storage.folder import Folder, held_for_a_study
from jel.studies.storage.identity import (
    Identity,
    as_stored,
    fingerprints_in,
    identities,
    key_of,
    unadapted_classes,
)
from jel.studies.storage.ledger import Job, Ledger, runs_in

WAIT = 45  # seconds, for workers or processes to join
_ROUND_SECONDS = 2.0  # the least that a team works between its messages
_MOST_KEPT = 2**16  # runs in one process's share of a round, if each is sent as a line
_UNADAPTED = (
    "a study does not call {}.adapted_to, so its table is for the fields that you gave, and not "
    "for those that a test or a fit would take from the data. Compute them in the compiled method"
)


def run_study(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    devices: int | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    executor: Any = None,
    wait: float = WAIT,
) -> StudyResults:
    """Run a Monte Carlo study, finish one that was stopped, or extend one with more runs or cells.

    A study is a grid of processes, sizes and methods. It measures how often each test rejects, or
    the coverage and length of a fit's interval.

    Args:
        config: A TOML file, or a mapping with the same keys. In a mapping, a process, a model or a
            rival may be your own JAX function, and a likelihood, calibration or model an object.
        out: The folder for the results. With None, nothing is written.
        devices: How many of this process's devices, or each worker's, to use. By default, all.
        chunk_size: Runs to compute at once on a device. It sets memory and speed, not results.
        progress: Whether to show a progress bar, in a terminal or notebook.
        executor: A `dask.distributed.Client` or any `concurrent.futures.Executor` to run it on,
            with the same results. Start a pool's processes by "spawn". By default, the study runs
            in this process.
        wait: Seconds for which a Dask cluster may have no worker that can take a task.

    Returns:
        A `StudyResults`, with a row for each cell and level.

    >>> config = {"n": 50, "runs": 200, "likelihood": jel.AdjustedEL()}
    >>> [row["runs"] for row in jel.run_study(config).rows]
    [200]
    """
    require_usable_jax()
    with jax.set_mesh(None):  # a study shares its runs among the devices by a mesh of its own
        team, workers = jax_team(), None if executor is None else workers_of(executor, wait)
        with team.failing_together():
            return run_in_team(team, config, out, devices, chunk_size, progress, workers=workers)


def run_in_team(
    team: Team,
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None,
    devices: int | None,
    chunk_size: int | None,
    progress: bool = True,
    own: Mapping[str, Callable[..., Any]] | None = None,
    workers: Workers | None = None,
) -> StudyResults:
    """Run a study as one of a team's processes. The config may name the `own` functions."""
    if workers is not None and team.size > 1:
        raise ValueError("a study runs on an executor or among joined processes, and not on both")
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1)
    with jax.enable_x64(True), on_the_cpu():
        study = read_study(config if isinstance(config, Mapping) else read_toml(Path(config)), own)
        # A GPU's sums may differ from one call to the next, which would look like another process.
        cells = identities(study.cells)
        unadapted = dict.fromkeys(name for cell in study.cells for name in unadapted_classes(cell))
        doubts = dict.fromkeys(note for cell in study.cells for note in cell.doubts())
    warn([*(_UNADAPTED.format(name) for name in unadapted), *doubts])
    local = local_devices(devices) if workers is None else []
    # Only the first process touches the folder, so the hosts need not share a file system.
    path = Path(out) if team.rank == 0 and out is not None else None
    with contextlib.nullcontext() if path is None else held_for_a_study(path):
        ledger, folder = _opened(team, study, cells, path, local)
        if out is None and study.keeps_runs:
            ledger.lines = [[] for _ in cells]
        study = ledger.study

        def batch_for(job: Job) -> Batch:
            with jax.enable_x64(True):
                return Batch(study, [study.cells[place] for place in job.places], local, chunk_size)

        with _progress_bar(ledger, is_shown=progress and team.rank == 0 and is_watched()):
            if workers is not None:
                with on_the_cpu():  # a GPU's memory is left to the workers
                    Dispatcher(workers, ledger, devices, chunk_size).run()
            elif team.size > 1:
                for job in ledger.jobs():
                    _run_together(team, ledger, job, batch_for(job))
            else:
                _run_alone(ledger, batch_for)

        totals: list[Totals] = [record["totals"] for record in ledger.records]
        with jax.enable_x64(True), on_the_cpu():
            results = collect(study, totals, _kept_runs(study, ledger, folder))
        if folder:
            _write_results(folder, study, results)
    team.exchange(None)
    if failed := [t for t in totals if t["unconverged"] or t["unconverged_replicates"]]:
        count = "1 cell" if len(failed) == 1 else f"{len(failed)} cells"
        warn([f"{count} had solves that failed; see the 'unconverged' columns"])
    return results


@contextlib.contextmanager
def _progress_bar(ledger: Ledger, is_shown: bool) -> Iterator[None]:
    from tqdm import tqdm

    cells = ledger.study.cells
    runs, done = sum(cell.runs for cell in cells), sum(map(runs_in, ledger.records))
    with tqdm(total=runs, initial=done, unit="run", smoothing=0.02, disable=not is_shown) as bar:

        def advance(job: Job, count: int) -> None:
            bar.set_description(f"cell {job.places[0] + 1}/{len(cells)}", refresh=False)
            bar.update(count * len(job.places))

        ledger.advance = advance
        yield


def _run_alone(ledger: Ledger, batch_for: Callable[[Job], Batch]) -> None:
    def spans_of(job: Job) -> Iterator[list[Part]]:
        yield from batch_for(job).stream(job.runs)

    jobs, start = list(ledger.jobs()), time.monotonic()
    for job, spans in zip(jobs, started_ahead(map(spans_of, jobs)), strict=True):
        for parts in spans:
            earlier, start = start, time.monotonic()
            ledger.add(job, parts, start - earlier)


def _run_together(team: Team, ledger: Ledger, job: Job, batch: Batch) -> None:
    """Run a job in rounds, each shared among the processes. They grow until they take seconds."""
    left, share = job.runs, max(team.exchange(batch.span))
    while left:
        runs, left = left[: team.size * share], left[team.size * share :]
        start, spans = time.monotonic(), []
        for parts in batch.stream(team.own_share(runs)):
            team.check()
            spans.append(parts)
        shares, times = zip(*team.exchange([summed(spans), time.monotonic() - start]), strict=True)
        ledger.add(job, summed(filter(None, shares)), max(times))
        if max(times) < _ROUND_SECONDS and not (ledger.study.keeps_runs and share >= _MOST_KEPT):
            share *= 2


def _opened(
    team: Team, study: Study, cells: list[Identity], path: Path | None, devices: list[Any]
) -> tuple[Ledger, Folder | None]:
    """What is stored of the study, and its folder, once the processes agree on a config."""
    kinds = [device.device_kind for device in devices]
    own_cells = [json.dumps(study.settings), as_stored(cells), fingerprints_in(cells)]
    reports = team.exchange([own_cells, kinds, environment()])
    for rank, ((config, their_cells, fingerprints), _, theirs) in enumerate(reports):
        if refused := refusal(f"process {rank}", theirs, reports[0][2]):
            raise refused
        ours = as_stored(cells, their_cells, fingerprints)
        if config != own_cells[0] or list(map(key_of, ours)) != list(map(key_of, their_cells)):
            raise ValueError("the processes were given different configs")
    folder, stored = None, [study.levels, [{} for _ in cells]]
    kinds = [kind for each in reports for kind in each[1]]
    if path is not None:
        folder = Folder(path, study, cells, kinds)
        # Runs that were not kept must be made again. They give the same totals.
        records = folder.with_all_their_runs() if study.keeps_runs else list(folder.records)
        stored = [folder.levels, records]
    levels, records = team.exchange(stored)[0]
    study = replace(study, measure=replace(study.measure, levels=tuple(levels)))
    ledger = Ledger(study, folder, records)
    ledger.devices["the caller's team"] = kinds
    return ledger, folder


def _kept_runs(study: Study, ledger: Ledger, folder: Folder | None) -> KeptRuns | None:
    """The kept runs, if this process has them. With a folder, this writes runs.csv."""
    header = [header_of_runs(study.measure)]
    if study.keeps_runs and folder is not None:
        folder.save("runs.csv", itertools.chain(header, folder.kept_runs()))
        return KeptRuns.in_file(folder.path / "runs.csv")
    if ledger.lines is None:
        return None
    cells = (numbered(k, "".join(lines).encode()) for k, lines in enumerate(ledger.lines))
    return KeptRuns(b"".join(itertools.chain(header, *cells)))


def _write_results(folder: Folder, study: Study, results: StudyResults) -> None:
    folder.save("results.csv", [as_csv(results)])
    if not study.keeps_runs and (folder.path / "runs.csv").exists():
        warn(["runs.csv is from an earlier config; set keep_runs to bring it up to date"])
    if importlib.util.find_spec("matplotlib") is None:
        warn(["no plots were made: install matplotlib and run the same command again"])
        return
    for name, content in figures.pages(results.title, results.rows):
        folder.save(name, [content])
