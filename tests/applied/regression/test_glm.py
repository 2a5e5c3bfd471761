"""Regression from formulas."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jel
from jel.extending import Sample
from jel.inference.models.glm import FAMILIES, GLM
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning")
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.uniform(1, 2, 90), "kind": list("abc") * 30, "exposure": RNG.uniform(1, 3, 90)}
)
FRAME["count"] = RNG.poisson(FRAME["exposure"] * FRAME["x"] * 2)
FRAME["yes"] = (RNG.random(90) < FRAME["x"] / 4).astype(int)


def test_stackloss():
    """The intervals are from a direct solver with many starts; the test is statsmodels' too."""
    fit = jel.glm("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", jel.datasets.load("stackloss"))
    assert fit.test({"WATERTEMP": 0.784}).statistic == pytest.approx(1.735487157, abs=5e-10)
    expected = [
        (-52.771288, -24.116073),
        (0.419698, 0.985717),
        (0.601205, 2.184708),
        (-0.380431, 0.006935),
    ]
    assert_close(fit.confint(), expected, atol=5e-7, rtol=0)


def test_anes():
    fit = jel.glm("vote ~ .", pl.DataFrame(jel.datasets.load("anes")), "binomial")
    expected = [
        (-9.450352, -4.276194),
        (0.823703, 1.569793),
        (-0.021255, 0.024563),
        (0.001590, 0.497101),
    ]
    assert_close(fit.confint(), expected, atol=5e-7, rtol=0)
    assert fit.test().df == 3
    assert "selfLR" in fit.summary()
    assert f"all slopes are 0  statistic {fit.test().statistic:.4g} on 3 df" in fit.summary()


def test_factors_offsets_and_sandwich_errors():
    peer = smf.glm(
        "count ~ x + kind", FRAME, offset=np.log(FRAME["exposure"]), family=sm.families.Poisson()
    )
    expected = peer.fit(cov_type="HC0")
    by_term = jel.glm("count ~ x + kind + offset(np.log(exposure))", FRAME, "poisson")
    assert_close(by_term.params, expected.params[by_term.names], rtol=1e-7)
    assert_close(by_term.standard_errors, expected.bse[by_term.names], rtol=1e-6)
    levels = [name for name in by_term.names if name.startswith("kind[")]
    assert by_term.test("kind").df == len(levels) > 1
    assert by_term.test("kind").statistic == by_term.test(levels).statistic

    gaps = pd.concat([FRAME, FRAME[:2].assign(x=[np.nan, 1], kind=["a", None])]).assign(unused=None)
    with pytest.raises(ValueError, match=r"'kind' of the data has 1 missing.*'x' of the data"):
        jel.glm("count ~ x + kind", gaps, "poisson")
    offset = np.log(gaps["exposure"])
    dropped = jel.glm("count ~ x + kind", gaps, "poisson", offset=offset, missing="drop")
    assert_close(dropped.params, by_term.params, rtol=1e-9)
    assert_close(dropped.influence(), np.pad(by_term.influence(), ((0, 2), (0, 0))), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(("family", "link"), [(f, link) for f in FAMILIES for link in FAMILIES[f]])
def test_each_family_and_link_has_the_usual_estimate_as_its_root(family, link):
    links = sm.families.links
    named = {"inverse": links.InversePower, "cloglog": links.CLogLog}
    peer_link = named.get(link) or getattr(links, link.title())
    peer_family = getattr(sm.families, family.removeprefix("quasi").title())(peer_link())
    response = {"binomial": "yes", "gamma": "exposure"}.get(family.removeprefix("quasi"), "count")
    y = FRAME[response].to_numpy(float)
    x = np.c_[np.ones(90), FRAME["x"]]
    peer = sm.GLM(y, x, peer_family).fit(tol=1e-13)
    model, data = GLM(family, link), (y, x, np.zeros(90))
    setup = model.setup(Sample(values=data, names=["Intercept", "x"]))
    assert_close(setup.init, peer.params, rtol=1e-5)
    away = peer.params * 1.01
    assert_close(jax.jit(model)(away, data), peer.model.score_obs(away, scale=1), rtol=1e-8)
    if family in ("quasibinomial", "quasipoisson", "gamma"):
        assert setup.dispersion == pytest.approx(peer.pearson_chi2 / 88)


@pytest.mark.parametrize(
    ("formula", "extra", "options", "message"),
    [
        (
            "count ~ x + twice",
            {"twice": 2 * FRAME["x"]},
            {},
            "'twice' is a linear combination of 'x'",
        ),
        ("count ~ xx", {}, {}, "unknown column 'xx'; did you mean 'x'"),
        ("count ~ x", {}, {"weights": "exposur"}, "did you mean 'exposure'"),
        ("count ~ x +", {}, {}, "cannot read the formula"),
        ("count", {}, {}, "must look like"),
        ("kind ~ x", {}, {}, "response must be one numeric column"),
        ("count ~ np.log(x - 1.5)", {}, {}, "of the design has .* missing"),
        ("big ~ x", {"big": FRAME["x"] > 1.5}, {"family": "binomial"}, "separated"),
        (
            "y ~ kind",
            {"y": FRAME["yes"] * (FRAME["kind"] != "b")},
            {"family": "poisson"},
            r"separated.*kind\[T.b\]",
        ),
        (
            "y ~ x",
            {"y": FRAME["yes"] | (FRAME["x"] > 1.4)},
            {"family": "binomial", "link": "log"},
            "probability reaches 1",
        ),
        ("count ~ x", {}, {"family": "binomial"}, "between 0 and 1"),
        ("x ~ count", {}, {"family": "poisson"}, "quasipoisson"),
        ("count ~ x", {}, {"family": "tweedie"}, "family must be one of"),
        ("yes ~ x", {}, {"family": "Gamma"}, "gamma response must be positive"),
        ("count ~ x", {}, {"link": "logit"}, "link must be one of"),
        ("y ~ x", {"y": 3 * FRAME["x"]}, {}, "fits every row exactly"),
        ("x ~ once", {"once": np.arange(90) == 7}, {}, "row 7 is fitted exactly"),
        (
            "share ~ x",
            {"share": 0.1 + FRAME["yes"] / 2},
            {"family": "binomial", "weights": "count"},
            "not the trials",
        ),
        ("x ~ count", {}, {"weights": -FRAME["x"]}, "must not be negative"),
        ("x ~ count", {}, {"likelihood": jel.PenalizedEL()}, "no theory for estimated"),
        (
            "x ~ count",
            {},
            {"likelihood": jel.BlockEL(), "weights": "x"},
            "no meaning in a time series",
        ),
    ],
)
def test_bad_models_are_named(formula, extra, options, message):
    with pytest.raises(ValueError, match=message):
        jel.glm(formula, FRAME.assign(**extra), **options)


def test_dates_are_refused_by_name():
    with pytest.raises(TypeError, match="'day' of the data holds dates"):
        jel.glm("x ~ day", FRAME.assign(day=pd.date_range("2020", periods=90)))


def test_a_row_far_in_the_tail_of_a_link_changes_nothing():
    far = pd.concat([FRAME, FRAME[:1].assign(x=1e4, yes=1)])
    near = jel.glm("yes ~ x", FRAME, "binomial", "cloglog")
    assert near.params[1] > 0.1
    found = jel.glm("yes ~ x", far, "binomial", "cloglog")
    assert_close(found.confint(of="Intercept")[0, 0], near.confint()[0, 0], rtol=1e-7)
