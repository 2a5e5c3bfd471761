"""The ready-made models against statsmodels and direct solvers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.emplike.descriptive import DescStat
from statsmodels.emplike.elanova import ANOVA

import jel
from jel import models
from tests import direct
from tests.helpers import assert_close, assert_equal, matrix

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning", "ignore::FutureWarning")
NILE = matrix("nile")[:, 0]


@pytest.mark.parametrize(
    ("model", "data", "name", "expected", "digits"),
    [
        (models.Variance(), NILE, "variance", [22076.99, 37129.86], 2),
        (models.Skewness(), NILE, "skewness", [-0.153465, 0.742146], 6),
        (models.Correlation(), matrix("growth")[:, :2], "correlation", [0.560465, 0.742244], 6),
    ],
    ids=["variance", "skewness", "correlation"],
)
def test_intervals_are_those_of_statsmodels(model, data, name, expected, digits):
    assert list(jel.fit(model, data).confint(0.95, of=name)[name].round(digits)) == expected


def test_kurtosis():
    fit = jel.fit(models.Kurtosis(), NILE)
    assert fit.params[2] == pytest.approx(stats.kurtosis(NILE))
    assert fit.test().statistic == pytest.approx(DescStat(NILE).test_kurt(0)[0], abs=1e-4)


def test_the_quantile_interval_is_near_the_exact_unsmoothed_one(rng):
    x = np.sort(rng.exponential(size=1000))
    fit = jel.fit(models.Quantile(0.9), x)
    below = np.arange(1, 1000)
    statistics = 2 * (below * np.log(below / 900) + (1000 - below) * np.log((1000 - below) / 100))
    accepted = below[statistics < stats.chi2.ppf(0.95, 1)]
    assert_close(fit.confint()[0], x[[accepted[0] - 1, accepted[-1]]], atol=0.04)
    assert fit.params[0] == pytest.approx(np.quantile(x, 0.9), abs=0.04)


def test_two_samples(rng):
    x, y = rng.normal(1, 3, 25), rng.exponential(size=40)
    fit = jel.fit(models.TwoSample(), (x, y))
    assert fit.params[0] == pytest.approx(x.mean() - y.mean())
    both = optimize.minimize_scalar(
        lambda m: direct.el(x - m - 0.5) + direct.el(y - m), bounds=(0.6, 2)
    )
    assert fit.test({"difference": 0.5}).statistic == pytest.approx(both.fun, rel=1e-7)
    assert "difference = 0" in fit.summary()
    assert fit.test(value=0.5).statistic == pytest.approx(both.fun, rel=1e-7)
    assert fit.warnings == ()
    with pytest.raises(ValueError, match="could be positions or the coefficients"):
        fit.test([0, 1])

    both = np.concatenate([x, y])
    *_, small = jel.fit(models.TwoSample(), (both[:3], both[3:])).warnings
    assert "a handful of rows decide 'difference'" in small


def test_anova(rng):
    samples = {"a": rng.normal(size=20), "b": rng.normal(0.4, 2, 30), "c": rng.normal(size=25)}
    result = jel.fit(models.ANOVA(), samples).test()
    expected = ANOVA(list(samples.values())).compute_ANOVA()
    assert (result.statistic, result.pvalue) == pytest.approx(expected[:2], rel=1e-5)
    assert result.hypothesis == "b - a = 0, c - a = 0"


def test_instrumental_variables(rng):
    z, error = rng.normal(size=(60, 2)), rng.normal(size=60)
    x = z.sum(axis=1) + error
    y = 2 * x + error
    fit = jel.fit(models.InstrumentalVariables(), (y, x, z))
    expected = direct.profile(lambda beta: z * (y - beta * x)[:, None], [2.0])
    assert fit.params == pytest.approx(expected.x, abs=1e-6)
    assert fit.overidentification.statistic == pytest.approx(expected.fun)
    resampled = jel.fit(models.InstrumentalVariables(), (y, x, z), calibration=jel.Bootstrap(199))
    assert np.mean(resampled.overidentification.null_distribution) == pytest.approx(1.1, abs=0.4)


@pytest.mark.parametrize(
    ("model", "data", "error", "message"),
    [
        (models.Mean, NILE, TypeError, "with parentheses"),
        (models.Mean(), {"a": NILE, "b": 0 * NILE}, ValueError, "'b' is constant"),
        (models.Variance(), np.c_[NILE, NILE], ValueError, "takes one column"),
        (models.Correlation(), np.c_[NILE, -NILE], ValueError, "exactly linearly related"),
        (models.Quantile(0.999), np.unique(NILE), ValueError, "under 4 are expected beyond it"),
        (models.Correlation(), np.c_[NILE, NILE > 900], ValueError, "3 different values in 'x1'"),
        (models.TwoSample(), pd.DataFrame({"y": NILE, "group": NILE > 900}), TypeError, "groupby"),
        (models.TwoSample(), [NILE] * 3, ValueError, "takes 2 samples"),
        (models.ANOVA(), {"a": NILE, "b": [1, 1]}, ValueError, "sample 'b' needs at least 2"),
        (models.ANOVA(), {"a": NILE, "b": [1, None]}, ValueError, "sample 'b' has 1 missing"),
        (models.InstrumentalVariables(), (NILE, NILE), TypeError, r"tuple \(y, X, Z\)"),
        (
            models.InstrumentalVariables(),
            (NILE, np.c_[NILE, 1 / NILE], NILE),
            ValueError,
            "1 instruments",
        ),
    ],
)
def test_bad_data_is_named(model, data, error, message):
    with pytest.raises(error, match=message):
        jel.fit(model, data)


def test_a_model_called_as_a_moment_function_checks_its_columns():
    with pytest.raises(ValueError, match=r"takes 2 columns; the data have shape \(40, 3\)"):
        jel.estimate(models.Correlation(), np.ones((40, 3)), [0.0, 0, 1, 1, 0])
    rows = models.TwoSample()([1.0, 2.0], (np.array([5.0, 7.0]), np.array([False, True])))
    assert_equal(rows, [[2, 0], [0, 5]])
