"""SCAD-penalized EL, against its objective."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import jel
from jel.inference.fitting.selection import lasso
from tests import direct
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 5))
Y = X @ [1, 0, -0.6, 0, 0.25] + RNG.normal(size=150)
DATA = {"y": Y, **dict(zip("abcde", X.T, strict=True))}


def scad(t, penalty, a=3.7):
    middle = (2 * a * penalty * t - t**2 - penalty**2) / (2 * (a - 1))
    return np.select(
        [t <= penalty, t <= a * penalty], [penalty * t, middle], (a + 1) * penalty**2 / 2
    )


@pytest.mark.parametrize("penalty", [None, 0.05, 0.2, 0.35])
def test_it_is_a_minimum_of_the_objective(penalty):
    fit = jel.glm("y ~ .", DATA)
    found, design = fit.select(penalty), np.c_[np.ones(150), X]
    scales = 150**0.5 * fit.standard_errors

    def objective(params):
        cost = 150 * scad(np.abs(params / scales)[1:], found.penalty).sum()
        return direct.el(design * (Y - design @ params)[:, None]) / 2 + cost

    least = objective(found.params)
    assert all(
        objective(found.params + step) > least for step in 1e-5 * np.r_[np.eye(6), -np.eye(6)]
    )
    assert found.statistic == pytest.approx(fit.test(fit.names, found.params).statistic, abs=1e-9)


def test_the_zeros_are_exact_and_the_intercept_is_spared():
    fit = jel.glm("y ~ .", DATA)
    found = fit.select()
    assert {"Intercept", "a", "c"} <= set(found.selected)
    assert found.params[[2, 4]].tolist() == [0, 0]
    # SCAD leaves large coefficients alone, so neighbouring penalties tie.
    (chosen,) = found.path["bic"][found.path["penalty"] == found.penalty]
    assert chosen == pytest.approx(found.path["bic"].min(), abs=1e-8)
    assert "ignore the selection" in " ".join(found.summary().split())
    assert fit.select(keep="b").params[2] != 0
    assert fit.select(50).selected == ["Intercept"]
    assert_close(fit.select(0).params, fit.params, atol=1e-9)
    lines = jel.plot.path(found, ax=Figure().subplots()).get_legend().get_texts()
    assert [line.get_text() for line in lines] == [*found.selected[1:], "selected"]


def test_units_and_origins_do_not_matter():
    moved = DATA | {"a": 1e6 * DATA["a"], "b": 2000 + DATA["b"], "y": 1e-3 * Y}
    found, expected = (jel.glm("y ~ .", data).select() for data in (moved, DATA))
    assert_close(found.params[1:] * [1e9, 1e3, 1e3, 1e3, 1e3], expected.params[1:], 1e-5)


def test_the_lasso_against_every_pattern_of_signs(rng):
    for _ in range(20):
        root = rng.normal(size=(5, 4))
        hessian, pull, costs = root.T @ root, 2 * rng.normal(size=4), np.r_[0, rng.random(3) * 2]
        tries = []
        for signs in itertools.product([1], *[(-1, 0, 1)] * 3):
            on, beta = np.flatnonzero(signs), np.zeros(4)
            beta[on] = np.linalg.solve(hessian[np.ix_(on, on)], (pull - costs * signs)[on])
            tries.append((beta @ hessian @ beta / 2 - pull @ beta + costs @ abs(beta), list(beta)))
        assert_close(lasso(hessian, pull, costs, rng.normal(size=4)), min(tries)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": -1}, "at least 0"),
        ({"penalty": "bic"}, "None or a finite number"),
        ({"keep": "z"}, "no parameter 'z'"),
        ({"keep": list("abcde")}, "none to select"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jel.glm("y ~ .", DATA).select(**options)
