"""Handing a study's runs to an executor, and adding up what comes back in order.

Compiling a cell takes a worker seconds, so there is only one task at a time for each worker. When
one ends, the next is of the same cells, and the worker that has them compiled is the one that is
free. A second worker joins in only when no cells are left to start, and if enough runs remain to
repay its compiling.
"""

import collections
import math
import time
from collections.abc import Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass, field
from typing import Any

import jax

from jel.backend.jax_state import with_current_settings
from jel.studies.execution.tally import Batch
from jel.studies.execution.tasks import Failed, Finished, packed, required_environment, run_task
from jel.studies.execution.team import TeamError
from jel.studies.storage.ledger import Job, Ledger

_TASK_SECONDS = 2.0
_FIRST_SPANS = 2  # of which the second tells how fast the cells run
_MOST_KEPT = 2**16  # runs in a task, if each comes back as a line
_AHEAD = 4  # tasks for each worker that may finish before an earlier one of the same cells
_POLL_SECONDS = 0.5
_UNKNOWN_WORKERS = 64
_START_UP_SECONDS = 4.0  # a guess, for a job that has not been timed
_MOST_NAMED = 8  # cells in a message


class Workers:
    """An executor's workers. A subclass knows more of them."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.required = executor, required_environment()
        is_in_this_process = isinstance(executor, ThreadPoolExecutor)
        self._run_task = with_current_settings(run_task) if is_in_this_process else run_task

    def submit(self, order: bytes, runs: range) -> Future[Any]:
        """Start a task."""
        return self.executor.submit(self._run_task, self.required, order, runs)

    def count(self) -> int:
        """How many tasks can run at once now. Raise if the study cannot go on."""
        return getattr(self.executor, "_max_workers", None) or _UNKNOWN_WORKERS

    def expect(self, seconds: float) -> None:
        """Take note that about this much work has yet to be handed out."""

    def stranded(self) -> list[Future[Any]]:
        """The tasks that are with a worker that will not start them."""
        return []

    def why_lost(self, error: BaseException) -> str:
        """Why a task gave no result, in words."""
        return f"a worker was lost: {type(error).__name__}: {error}"


@dataclass(eq=False)
class _Progress:
    """How far a job has got.

    Attributes:
        left: The runs that no task has yet.
        tasks: Those whose results have not been added, in order.
        pace: Seconds for each run, once that is known.
        start_up: Seconds that a worker takes to compile the cells.
    """

    job: Job
    left: range
    order: bytes
    span: int
    tasks: collections.deque[Future[Any]] = field(default_factory=collections.deque)
    pace: float | None = None
    start_up: float = 0.0

    @property
    def running(self) -> int:
        """How many workers it has."""
        return sum(not task.done() for task in self.tasks)

    def worth_of_help(self) -> float:
        """The work that is left for each of its workers, over what one more would take to start."""
        if self.pace is None:
            return len(self.left) / (4 * _FIRST_SPANS * self.span * max(self.running, 1))
        return len(self.left) * self.pace / max(self.running, 1) / max(self.start_up, 1e-3)

    def next_runs(self, workers: int, keeps_runs: bool) -> range:
        """Whole spans, so that none is computed in part. Tasks shrink towards the end."""
        spans = _FIRST_SPANS
        if self.pace is not None:
            count = min(_TASK_SECONDS / self.pace, max(len(self.left) / workers, 0.2 / self.pace))
            spans = math.ceil(min(count, _MOST_KEPT if keeps_runs else math.inf) / self.span)
        runs, self.left = self.left[: spans * self.span], self.left[spans * self.span :]
        return runs

    def learn(self, result: Finished) -> None:
        """Take note of a finished task's speed."""
        self.span, self.pace = result.span, result.pace or self.pace
        if self.pace is not None:
            runs = result.parts[0].totals["runs"]
            self.start_up = max(self.start_up, result.seconds - runs * self.pace)


