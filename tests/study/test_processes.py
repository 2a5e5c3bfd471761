"""The command line, in real processes: killed and resumed, and shared between two."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest

import jel
from tests.conftest import FLAGS
from tests.helpers import plain_environment, python

# Enough cells for three groups, each of which finishes together.
CONFIG = f"n = 12\np = 2\nruns = 10001\nshift = {[k / 32 for k in range(20)]}\n"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(CONFIG)
    jel.run_study(folder / "study.toml", folder / "expected")
    return folder / "study.toml", (folder / "expected" / "results.csv").read_bytes()


@pytest.fixture
def start():
    started = []

    def launch(config, out, *options):
        command = [sys.executable, "-m", "jel", "study", config, "--out", out, *options]
        environment = {k: v for k, v in plain_environment().items() if "proxy" not in k.lower()}
        environment["XLA_FLAGS"] = " ".join(FLAGS[1:])
        started.append(
            subprocess.Popen(
                command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        )
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()


def test_a_killed_study_resumes_to_the_same_results(tmp_path, study, start):
    config, expected = study
    process = start(config, tmp_path, "--devices", "1")
    while not (tmp_path / "cells" / "00002.json").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert not (tmp_path / "results.csv").exists()
    finished = {path: path.read_bytes() for path in tmp_path.glob("cells/*.json")}
    assert 2 <= len(finished) < 20
    assert all(json.loads(text)["totals"]["runs"] == 10001 for text in finished.values())

    resumed = start(config, tmp_path, "--devices", "2")
    assert "rejection rate" in resumed.communicate()[0]
    assert resumed.returncode == 0
    assert (tmp_path / "results.csv").read_bytes() == expected
    assert all(path.read_bytes() == text for path, text in finished.items())


def team_options(rank, port):
    address = f"127.0.0.1:{port}"
    return "--devices", "1", "--coordinator", address, "--processes", "2", "--process-id", str(rank)


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def endings(*processes):
    """Each one's exit code, and its one line of complaint."""
    found = [(process.communicate()[1], process.returncode) for process in processes]
    assert all(len(words.splitlines()) <= 1 for words, _ in found), found
    return [code for _, code in found], [words for words, _ in found]


@pytest.mark.parametrize(
    ("victim", "number", "codes", "cause"),
    [
        (0, signal.SIGTERM, [143, 1], "process 0 stopped: it was told to stop"),
        (1, signal.SIGKILL, [1, -signal.SIGKILL], "process 1 was killed or lost"),
    ],
)
def test_a_stopped_process_ends_the_other_and_two_resume(
    tmp_path, study, start, port, victim, number, codes, cause
):
    config, expected = study
    processes = [start(config, tmp_path / str(k), *team_options(k, port)) for k in (0, 1)]
    while not (tmp_path / "0" / "cells" / "00001.json").exists():
        assert processes[0].poll() is None
        time.sleep(0.002)
    processes[victim].send_signal(number)
    found, words = endings(*processes)
    assert (found, cause in words[1 - victim]) == (codes, True)

    resumed = [start(config, tmp_path / str(k), *team_options(k, port)) for k in (0, 1)]
    assert endings(*resumed)[0] == [0, 0]
    assert (tmp_path / "0" / "results.csv").read_bytes() == expected
    assert not (tmp_path / "1").exists()


def test_a_busy_port(tmp_path, study, start):
    with socket.create_server(("127.0.0.1", 0)) as server:
        processes = [
            start(study[0], tmp_path, *team_options(k, server.getsockname()[1])) for k in (0, 1)
        ]
        server.accept()[0].close()
        codes, words = endings(*processes)
    assert (codes, "cannot listen" in words[0], "not this study" in words[1]) == (
        [1, 1],
        True,
        True,
    )


@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [("absent.toml", (), "No such file"), ("study.toml", ("--devices", "999"), "999 devices")],
)
def test_a_worker_that_cannot_start(tmp_path, study, start, port, name, more, cause):
    first = start(study[0], tmp_path, *team_options(0, port))
    second = start(study[0].with_name(name), tmp_path, *team_options(1, port), *more)
    codes, words = endings(first, second)
    assert (codes, [cause in each for each in words]) == ([2, 2], [True, True])


def test_ctrl_c_while_waiting_for_another(tmp_path, study, start, port):
    # Tests run in the background ignore Ctrl-C, and so would their children.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(study[0], tmp_path, *team_options(0, port))
    signal.signal(signal.SIGINT, previous)
    while True:
        with contextlib.suppress(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port)).close()
            break
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert endings(process)[0] == [130]


def test_processes_that_jax_has_joined(study, port):
    script = f"""
import sys, jax, jel
address, rank = "127.0.0.1:{port}", int(sys.argv[1])
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
print(jel.run_study(dict(n=12, runs=301)).rows[0]["rejections"])
try:
    jel.run_study(dict(n=12 if rank == 0 else -1))
except ValueError as error:
    print(error)
"""
    with ThreadPoolExecutor(2) as pool:
        settings = {"env": {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}}
        outputs = list(pool.map(lambda rank: python("-c", script, rank, **settings).stdout, "01"))
    expected = jel.run_study({"n": 12, "runs": 301}).rows[0]["rejections"]
    assert outputs[0] == f"{expected}\nprocess 1 stopped: n must be at least 1; got -1\n"


def test_a_jax_without_the_client(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(RuntimeError, match="does not have the client"):
        jel.run_study({"n": 12})
