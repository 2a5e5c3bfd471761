"""What a study computes, and what it leaves on disk."""

import csv
import errno
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jel
from jel.studies import measures, run
from jel.studies.config import read_study
from jel.studies.execution import tally
from tests import direct

CONFIG = {
    "label": "=SUM(A1)",
    "n": 12,
    "p": 3,
    "shift": [0, 0.5],
    "runs": 150,
    "levels": [0.9, 0.95],
}


def data_sets(config):
    """The data and keys that a study's first cell sees."""
    study = read_study(config)
    source = study.cells[0].generator
    keys = jax.random.wrap_key_data(np.array(source.keys_of(study.seed, np.arange(config["runs"]))))
    return jax.jit(jax.vmap(source.draw))(keys[0]), keys[1]


def test_counts_are_those_of_a_direct_solver_and_the_folder_holds_them(tmp_path):
    results = jel.run_study(CONFIG, tmp_path)
    statistics = np.array([direct.el(x + 0.5) for x in np.asarray(data_sets(CONFIG)[0])])
    row = results.rows[3]
    assert (row["shift"], row["level"]) == (0.5, 0.95)
    assert row["rejections"] == np.sum(statistics > stats.chi2.ppf(0.95, 3))
    assert row["outside_hull"] == np.isinf(statistics).sum() > 0
    rate = row["rejections"] / 150
    assert row["standard_error"] == pytest.approx(np.sqrt(rate * (1 - rate) / 150))

    with (tmp_path / "results.csv").open(newline="") as file:
        stored = list(csv.DictReader(file))
    assert (stored[3]["label"], int(stored[3]["rejections"])) == ("'=SUM(A1)", row["rejections"])
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["seed"], manifest["devices"]) == (2, 0, ["cpu", "cpu"])
    assert manifest["versions"]["jax"] == jax.__version__
    assert (tmp_path / "plots" / "page-001.png").read_bytes().startswith(b"\x89PNG")


def test_chunks_and_devices_change_nothing():
    assert jel.run_study(CONFIG, devices=1, chunk_size=7).rows == jel.run_study(CONFIG).rows


def test_stopping_a_calibration_early_changes_no_decision():
    calibration = jel.Bootstrap(199)
    config = {
        "n": 14,
        "p": 3,
        "shift": 0.5,
        "runs": 40,
        "levels": [0.8, 0.95],
        "calibration": calibration,
    }
    x, keys = data_sets(config)
    whole = jax.jit(jax.vmap(lambda x, key: calibration(jel.EL(), x + 0.5, key)))(x, keys)
    for row in jel.run_study(config).rows:
        assert 0 < row["rejections"] == np.sum(whole.pvalue <= 1 - row["level"] + 1e-12)
        assert row["cannot_reject"] == np.isinf(whole.null.critical_value(row["level"])).sum()


def test_ceilings_are_flagged_and_critical_values_are_studies_too():
    likelihood = {"name": "AdjustedBlockEL", "length": 16, "step": 16}
    config = {"n": 100, "p": 3, "runs": 8, "likelihood": likelihood, "calibration": "ChiSquare"}
    (row,) = jel.run_study(config | {"measure": "critical_value"}).rows
    assert row["cannot_reject"] == 8
    assert (row["critical_value"], row["standard_error"]) == pytest.approx(
        (stats.chi2.ppf(0.95, 3), 0)
    )


def test_a_users_own_process_and_its_failures(tmp_path):
    def flawed(key, n, p, *, share, centre=0.0):
        x = jax.random.normal(key, (n, p)) + centre
        return jnp.where(x[0, 0] - centre < stats.norm.ppf(share), jnp.nan, x)

    config = CONFIG | {"shift": 0, "process": {"name": flawed, "share": 0.2}}
    with pytest.warns(jel.JelWarning, match="solves that failed"):
        row = jel.run_study(config, tmp_path).rows[0]
    assert 10 < row["unconverged"] < 50
    assert row["coverage"] == pytest.approx(1 - row["rejection_rate"] - row["unconverged"] / 150)

    with pytest.warns(jel.JelWarning, match="solves that failed"):
        results = jel.run_study(config | {"measure": "critical_value"})
    assert np.isnan(results.rows[0]["critical_value"])
    assert "critical value" in str(results)

    def edited(key, n, p, *, share):
        return flawed(key, n, p, share=share, centre=1.0)

    edited.__name__ = "flawed"
    with pytest.raises(ValueError, match="different study"):
        jel.run_study(config | {"process": {"name": edited, "share": 0.2}}, tmp_path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_another_study_never_touches_a_folder(tmp_path):
    jel.run_study(CONFIG, tmp_path / "study")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "results.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"different study \(they differ in runs\)"):
        jel.run_study(CONFIG | {"runs": 149}, tmp_path / "study")
    with pytest.raises(ValueError, match="not empty and holds no study"):
        jel.run_study(CONFIG, tmp_path / "notes")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_full_disk_loses_no_finished_cell(tmp_path, monkeypatch, unnamed_files):
    if not unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    writes, real = iter(range(99)), os.fsync

    def fsync(handle):
        if next(writes) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(handle)

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match=r"No space left.*00002\.json"):
        jel.run_study(CONFIG, tmp_path)
    assert sorted(path.name for path in contents(tmp_path)) == [
        ".jel-lock",
        "00001.json",
        "manifest.json",
    ]

    cells = []
    monkeypatch.setattr(run, "Batch", lambda *a: cells.extend(a[1]) or tally.Batch(*a))
    resumed = jel.run_study(CONFIG, tmp_path)
    assert [cell.shift for cell in cells] == [0.5]
    assert resumed.rows == jel.run_study(CONFIG).rows


def test_a_new_measure_gets_exact_p_values_and_shows_its_own_columns(monkeypatch):
    class MeanPValue(measures.Measure):
        shown = "coverage", "mean_pvalue"

        def totals(self, outcomes, truth):
            return super().totals(outcomes, truth) | {"sum": outcomes.pvalue.sum()}

        def columns(self, totals, place):
            return {"mean_pvalue": totals["sum"] / totals["runs"], "coverage": 1.0}

    monkeypatch.setitem(measures.MEASURES, "mean_pvalue", MeanPValue)
    config = {"n": 40, "calibration": "SignFlip", "runs": 200, "measure": "mean_pvalue"}
    results = jel.run_study(config)
    # They are uniform. Runs that stopped their replicates early would give less than 0.1.
    assert results.rows[0]["mean_pvalue"] == pytest.approx(0.5, abs=3 * (12 * 200) ** -0.5)
    assert "mean pvalue" in str(results)
