"""Jackknife EL, against reference values, other software, and deleting by brute force."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import jel
from jel.inference.models import deletions
from tests.helpers import assert_close, quiet

LIMIT = jel.ChiSquare()
ANES, PLANT = (pd.DataFrame(jel.datasets.load(name)) for name in ("anes", "stackloss"))
FIRMS = sm.datasets.grunfeld.load_pandas().data
FIRMS["number"] = FIRMS["firm"].factorize()[0]
PANEL = "invest ~ value + capital | firm + year"
pytestmark = quiet


def pseudo_values(statistic, data, units):
    """By the definition. `data` is a data frame or an array."""
    units = np.asarray(units)
    deleted = np.array([statistic(data[units != unit]) for unit in np.unique(units)])
    return statistic(data) + (len(deleted) - 1) * (deleted.mean(axis=0) - deleted)


def assert_has(fit, values):
    values = values.reshape(len(values), -1)
    found = fit.influence().values[:, :-1]
    found = fit.params + len(values) * found[found.any(axis=1)]
    assert_close(found, values, rtol=1e-7, atol=1e-8 * abs(values).max())


REFERENCES = {
    "AUC": (
        lambda: jel.fit(jel.models.AUC(), (ANES["selfLR"], ANES["vote"])),
        (0, 0.8),
        [0.8244401, 0.5624495, 0.7570247, 0.8815351],
    ),
    "two AUCs": (
        lambda: jel.fit(jel.models.AUC(), (ANES[["selfLR", "age"]], ANES["vote"] == 1)),
        ([1, -1], 0.2),
        [0.3047596, 3.617022, 0.1967454, 0.4102432],
    ),
    "Gini": (
        lambda: jel.fit(jel.models.Gini(), sm.datasets.engel.load_pandas().data["income"]),
        (0, 0.23),
        [0.2548185, 3.802560, 0.2298925, 0.2962574],
    ),
    "Kendall": (
        lambda: jel.fit(jel.models.Kendall(), (PLANT["AIRFLOW"], PLANT["WATERTEMP"])),
        (0, 0.4),
        [0.5955500, 2.704381, 0.3641854, 0.8447155],
    ),
    "least squares": (
        lambda: jel.glm("STACKLOSS ~ .", PLANT).jackknife(),
        ("WATERTEMP", 0.784),
        [1.295286, 1.166383, 0.4467744, 2.831492],
    ),
    "logit": (
        lambda: jel.glm("vote ~ .", ANES, "binomial").jackknife(),
        ("selfLR", 1),
        [1.168703, 0.6420084, 0.7156890, 1.506144],
    ),
    "a panel": (
        lambda: jel.glm(PANEL, FIRMS, clusters="firm"),
        ("value", 0.1),
        [0.1166811, 0.1805722, 0.0642004, 0.2433859],
    ),
    "its rows": (
        lambda: jel.glm(PANEL, FIRMS),
        ("value", 0.1),
        [0.1166811, 0.4868430, 0.0634433, 0.1672547],
    ),
    "unbalanced": (
        lambda: jel.glm(PANEL, FIRMS.query("year >= 1935 + number"), clusters="firm"),
        ("value", 0.1),
        [0.1356395, 0.4933331, 0.0681241, 0.3177398],
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name):
    make, (of, value), expected = REFERENCES[name]
    fit = pickle.loads(pickle.dumps(make()))
    assert fit.calibration == jel.Bootstrap()
    estimate, _, lower, upper = fit.to_frame(of=of, calibration=LIMIT).iloc[0, :4]
    statistic = fit.test(of, value, calibration=LIMIT).statistic
    assert [estimate, statistic, lower, upper] == pytest.approx(expected, abs=1e-6)
    assert "jackknife EL" in fit.summary()


def area(data):
    cases, controls = (data[data[:, 1] == value, 0] for value in (1, 0))
    return stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls)


PAIRWISE = {
    "AUC": (lambda data: tuple(data[:, :2].T), area),
    "Gini": (
        lambda data: data[:, 0],
        lambda d: abs(d[:, :1] - d[:, 0]).mean() / 2 / d[:, 0].mean(),
    ),
    "Kendall": (lambda data: tuple(data[:, ::2].T), lambda d: stats.kendalltau(*d[:, ::2].T)[0]),
}


@pytest.mark.parametrize("name", PAIRWISE)
def test_a_models_deletions_with_ties_clusters_and_weights(rng, name):
    (arranged, statistic), model = PAIRWISE[name], getattr(jel.models, name)()
    data, clusters = rng.integers(0, [7, 2, 40], (60, 3)) + 0.0, np.arange(60) % 14
    assert_has(jel.fit(model, arranged(data)), pseudo_values(statistic, data, range(60)))
    fit = jel.fit(model, arranged(data), clusters=clusters)
    assert_has(fit, pseudo_values(statistic, data, clusters))
    counts = rng.integers(0, 3, 60)
    fits = (
        jel.fit(model, arranged(data), weights=counts),
        jel.fit(model, arranged(data.repeat(counts, 0))),
    )
    assert_close(*(each.confint() for each in fits))
    with pytest.raises(ValueError, match=r"Pass it to jel\.fit"):
        jel.estimate(model, arranged(data), 0.5)


def test_the_jackknife_of_a_mean_is_the_fit_of_a_mean(rng):
    x = rng.exponential(size=(40, 3))
    ours, plain = jel.jackknife(lambda x: x.mean(axis=0), x), jel.fit(jel.models.Mean(), x)
    assert_close(ours.covariance, plain.covariance, rtol=1e-8)
    for calibration in LIMIT, jel.Bootstrap(99):
        for ask in (
            lambda fit, **method: fit.confint(**method),
            lambda fit, **method: fit.confint(simultaneous=True, **method),
            lambda fit, **method: fit.region(of=np.eye(3)[1:], points=5, **method),
            lambda fit, **method: fit.test([[1, -1, 0], [0, 1, -1]], **method).pvalue,
        ):
            assert_close(*(ask(f, calibration=calibration) for f in (ours, plain)), 1e-7)
    ratio = {"ratio": lambda t: t[0] / t[2]}
    assert_close(*(f.confint(of=ratio, calibration=LIMIT) for f in (ours, plain)), 1e-7)


def test_the_statistic_gets_its_data_as_they_were_given(rng):
    x, y = rng.normal(size=(2, 25)).astype(np.float32)
    expected = pseudo_values(lambda d: np.corrcoef(d.T)[0, 1], np.float64([x, y]).T, range(25))
    columns = {"x": np.float64(x), "y": np.float64(y)}
    for data, statistic in [
        ((x, y), lambda d: stats.pearsonr(*d)[0]),
        ({"x": x.tolist(), "y": y.tolist()}, lambda d: np.corrcoef(d["x"][:], d["y"])[0, 1]),
        (pd.DataFrame(columns, index=range(25, 0, -1)), lambda d: d.x.corr(d.y)),
        (pl.DataFrame(columns), lambda d: d.select(pl.corr("x", "y")).item()),
        (jnp.stack([x, y], axis=1), lambda d: jnp.corrcoef(d.T)[0, 1]),
    ]:
        assert_has(jel.jackknife(statistic, data), expected)
    frame = pd.DataFrame(columns | {"g": np.arange(25) % 5})
    fit = jel.jackknife(lambda d: d[["x", "y"]].std(), frame, clusters="g")
    assert (fit.names, fit.n) == (["x", "y"], 5)
    assert jel.jackknife(lambda d: {"sd": d.std()}, x).params == {"sd": pytest.approx(x.std())}


def test_parameters_may_outnumber_the_clusters(rng):
    x, clusters = rng.normal(size=(40, 12)), np.arange(40) // 5
    fit = jel.jackknife(lambda x: x.var(axis=0), x, clusters=clusters, calibration=LIMIT)
    alone = jel.jackknife(np.var, x[:, 7], clusters=clusters, calibration=LIMIT)
    assert_close(fit.confint()[7], alone.confint()[0])
    assert_close(fit.confint(of=lambda t: jnp.sqrt(t[7])), np.sqrt(alone.confint()), 1e-7)
    with pytest.raises(ValueError, match="8 units cannot test 12"):
        fit.test()


def by_dummies(effects):
    def slopes(frame):
        dummies = pd.get_dummies(frame[effects].astype(str), dtype=float)
        design, roots = np.column_stack([frame[["x", "u"]], dummies]), np.sqrt(frame[["w"]].values)
        return np.linalg.lstsq(design * roots, frame["y"] * roots[:, 0], rcond=1e-10)[0][:2]

    return slopes


@pytest.mark.parametrize("clusters", ["a", "b", "outer", "other", None])
@pytest.mark.parametrize("is_afresh", [False, True])
def test_absorbed_deletions_are_those_of_dummies(rng, monkeypatch, clusters, is_afresh):
    frame = pd.DataFrame(rng.normal(size=(70, 3)), columns=["y", "x", "u"])
    frame = frame.assign(a=np.arange(70) % 14, b=rng.integers(0, 5, 70), w=rng.uniform(1, 3, 70))
    frame = frame.assign(outer=frame["a"] // 2, other=rng.integers(0, 9, 70), u=frame["u"] + 1e4)
    frame.loc[[0, 14], "b"] = 9  # a level that goes with one cluster
    monkeypatch.setattr(
        "jel.applied.jackknife.least_squares.LeastSquares._is_quicker_afresh", lambda *_: is_afresh
    )
    fit = jel.glm("y ~ x + u | a + b", frame, clusters=clusters, sampling_weights="w")
    units = frame[clusters] if clusters else range(70)
    assert_has(fit, pseudo_values(by_dummies(["a", "b"]), frame, units))


def test_singletons_weights_dots_and_crossed_effects(rng):
    frame = pd.DataFrame(rng.normal(size=(60, 2)), columns=["y", "x"])
    frame = frame.assign(a=np.arange(60) % 10, b=np.arange(60) // 30)
    expected = jel.glm("y ~ . | a + b", frame).confint()
    chain = pd.DataFrame({"y": [1.0, 5], "x": [3.0, 2], "a": [77, 77], "b": [0, 88]})
    fit = jel.glm("y ~ x | C(a) + b", pd.concat([frame, chain]))
    assert_close(fit.confint(), expected)
    assert "2 rows dropped" in fit.summary()
    crossed = jel.glm("y ~ x | a:b", frame), jel.glm("y ~ x | c", frame.eval("c = 2 * a + b"))
    assert_close(*(each.confint() for each in crossed))
    counts = rng.integers(1, 3, 60)
    for formula in "y ~ x | a + b", "y ~ x":
        fits = (
            jel.glm(formula, frame, weights=counts),
            jel.glm(formula, frame.loc[frame.index.repeat(counts)]),
        )
        assert_close(*((f if "|" in formula else f.jackknife()).confint() for f in fits))


def test_a_fits_deletions_are_those_of_fitting_again(rng):
    frame = pd.DataFrame({"year": 2000.0 + np.arange(48) % 12, "g": np.arange(48) // 4})
    frame["y"] = rng.poisson(4, 48)
    for family in "gaussian", "poisson":

        def fitted(frame, family=family):
            return jel.glm("y ~ year + I(year**2)", frame, family, clusters="g")

        expected = pseudo_values(lambda frame: fitted(frame).params, frame, frame["g"])
        assert_has(fitted(frame).jackknife(), expected)


@pytest.mark.filterwarnings("default::jel.JelWarning")
def test_its_traps_are_named(rng, monkeypatch):
    x = rng.normal(size=40)
    with pytest.warns(jel.JelWarning, match="not smooth") as caught:
        jel.jackknife(np.median, x)
    assert not jel.jackknife(lambda d: d.x.mean(), pd.DataFrame({"x": x > 0, "id": x})).warnings
    with pytest.warns(jel.JelWarning, match="whichever row|no spread|replicate") as caught:
        (fit := jel.fit(jel.models.AUC(), (x, x > 0))).summary()
    assert any("sees no spread" in str(each.message) for each in caught)
    assert fit.params == 1
    monkeypatch.setattr(deletions, "_TIMED", 1e-4)
    monkeypatch.setattr(deletions, "_LONG_WAIT", 0)
    with pytest.warns(jel.JelWarning, match="40 deletions will take about"):
        jel.jackknife(np.mean, x)


def test_ends_keep_to_the_range_and_are_nan_with_no_spread():
    x = np.append(np.linspace(1, 2, 30), 500)
    assert jel.fit(jel.models.Gini(), x).confint(calibration=LIMIT)[0, 1] == 1
    assert np.isnan(jel.fit(jel.models.AUC(), (x, x > 1.5)).confint()).all()


TREATED = FIRMS.assign(treated=(FIRMS["firm"] == "IBM") & (FIRMS["year"] > 1945))
SEPARATED = {"y": [0, 0, 0, 1, 0, 1, 1, 1, 1], "x": range(9)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jel.glm("invest ~ value + treated | firm", TREATED, clusters="firm"),
            "'treated' has no value without cluster 'IBM'",
        ),
        (lambda: jel.glm("y ~ x", SEPARATED, "binomial").jackknife(), "without row 3"),
        (lambda: jel.glm("invest ~ value + number | firm", FIRMS), "absorb 'number'"),
        (lambda: jel.glm(PANEL, FIRMS, "gamma"), "need the gaussian family"),
        (lambda: jel.glm(PANEL, FIRMS, likelihood=jel.BlockEL()), "independent units"),
        (lambda: jel.glm("invest ~ value | np.log(year)", FIRMS), "must be columns"),
        (lambda: jel.glm("invest ~ value | frim", FIRMS), "unknown column 'frim'"),
        (lambda: jel.glm("invest ~ 1 | firm", FIRMS), "no slope"),
        (lambda: jel.glm("invest ~ [value ~ capital] | firm", FIRMS), "with instruments"),
        (lambda: jel.glm(PANEL, FIRMS).jackknife(), "jackknife already"),
        (lambda: jel.glm(PANEL, FIRMS).predict(FIRMS), "cannot predict"),
        (lambda: jel.fit(jel.models.AUC(), (ANES["vote"], ANES["age"])), "The order is"),
        (lambda: jel.fit(jel.models.Gini(), [-1.0, 2, 3]), "at least 0"),
        (lambda: jel.jackknife(np.mean, (np.ones(3), np.ones(4))), "same rows"),
        (lambda: jel.jackknife(np.mean, [1.0, np.nan, 2]), "not finite"),
        (lambda: jel.jackknife(np.cumsum, [1.0, 2, 4]), "3 numbers, and then 2"),
        (lambda: jel.jackknife(np.random.default_rng(0).choice, np.arange(99.0)), "its seed"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_series_is_paired_by_its_labels():
    rows = ANES.assign(g=np.arange(len(ANES)) % 3)[:60]
    found, expected = (
        jel.jackknife(lambda part, sort=sort: part.groupby("g", sort=sort)["age"].mean(), rows)
        for sort in (False, True)
    )
    assert_close(found.standard_errors, expected.standard_errors)
    with pytest.raises(ValueError, match="must give the same entries"):
        jel.jackknife(lambda part: part["age"].nlargest(2), rows)


@quiet
@pytest.mark.parametrize(
    ("statistic", "size", "is_rough"),
    [
        (np.median, 1, True),
        (np.median, 2, True),
        (lambda x: np.ptp(np.percentile(x, [25, 75])), 1, True),
        (lambda x: np.mean(x > 0), 2, False),
        (lambda x: np.std(np.exp(np.round(x).clip(-2, 2))), 1, False),
    ],
)
def test_quantiles_are_told_from_smooth_statistics_with_few_values(rng, statistic, size, is_rough):
    for x in rng.normal(size=(10, 100)):
        notes = jel.jackknife(statistic, x, clusters=np.arange(100) // size).warnings
        assert any("not smooth" in note for note in notes) == is_rough


@quiet
@pytest.mark.parametrize("model", [jel.models.AUC(), jel.models.Gini(), jel.models.Kendall()])
def test_counts_in_the_millions_are_not_written_out(rng, model):
    x, is_case, counts = rng.integers(1, 6, 12), np.arange(12) % 2, rng.integers(1, 5, 12)
    data = x if isinstance(model, jel.models.Gini) else (x, is_case)
    few, many = (jel.fit(model, data, weights=k * counts, calibration=LIMIT) for k in (100, 10**8))
    assert_close(many.params, few.params, 1e-12)
    assert_close(1000 * many.standard_errors, few.standard_errors, 2e-3)
