"""A folder loses nothing: to a second caller, to a damaged file, or on another processor."""

import errno
import fcntl
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jel
from jel.studies.storage import folder
from jel.studies.storage.fingerprints import Fingerprint, SampledValues
from tests.helpers import python

KEPT = {"n": 12, "runs": 300, "keep_runs": True, "likelihood": "Hotelling"}


def test_a_second_caller_is_refused_while_the_first_goes_on(tmp_path):
    class Overtaken(ThreadPoolExecutor):
        def submit(self, *task):
            with pytest.raises(ValueError, match="is in use by another study"):
                jel.run_study(KEPT | {"runs": 5000}, tmp_path)
            return super().submit(*task)

    with Overtaken(1) as pool:
        assert (
            jel.run_study(KEPT, tmp_path, executor=pool).rows == jel.run_study(KEPT, tmp_path).rows
        )


def test_a_killed_caller_leaves_no_lock(tmp_path):
    hold = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    command = [sys.executable, "-c", hold, tmp_path / ".jel-lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="is in use"):
            jel.run_study(KEPT, tmp_path)
        holder.kill()
    assert jel.run_study(KEPT, tmp_path).rows[0]["runs"] == 300


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(jel.JelWarning, match="has no locks"):
        assert jel.run_study(KEPT, tmp_path).rows[0]["runs"] == 300


DAMAGE = {
    "within a line": lambda text: text[:-5],
    "at a line's end": lambda text: text[: text.index(b"\n", 2000) + 1],
    "emptied": lambda text: b"",
    "zeros": lambda text: text[:104] + bytes(3) + text[107:],
    "missing": None,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_runs_are_named_and_computed_again(tmp_path, damage):
    jel.run_study(KEPT | {"runs": 100}, tmp_path)
    jel.run_study(KEPT, tmp_path)
    whole, block = (tmp_path / "runs.csv").read_bytes(), tmp_path / "cells/00001-from-100.txt"
    if DAMAGE[damage]:
        block.write_bytes(DAMAGE[damage](block.read_bytes()))
    else:
        block.unlink()
    with pytest.warns(jel.JelWarning, match=r"00001-from-100\.txt is .* computed again"):
        jel.run_study(KEPT, tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == whole
    assert whole.count(b"\n") == 301


def test_runs_that_are_damaged_during_a_study_leave_the_table_of_runs_alone(tmp_path, monkeypatch):
    jel.run_study(KEPT, tmp_path)
    whole, save_cell = (tmp_path / "runs.csv").read_bytes(), folder.Folder.save_cell

    def damaging(*arguments):
        (tmp_path / "cells/00001-from-0.txt").write_bytes(b"0,0")
        save_cell(*arguments)

    monkeypatch.setattr(folder.Folder, "save_cell", damaging)
    with pytest.raises(ValueError, match=r"00001-from-0\.txt is cut short"):
        jel.run_study(KEPT | {"runs": 400}, tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == whole
    monkeypatch.undo()
    with pytest.warns(jel.JelWarning, match="runs.csv is from an earlier config"):
        jel.run_study(KEPT | {"runs": 500, "keep_runs": False}, tmp_path)


GROWN = """
import jel, sys
sys.modules["matplotlib"] = None
for name, runs in [("grown", 50), ("grown", 8400), ("fresh", 8400)]:
    jel.run_study({"n": 2000, "runs": runs, "keep_runs": True}, f"{sys.argv[1]}/{name}")
"""


@pytest.mark.slow
def test_a_short_study_that_grows_long_is_the_fresh_one(tmp_path):
    python("-c", GROWN, tmp_path)  # with the compiler's own efforts, which the tests lower
    for name in ("results.csv", "runs.csv"):
        assert (tmp_path / "grown" / name).read_text() == (tmp_path / "fresh" / name).read_text()


MOVED = """
import jel, sys
sys.modules["matplotlib"] = None
design = jel.simulate.independent(1, 65, 1)
def own(key, n, p):
    return jel.simulate.independent(key, n, p) * design
config = {"process": own, "n": 65, "runs": int(sys.argv[2]), "likelihood": "Hotelling"}
jel.run_study(config, sys.argv[1])
"""


@pytest.mark.slow
def test_a_folder_resumes_on_a_processor_without_fused_multiply_add(tmp_path):
    python("-c", MOVED, tmp_path, 4)
    python("-c", MOVED, tmp_path, 8, env={"XLA_FLAGS": "--xla_cpu_max_isa=AVX"})
    assert len(json.loads((tmp_path / "manifest.json").read_text())["cells"]) == 1
    assert json.loads((tmp_path / "cells/00001.json").read_text())["totals"]["runs"] == 8


def test_values_that_are_rounded_otherwise_are_recognised_and_edited_ones_are_not(rng):
    other_digests = 0
    for _ in range(300):
        x = rng.normal(size=rng.integers(20, 200)).astype(np.float32)
        rounded = np.where(rng.uniform(size=len(x)) < 0.1, np.nextafter(x, np.float32(9)), x)
        first, moved, edited = (
            SampledValues(each.astype(float)) for each in (x, rounded, x + 1e-4)
        )
        other_digests += first.digest != moved.digest
        assert moved.fingerprint.is_like(first.fingerprint)
        assert not edited.fingerprint.is_like(first.fingerprint)
        assert not edited.might_have(first.digest)
        assert moved.might_have(first.digest) or abs(x.mean()) < 0.01
    assert other_digests > 5


@pytest.mark.parametrize(
    ("first", "edited"),
    [(9.0, 9.000000001), ([1.0, 2.0], [2.0, 1.0]), (np.inf, -np.inf), ([1, 2], [1, 3])],
)
def test_a_fingerprint_tells_constants_apart(first, edited):
    first, edited = (Fingerprint.of([np.array(each)]) for each in (first, edited))
    assert (first.is_like(first), first.is_like(edited)) == (True, False)
