"""The manual's two SLURM scripts, with stand-ins that run each job on this machine.

Their addresses are changed to the loopback one, so that nothing listens on the network.
"""

import os
import shlex
import subprocess
import sys

import pytest

import jel
from tests.examples import ROOT, samples
from tests.helpers import plain_environment

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="SLURM's")]

PAGE = ROOT / "docs" / "reference" / "workers.md"
STAND_INS = {
    "sbatch": 'cp "$1" job.sh; setsid bash job.sh > job.log 2>&1 & echo "Submitted batch job $!"',
    "scancel": 'kill -- "-$1" || true',
    "scontrol": "echo 127.0.0.1",
    "srun": 'export SLURM_NTASKS=2; SLURM_PROCID=1 "$@" & SLURM_PROCID=0 "$@" && wait $!',
    "jel": f'exec {shlex.quote(sys.executable)} -m jel "$@"',
}


def edited(script, changes):
    for old, new in changes.items():
        assert script.count(old) == 1, old
        script = script.replace(old, new)
    return script


def check_that_it_runs_the_study(command, folder, results):
    for name, body in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n", "utf-8")
        (folder / name).chmod(0o755)
    (folder / "big.toml").write_text("n = 12\nruns = 301\n", "utf-8")
    changes = {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "HOME": str(folder)}
    changes |= {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    subprocess.run(command, cwd=folder, env=plain_environment(changes), check=True)

    jel.run_study(folder / "big.toml", folder / "alone")
    expected = (folder / "alone" / "results.csv").read_bytes()
    assert (folder / results / "results.csv").read_bytes() == expected


def test_the_script_for_dask(tmp_path):
    (script,) = samples(PAGE, "py")
    on_this_machine = {
        "scheduler_options={": 'scheduler_options={"host": "127.0.0.1", ',
        "worker_extra_args=[": 'worker_extra_args=["--host", "127.0.0.1",',
        "maximum_jobs=20": "maximum_jobs=1",
    }
    command = [sys.executable, "-c", edited(script, on_this_machine)]
    check_that_it_runs_the_study(command, tmp_path, "big")


def test_the_script_without_dask(tmp_path, port):
    (script,) = samples(PAGE, "bash")
    command = ["bash", "-c", edited(script, {"9100": str(port), "0.0.0.0": "127.0.0.1"})]
    check_that_it_runs_the_study(command, tmp_path, "results/big")
