"""Dask clusters as people run them. The workers are threads, which talk on 127.0.0.1."""

import contextlib
import json
import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import jax
import pytest

import jel
from jel.studies.execution import tally, tasks

CONFIG = {"n": [12, 13, 14, 15], "runs": 50, "likelihood": "Hotelling"}


@contextlib.contextmanager
def cluster_of(workers, **options):
    options |= {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "threads_per_worker": 1}
    options |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with (
        distributed.LocalCluster(
            n_workers=workers, silence_logs=logging.CRITICAL, **options
        ) as made,
        distributed.Client(made) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def expected():
    return jel.run_study(CONFIG).rows


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pause(client, worker):
    worker.memory_manager.memory_pause_fraction = False  # or it would find its memory free again
    client.loop.add_callback(setattr, worker, "status", distributed.Status.paused)
    until(lambda: client.cluster.scheduler.workers[worker.address].status.name == "paused")


def test_an_adaptive_cluster_starts_from_nothing_and_grows(monkeypatch, expected):
    run, both_are_busy = tally.Batch.run, threading.Event()
    workers = set()

    def waiting_for_another(batch, runs):
        workers.add(distributed.get_worker().address)
        if len(workers) > 1:
            both_are_busy.set()
        assert both_are_busy.wait(30)
        return run(batch, runs)

    monkeypatch.setattr(tally.Batch, "run", waiting_for_another)
    with cluster_of(0) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert jel.run_study(CONFIG, executor=client, wait=30).rows == expected
        until(lambda: not client.cluster.scheduler.tasks and not client.nthreads())


def test_workers_that_are_all_paused_end_the_study_with_the_cause():
    with cluster_of(1) as client:
        pause(client, client.cluster.workers[0])
        with pytest.raises(RuntimeError, match=r"all its workers paused for 0\.5 s.*memory"):
            jel.run_study(CONFIG, executor=client, wait=0.5)


def test_a_task_that_a_paused_worker_holds_goes_to_another(monkeypatch, expected):
    run, is_over, stuck = tally.Batch.run, threading.Event(), []

    def stuck_once(batch, runs):
        if not stuck:
            stuck.append(distributed.get_worker())
            is_over.wait(60)
        return run(batch, runs)

    monkeypatch.setattr(tally.Batch, "run", stuck_once)
    with cluster_of(2) as client, ThreadPoolExecutor(1) as pool:
        study = pool.submit(jel.run_study, CONFIG, executor=client)
        until(lambda: stuck)
        pause(client, stuck[0])
        try:
            assert study.result(30).rows == expected
        finally:
            is_over.set()


def test_an_executors_own_options_hold(expected):
    with cluster_of(2) as client:
        allowed, other = client.cluster.workers.values()
        client.sync(allowed.set_resources, licence=1)
        for options in ({"workers": [allowed.address]}, {"resources": {"licence": 1}}):
            assert jel.run_study(CONFIG, executor=client.get_executor(**options)).rows == expected
        assert (other.state.executed_count, allowed.state.executed_count > 0) == (0, True)
        with pytest.raises(RuntimeError, match=r"no worker that the executor's options allow.*GPU"):
            jel.run_study(CONFIG, executor=client.get_executor(resources={"GPU": 1}), wait=0.5)


def test_a_worker_with_another_python_is_refused_before_it_reads_its_order():
    failed = tasks.run_task(tasks.environment() | {"Python": "2.7"}, b"no pickle", range(1))
    assert ", and the caller has 2.7" in failed.words
    assert "has Python 3." in failed.words


def test_the_manifest_names_the_devices_that_computed(tmp_path):
    def devices():
        return json.loads((tmp_path / "manifest.json").read_text())["devices"]

    assert len(jax.devices()) == 2
    with ThreadPoolExecutor(1) as pool:
        jel.run_study(CONFIG, tmp_path, executor=pool, devices=1)
    jel.run_study(CONFIG, tmp_path)  # which has nothing left to compute
    assert devices() == ["cpu"]
    jel.run_study(CONFIG | {"runs": 60}, tmp_path)
    assert devices() == ["cpu", "cpu"]
