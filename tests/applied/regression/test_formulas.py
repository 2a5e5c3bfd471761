"""Which columns a formula reads, and what it takes for a binomial response."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import jel
from jel.applied.regression.formula import read_formula
from jel.data.sample import SamplingDesign
from tests import direct
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning")
RNG = np.random.default_rng(0)
X, WIDTH, Y = RNG.uniform(1, 2, (3, 120))
TRIALS = RNG.integers(0, 12, 120)
HITS = RNG.binomial(TRIALS, X / 3)


def read(formula, data):
    sample, *_ = read_formula(formula, data, "gaussian", None, SamplingDesign(), "raise")
    return sample.values[0], sample.values[1][:, 1:].T


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    ("formula", "response", "columns"),
    [
        ("y ~ x + Petal.Width", Y, [X, WIDTH]),
        ("y ~ x + `Petal.Width`", Y, [X, WIDTH]),
        ('y ~ x + Q("Petal.Width")', Y, [X, WIDTH]),
        ("y ~ .", Y, [X, WIDTH]),
        ("y ~ . - Petal.Width", Y, [X]),
        ("y ~ np.log(Petal.Width) + x:Petal.Width", Y, [np.log(WIDTH), X * WIDTH]),
        ("y ~ center(Petal.Width) + x.abs()", Y, [WIDTH - WIDTH.mean(), X]),
        ("np.log(Petal.Width) ~ .", np.log(WIDTH), [X, Y]),
        ("center(y) ~ .", Y - Y.mean(), [X, WIDTH]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_names_with_dots(kind, formula, response, columns):
    found = read(formula, kind({"x": X, "Petal.Width": WIDTH, "y": Y}))
    assert_close(found[0], response)
    assert_close(found[1], columns)


def test_a_name_before_the_dot_is_another_column():
    data = {"a": [np.nan] * 120, "a.b": WIDTH, "y": Y, "g.h": np.arange(120) % 3}
    fit = jel.glm("y ~ np.log(a.b) + C(g.h)", data)
    assert fit.test("g.h").df == 2
    assert_close(read("np.log(a.b) ~ .", {"a": X, "a.b": WIDTH})[1], [X])
    for formula in ("y ~ a.bb", "y ~ np.log(`a.bb`)"):
        with pytest.raises(ValueError, match=r"unknown column 'a.bb'; did you mean 'a.b'"):
            jel.glm(formula, data)
    with pytest.raises(ValueError, match=r"unknown column 'gg.h'; did you mean 'g.h'"):
        jel.glm("y ~ C(gg.h)", data)


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame({"x": X, "y": Y, "other": [{"a": 1, "b": 2}] * 120}),
        pl.DataFrame({"x": X, "y": Y, "other": np.ones((120, 3))}),
        {"x": X, "y": Y, "other": [1, 2]},
        {"x": X, "y": Y, "other": pd.Series(Y).sort_values(), 7: np.ones((3, 3))},
        pd.DataFrame(np.c_[X, Y, X, X], columns=["x", "y", "other", "other"]),
    ],
    ids=["struct", "array", "short", "reordered", "twice"],
)
def test_columns_that_are_not_used_are_not_read(data):
    assert_close(jel.glm("y ~ x", data).params, np.polyfit(X, Y, 1)[::-1])


@pytest.mark.parametrize(
    ("other", "message"),
    [([1, 2], "'x' has 120 rows, and 'other' has 2"), (np.ones((120, 2)), "'other' must be one-d")],
)
def test_when_they_are_used_they_are_named(other, message):
    with pytest.raises(ValueError, match=message):
        jel.glm("y ~ x + other", {"x": X, "y": Y, "other": other})


def test_formulaics_transforms_and_large_integers():
    income, flag = (1e5 * X).astype(int), X > 1.5
    data = {"y": Y, "x": X, "income": income, "flag": flag, "level": np.arange(120) % 2}
    formula = "y ~ I(income**4) + abs(x - 1.2) + I(flag & ~flag | flag) + C(level)"
    assert_close(read(formula, data)[1][:3], [income**4.0, abs(X - 1.2), flag])
    assert jel.glm(formula, data).names[-1] == "C(level)[T.1]"


def test_the_level_that_is_the_success_is_shown():
    is_case = HITS > 2
    data = {"x": X, "is_case": is_case, "status": np.where(is_case, "case", "control")}
    by_level, by_flag = (jel.glm(f"{y} ~ x", data, "binomial") for y in ("status", "is_case"))
    assert "status is 'control', not 'case'" in by_level.summary()
    assert "is_case is True" in repr(by_flag)
    assert_close(by_level.params, -by_flag.params)


def test_cbind_has_the_usual_estimate_and_takes_each_row_as_a_unit():
    fit = jel.glm("cbind(s, n - s) ~ x", {"s": HITS, "n": TRIALS, "x": X}, "binomial")
    design, tried = sm.add_constant(X), TRIALS > 0
    assert not tried.all()
    peer = sm.GLM(np.c_[HITS, TRIALS - HITS][tried], design[tried], sm.families.Binomial())
    assert_close(fit.params, peer.fit(tol=1e-13).params, rtol=1e-8)
    rows = lambda a: design * (HITS - TRIALS * stats.logistic.cdf(a + X))[:, None]  # noqa: E731
    assert fit.test({"x": 1}).statistic == pytest.approx(direct.profile(rows, [-1.5]).fun)
    assert fit.n == tried.sum() < 120  # a row with no trial is not there


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("s + n ~ x", "binomial", r"cbind\(successes, failures\)"),
        ("s ~ x", "binomial", r"cbind\(successes, failures\)"),
        ("cbind(s, s - n) ~ x", "binomial", "needs counts.*not the total"),
        ("cbind(x, n) ~ s", "binomial", "needs counts"),
        ("cbind(s, n) ~ x", "poisson", "needs family='binomial'"),
        ("cbind(s, n, n) ~ x", "binomial", "successes and failures"),
        ("~ x", "gaussian", "one part on each side"),
        ("s | n ~ x", "gaussian", "one part on each side"),
    ],
)
def test_bad_responses(formula, family, message):
    with pytest.raises(ValueError, match=message):
        jel.glm(formula, {"s": HITS, "n": TRIALS, "x": X}, family)


def test_weighted_rows_are_not_taken_for_a_time_series():
    counts = np.c_[HITS, TRIALS - HITS].ravel()
    data = {"y": np.tile([1, 0], 120), "x": np.repeat(X, 2), "count": counts}
    assert jel.glm("y ~ x", data, "binomial", weights="count").warnings == ()


def test_an_offset_term_and_the_offset_argument_add_up(rng):
    frame = dict(zip("yxab", rng.normal(size=(4, 50)), strict=True))
    expected = np.polyfit(frame["x"], frame["y"] - frame["a"] - frame["b"], 1)[::-1]
    assert_close(jel.glm("y ~ x + offset(a)", frame, offset="b").params, expected)


def test_a_category_that_no_row_has_gets_no_coefficient(rng):
    arm = pd.Categorical(["low", "high"] * 20, categories=["none", "low", "high"])
    fit = jel.glm("y ~ arm", pd.DataFrame({"y": rng.normal(size=40), "arm": arm}))
    assert fit.names == ["Intercept", "arm[T.high]"]
