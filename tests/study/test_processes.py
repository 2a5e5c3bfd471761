"""The command line, in real processes: killed and resumed, and shared between two."""

import json
import socket
import subprocess
import sys
import time

import pytest

import jel
from tests.conftest import FLAGS
from tests.helpers import plain_environment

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
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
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


def test_two_processes_give_the_same_results(tmp_path, study, start):
    config, expected = study
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = "--devices", "1", "--coordinator", address, "--processes", "2", "--process-id"
    processes = [start(config, tmp_path / rank, *options, rank) for rank in "01"]
    assert [process.wait() for process in processes] == [0, 0]
    assert (tmp_path / "0" / "results.csv").read_bytes() == expected
    assert not (tmp_path / "1").exists()