class Dispatcher:
    """Runs the ledger's jobs on the workers. Its memory does not grow with the number of runs."""

    def __init__(
        self, workers: Workers, ledger: Ledger, devices: int | None, chunk_size: int | None
    ) -> None:
        self._workers, self._ledger, self._settings = workers, ledger, (devices, chunk_size)
        self._unstarted = collections.deque(ledger.jobs())
        self._started: list[_Progress] = []
        self._running: dict[Future[Any], tuple[_Progress, range]] = {}

    def run(self) -> None:
        """Run them all. Whatever stops it also cancels the tasks."""
        finished: list[_Progress] = []
        try:
            while self._unstarted or self._started:
                self._workers.expect(self._seconds_left())
                count = self._count_workers()
                for task in self._workers.stranded():
                    self._submit_again(task)
                self._hand_out(finished, count)
                finished = self._collect()
                self._add_in_order()
        except BrokenExecutor as error:
            raise self._with_cells(self._workers.why_lost(error), self._running) from error
        finally:
            for task in self._running:
                task.cancel()
            self._workers.expect(0)

    def _seconds_left(self) -> float:
        """About how long one worker would take for the runs that no task has yet."""
        started = (len(each.left) * (each.pace or 0) for each in self._started)
        return sum(started) + _START_UP_SECONDS * len(self._unstarted) + _TASK_SECONDS

    def _count_workers(self) -> int:
        try:
            return self._workers.count()
        except TeamError as error:
            raise self._with_cells(str(error), self._running) from error.__cause__

    def _with_cells(self, cause: str, tasks: Iterable[Future[Any]]) -> TeamError:
        """The error that gives the cause, and the cells that these tasks were running."""
        places = sorted({place for task in tasks for place in self._running[task][0].job.places})
        if not places:
            return TeamError(cause)
        first, *others = (place + 1 for place in places)
        cells = f"cell {first} ({self._ledger.study.cells[first - 1]})"
        if others:
            more = ", ..." if len(others) > _MOST_NAMED else ""
            cells += f", and also {', '.join(map(str, others[:_MOST_NAMED]))}{more}"
        return TeamError(f"while running {cells}: {cause}")

    def _collect(self) -> list[_Progress]:
        """Wait a little for tasks to end, and give the job of each that did."""
        if not self._running:  # there are no workers yet
            time.sleep(_POLL_SECONDS / 2)
        done, _ = wait(self._running, _POLL_SECONDS, FIRST_COMPLETED)
        for task in done:
            self._running[task][0].learn(self._result(task))
        return [self._running.pop(task)[0] for task in done]

    def _hand_out(self, finished: list[_Progress], count: int) -> None:
        def has_room(progress: _Progress) -> bool:
            return bool(progress.left) and len(progress.tasks) < _AHEAD * count

        for progress in finished:
            if has_room(progress) and len(self._running) < count:
                self._submit(progress, count)
        while len(self._running) < count:
            open_jobs = list(filter(has_room, self._started))
            chosen = next((each for each in open_jobs if not each.running), None)
            if chosen is None and self._unstarted:
                chosen = self._start(self._unstarted.popleft())
            elif chosen is None:
                chosen = max(open_jobs, key=_Progress.worth_of_help, default=None)
                if chosen is None or chosen.worth_of_help() < 1:
                    return
            self._submit(chosen, count)

    def _start(self, job: Job) -> _Progress:
        study = self._ledger.study
        cells = [study.cells[place] for place in job.places]
        with jax.enable_x64(True):
            span = Batch(study, cells, [None], self._settings[1]).span
        progress = _Progress(job, job.runs, packed(study, job.places, *self._settings), span)
        self._started.append(progress)
        return progress

    def _submit(self, progress: _Progress, count: int) -> None:
        runs = progress.next_runs(count, self._ledger.study.keeps_runs)
        task = self._workers.submit(progress.order, runs)
        progress.tasks.append(task)
        self._running[task] = progress, runs

    def _submit_again(self, stranded: Future[Any]) -> None:
        if stranded in self._running and stranded.cancel():
            progress, runs = self._running.pop(stranded)
            task = self._workers.submit(progress.order, runs)
            progress.tasks[progress.tasks.index(stranded)] = task
            self._running[task] = progress, runs

    def _result(self, task: Future[Any]) -> Finished:
        try:
            result = task.result()
        except Exception as error:
            # A pool that breaks fails all its tasks, so any of them may have been the cause.
            suspects = self._running if isinstance(error, BrokenExecutor) else [task]
            raise self._with_cells(self._workers.why_lost(error), suspects) from error
        if isinstance(result, Failed):
            raise result.error()
        return result

    def _add_in_order(self) -> None:
        for progress in self._started:
            while progress.tasks and progress.tasks[0] not in self._running:
                result = progress.tasks.popleft().result()
                self._ledger.devices[result.worker] = result.devices
                self._ledger.add(progress.job, result.parts, result.seconds)
        self._started = [each for each in self._started if each.left or each.tasks]
