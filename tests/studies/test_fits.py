"""Studies of fitted models, run for run against the eager fits and statsmodels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import jel
from jel import cli
from jel.inference.fitting.nulls import null_for_overidentification
from jel.studies.execution import tally
from jel.studies.storage import ledger
from tests.helpers import assert_close, quiet
from tests.studies.test_running import contents, data_sets


def studied(config, folder):
    """The table, each cell's kept runs, and each run's data and key."""
    config = {"measure": "interval", "keep_runs": True} | config
    rows, (data, keys) = jel.run_study(config, folder, devices=1).rows, data_sets(config)
    cells = [runs for _, runs in pd.read_csv(folder / "runs.csv").groupby("cell")]
    each = [jax.tree.map(lambda leaf, k=k: np.asarray(leaf[k]), data) for k in range(len(keys))]
    return rows, cells, list(zip(each, keys, strict=True))


def assert_as_fitted(runs, fits, of, truth):
    for (_, kept), (fit, key) in zip(runs.iterrows(), fits, strict=False):
        test, (ends,) = fit.test(of, truth, key=key), fit.confint(of=of, key=key)
        found = kept[["estimate", "statistic", "pvalue", "lower", "upper"]]
        expected = [fit.params[of], test.statistic, test.pvalue, *ends]
        assert_close(found, expected, rtol=1e-5, atol=1e-7)


def correlated(key, n, p):
    first, noise = jax.random.normal(key, (2, n))
    return jnp.stack([first, 0.8 * first + 0.6 * noise], axis=1)


@pytest.mark.slow
@quiet
def test_a_far_correlation_is_reached_although_its_tangent_leads_to_negative_variances(tmp_path):
    config = {"process": correlated, "n": 200, "p": 2, "runs": 12, "measure": "rejection"}
    config |= {"model": "Correlation", "of": "correlation", "truth": 0.8, "shift": -0.5}
    (row,), (runs,), data = studied(config, tmp_path)
    assert (row["unconverged"], row["rejection_rate"]) == (0, 1)
    model = jel.models.Correlation()
    for statistic, (x, _) in zip(runs["statistic"], data, strict=True):
        fit = jel.fit(model, x)
        held = jel.profile(model, x, np.asarray(fit.params), lambda theta: theta[-1], 0.3)
        assert_close(
            [statistic, held.ratio.statistic], 2 * [fit.test(-1, 0.3).statistic], rtol=1e-6
        )


@pytest.mark.slow
@quiet
def test_instruments_and_every_column_of_the_table(tmp_path):
    model = jel.models.InstrumentalVariables()
    config = {"process": "instrumental", "n": 60, "p": 3, "runs": 41, "levels": 0.95}
    (row,), (runs,), data = studied(config | {"model": model, "of": 1, "truth": 1}, tmp_path)
    fits = [(jel.fit(model, each), key) for each, key in data]
    assert_as_fitted(runs, fits[:8], 1, 1.0)
    errors = runs["estimate"] - 1
    expected = {
        "coverage": ((runs["lower"] <= 1) & (runs["upper"] >= 1)).mean(),
        "bias": errors.mean(),
        "bias_error": errors.sem(),
        "rmse": np.sqrt((errors**2).mean()),
        "overidentification_rate": np.mean([f.overidentification.pvalue <= 0.05 for f, _ in fits]),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-6)
    assert row["median_length"] == pytest.approx((runs["upper"] - runs["lower"]).median(), rel=1e-4)


@quiet
def test_a_regression_by_the_bootstrap_and_by_its_rivals(tmp_path):
    process = {"name": "linear_model", "innovations": "exponential", "heteroscedasticity": 0.5}
    config = {"process": process, "n": 40, "runs": 4, "model": "gaussian", "of": "x1", "truth": 1}
    config |= {"calibration": jel.Bootstrap(39), "rival": ["Sandwich", "HC3"]}
    _, (resampled, *rivals), data = studied(config, tmp_path)
    frames = [({"y": y, "x": x[:, 1]}, key) for (y, x), key in data]
    fits = [(jel.glm("y ~ x", each, calibration=jel.Bootstrap(39)), key) for each, key in frames]
    assert_as_fitted(resampled, fits, 1, 1.0)
    for runs, kind in zip(rivals, ["HC0", "HC3"], strict=True):
        peers = [sm.OLS(*each).fit(cov_type=kind, use_t=kind == "HC3") for each, _ in data]
        assert_close(runs[["lower", "upper"]], [p.conf_int()[1] for p in peers], 1e-7)


@pytest.mark.slow
@quiet
def test_a_series_by_the_refitted_sieve_and_by_newey_and_west(tmp_path):
    process = {"name": "linear_model", "ar": [0.6], "ma": [0.3], "garch": [0.1, 0.8]}
    config = {"process": process, "n": 120, "runs": 3, "model": "gaussian", "of": 1, "truth": 1}
    methods = {"likelihood": jel.BlockEL(4), "calibration": jel.SieveBootstrap(39, refit=True)}
    rivals = {"rival": ["HAC", {"name": "HAC", "lags": 11}]}
    _, (resampled, *rivals), data = studied(config | methods | rivals, tmp_path)
    fits = [(jel.glm("y ~ x", {"y": y, "x": x[:, 1]}, **methods), key) for (y, x), key in data]
    assert_as_fitted(resampled, fits, 1, 1.0)
    for runs, lags in zip(rivals, [4, 11], strict=True):
        peers = [sm.OLS(*each).fit(cov_type="HAC", cov_kwds={"maxlags": lags}) for each, _ in data]
        assert_close(runs[["lower", "upper"]], [p.conf_int()[1] for p in peers], 1e-7)


@quiet
def test_clusters_and_a_linearised_calibration(tmp_path):
    config = {"process": "clustered", "n": 60, "runs": 3, "model": "Variance", "of": 1, "truth": 1}
    _, (runs,), data = studied(config | {"cluster_size": 5, "calibration": "F"}, tmp_path)
    settings = {"calibration": jel.F(), "clusters": np.arange(60) // 5}
    assert_as_fitted(
        runs, [(jel.fit(jel.models.Variance(), x, **settings), k) for x, k in data], 1, 1
    )


@quiet
@pytest.mark.parametrize(
    ("model", "settings", "calibration"),
    [
        (jel.models.RestrictedMean(1), {"other_scale": 1.0}, jel.Bootstrap(39)),
        (jel.models.SurvivalQuantile(), {}, jel.ChiSquare()),
    ],
    ids=["mean", "median"],
)
def test_censored_times(tmp_path, model, settings, calibration):
    config = {"process": {"name": "censored", **settings}, "n": 50, "runs": 6, "model": model}
    _, (runs,), data = studied(config | {"truth": 0.3, "calibration": calibration}, tmp_path)
    assert_as_fitted(
        runs, [(jel.fit(model, x, None, None, calibration), k) for x, k in data], 0, 0.3
    )


def whole_days(key, n, p):
    """Censored times with many ties, some of them at the value that is tested."""
    time, event = jel.simulate.censored(key, n, p)
    return jnp.ceil(4 * time), event


@quiet
def test_a_censored_quantile_with_ties_on_either_side_of_the_estimate(tmp_path):
    model = jel.models.SurvivalQuantile()
    config = {"process": whole_days, "n": 20, "runs": 40, "model": model, "truth": 3}
    _, (runs,), data = studied(config, tmp_path)
    assert min((runs["estimate"] < 3).sum(), (runs["estimate"] > 3).sum()) > 5
    is_found = runs["estimate"].notna()
    fits = [(jel.fit(model, x), key) for x, key in itertools.compress(data, is_found)]
    assert_as_fitted(runs[is_found], fits, 0, 3.0)
    for x, _ in itertools.compress(data, ~is_found):
        with pytest.raises(ValueError, match="beyond the follow-up"):
            jel.fit(model, x)


@pytest.mark.quick_cases("linearised")
@quiet
@pytest.mark.parametrize(
    ("likelihood", "calibration"),
    [(jel.AdjustedEL(), jel.Bootstrap(19)), (jel.EL(), jel.SignFlip(19))],
    ids=["refitted", "linearised"],
)
def test_both_nulls_of_a_model_with_more_moments_than_parameters(tmp_path, likelihood, calibration):
    model, levels = jel.models.InstrumentalVariables(), [0.2, 0.4, 0.6, 0.8]
    config = {"process": "instrumental", "n": 100, "p": 3, "runs": 4, "levels": levels}
    config |= {"model": model, "of": 1, "truth": 1, "likelihood": likelihood}
    rows, (runs,), data = studied(config | {"calibration": calibration}, tmp_path)
    fits = [(jel.fit(model, each, None, likelihood, calibration), key) for each, key in data]
    expected = [fit.confint(0.8, of=1, key=key)[0] for fit, key in fits]
    assert_close(runs[["lower_80", "upper_80"]], expected, rtol=1e-6)
    pvalues = np.array(
        [
            null_for_overidentification(fit._solution, calibration, key).pvalue(fit.ratio.statistic)
            for fit, key in fits
        ]
    )
    rates = [np.mean(pvalues <= 1 - level + 1e-9) for level in levels]
    assert [row["overidentification_rate"] for row in rows] == rates


@pytest.mark.slow
@quiet
def test_a_ceiling_is_measured_from_the_least_statistic(tmp_path):
    model, likelihood = jel.models.InstrumentalVariables(), jel.AdjustedEL(3.0)
    config = {"process": "instrumental", "n": 30, "p": 3, "runs": 20, "levels": 0.98}
    config |= {"model": model, "of": 1, "truth": 1, "likelihood": likelihood}
    (row,), _, data = studied(config, tmp_path)
    ratios = [jel.fit(model, each, [0.0, 1.0], likelihood).ratio for each, _ in data]
    room = np.array([ratio.ceiling - ratio.statistic for ratio in ratios])
    assert 0 < row["cannot_reject"] == np.sum(room < stats.chi2.ppf(0.98, 1)) < 20


def test_hotelling_and_a_rival_of_ones_own_see_the_same_data(tmp_path):
    def sign_test(x, key):
        return 2 * jax.scipy.stats.norm.sf(abs(jnp.sign(x).sum()) / len(x) ** 0.5)

    config = {"measure": "rejection", "n": 15, "shift": 0.4, "runs": 30}
    rows, cells, data = studied(config | {"rival": ["Hotelling", sign_test]}, tmp_path)
    x = np.array([each[:, 0] for each, _ in data]) + 0.4
    assert_close(cells[1]["pvalue"], stats.ttest_1samp(x.T, 0).pvalue, rtol=1e-7)
    assert_close(cells[2]["pvalue"], [sign_test(each, 0) for each in x], rtol=1e-7)
    assert [row["rejections"] for row in rows] == [sum(c["pvalue"] <= 0.05) for c in cells]


def test_a_grown_study_is_the_fresh_one_and_runs_only_what_is_new(tmp_path, monkeypatch):
    process = {"name": "autoregressive", "rho": [0.2]}
    small = {"process": process, "n": [20], "runs": 30, "model": "Mean", "truth": 0}
    small |= {"measure": "interval", "likelihood": "Sandwich", "keep_runs": True}
    large = small | {"n": [30, 20], "runs": 50, "title": "Corrected", "label": "new"}
    monkeypatch.setattr(ledger, "_KEPT_BLOCK", 20)
    jel.run_study(small, tmp_path / "grown")
    done, stream = [], tally.Batch.stream
    monkeypatch.setattr(tally.Batch, "stream", lambda *a: done.append(list(a[1])) or stream(*a))
    results = jel.run_study(large, tmp_path / "grown")
    assert sorted(done) == [[*range(50)], [*range(30, 50)]]
    jel.run_study(large, tmp_path / "fresh")
    for name in ("results.csv", "runs.csv"):
        assert len({(tmp_path / folder / name).read_bytes() for folder in ("grown", "fresh")}) == 1
    assert (
        results.to_frame()["rho"].tolist()
        == results.to_frame("polars")["rho"].to_list()
        == [0.2] * 2
    )

    before = contents(tmp_path)
    for change in {"seed": 1}, {"levels": 0.9}, {"n": 20}, {"truth": 1}, {"runs": 49}:
        with pytest.raises(ValueError, match=rf"differ in {next(iter(change))}\)"):
            jel.run_study(large | change, tmp_path / "grown")
    assert contents(tmp_path) == before


def test_the_command_line_takes_functions_only_from_a_file_that_it_is_given(tmp_path, capsys):
    code = "import jax\ndef draw(key, n, p): return jax.random.exponential(key, (n,))\n"
    (tmp_path / "mine.py").write_text(code + "def rate(theta, x): return x * theta[0] - 1\n")
    (tmp_path / "study.toml").write_text(
        'process = "draw"\nn = 200\nruns = 99\nmodel = "rate"\ninit = 1\ntruth = 1\n'
        'measure = "interval"\nlikelihood = "HC3"'
    )
    command = ["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]
    assert cli.main(command) == 2
    assert "unknown process 'draw'" in capsys.readouterr().err
    command += ["--python", str(tmp_path / "mine.py")]
    assert cli.main(command) == 0
    assert pd.read_csv(tmp_path / "out" / "results.csv")["rmse"][0] == pytest.approx(0.07, rel=0.3)
    (tmp_path / "mine.py").write_text(code + "def rate(theta, x): return x * theta[0] - 2.0\n")
    assert cli.main(command) == 2
    assert "differ in model's code" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": None, "truth": None}, "give a model"),
        ({"truth": None}, "truth, the true value"),
        ({"of": "slope"}, "no parameter 'slope'"),
        ({"model": "poisson", "of": 1}, r"returns \(y, X\)"),
        ({"model": "gaussian"}, "say which coefficient"),
        ({"likelihood": "PenalizedEL"}, "no theory for estimated"),
        ({"rival": "Hotelling"}, "use Sandwich or HC3"),
        ({"measure": "rejection", "shift": 1, "rival": lambda x, key: x[0, 0]}, "not told that"),
        ({"cluster_size": 7}, "do not divide into clusters"),
        ({"rival": {"name": "HAC", "lags": 20}}, "more rows .20. than lags"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        jel.run_study({"measure": "interval", "n": 20, "model": "Mean", "truth": 0} | change)
