"""Instruments in formulas, predictions and marginal effects."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import jel
from jel.applied.regression import predictions
from tests.helpers import assert_close, compilations, quiet

ANES = pd.DataFrame(jel.datasets.load("anes"))
pytestmark = quiet


@pytest.fixture
def frame(rng):
    frame = pd.DataFrame({"x": rng.uniform(1, 4, 150), "t": rng.integers(0, 2, 150)})
    frame = frame.assign(g=rng.choice(["a", "b", "c"], 150), e=rng.uniform(1, 2, 150))
    return frame.assign(
        y=rng.poisson(np.exp(0.3 * frame["x"] + 0.5 * frame["t"])), c=np.arange(150) % 50
    )


def test_reference_values_with_no_compiling():
    with compilations() as seen:
        fit = pickle.loads(pickle.dumps(jel.glm("vote ~ selfLR + age", ANES, "binomial")))
        predicted, effects = fit.predict({"selfLR": [4], "age": [50]}), fit.marginal_effects()
    assert not seen
    assert predicted[0] == pytest.approx([0.3219981, 0.2368434, 0.4134363], abs=1e-7)
    assert effects["selfLR"] == pytest.approx([0.1776843, 0.1436367, 0.2076490], abs=1e-7)
    theirs = smf.logit("vote ~ selfLR + age", ANES).fit(disp=0).get_margeff().margeff
    assert_close(effects["estimate"], theirs, rtol=1e-7)


def test_new_rows_keep_the_fits_levels_knots_and_centres(frame):
    formula = "y ~ bs(x, df=4) + center(e) + g + C(t) + offset(np.log(e))"
    fit, rows = jel.glm(formula, frame, "poisson"), frame[frame["g"] == "c"][:3].drop(columns="y")
    theirs = smf.glm(
        formula.rpartition("+")[0], frame, offset=np.log(frame["e"]), family=sm.families.Poisson()
    )
    expected = theirs.fit(tol=1e-12).fittedvalues
    assert_close(fit.predict(level=None)["estimate"], expected, rtol=1e-7)
    found = fit.predict(rows)
    assert_close(found["estimate"], expected[rows.index], rtol=1e-7)
    assert list(found.index) == list(rows.index)
    gappy = fit.predict(pl.DataFrame(rows).with_columns(x=pl.Series([None, *rows["x"][1:]])))
    assert_close(gappy, [[np.nan] * 3, *found[1:]], equal_nan=True)


@pytest.mark.parametrize("link", ["log", "inverse", "identity"])
def test_an_interval_is_the_inverse_link_of_that_for_the_predictor(frame, link):
    fit = jel.glm("I(y + 1) ~ x + t", frame, "gamma", link, offset=0 * frame["e"] + 0.01)
    method = {"calibration": jel.Bootstrap(39), "key": 3}
    eta = fit.confint(0.9, of=[1, 2.5, 1], **method)[0] + 0.02
    expected = np.sort({"log": np.exp(eta), "inverse": 1 / eta, "identity": eta}[link])
    found = fit.predict({"x": [2.5, 2.5], "t": [1, 1]}, 0.9, offset=0.02, **method)
    assert_close(found[:, 1:], [expected] * 2)


@pytest.mark.slow
def test_effects_equal_a_stacked_fit_written_by_hand(frame):
    fit = jel.glm("y ~ np.log(x) * t + g", frame, "poisson", clusters="c")
    effects = fit.marginal_effects()
    assert list(effects.index) == ["x", "t", "g[T.b]", "g[T.c]"]
    data = {
        "x": frame["x"],
        "t": frame["t"],
        "y": frame["y"],
        "b": frame["g"] == "b",
        "c": frame["g"] == "c",
    }

    def design(d):
        return jnp.column_stack(
            [1 + 0 * d["x"], jnp.log(d["x"]), d["t"], d["b"], d["c"], jnp.log(d["x"]) * d["t"]]
        )

    def moments(theta, d):
        def mean(**changes):
            return jnp.exp(
                design({**d, **{k: v + 0 * d["x"] for k, v in changes.items()}}) @ theta[:6]
            )

        slope = jax.jvp(lambda x: mean(x=x), (d["x"],), (1 + 0 * d["x"],))[1]
        base = mean(b=0, c=0)
        each = [slope, mean(t=1) - mean(t=0), mean(b=1, c=0) - base]
        scores = design(d) * (d["y"] - mean())[:, None]
        return jnp.column_stack([scores, jnp.stack(each, axis=1) - theta[None, 6:]])

    stacked = jel.fit(moments, data, np.append(fit.params, np.zeros(3)), clusters=frame["c"])
    expected = np.column_stack([stacked.params[6:], stacked.confint(of=np.eye(9)[6:])])
    assert_close(effects[:3], expected, rtol=1e-6, atol=1e-7)
    assert_close(fit.marginal_effects(None)[:3, 0], expected[:, 0], atol=1e-6)


def test_an_effect_that_is_the_same_in_every_row(frame):
    for fit in jel.glm("y ~ x + t", frame), jel.glm("y ~ x + t | g", frame, clusters="c"):
        assert_close(fit.marginal_effects()[:, 1:], fit.confint(of=["x", "t"]), 1e-8)
    shares = jel.glm("I(y > 2) ~ t", frame, "binomial").marginal_effects()["t"]
    groups = [frame["y"][frame["t"] == t] > 2 for t in (1, 0)]
    expected = jel.fit(jel.models.TwoSample(), groups).to_frame().iloc[0, [0, 2, 3]]
    assert_close(shares, expected, rtol=1e-6)


def test_a_step_has_no_derivative(frame):
    with pytest.warns(jel.JelWarning, match="no derivative in 'y'"):
        found = jel.glm("x ~ I(y >= 3) + e", frame).marginal_effects()
    assert np.isnan(found.values).all(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ g", {"g": ["z"]}, "g has the level 'z'"),
        ("y ~ C(t)", {"t": [2]}, "has the level 2"),
        ("y ~ x + t", {"x": [1]}, "unknown column 't'"),
        ("y ~ x", {"x": ["one"]}, "holds text, such as 'one'"),
        ("y ~ bs(x, df=4)", {"x": [9]}, "cannot evaluate"),
        ("y ~ x.rank()", {"x": [1, 2]}, r"x.rank\(\) depends on all the rows"),
        ("y ~ x + offset(x.rank())", {"x": [1, 2]}, r"offset.* depends on all the rows"),
        ("y ~ I(x.groupby(t).transform('max'))", {"x": 1, "t": 0}, "depends on all the rows"),
    ],
)
def test_new_rows_that_are_refused(frame, formula, new, message):
    with pytest.raises(ValueError, match=message):
        jel.glm(formula, frame).predict(new)


def test_a_lag_sees_the_new_rows_and_a_dropped_level_is_not_predicted(frame):
    frame.loc[0, "g"] = "only in the row that is dropped"
    fit = jel.glm("y ~ lag(x) + g", frame, missing="drop")
    whole = fit.predict(level=None)["estimate"]
    assert_close(fit.predict(frame[5:9], None)["estimate"], [np.nan, *whole[6:9]], equal_nan=True)
    assert fit.marginal_effects(None)["x"] == pytest.approx(fit.params[1])


@pytest.mark.parametrize("term", ["np.cumsum(x)", "x.cummax()", "I(x.diff().fillna(0))"])
def test_a_term_of_earlier_rows_says_when_it_starts_afresh(frame, term):
    fit = jel.glm(f"y ~ {term}", frame[:-5])
    with pytest.warns(jel.JelWarning, match=re.escape(term) + " depends on earlier rows"):
        fit.predict(frame[-5:], None)
    values = eval(term, {"np": np, "I": np.asarray, "x": frame["x"]})
    expected = np.polyval(fit.params[::-1], values)
    assert_close(fit.predict(frame, None)["estimate"], expected)


def test_instruments_in_a_formula_are_the_model(rng):
    w, z1, z2, u = rng.normal(size=(4, 200))
    x = z1 + 0.5 * z2 + w + u + rng.normal(size=200)
    frame, ones = {"y": 1 + w + 2 * x + u, "w": w, "x": x, "z1": z1, "z2": z2}, np.ones(200)
    matrices = frame["y"], np.column_stack([ones, w, x]), np.column_stack([ones, w, z1, z2])
    expected = jel.fit(jel.models.InstrumentalVariables(), matrices)
    for formula in "y ~ w + [x ~ z1 + z2]", "y ~ . + [x ~ z1 + z2]":
        fit = jel.glm(formula, frame)
        assert fit.names == ["Intercept", "w", "x"]
        assert_close(fit.confint(), expected.confint())
    assert fit.overidentification.pvalue == pytest.approx(expected.overidentification.pvalue)
    assert fit.predict({"w": 1, "x": 2})[0, 0] == pytest.approx(fit.params @ [1, 1, 2])
    weak = jel.glm("y ~ w + [x ~ z]", frame | {"z": rng.normal(size=200)})
    assert any("weak" in note for note in weak.warnings)
    for formula, message in {
        "y ~ [x + w ~ z1]": "cannot identify",
        "y ~ w:[x ~ z1]": "one term",
    }.items():
        with pytest.raises(ValueError, match=message):
            jel.glm(formula, frame)


def test_a_function_is_shown_with_its_name_and_estimate():
    fit = jel.glm("vote ~ selfLR + age", ANES, "binomial")

    def odds_ratio(b):
        return jnp.exp(b[1])

    ends, estimate = fit.confint(of=odds_ratio), np.exp(fit.params[1])
    assert list(ends.columns) == ["lower", "upper"]
    assert f"odds_ratio = {estimate:.4g}" in repr(ends)
    frame = fit.to_frame(of={"per point": odds_ratio, "a decade": lambda b: jnp.exp(10 * b[2])})
    assert list(frame.index) == ["per point", "a decade"]
    assert_close(frame.iloc[0, [0, 2, 3]], [estimate, *np.exp(fit.confint(of=1)[0])], 1e-7)
    assert "odds_ratio" in fit.summary(of=odds_ratio)


@pytest.mark.parametrize(
    ("term", "fitted", "new"),
    [
        ("d", pd.Categorical([10, 20, 50]), [50, 10]),
        ("d", pd.Categorical([10, 20, 50]), pl.Series([50.0, 10.0])),
        ("C(d)", [10, 20, 50], pd.Categorical([50, 10], [50, 10, 7])),
        ("d", [0.0, 1, 2], pd.Categorical([2, 0])),
        ("C(d)", [False, False, True], [1, 0]),
        ("I(~d)", [False, False, True], [1, 0]),
        ("C(d)", [0, 0, 1], [True, False]),
        ("I(d.cat.codes)", pd.Categorical(list("cba"), list("cba")), ["a", "c"]),
        ("I(d > 'b')", pd.Categorical(list("cba"), list("cba"), ordered=True), ["a", "c"]),
    ],
)
def test_new_rows_are_read_in_the_fits_types(rng, term, fitted, new):
    rows = pd.DataFrame({"d": fitted}).iloc[np.arange(60) % 3].assign(y=rng.normal(size=60))
    fit = jel.glm(f"y ~ {term}", rows)
    assert_close(fit.predict({"d": new}, None), fit.predict(level=None)[[2, 0]])


def test_a_categoricals_codes_count_unused_levels_and_not_missing_ones(frame):
    frame["d"] = pd.Categorical(frame["g"].where(frame["x"] > 1.2), list("azbc"))
    found = jel.glm("y ~ I(d.cat.codes)", frame, missing="drop").params
    rows = frame.dropna()
    assert_close(found[::-1], np.polyfit(rows["d"].cat.codes, rows["y"], 1))


@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.min()) + offset(np.log(e / e.mean()))",
        "I(x / np.quantile(x, 0.9)) + offset(np.log(e))",
        "I((x - x.iloc[0]) / len(x)) + offset(np.log(e) - np.log(e).max())",
    ],
)
def test_new_rows_keep_the_statistics_of_the_fits_own(frame, terms):
    new = {"x": [0.5, 7], "e": [1, 3]}
    found, plain = (
        jel.glm(f"y ~ {t}", frame, "quasipoisson") for t in (terms, "x + offset(log(e))")
    )
    assert_close(found.predict(new), plain.predict(new), 1e-6)
    assert_close(found.marginal_effects(), plain.marginal_effects(), 1e-6)


def test_a_term_of_all_the_rows_has_the_fits_values_in_its_own_rows(frame):
    frame.loc[:40, "y"] = np.nan
    fit = jel.glm("y ~ x.rank()", frame, missing="drop")
    expected = np.polyval(fit.params[::-1], frame["x"][41:].rank())
    assert_close(fit.predict(level=None)["estimate"][41:], expected)


@pytest.mark.parametrize("kind", ["weight 0", "dropped", "outlier", "ones"])
def test_a_logits_effect_whatever_else_its_column_holds(rng, kind):
    x, is_out = rng.normal(size=300), np.arange(300) < 20
    y = 1.0 * (rng.random(300) < special.expit(x))
    coded = np.where(is_out, 999999, x)
    data, options, used = {
        "weight 0": ({"x": coded}, {"sampling_weights": 1.0 * ~is_out}, x[20:]),
        "dropped": ({"x": coded, "y": np.where(is_out, np.nan, y)}, {"missing": "drop"}, x[20:]),
        "outlier": ({"x": coded, "y": np.maximum(is_out, y)}, {}, coded),
        "ones": ({"x": x}, {}, x),
    }[kind]
    fit = jel.glm("y ~ 0 + one + x", {"y": y, "one": np.ones(300)} | data, "binomial", **options)
    means, effects = special.expit(fit.params[0] + fit.params[1] * used), fit.marginal_effects(None)
    assert effects.index == ["x"]
    assert effects["x"][0] == pytest.approx(fit.params[1] * np.mean(means * (1 - means)), 1e-7)


def test_effects_that_hardly_vary_have_the_stacked_fits_intervals_and_compile_nothing(
    rng, monkeypatch
):
    data = {"y": rng.random(600) < 0.5, "x": rng.normal(size=600), "g": np.arange(600) % 2}
    fit = jel.glm("y ~ x + C(g)", data, "binomial")
    monkeypatch.setattr(predictions, "_NEGLIGIBLE", 0)
    stacked = fit.marginal_effects()
    monkeypatch.setattr(predictions, "_NEGLIGIBLE", 1)
    with compilations() as compiled:
        assert_close(fit.marginal_effects(), stacked, atol=2e-5)
        by_deleting = fit.jackknife(calibration=jel.ChiSquare()).marginal_effects()
    assert_close(by_deleting, stacked, atol=2e-3)
    assert not compiled


def test_a_column_whose_own_effect_is_absorbed_has_no_marginal_effect(frame):
    frame["is_a"] = 1 * (frame["g"] == "a")
    effects = jel.glm("y ~ x:C(t) + e:is_a | g + t", frame, clusters="c").marginal_effects(None)
    assert effects.index == ["x", "e"]
    assert "absorbed: 't', 'is_a'" in str(effects)


def test_a_factor_of_numbers_and_text_predicts(frame):
    frame["kids"] = pd.Series([0, 1, "2+"] * 50)
    found = jel.glm("y ~ C(kids)", frame).predict({"kids": ["2+", 0]}, None)["estimate"]
    assert_close(found, [frame["y"][2::3].mean(), frame["y"][::3].mean()])


def test_effects_beside_a_factor_of_an_expression_and_a_huge_value(frame):
    frame.loc[0, "x"], frame["year"] = 1e13, 2000 + np.arange(150) % 3
    fit = jel.glm("y ~ np.log(x) + C(year - 2000)", frame)
    with pytest.warns(jel.JelWarning, match="no derivative in 'year'"):
        found = fit.marginal_effects(None)["x"]
    assert found == pytest.approx(fit.params[1] * np.mean(1 / frame["x"]))
