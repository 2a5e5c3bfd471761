"""A config and its results, as each format stored them. They must open in every later release."""

import csv
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import jel
from jel.studies import run
from tests.helpers import assert_close


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name
)
def test_a_stored_study_opens_whole(stored, tmp_path, monkeypatch):
    out = shutil.copytree(stored / "results", tmp_path / "results")
    (out / "results.csv").unlink()
    monkeypatch.setattr(run, "Batch", lambda *_: pytest.fail("a finished cell ran again"))
    jel.run_study(stored / "study.toml", out)
    found, expected = (lines_of(folder / "results.csv") for folder in (out, stored / "results"))
    # A later release may add columns, after those that there were.
    assert [line[: len(expected[0])] for line in found] == expected


def lines_of(path):
    return list(csv.reader(path.read_text("utf-8").splitlines()))


def test_an_unfinished_folder_of_format_1_grows_into_the_fresh_table(tmp_path):
    stored = Path(__file__).with_name("stored") / "format-1"
    out = shutil.copytree(stored / "results", tmp_path / "results")
    (out / "cells" / "00002.json").unlink()
    kept = (out / "cells" / "00003.json").read_bytes()
    config = tomllib.loads((stored / "study.toml").read_text("utf-8"))
    config["grid"][0] |= {"runs": 80, "shift": [0.25, 0.5, 0]}
    config |= {"title": "new", "grid": config["grid"][::-1], "levels": [0.95, 0.9]}
    assert jel.run_study(config, out).rows == jel.run_study(config).rows
    assert (out / "cells" / "00003.json").read_bytes() == kept


def test_a_folder_of_format_1_still_knows_the_users_own_process(tmp_path):
    def mine(key, n, p):
        return jax.random.uniform(key, (n, p)) - 0.5

    stored = Path(__file__).with_name("own-process-format-1")
    out = shutil.copytree(stored, tmp_path / "results")
    config = {"process": ["independent", mine], "n": [10, 20], "runs": 30}

    def edited(key, n, p):
        return jax.random.uniform(key, (n, p)) - 0.4

    edited.__name__ = "mine"
    with pytest.raises(ValueError, match="they differ in process's code"):
        jel.run_study(config | {"process": ["independent", edited]}, out)
    grown = config | {"runs": 40}
    assert jel.run_study(grown, out).rows == jel.run_study(grown).rows


def scaled_normal(key, n, p):
    return 2 * jel.simulate.independent(key, n, p)


# Its first cell is finished, its second has 64 runs, and its third was not begun.
PART_DONE = {"process": scaled_normal, "n": [10, 20, 30], "runs": 100, "keep_runs": True}


@pytest.mark.parametrize("runs", [100, 130])
def test_a_folder_with_a_cell_that_is_part_done_goes_on_from_there(tmp_path, runs):
    stored = Path(__file__).with_name("part-done-format-2")
    out, fresh = shutil.copytree(stored, tmp_path / "results"), tmp_path / "fresh"
    for folder in (out, fresh):
        jel.run_study(PART_DONE | {"runs": runs}, folder)
    assert lines_of(out / "results.csv") == lines_of(fresh / "results.csv")
    assert (out / "cells/00002-from-64.txt").exists()
    for block in stored.glob("cells/*.txt"):
        assert (out / "cells" / block.name).read_bytes() == block.read_bytes()
    # The stored runs were drawn without fused multiply-add.
    found, expected = (np.array(lines_of(x / "runs.csv")[1:], float)[:, :5] for x in (out, fresh))
    assert_close(found, expected, rtol=1e-5, atol=1e-6)
