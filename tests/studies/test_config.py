"""Configs are read as people write them, and checked before any work."""

import codecs

import jax
import numpy as np
import pytest

import jel
from jel.cli import main
from jel.studies.config import read_study
from jel.studies.config_files import read_toml
from tests.helpers import ROOT

TEXT = """title = "Größe"
n = [20, 30]
process = { name = "arma", ar = [0.5, -0.2], innovations = "t5" }
likelihood = { name = "AdjustedBlockEL", a = [1, "bartlett"] }
"""
SHOUTED = """Title = "Größe"
N = [20, 30]
PROCESS = { Name = "ARMA", AR = [0.5, -0.2], innovations = "T5" }
likelihood = { name = "adjusted_block_el", A = [1, "Bartlett"] }
"""


@pytest.mark.parametrize(
    "raw",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r").encode(),
        SHOUTED.encode(),
    ],
    ids=["byte-order mark", "UTF-16 and CRLF", "UTF-16 with no mark", "CR", "letter case"],
)
def test_how_a_file_was_saved_changes_nothing(tmp_path, raw):
    (tmp_path / "plain.toml").write_bytes(TEXT.encode())
    (tmp_path / "other.toml").write_bytes(raw)
    plain, other = (read_study(read_toml(tmp_path / name)) for name in ("plain.toml", "other.toml"))
    assert plain == other
    assert (plain.title, len(plain.cells)) == ("Größe", 4)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_shipped_configs_are_valid(path):
    with jax.numpy_rank_promotion("allow"):
        assert read_study(read_toml(path)).cells


def half_frozen(key, n, p):
    return jax.random.normal(key, (n, p)) + np.random.default_rng().normal(size=(n, p))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"n": 9, "run": 5}, "unknown key 'run'; did you mean 'runs'"),
        ({"n": 9, "N": 9}, "'n' is given twice"),
        ({}, "n, the number of rows, is not given"),
        ({"n": "9"}, "n must be a whole number"),
        ({"n": []}, "empty list"),
        ({"n": 9, "levels": 95}, "between 0 and 1"),
        ({"n": 9, "format": 2, "novel": 1}, "format 2"),
        ({"n": 9, "grid": [{"seed": 1}]}, "grid 1: seed is for the whole study"),
        ({"n": 9, "likelihood": "PenalisedEL"}, "did you mean 'PenalizedEL'"),
        ({"n": 9, "likelihood": {"name": "BlockEL", "lenght": 3}}, "did you mean 'length'"),
        (
            {"n": [50, 9], "likelihood": {"name": "BlockEL", "length": 12}},
            "cell 2 .*n=9.* longer than",
        ),
        ({"n": 9, "likelihood": "PenalizedEL", "calibration": "F"}, "not chi-square"),
        ({"n": 9, "p": 20}, "cannot test 20 moments"),
        ({"n": 9, "process": "autoregressive"}, "rho"),
        ({"n": 9, "process": {"name": "autoregressive", "rho": 1}}, "not stationary"),
        ({"n": 9, "p": 9, "likelihood": "Hotelling"}, "needs more rows"),
        ({"n": list(range(2, 3000)), "p": list(range(1, 3000))}, "past the limit of 10,000"),
        ({"n": 10**6, "p": 10**4}, "lower n or p"),
        ({"n": 9, "rho": 0.5}, "rho is a setting of a process"),
        ({"n": 9, "process": lambda key, n, p: np.arange(n) - 4.0}, "not numpy.random"),
        ({"n": 9, "process": half_frozen}, "does not draw from its key alone"),
        ({"n": 9, "process": lambda key, n, p: np.random.default_rng(key)}, "not numpy.random"),
        ({"n": 9, "runs": 1e12}, "past the limit"),
    ],
)
def test_a_bad_config_is_named_before_anything_is_written(tmp_path, config, message):
    with pytest.raises(ValueError, match=message):
        jel.run_study(config, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (None, "No such file"),
        (b"n = ", "not valid TOML"),
        (TEXT.encode("latin-1"), "line 1 is not UTF-8"),
    ],
)
def test_the_command_explains_a_file_it_cannot_read(tmp_path, capsys, raw, message):
    jax.devices()  # so that the command cannot change the number of devices for other tests
    if raw is not None:
        (tmp_path / "study.toml").write_bytes(raw)
    assert main(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
