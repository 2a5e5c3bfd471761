"""A config and its results, as each format stored them. They must open in every later release."""

import shutil
from pathlib import Path

import pytest

import jel
from jel.study import run


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name
)
def test_a_stored_study_opens_whole(stored, tmp_path, monkeypatch):
    out = shutil.copytree(stored / "results", tmp_path / "results")
    (out / "results.csv").unlink()
    monkeypatch.setattr(run, "run_cells", lambda *_: pytest.fail("a finished cell ran again"))
    jel.run_study(stored / "study.toml", out)
    found, expected = (folder / "results.csv" for folder in (out, stored / "results"))
    assert found.read_text("utf-8") == expected.read_text("utf-8")
