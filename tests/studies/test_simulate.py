"""Each process has the moments that define it."""

import jax
import numpy as np
import pytest
from scipy import stats

from jel import simulate
from tests.helpers import assert_close


def draw(process, *sizes, **settings):
    return jax.tree.map(np.asarray, jax.jit(lambda key: process(key, *sizes, **settings))(0))


def autocorrelations(x, lags):
    return np.array([np.mean(x[k:] * x[: len(x) - k]) for k in lags]) / np.mean(x**2)


@pytest.mark.parametrize(
    ("innovations", "law"),
    [
        ("normal", stats.norm()),
        ("exponential", stats.expon()),
        ("lognormal", stats.lognorm(1)),
        ("t5", stats.t(5)),
        ("t8", stats.t(8)),
    ],
)
def test_innovations(innovations, law):
    x = draw(simulate.independent, 20_000, innovations=innovations)[:, 0]
    assert stats.kstest(x * law.std() + law.mean(), law.cdf).statistic < 0.015


def test_autoregressive_is_stationary_from_its_first_row():
    x = draw(simulate.autoregressive, 5, 20_000, rho=0.8)
    assert_close(x.var(axis=1), 1 / 0.36, rtol=0.04)
    assert_close(autocorrelations(x, [1, 2]), [0.8, 0.64], atol=0.015)


def test_short_range_is_the_papers_arma():
    from statsmodels.tsa.arima_process import arma_acf

    expected = arma_acf([1, 0.4, -0.1], [1, 0.3, 0.5, 0.1], 6)
    x = draw(simulate.short_range, 2000, 50).T
    assert_close(autocorrelations(x, range(6)), expected, atol=0.02)


def test_long_range_has_the_correlations_5_1():
    x = draw(simulate.long_range, 20_000, 30, alpha=0.4, innovations="exponential")
    k = np.arange(30.0)
    expected = ((k + 1) ** 1.6 + abs(k - 1) ** 1.6 - 2 * k**1.6) / 2
    assert_close(np.cov(x.T)[0], expected, atol=0.05)


def test_non_ergodic_has_31_components():
    x = draw(simulate.non_ergodic, 5000, 100)
    assert np.linalg.matrix_rank(x) == 31
    assert x.var() == pytest.approx((np.e + 1) ** 2 * 8.5, rel=0.02)


def test_garch_is_uncorrelated_with_correlated_squares():
    x = draw(simulate.garch, 200, 2000)
    assert x.var() == pytest.approx(1, abs=0.02)
    assert autocorrelations(x, [1]) == pytest.approx(0, abs=0.01)
    assert autocorrelations(x**2 - 1, [1]) == pytest.approx(0.14, abs=0.02)


def test_regression():
    x, y = draw(simulate.regression, 40_000, 3, delta=40.0)
    assert_close(np.cov(x.T), 0.5 ** abs(np.arange(3)[:, None] - np.arange(3)), atol=0.03)
    assert_close(np.linalg.lstsq(x, y)[0], 1.2, atol=0.03)
    assert np.var(y - 1.2 * x.sum(axis=1)) == pytest.approx(4 / 3, rel=0.04)


def test_wiener_paths_vmap_over_keys():
    paths = jax.jit(jax.vmap(lambda key: simulate.wiener(key, 4)))(
        jax.random.split(jax.random.key(0), 20_000)
    )
    t = np.arange(1, 5) / 4
    assert_close(np.cov(paths[..., 0].T), np.minimum(t[:, None], t), atol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.autoregressive(0, 5, rho=1.0), "not stationary"),
        (lambda: simulate.garch(0, 5, alpha=0.5), "sum below 1"),
        (lambda: simulate.long_range(0, 5, 5, alpha=2), "0 < alpha <= 1"),
        (lambda: simulate.independent(0, 5, innovations="gauss"), "must be one of 'normal'"),
        (lambda: simulate.independent(0, 0), "n must be at least 1"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_linear_models_covariates_and_errors_follow_the_serial_model():
    def autocorrelations(power=1, **settings):
        y, x = map(np.asarray, simulate.linear_model(0, 100_000, 2, slope=0.0, **settings))
        series = np.vstack([y, x[:, 1:].T])
        assert_close(np.corrcoef(series), np.eye(3), atol=0.02)
        return [np.corrcoef(each[1:], each[:-1])[0, 1] for each in series**power]

    assert_close(autocorrelations(ar=[0.6]), 0.6, atol=0.015)
    assert_close(autocorrelations(ma=0.5), 0.4, atol=0.015)
    assert_close(autocorrelations(2, garch=[0.1, 0.8]), 0.14, atol=0.025)
    for settings in {"garch": [0.1]}, {"ar": [0.5], "size": 5}, {"ma": [1], "family": "poisson"}:
        with pytest.raises(ValueError, match="garch"):
            simulate.linear_model(0, 20, **settings)
