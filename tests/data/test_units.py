"""Clusters and sampling weights. The figures with nine digits are from a direct solver."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jel
from jel.data.inputs import as_table
from jel.data.sample import SamplingDesign, read_matrix
from jel.data.sampling_units import SamplingUnits
from tests import direct
from tests.helpers import assert_close, quiet

FIRMS = sm.datasets.grunfeld.load_pandas().data
FIRMS = FIRMS.assign(y=np.log(FIRMS["invest"]), x=np.log(FIRMS["value"]))
UNEVEN = FIRMS[FIRMS["year"] <= 1942 + pd.factorize(FIRMS["firm"])[0]]
ENGEL = sm.datasets.engel.load_pandas().data.round(4)
ENGEL["weight"] = (1000 / ENGEL["income"]).round(4)


@quiet
@pytest.mark.parametrize(
    ("data", "of_the_mean", "of_the_line"),
    [
        (
            FIRMS,
            (0.7984126185, 3.910945335, 2.96558181, 4.761599088),
            (0.8301947504, 0.9958899861, 0.4182507549, 0.6767379828, 1.256822706),
        ),
        (
            UNEVEN,
            (0.05455385499, 3.400972939, 2.479561889, 4.191153445),
            (0.03167022791, 0.941573786, 0.06185907398, 0.5805662049, 1.254594085),
        ),
    ],
    ids=["even", "uneven"],
)
def test_grunfelds_firms(data, of_the_mean, of_the_line):
    test = jel.mean_test(data["y"], 3.5, clusters=data["firm"])
    fit = jel.fit(jel.models.Mean(), data["y"], clusters=data["firm"])
    assert_close([test.statistic, *fit.params, *fit.confint()[0]], of_the_mean, 1e-8)
    line = jel.glm("y ~ x", data, clusters="firm")
    tests = line.test({"Intercept": -2, "x": 0.95}), line.test("x", 0.9)
    found = [tests[0].statistic, line.params[1], tests[1].statistic, *line.confint()["x"]]
    assert_close(found, of_the_line, rtol=1e-8)
    peer = smf.ols("y ~ x", data).fit(
        "pinv", "cluster", {"groups": pd.factorize(data["firm"])[0], "use_correction": False}
    )
    assert_close(line.standard_errors, peer.bse, rtol=1e-7)
    assert (test.n, line.n) == (11, 11)
    assert f"11, with {len(data)} rows" in test.summary()
    assert list(line.influence().index) == sorted(set(data["firm"]))


@quiet
def test_engels_households():
    food, weight = ENGEL["foodexp"], ENGEL["weight"]
    test = jel.moment_test(food - 550, sampling_weights=weight)
    fit = jel.glm("foodexp ~ 1", ENGEL, sampling_weights="weight")
    found = [test.statistic, *fit.params, *fit.confint()[0]]
    assert_close(found, [2.035164932, 530.7018397, 505.0631192, 557.3893519], 1e-8)
    rescaled = jel.mean_test(food, 550, sampling_weights=1e300 * weight)
    assert rescaled.statistic == pytest.approx(test.statistic)


@pytest.mark.parametrize(
    ("divergence", "expected"),
    [
        ("tilting", (552.131983, 0.001986617, 0.008141257371)),
        ("euclidean", (552.6795204, 0.001532010705, 0.007985796672)),
        ("likelihood", (550.5005834, 0.001987832583, 0.008358905831)),
    ],
)
def test_balancing_weights(divergence, expected):
    p = jel.EL(divergence=divergence)(ENGEL["income"] - 850, ENGEL["weight"]).probabilities
    assert_close([p @ ENGEL["foodexp"].to_numpy(), p.min(), p.max()], expected, 1e-7)


RNG = np.random.default_rng(0)
GROUP, WEIGHT = RNG.integers(0, 60, 400), RNG.lognormal(0, 0.3, 400)
X = RNG.normal(size=400) + RNG.normal(size=60)[GROUP]


def sums(rows):
    return pd.DataFrame(rows * WEIGHT[:, None]).groupby(GROUP).sum().to_numpy()


def symmetric(t, x):
    return jnp.stack([x - t, (x - t) ** 3], axis=1)


@quiet
@pytest.mark.parametrize("likelihood", [jel.EL(), jel.AdjustedEL("bartlett")], ids=repr)
def test_both_together_are_a_fit_of_the_weighted_sums(likelihood):
    members = (np.unique(GROUP)[:, None] == GROUP) * WEIGHT
    found = jel.fit(symmetric, X, 0.0, likelihood, clusters=GROUP, sampling_weights=WEIGHT)
    expected = jel.fit(lambda t, x: members @ symmetric(t, x), X, 0.0, likelihood)
    assert_close(found.to_frame(), expected.to_frame(), rtol=1e-7)
    assert_close(found.influence(), expected.influence(), atol=1e-9)
    if likelihood == jel.EL():
        ends = (fit.confint(calibration=jel.Bootstrap(39)) for fit in (found, expected))
        assert_close(*ends, rtol=1e-7)


@quiet
@pytest.mark.parametrize(
    "labels",
    [
        [f"{k:02}" for k in GROUP],
        pd.Series(GROUP).astype("category"),
        pl.Series([f"g{k:02}" for k in GROUP]),
        pd.to_datetime(GROUP, unit="D"),
        2**62 + GROUP,
    ],
    ids=["text", "categorical", "polars", "dates", "large"],
)
def test_any_labels_in_any_order_are_resampled_by_cluster(labels):
    bootstrap, order = jel.Bootstrap(39), RNG.permutation(400)
    expected = jel.moment_test(sums(X[:, None]), None, bootstrap)
    shuffled = X[order], np.asarray(labels)[order], WEIGHT[order]
    for x, clusters, weights in [(X, labels, WEIGHT), shuffled]:
        found = jel.mean_test(x, 0, None, bootstrap, clusters=clusters, sampling_weights=weights)
        assert_close(found.null_distribution, expected.null_distribution, rtol=1e-8)
        assert found.statistic == pytest.approx(direct.el(sums(X[:, None])))


@quiet
def test_a_tied_median_a_dot_dropped_rows_and_pickles():
    scores = X.round()
    fit = jel.fit(jel.models.Quantile(), scores, clusters=GROUP, sampling_weights=WEIGHT)
    expected = direct.el(sums((scores[:, None] <= -1) - 0.5))
    assert fit.test(0, -1).statistic == pytest.approx(expected)
    frame = pd.DataFrame({"y": X, "x": scores**2, "id": GROUP, "d": WEIGHT})
    whole = jel.glm("y ~ .", frame[frame["id"] != 7], clusters="id", sampling_weights="d")
    frame["id"] = frame["id"].where(frame["id"] != 7)
    dropped = jel.glm("y ~ x", frame, clusters="id", sampling_weights="d", missing="drop")
    assert_close(pickle.loads(pickle.dumps(whole)).to_frame(), dropped.to_frame())


def test_warnings():
    order = np.argsort(GROUP)
    assert jel.mean_test(X[order], clusters=GROUP[order]).warnings == ()
    with pytest.warns(jel.JelWarning, match=r"only 20 clusters.*Bootstrap"):
        jel.mean_test(X, clusters=GROUP % 20)
    assert jel.mean_test(X, 0, None, jel.Bootstrap(99), clusters=GROUP % 20).warnings == ()
    with pytest.warns(jel.JelWarning, match="not whole numbers.*sampling_weights"):
        jel.fit(jel.models.Mean(), X, weights=WEIGHT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": [None, *"abc" * 133]}, r"clusters has 1 missing value \(in row 0\)"),
        ({"clusters": np.where(GROUP == 3, np.nan, GROUP)}, "clusters has .* missing"),
        ({"clusters": pd.array([pd.NA, *"abc" * 133], "string")}, "clusters has 1 missing"),
        ({"clusters": [1, *"abc" * 133]}, "of one kind; got int and str"),
        ({"clusters": "firm"}, "a label for each row"),
        ({"clusters": np.c_[GROUP, GROUP]}, "one label for each row"),
        ({"clusters": GROUP[1:]}, "400 rows and clusters has 399"),
        ({"clusters": GROUP % 2}, "2 clusters are too few for 2 moments"),
        ({"sampling_weights": -WEIGHT}, "sampling_weights must not be negative"),
        ({"sampling_weights": WEIGHT, "weights": GROUP}, "cannot go with clusters, strata or"),
        ({"clusters": GROUP, "weights": GROUP}, "cannot go with clusters, strata or"),
        ({"clusters": GROUP, "likelihood": jel.BlockEL()}, "takes no clusters"),
        ({"sampling_weights": WEIGHT, "likelihood": jel.BlockEL()}, "takes no clusters"),
    ],
)
def test_bad_designs_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jel.fit(jel.models.Variance(), X, **options)


def test_a_test_needs_more_clusters_than_moments():
    with pytest.raises(ValueError, match="at least 2 clusters; got 1"):
        jel.mean_test(X, clusters=0 * GROUP)
    with pytest.raises(ValueError, match="cannot test 2 moments with 2 clusters"):
        jel.mean_test(np.c_[X, X**2], clusters=GROUP % 2)


@quiet
def test_a_tied_median_of_copied_rows_is_as_precise_as_that_of_the_rows():
    x = np.random.default_rng(0).poisson(30, 60) * 1.0
    alone = jel.fit(jel.models.Quantile(), x)
    copied = jel.fit(jel.models.Quantile(), x.repeat(4), clusters=np.arange(60).repeat(4))
    assert_close(copied.to_frame(), alone.to_frame(), rtol=1e-9)


def test_a_column_that_cancels_within_every_cluster_is_not_a_moment(rng):
    x, clusters = rng.normal(size=(180, 2)), np.arange(180) // 3
    x[:, 1] -= np.bincount(clusters, x[:, 1])[clusters] / 3
    found = jel.mean_test(x, clusters=clusters)
    assert (found.df, found.statistic) == (
        1,
        pytest.approx(direct.el(x[:, 0].reshape(60, 3).sum(1))),
    )


@pytest.mark.parametrize("clusters", [np.arange(12) // 3, np.arange(12) % 4, np.arange(12) // 5])
def test_both_executors_sum_by_cluster_and_keep_a_cancelled_columns_derivative(rng, clusters):
    x, factors = rng.normal(size=(12, 2)), rng.uniform(1, 2, 12)
    matrix = (clusters == np.unique(clusters)[:, None]) * factors
    x[:, 1] -= np.linalg.lstsq(matrix, matrix @ x[:, 1])[0]
    units = SamplingUnits.of(clusters, factors)
    traced, change = jax.jvp(units.moments, (x,), (x**2,))
    for found in (units.moments(x), traced):
        assert_close(found, matrix @ x * [1, 0], rtol=1e-12)
    assert_close(change, matrix @ x**2, rtol=1e-12)


def test_the_warning_of_few_clusters_stops_at_fifty(rng):
    x = rng.normal(size=100)
    assert jel.mean_test(x, clusters=np.arange(100) % 50).warnings == ()
    with pytest.warns(jel.JelWarning, match="only 49 clusters"):
        jel.mean_test(x, clusters=np.arange(100) % 49)
    with pytest.warns(jel.JelWarning, match="only 50 clusters"):  # a slope needs more
        jel.glm("y ~ x", {"y": x, "x": rng.normal(size=100)}, clusters=np.arange(100) % 50)


@quiet
def test_rows_of_sampling_weight_zero_do_not_change_the_scale_of_the_others(rng):
    x, weights = rng.normal(size=30), rng.uniform(1, 3, 30)
    padded = read_matrix(
        as_table(np.r_[x, x], "x"), "raise", SamplingDesign(sampling_weights=np.r_[weights, 0 * x])
    )
    assert_close(padded.sampling_weights[:30], weights / weights.mean())


@quiet
def test_a_cluster_whose_rows_are_all_dropped_takes_its_label_with_it(rng):
    x, labels = rng.normal(size=24), np.repeat(list("abcdefgh"), 3)
    x[labels == "c"] = np.nan
    fit = jel.fit(jel.models.Mean(), x, clusters=labels, missing="drop")
    assert list(fit.influence().to_frame().index) == list("abdefgh")


@pytest.mark.parametrize("absent", [None, np.nan, pd.NA], ids=repr)
def test_a_missing_label_among_text_is_a_missing_value(absent):
    with pytest.raises(ValueError, match=r"clusters has 1 missing value \(in row 2"):
        jel.mean_test(np.arange(6.0), clusters=["a", "b", absent, "c", "d", "d"])
