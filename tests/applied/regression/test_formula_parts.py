"""A formula's terms beside its bracket, its absorbed effects and its lags; and their names."""

import numpy as np
import pandas as pd
import pytest

import jel
from tests.helpers import assert_close, quiet

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame(RNG.normal(size=(180, 4)), columns=list("ywzu"))
PANEL = PANEL.assign(firm=np.arange(180) // 3, year=np.arange(180) % 3 + 1, x=PANEL.eval("z + u"))
PANEL = PANEL.assign(treated=1 * (PANEL["firm"] < 30), arm=np.repeat(["t", "c"], 90))
pytestmark = quiet


@pytest.mark.parametrize(
    "terms",
    [
        "x + [x ~ z]",
        "x * w + [x ~ z]",
        "x:w + [x ~ z]",
        "[x ~ z] + I(x ** 2)",
        "[x ~ x + z]",
        "x + [np.exp(x) ~ z]",
    ],
)
def test_an_instrumented_column_cannot_be_its_own_instrument(terms):
    with pytest.raises(ValueError, match=r"x\)? is instrumented.*x \+ x:w ~ z \+ z:w"):
        jel.glm(f"y ~ {terms}", PANEL)


def test_exogenous_columns_and_lags_may_be_on_both_sides_of_the_bracket():
    ones, (y, w, z, x) = np.ones(180), PANEL[list("ywzx")].T.to_numpy()
    regressors, instruments = (np.column_stack([ones, w, each, each * w]) for each in (x, z))
    expected = np.linalg.solve(instruments.T @ regressors, instruments.T @ y)
    assert_close(jel.glm("y ~ w + [x + x:w ~ z + z:w]", PANEL).params, expected)
    assert len(jel.glm("y ~ lag(x) + [x ~ z]", PANEL, missing="drop").params) == 3


@pytest.mark.parametrize(
    ("terms", "reference"),
    [
        ("treated * C(year)", 0),
        ("0 + C(year):treated", 0),
        ("treated:C(year, contr.treatment(2))", 1),
        ("arm:C(year)", 0),
    ],
)
def test_an_event_study_leaves_out_its_reference_year(terms, reference):
    fit = jel.glm(f"y ~ {terms} | firm + year", PANEL, clusters="firm")
    gaps = -np.diff(PANEL["y"].to_numpy().reshape(2, 30, 3).mean(axis=1), axis=0)[0]
    assert_close(fit.params, np.delete(gaps - gaps[reference], reference))
    assert "which the effects absorb" in str(fit)


def test_a_lag_that_crosses_units_is_named_and_the_advice_works():
    for formula in "y ~ lag(x) | firm", "y ~ x.diff()":
        notes = jel.glm(formula, PANEL, clusters="firm", missing="drop").warnings
        assert any("I(x.groupby(firm).shift())" in note for note in notes)
    with pytest.raises(ValueError, match=r"goes inside I\(...\)"):
        jel.glm("y ~ x.groupby(firm).shift() | firm", PANEL)
    rows = PANEL.assign(own=PANEL.groupby("firm")["x"].shift())
    found, expected = (
        jel.glm(f"y ~ {term} | firm", rows, clusters="firm", missing="drop")
        for term in ("I(x.groupby(firm).shift())", "own")
    )
    assert (found.params, found.warnings) == (pytest.approx(expected.params), expected.warnings)


def test_an_attribute_outside_a_call_is_refused_in_the_users_words():
    with pytest.raises(ValueError, match=r"write it as I\(arm.cat.codes\)"):
        jel.glm("y ~ arm.cat.codes", PANEL)


def test_a_terms_name_stands_for_its_own_coefficients_whatever_its_labels():
    rows = PANEL.assign(g=np.array(["(0,1]", "a]:arm[T.t", "b"])[PANEL["year"] - 1])
    fit = jel.glm("y ~ g * arm", rows)
    for name, places in {"g": [1, 2], "arm": [3], "g:arm": [4, 5]}.items():
        assert fit.test(name).statistic == pytest.approx(fit.test(np.eye(6)[places]).statistic)
    assert fit.jackknife().confint(of="g").index == fit.names[1:3]
    assert fit.select(keep=["g"]).selected[:3] == fit.names[:3]


def test_a_columns_name_cannot_steer_the_terminal():
    name = "\x1b[2Jx"
    rows = PANEL.rename(columns={"z": name, "firm": f"{name}2"})
    for formula in f"y ~ [x ~ `{name}`]", f"y ~ `{name}` | `{name}2`":
        fit = jel.glm(formula, rows, calibration=jel.ChiSquare())
        assert "\x1b" not in f"{fit} {fit.summary()} {fit.test()} {fit.confint()}"
