"""The command line, in real processes: killed and resumed, and shared between two."""

import contextlib
import json
import signal
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import psutil
import pytest

import jel
from jel.cli import main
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

    # Tests run in the background ignore Ctrl-C, and so would their children.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield launch
    signal.signal(signal.SIGINT, previous)
    for process in started:
        with process:
            process.kill()


@pytest.mark.slow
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
    assert "power" in resumed.communicate()[0]
    assert resumed.returncode == 0
    assert (tmp_path / "results.csv").read_bytes() == expected
    assert all(path.read_bytes() == text for path, text in finished.items())


def team_options(rank, port):
    address = f"127.0.0.1:{port}"
    return "--devices", "1", "--coordinator", address, "--processes", "2", "--process-id", str(rank)


def endings(*processes):
    """Each one's exit code, and its one line of complaint."""
    found = [(process.communicate()[1], process.returncode) for process in processes]
    assert all(len(words.splitlines()) <= 1 for words, _ in found), found
    return [code for _, code in found], [words for words, _ in found]


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_busy_port(tmp_path, study, start):
    with socket.create_server(("127.0.0.1", 0)) as server:
        processes = [
            start(study[0], tmp_path, *team_options(k, server.getsockname()[1]), "--wait", "2")
            for k in (0, 1)
        ]
        codes, words = endings(*processes)
    assert (codes, "cannot listen" in words[0], "not this study" in words[1]) == (
        [1, 1],
        True,
        True,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [("absent.toml", (), "No such file"), ("study.toml", ("--devices", "999"), "999 devices")],
)
def test_a_worker_that_cannot_start(tmp_path, study, start, port, name, more, cause):
    first = start(study[0], tmp_path, *team_options(0, port))
    second = start(study[0].with_name(name), tmp_path, *team_options(1, port), *more)
    codes, words = endings(first, second)
    assert (codes, [cause in each for each in words]) == ([2, 2], [True, True])


@pytest.mark.slow
def test_two_processes_with_one_number(tmp_path, study, start, port):
    options = [[*team_options(k, port), "--wait", "20", "--processes", "3"] for k in (0, 1, 1)]
    codes, words = endings(*(start(study[0], tmp_path, *each) for each in options))
    assert (0 in codes, 2 in codes, "its own --process-id" in str(words)) == (False, True, True)


@pytest.mark.slow
def test_ctrl_c_while_waiting_for_another(tmp_path, study, start, port):
    process = start(study[0], tmp_path, *team_options(0, port))
    while True:
        with contextlib.suppress(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port)).close()
            break
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert endings(process)[0] == [130]


@pytest.mark.slow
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


OWN = """
import jax
import helper

def uniform(key, n, p):
    return jax.random.uniform(key, (n, p)) - helper.half()

def broken(key, n, p):
    raise ValueError("no such luck")
"""


def heard_without_credentials(address):
    """What a port says first to a client that has no certificate. Dask would greet its own."""
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    for wrapped in (lambda plain: plain, context.wrap_socket):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(address, 0.3) as plain,
            wrapped(plain) as link,
        ):
            if heard := link.recv(1):
                return heard
    return b""


@pytest.mark.slow
def test_local_workers_listen_on_loopback_and_a_stopped_caller_keeps_its_ranges(tmp_path, start):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "helper.py").write_text("def half():\n    return 0.5\n")
    config, options = tmp_path / "study.toml", ("--python", tmp_path / "own.py")
    config.write_text('n = 12\nruns = 1_000_000_000\nprocess = "uniform"')
    caller, cell = (
        start(config, tmp_path / "out", *options, "--workers", "2"),
        tmp_path / "out/cells/00001.json",
    )
    while not cell.exists():
        assert caller.poll() is None, caller.communicate()[1]
        time.sleep(0.05)
    family = [psutil.Process(caller.pid), *psutil.Process(caller.pid).children(recursive=True)]
    ports = [c.laddr for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert ({port.ip for port in ports}, len(ports) >= 3) == ({"127.0.0.1"}, True)
    for port in ports:
        assert heard_without_credentials(port) == b""
    for each in family[::-1]:  # a terminal sends Ctrl-C to them all
        each.send_signal(signal.SIGINT)
    assert endings(caller) == (
        [130],
        ["jel: stopped. Finished runs are kept: the same command resumes\n"],
    )
    assert not psutil.wait_procs(family[1:], timeout=10)[1]

    done = json.loads(cell.read_text())["totals"]["runs"]
    config.write_text(f'n = 12\nruns = {done + 1000}\nprocess = "uniform"')
    assert endings(start(config, tmp_path / "out", *options))[0] == [0]
    totals = json.loads(cell.read_text())["totals"]
    assert (totals["runs"], 0.04 < totals["rejections"][0] / done < 0.09) == (done + 1000, True)

    config.write_text('n = 12\nprocess = "broken"')
    words = start(config, tmp_path / "other", *options).communicate()[1]
    assert (words.count("own.py"), "line 9, in broken" in words) == (1, True)


def test_a_scheduler_that_is_not_there_and_an_extra_that_is_not_installed(
    tmp_path, study, port, capsys, monkeypatch
):
    command = ["study", str(study[0]), "--out", str(tmp_path), "--wait", "1"]
    assert main([*command, "--scheduler", f"tcp://127.0.0.1:{port}"]) == 1
    assert f"cannot reach a Dask scheduler at tcp://127.0.0.1:{port}" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*command, "--workers", "2"]) == 2
    assert 'pip install ".[cluster]"' in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
