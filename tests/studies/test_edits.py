"""A folder knows the user's own functions by all that they compute, and a config has limits."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel.extending import ChiSquareNull, Model, Setup
from jel.studies.config import read_study
from jel.studies.storage.identity import fingerprints_of
from tests.applied.test_moment_functions import with_rule


def beyond(limit, x):
    """x, but for values so far out that no pilot has any."""
    return jnp.where(abs(x) > limit, 0.0, x)


def process(limit):
    return {"process": lambda key, n, p: beyond(limit, jax.random.normal(key, (n, p)))}


def rival(limit):
    return {"rival": lambda data, key: jnp.exp(-abs(beyond(limit, data.sum())))}


def model(limit):
    return {"model": lambda t, x: beyond(limit, x) - t[None], "init": 0, "truth": 0}


def rule(limit):
    return {"model": lambda t, x: x - with_rule(limit)(t)[None], "init": 0, "truth": 0}


def likelihood(limit):
    @dataclasses.dataclass(frozen=True)
    class Mine(jel.Likelihood):
        def ratio(self, g, weights):
            return jel.EL()(beyond(limit, g), weights)

    return {"likelihood": Mine()}


@pytest.mark.parametrize("own", [process, rival, likelihood])
def test_an_edit_that_no_pilot_shows_is_refused(tmp_path, own):
    config = {"n": 10, "runs": 8}
    jel.run_study(config | own(9.0), tmp_path)
    assert jel.run_study(config | own(9.0), tmp_path).rows[0]["runs"] == 8
    with pytest.raises(ValueError, match=f"differ in {own.__name__}'s code.*has been edited"):
        jel.run_study(config | own(10.0), tmp_path)
    for path in (tmp_path / "cells").glob("*.json"):  # as another version would have left it
        record = json.loads(path.read_text())
        record.get("programs", {})["traced by"] = "jax 0.1"
        path.write_text(json.dumps(record))
    jel.run_study(config | own(10.0), tmp_path)


def own_null(edited):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Scaled(jel.Null):
        df: jax.Array

        def pvalue(self, statistic):
            return ChiSquareNull(self.df, 1.0 + edited).pvalue(statistic)

        def critical_value(self, level):
            return ChiSquareNull(self.df, 1.0 + edited).critical_value(level)

    @dataclasses.dataclass(frozen=True)
    class Mine(jel.Calibration):
        def null(self, likelihood, g, ratio, key):
            return Scaled(ratio.rank.astype(g.dtype))

    return {"calibration": Mine()}


def default_calibration(edited):
    @dataclasses.dataclass(frozen=True)
    class Mine(jel.Likelihood):
        chi_square = not edited

        def ratio(self, g, weights):
            return jel.EL()(g, weights)

    return {"likelihood": Mine()}


def start(edited):
    @dataclasses.dataclass(frozen=True)
    class TwoRoots(Model):
        def moments(self, params, data):
            return data + 4 - params[0] ** 2

        def setup(self, sample):
            return Setup(self, np.array([-2.0 if edited else 2.0]), ["root"])

    return {"model": TwoRoots(), "truth": 2, "likelihood": "Sandwich"}


@pytest.mark.parametrize("own", [own_null, default_calibration, start])
def test_an_edit_beside_the_traced_methods_is_refused(tmp_path, own):
    config = {"n": 10, "runs": 8}
    first, again = (jel.run_study(config | own(False), tmp_path) for _ in range(2))
    assert first.rows == again.rows
    with pytest.raises(ValueError, match="has been edited"):
        jel.run_study(config | own(True), tmp_path)


def test_a_study_says_that_it_does_not_adapt_a_class_to_the_data():
    @dataclasses.dataclass(frozen=True)
    class Adaptive(jel.Calibration):
        scale: float | None = None

        def adapted_to(self, likelihood, g):
            return self if self.scale else Adaptive(1 + 40 / len(g))

        def null(self, likelihood, g, ratio, key):
            return ChiSquareNull(ratio.rank.astype(g.dtype), self.scale or 1.0)

    config = {"n": 10, "runs": 8}
    jel.run_study(config | {"calibration": Adaptive(2.0)})  # any warning would be an error
    with pytest.warns(jel.JelWarning, match="does not call Adaptive.adapted_to"):
        jel.run_study(config | {"calibration": Adaptive()})


@pytest.mark.parametrize("own", [model, rule])
def test_a_model_is_known_by_its_constants_and_its_derivatives(own):
    first, same, edited = (
        fingerprints_of(read_study({"n": 10} | own(limit)).cells[0]) for limit in (9.0, 9.0, 10.0)
    )
    assert first == same != edited


def nested(depth):
    table = {}
    for _ in range(depth):
        table = {"name": table}
    return table


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"process": {"name": "two_samples", "other_n": 2 * 10**9}}, "other_n.*past the limit"),
        ({"process": {"name": "clustered", "size": 2 * 10**9}}, "size.*past the limit"),
        ({"process": {"name": "autoregressive", "rho": 0.99998}, "p": 2000}, "start-up included"),
        ({"process": {"name": "arma", "ma": [1e-6] * 401}}, "ma has 401 lags"),
        ({"process": {"name": "arma", "ar": [1e-6] * 20_000}}, "ar is a list past the limit"),
        ({"process": nested(5000)}, "process is nested past the limit of 16"),
        ({"shift": 10**400}, "shift is past the limit"),
        ({"n": range(10, 10**30)}, "n is a list past the limit of 10,000"),
        ({"levels": [0.95] * 1001}, "levels is a list past the limit of 1,000"),
        (
            {
                "process": "censored",
                "model": {"name": "Survival", "times": [[*range(1001)]]},
                "truth": 0,
            },
            "1,001 times are past the limit",
        ),
        (
            {"likelihood": "ExpansiveBlockEL", "n": 5000, "p": 2000}
            | {"calibration": {"name": "WienerPaths", "steps": 10**7}},
            "10,000,000 steps.*memory",
        ),
    ],
)
def test_a_config_has_limits(config, message):
    with pytest.raises(ValueError, match=message):
        jel.run_study({"n": 50} | config)


def test_a_file_that_is_nested_too_deeply(tmp_path):
    (tmp_path / "study.toml").write_text("n = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(ValueError, match="nested past the limit"):
        jel.run_study(tmp_path / "study.toml")
