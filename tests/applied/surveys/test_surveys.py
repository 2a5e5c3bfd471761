"""Strata, population sizes and balancing weights. Reference values are from R's survey package."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import jel
from jel.applied.surveys import tilting
from tests import direct
from tests.helpers import assert_close, quiet

ROW = np.arange(235)
ENGEL = sm.datasets.engel.load_pandas().data.assign(
    s=ROW % 5, c=ROW % 20, N=10 + 5 * (ROW % 5), w=1 + ROW % 7, g=ROW % 3
)
COLUMNS = {"strata": "s", "clusters": "c", "population_sizes": "N", "sampling_weights": "w"}
DESIGN = {name: ENGEL[column] for name, column in COLUMNS.items()}
FOOD = ENGEL["foodexp"]
R_MEAN = [613.152455, 19.6690198]
R_LINE = [44.2851565, 0.0487092249]
R_LOGIT = [1.2526, 0.00144507075]
R_BALANCED = [628.7325464, 628.6936302]
R_PART = [831.366593, 27.4799498]


def by_the_formula(values, frame=ENGEL):
    sums = (values * frame["w"]).groupby([frame["s"], frame["c"]]).sum()
    n, sizes = 4, frame.groupby(["s", "c"])["N"].first()
    scales = np.sqrt((1 - n / sizes) * n / (n - 1))
    return (scales * (sums - sums.groupby("s").transform("mean")) + sums.mean()).to_numpy()


@quiet
def test_standard_errors_are_those_of_r():
    mean = jel.fit(jel.models.Mean(), FOOD, **DESIGN)
    assert [*mean.params, *mean.standard_errors] == pytest.approx(R_MEAN)
    assert mean.calibration == jel.F(df=15)
    line = jel.glm("foodexp ~ income", ENGEL, **COLUMNS)
    assert line.standard_errors == pytest.approx(R_LINE)
    logit = jel.glm(
        "I(foodexp > 600) ~ income", ENGEL, "binomial", strata="s", population_sizes=ENGEL["N"] * 9
    )
    assert logit.standard_errors == pytest.approx(R_LOGIT, rel=1e-5)
    # A subpopulation keeps the units that it has no rows in.
    inside = (ENGEL["income"] > 900) & (ENGEL["c"] > 2)
    part = jel.fit(
        jel.models.Mean(), FOOD.where(inside), **DESIGN | {"sampling_weights": ENGEL["w"] * inside}
    )
    assert [*part.params, *part.standard_errors] == pytest.approx(R_PART)
    dropped = jel.fit(jel.models.Mean(), FOOD.where(inside), **DESIGN, missing="drop")
    assert_close(dropped.confint(), part.confint())
    assert len(part.influence()) == 17


@quiet
def test_tests_fits_and_functions_share_one_map():
    test = jel.mean_test(FOOD, 600, **DESIGN)
    assert test.statistic == pytest.approx(direct.el(by_the_formula(FOOD - 600)))
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, 15))
    reused = DESIGN | {"clusters": ENGEL["c"] // 5}  # the same labels in every stratum
    own = jel.fit(lambda t, x: x - t, FOOD.to_numpy(), 500.0, **reused)
    for fit in own, jel.fit(jel.models.Mean(), FOOD, likelihood=jel.EL(), **DESIGN):
        assert fit.test(0, 600).pvalue == pytest.approx(test.pvalue)
        assert fit.test(0, 600, calibration=jel.F()).pvalue == pytest.approx(test.pvalue)
    assert jnp.isfinite(own.log_likelihood(600.0))
    joint = jel.moment_test(ENGEL[["foodexp", "income"]] - [620, 980], **DESIGN)
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic * 14 / 30, 2, 14))
    plain = {"strata": ENGEL["s"], "population_sizes": np.full(235, 100)}
    fits = jel.jackknife(np.mean, FOOD, **plain), jel.fit(jel.models.Mean(), FOOD, **plain)
    assert_close(*(fit.confint() for fit in fits))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"calibration": jel.Bootstrap()}, "does not respect strata"),
        ({"clusters": np.where(ROW % 5 == 2, 0, ROW % 20)}, "stratum 2 has only one unit"),
        ({"population_sizes": 3 + 0 * ROW}, "has 4 units in the sample"),
        ({"population_sizes": 10 + ROW}, "differs within stratum"),
        ({"population_sizes": 4 + 0 * ROW}, "nothing is uncertain"),
        ({"strata": np.where(ROW == 9, np.nan, ROW % 5)}, "strata has 1 missing"),
        ({"likelihood": jel.BlockEL()}, "strata"),
    ],
)
def test_a_bad_design(changes, message):
    with pytest.raises(ValueError, match=message):
        jel.mean_test(FOOD, 600, **DESIGN | changes)


TARGETS = {"income": 1000, "g": {0: 0.5, 1: 0.3, 2: 0.199}}


def test_each_divergence_gives_its_weights():
    x, base = (
        np.column_stack([np.ones(235), ENGEL["income"], ROW % 3 == 0, ROW % 3 == 1]),
        ENGEL["w"],
    )
    links = {"tilting": np.log, "euclidean": lambda r: r, "likelihood": np.reciprocal}
    for (name, link), theirs in zip(links.items(), [*R_BALANCED, None], strict=True):
        found = jel.balance(pl.DataFrame(ENGEL), TARGETS, sampling_weights="w", divergence=name)
        assert found.weights @ x / base.sum() == pytest.approx([1, 1000, 0.5 / 0.999, 0.3 / 0.999])
        scores = link(found.weights / base.to_numpy())  # which must be linear in the columns
        assert_close(x @ np.linalg.lstsq(x, scores)[0], scores, atol=1e-8)
        if theirs is not None:
            assert np.average(FOOD, weights=found.weights) == pytest.approx(theirs)
    assert found.effective_size == pytest.approx(base.sum() ** 2 / (found.weights**2).sum())
    assert found.table["g[2]"] == pytest.approx(
        [0.199 / 0.999, base[ROW % 3 == 2].sum() / base.sum(), 0.199 / 0.999]
    )
    assert "largest weight" in found.summary()


def test_rounded_shares_zero_shares_and_missing_values():
    expected = jel.balance(ENGEL, {"g": TARGETS["g"]}).weights
    assert_close(jel.balance(np.eye(3)[ROW % 3], [0.5, 0.3, 0.199]).weights, expected)
    assert_close(
        expected, 235 * (np.array([0.5, 0.3, 0.199]) / 0.999 / np.bincount(ROW % 3))[ROW % 3]
    )
    gappy = {"g": pd.Series(ROW % 3).where(ROW > 0), "x": 1.0 * ROW}
    found = jel.balance(
        gappy, {"g": {0: 0.4, 1: 0.6, 2: 0, 3: 0}, "x": 100}, missing="drop"
    ).weights
    assert (found == 0).tolist() == ((ROW == 0) | (ROW % 3 == 2)).tolist()
    assert np.average(ROW, weights=found) == pytest.approx(100)


def test_a_test_that_looks_like_balancing_points_here():
    for x, mean, options in [
        (np.eye(3)[ROW % 3], [0.5, 0.3, 0.199], {}),
        (FOOD, 600, {"sampling_weights": ENGEL["w"]}),
    ]:
        with pytest.warns(jel.JelWarning) as caught:
            jel.mean_test(x, mean, jel.EL(divergence="tilting"), **options)
        assert any("use jel.balance" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"income": 10}, "for 'income' cannot be met: its values"),
        (
            {"income": 1000, "w": 4, "foodexp": 1500},
            "'foodexp' cannot be met together with 'income'",
        ),
        ({"s": 2, "N": 21}, "'N' cannot be met: that column is fixed by 's'"),
        ({"g": {0: 0.5, 1: 0.3, 2: 0.1}}, "they sum to 0.9"),
        ({"g": {0: 0.5, 1: 0.3, 2: 0.1, 7: 0.1}}, "for 7, but no row"),
        ({"g": {0: 0.5, 1: 0.5}}, "the level 2, and targets gives it no share"),
        ({"incom": 1000}, "unknown column 'incom'"),
    ],
)
def test_a_target_that_cannot_be_met_is_named(targets, message):
    with pytest.raises(ValueError, match=message):
        jel.balance(ENGEL, targets)


@quiet
def test_a_stratum_that_was_sampled_in_full_is_known_exactly():
    rows = ENGEL.assign(N=np.where(ENGEL["s"] < 2, 47, 500))
    fit = jel.glm("foodexp ~ 0 + C(s)", rows, strata="s", population_sizes="N")
    by_stratum = rows.groupby("s")["foodexp"]
    errors = by_stratum.sem() * np.sqrt(1 - 47 / np.array([47, 47, 500, 500, 500]))
    assert_close(fit.standard_errors, errors, 1e-8)
    assert_close(fit.confint()[0], by_stratum.mean()[0])
    assert fit.predict({"s": [0]})[0] == pytest.approx(by_stratum.mean()[0])
    assert "C(s)[4]" in fit.summary()
    together = fit.confint(simultaneous=True, calibration=jel.ChiSquare())
    assert np.isfinite(together).all()
    with pytest.raises(ValueError, match="known exactly"):
        fit.test("C(s)[0]")
    with pytest.raises(ValueError, match="a variance to only 1 of these 2"):
        fit.test([[1, 0, -1, 0, 0], [0, 1, -1, 0, 0]])


def test_the_shares_of_all_the_strata_are_refused_with_a_way_that_works():
    strata = np.arange(100) % 4
    with pytest.raises(ValueError, match=r"no variance.*Leave out one of them"):
        jel.fit(jel.models.Mean(), np.eye(4)[strata], strata=strata)
    fit = jel.fit(jel.models.Mean(), np.eye(4)[strata, 1:], strata=strata)
    assert_close(fit.confint(), np.full((3, 2), 0.25))


@quiet
def test_more_coefficients_than_degrees_of_freedom_are_tested_a_few_at_a_time(rng):
    rows = pd.DataFrame(rng.normal(size=(120, 13))).add_prefix("x")
    fit = jel.glm("x0 ~ .", rows, strata=ROW[:120] // 24, clusters=ROW[:120] // 12)
    assert_close(fit.params, sm.OLS(rows["x0"], sm.add_constant(rows.iloc[:, 1:])).fit().params)
    assert "only 5 degrees of freedom" in fit.summary()
    assert "all slopes" not in fit.summary()
    assert 0 < fit.test(["x1", "x2"]).pvalue < 1
    with pytest.raises(ValueError, match="10 units cannot test 12 equations"):
        fit.test()


def test_a_design_with_too_few_degrees_of_freedom_says_so(rng):
    y, design = rng.normal(size=(60, 6)), {"strata": ROW[:60] // 4, "clusters": ROW[:60] // 2}
    with pytest.warns(jel.JelWarning, match="only 15 degrees of freedom for 6 moments"):
        jel.mean_test(y, y.mean(axis=0), **design)
    with pytest.raises(ValueError, match="only one of the clusters has any weight"):
        jel.mean_test(y[:, 0], 0, sampling_weights=ROW[:60] < 2, **design)
    design["sampling_weights"] = ROW[:60] % 4 < 2
    with pytest.raises(ValueError, match=r"no degrees of freedom.*F\(df=14\)"):
        jel.mean_test(y[:, 0], 0, **design)
    assert 0 < jel.mean_test(y[:, 0], 0, calibration=jel.F(df=14), **design).pvalue < 1


def test_a_population_of_unknown_size_needs_weights_only_in_a_fit():
    sizes = np.where(ENGEL["s"] == 0, 47, np.inf)
    with pytest.raises(ValueError, match="Pass sampling_weights too"):
        jel.mean_test(FOOD, 600, strata=ENGEL["s"], population_sizes=sizes)
    found = jel.jackknife(np.mean, FOOD, strata=ENGEL["s"], population_sizes=sizes)
    variances = FOOD.groupby(ENGEL["s"]).var()[1:]
    assert found.standard_errors[0] == pytest.approx(np.sqrt(47 * variances.sum()) / 235)


@quiet
def test_samples_from_a_frame_are_paired_with_its_columns_by_their_labels():
    samples = dict(list(ENGEL.groupby("g")["foodexp"]))
    fit = jel.fit(jel.models.ANOVA(), samples, **DESIGN)
    expected = jel.glm("foodexp ~ 0 + C(g)", ENGEL, **COLUMNS)
    assert_close(fit.confint(), expected.confint())
    with pytest.warns(jel.JelWarning, match="sampling_weights and the samples do not both"):
        jel.fit(jel.models.ANOVA(), samples, sampling_weights=ENGEL["w"].to_numpy())
    with pytest.warns(jel.JelWarning, match="sampling_weights and the samples do not both"):
        jel.fit(jel.models.ANOVA(), [*map(list, samples.values())], sampling_weights=ENGEL["w"])
    repeated = ENGEL.set_axis(ROW // 2)
    samples = dict(list(repeated.groupby("g")["foodexp"]))
    with pytest.raises(ValueError, match="reset_index"):
        jel.fit(jel.models.ANOVA(), samples, weights=repeated["w"])


@quiet
@pytest.mark.parametrize("divergence", ["tilting", "euclidean", "likelihood", -0.5, 2.0])
def test_balancing_without_dummies_gives_the_same_weights(rng, monkeypatch, divergence):
    rows = {
        "a": rng.integers(20, size=900),
        "x": rng.exponential(size=900),
        "b": rng.integers(3, size=900),
    }
    targets = {
        "a": dict(enumerate(rng.dirichlet(np.full(20, 30)))),
        "x": 1.2,
        "b": {0: 0.7, 1: 0.3, 2: 0},
    }
    options = {"sampling_weights": rng.uniform(1, 5, 900), "divergence": divergence}
    expected = jel.balance(rows, targets, **options).weights
    monkeypatch.setattr(tilting, "_MOST_WRITTEN_OUT", 0)
    assert_close(jel.balance(rows, targets, **options).weights, expected, 1e-7, 1e-7)
    if divergence != "euclidean":
        with pytest.raises(ValueError, match="'x' cannot be met together with"):
            jel.balance(rows, targets | {"x": 0.99 * rows["x"][rows["b"] < 2].max()}, **options)


def test_balancing_a_factor_takes_memory_for_its_rows_and_not_its_dummies():
    county, shares = np.arange(100_000) % 400, np.linspace(0.8, 1.2, 400) / 400
    tracemalloc.start()
    weights = jel.balance({"county": county}, {"county": dict(enumerate(shares))}).weights
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(weights, 400 * shares[county])
    assert peak < 100_000 * 400  # a byte for each dummy


def test_overlapping_margins_may_disagree_by_rounding(rng):
    region, sex, age = (pd.Series(rng.choice(list(each), 3000)) for each in ("ABCD", "fm", "123"))
    people = pd.DataFrame({"by_sex": region + sex, "by_age": region + age})
    exact = {name: people[name].value_counts(normalize=True) for name in people}
    rounded = {name: shares.round(3) for name, shares in exact.items()}
    found, expected = (jel.balance(people[:800], each) for each in (rounded, exact))
    assert_close(found.weights, expected.weights, 0.02)
    assert_close(found.table["after"], found.table["target"])
    exact["by_sex"][["Af", "Bf"]] += [0.03, -0.03]
    with pytest.raises(ValueError, match=r"margins 'by_age', 'by_sex' overlap.*rounding"):
        jel.balance(people[:800], exact)
