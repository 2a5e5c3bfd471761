"""`python -m benchmarks.cluster`: a study on Dask beside the same one in one process."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.timing import show
from jel.studies.config import read_study
from jel.studies.execution import dispatch
from jel.studies.execution.dask_workers import local_cluster
from jel.studies.execution.tasks import environment, packed, run_task

CONFIG = """
n = [40, 80]
p = 3
process = { name = "independent", innovations = "exponential" }
calibration = { name = "Bootstrap", replicates = 199 }
runs = %d
"""
RUNS = 500_000
TASKS = 500


def command(folder, runs, *options):
    """The seconds that `jel study` takes, its table, and the caller's peak memory in MiB."""
    (config := Path(folder, "study.toml")).write_text(CONFIG % runs)
    out, start, peak = tempfile.mkdtemp(dir=folder), time.perf_counter(), 0
    arguments = [sys.executable, "-m", "jel", "study", config, "--out", out, "--no-cache", *options]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as caller:
        while caller.poll() is None:
            peak = max(peak, psutil.Process(caller.pid).memory_info().rss)
            time.sleep(0.2)
    return time.perf_counter() - start, Path(out, "results.csv").read_bytes(), peak / 2**20


def cost_of_a_task():
    """Processor seconds in the caller and its scheduler for each task of one run."""
    order = packed(read_study({"n": 5, "runs": 1}), (0,), None, None)
    with local_cluster(1) as client:
        executor = client.get_executor(pure=False)
        for count in (1, TASKS):
            start = time.process_time()
            for _ in range(count):
                executor.submit(run_task, environment(), order, range(1)).result()
        return (time.process_time() - start) / TASKS


def main():
    with tempfile.TemporaryDirectory() as folder:
        alone, table, _ = command(folder, RUNS)
        spread, same, peak = command(folder, RUNS, "--workers", "2")
        *_, small_peak = command(folder, RUNS // 20, "--workers", "2")
    cost = cost_of_a_task()
    rows = [
        ["in one process", f"{alone:.0f} s"],
        ["on two workers", f"{spread:.0f} s, {spread / alone:.2f} times as long"],
        ["the same table", str(table == same)],
        ["the caller's peak", f"{peak:.0f} MiB; {small_peak:.0f} with a twentieth of the runs"],
        ["a task", f"{1000 * cost:.1f} ms in the caller and the scheduler"],
        ["workers kept busy (an estimate)", f"{dispatch._TASK_SECONDS / cost:.0f}"],
    ]
    show(f"Two bootstrap cells of {RUNS:,} runs", ["", ""], rows)


if __name__ == "__main__":
    main()
