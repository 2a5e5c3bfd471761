"""Studies on a process pool and on a real Dask cluster, whose workers come, go and are killed."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import jax.numpy as jnp
import pytest

import jel
from jel.studies.execution import dispatch
from jel.studies.storage import ledger


def config_for(runs=6000):
    """A study with sums of floats, kept runs, and functions that no worker can import."""
    half = 0.5

    def uniform(key, n, p):
        return jax.random.uniform(key, (n, p)) - half

    def normal_interval(data, key, level):
        width = jax.scipy.special.ndtri((1 + level) / 2) * data.std() / len(data) ** 0.5
        return data.mean() - width, data.mean() + width

    config = {"process": uniform, "n": [12, 20], "runs": runs, "keep_runs": True}
    config |= {"measure": "interval", "model": "Mean", "truth": 0}
    return config | {"likelihood": "Sandwich", "rival": normal_interval}


def tables(folder):
    return [(folder / name).read_bytes() for name in ("results.csv", "runs.csv")]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    jel.run_study(config_for(), folder, chunk_size=8)
    return tables(folder)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _many_short_tasks(monkeypatch):
    monkeypatch.setattr(dispatch, "_TASK_SECONDS", 0.01)
    monkeypatch.setattr(ledger, "_SAVE_EVERY", 0.0)


def test_a_cluster_with_no_workers_says_so(client):
    with pytest.raises(RuntimeError, match=r"has no workers, and none joined in 0\.5 s"):
        jel.run_study({"n": 12}, executor=client, wait=0.5)


@pytest.mark.slow
def test_workers_that_join_are_killed_and_leave_change_nothing(client, tmp_path, expected):
    def meddle():
        client.cluster.scale(1)
        while not list(tmp_path.glob("cells/*.json")) and not is_over.is_set():
            time.sleep(0.01)
        ((first, process),) = client.run(os.getpid).items()
        os.kill(process, signal.SIGKILL)
        was_running = not is_over.is_set()
        client.cluster.scale(2)
        while len(now := client.nthreads().keys() - {first}) < 2:
            time.sleep(0.05)
        client.retire_workers([now.pop()])
        return was_running

    is_over = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        meddling = pool.submit(meddle)
        try:
            jel.run_study(config_for(), tmp_path, executor=client, chunk_size=8)
        finally:
            is_over.set()
    assert meddling.result()
    assert tables(tmp_path) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("jel.version.VERSION = '0.0.{}'", r"has jel 0\.0\."),
        ("jax.config.update('jax_threefry_partitionable', {})", "has jax_threefry_partitionable F"),
    ],
)
def test_a_worker_that_differs_is_refused_by_name_before_any_work(
    client, tmp_path, change, message
):
    client.cluster.scale(max(1, len(client.cluster.workers)))
    client.wait_for_workers(1)
    worker = next(iter(client.nthreads()))
    client.run(exec, "import jax, jel; " + change.format(False), workers=[worker])
    with pytest.raises(ValueError, match=f"the worker {worker} {message}"):
        jel.run_study({"n": 12}, tmp_path, executor=client)
    assert not (tmp_path / "cells").exists()
    restore = (
        f"jel.version.VERSION = {jel.__version__!r}; {change.format(True) * ('jax' in change)}"
    )
    client.run(exec, "import jax, jel; " + restore, workers=[worker])


def test_an_error_in_a_worker_comes_back_once_with_its_traceback(client):
    client.cluster.scale(max(1, len(client.cluster.workers)))
    caller = os.getpid()

    def homesick(key, n, p):
        if os.getpid() != caller:
            raise KeyError("not here")
        return jax.random.normal(key, (n, p))

    with pytest.raises(KeyError, match="not here") as caught:
        jel.run_study({"n": [12, 13], "process": homesick}, executor=client)
    assert "".join(caught.value.__notes__).count("in homesick") == 1


def test_workers_that_keep_dying_are_reported_with_their_cell(client, monkeypatch):
    client.cluster.scale(max(1, len(client.cluster.workers)))
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 1)
    caller = os.getpid()

    def fatal(key, n, p):
        if os.getpid() != caller and n == 13:
            os.kill(os.getpid(), signal.SIGKILL)
        return jax.random.normal(key, (n, p))

    with pytest.raises(RuntimeError, match=r"running cell 2 \(fatal, n=13.*2 workers died"):
        jel.run_study({"n": [12, 13], "process": fatal}, executor=client)


@pytest.mark.slow
def test_a_process_pool_and_the_loss_of_it(tmp_path, expected):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        jel.run_study(config_for(), tmp_path, executor=pool, chunk_size=8)
        assert tables(tmp_path) == expected

        skewed = {"n": 12, "process": {"name": "independent", "innovations": "exponential"}}
        with jax.threefry_partitionable(False):
            assert jel.run_study(skewed, executor=pool).rows == jel.run_study(skewed).rows

        caller = os.getpid()

        def drifting(key, n, p):
            return jax.random.normal(key, (n, p)) + float(os.getpid() != caller)

        with pytest.raises(ValueError, match="computes something else in this worker"):
            jel.run_study({"n": 12, "process": drifting}, executor=pool)
        pool.submit(os._exit, 1).exception()
        with pytest.raises(RuntimeError, match="a worker was lost"):
            jel.run_study({"n": 12}, executor=pool)


class Interrupted(ThreadPoolExecutor):
    """Finishes its tasks newest first, and is interrupted after some."""

    def __init__(self, count):
        super().__init__(3)
        self.count, self.futures = count, []

    def submit(self, function, *arguments):
        if len(self.futures) == self.count:
            raise KeyboardInterrupt
        future = Future()
        if len(self.futures) < self.count - 1:
            delay = 0.05 * (len(self.futures) % 3 == 0)
            future = super().submit(lambda: time.sleep(delay) or function(*arguments))
        self.futures.append(future)
        return future


def test_an_interrupted_cell_keeps_its_ranges_and_cancels_the_rest(tmp_path):
    config = {"n": 12, "runs": 50_000, "measure": "critical_value", "calibration": "Bartlett"}
    with Interrupted(12) as pool, pytest.raises(KeyboardInterrupt):
        jel.run_study(config, tmp_path / "stopped", executor=pool, chunk_size=8)
    assert pool.futures[-1].cancelled()
    assert '"runs": 50000' not in (tmp_path / "stopped/cells/00001.json").read_text()
    for name in ("stopped", "whole"):
        jel.run_study(config, tmp_path / name)
    assert (
        len({(tmp_path / name / "results.csv").read_bytes() for name in ("stopped", "whole")}) == 1
    )


def test_a_rival_with_ends_is_measured_like_any_interval(expected):
    header, *rows = (line.split(",") for line in expected[0].decode().splitlines())
    for sandwich, own in (rows[:2], rows[2:]):
        for name in ("coverage", "median_length"):
            assert sandwich[header.index(name)] == own[header.index(name)] != "nan"
    with pytest.raises(ValueError, match='so use measure = "interval"'):
        jel.run_study(config_for() | {"measure": "rejection", "keep_runs": False})


def test_a_level_that_is_only_a_setting_and_a_truth_that_is_a_function():
    def with_a_setting(data, key, level=0.9):
        return jnp.asarray(level)

    process = {"name": "linear_model", "slope": [0.5, 2.0]}
    config = {"measure": "interval", "process": process, "n": 30, "model": "gaussian", "of": 1}
    truths = [lambda slope: slope, lambda cell: cell["intercept"] + cell["n"], lambda **s: s["p"]]
    cells = jel.studies.config.read_study(config | {"truth": truths, "rival": with_a_setting}).cells
    assert [cell.estimand.truth for cell in cells[::2]] == [0.5, 30, 1, 2.0, 30, 1]
    assert not cells[1].gives_ends
    with pytest.raises(ValueError, match=r"the truth <lambda> failed on the settings .*slope"):
        jel.run_study(config | {"truth": lambda n, slop: slop})
    with pytest.raises(TypeError, match="must be a dask"):
        jel.run_study(config, executor=4)
