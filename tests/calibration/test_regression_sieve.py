"""The sieve bootstrap that fits a linear regression again to each simulated series."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jel
from jel.backend.executors import eagerly
from jel.backend.keys import as_numpy_key, fold_in
from jel.calibration.autoregression import simulate_autoregression, stationary_covariance
from jel.calibration.regression_sieve import RegressionSieve
from tests import direct
from tests.calibration.test_time_series import ar
from tests.helpers import assert_close, quiet

METHODS = {"likelihood": jel.BlockEL(3), "calibration": jel.SieveBootstrap(39, refit=True)}


def with_feedback(rng, n=120):
    """Two covariates with means, one of which follows the last error."""
    a, b, errors = ar(rng, [0.5, 0.25], (n + 1, 3)).T
    a, b = a[1:] + errors[:-1] + 3, b[1:] + a[1:] - 1
    return {"y": a - b + errors[1:], "a": a, "b": b}


def design_of(data, has_intercept=True):
    return np.column_stack([*[np.ones(len(data["y"]))] * has_intercept, data["a"], data["b"]])


def sieve_for(data, has_intercept=True):
    with eagerly():
        x = design_of(data, has_intercept)
        return RegressionSieve.fitted(data["y"], x, has_intercept, as_numpy_key(0))


def simulated(sieve, n, index):
    """The design, in the given columns, and the errors."""
    (series,) = simulate_autoregression(sieve.model, n, fold_in(sieve.key, np.array([index])))
    sources = np.column_stack([np.ones(n), series])
    return sources @ sieve.design @ np.linalg.inv(sieve.basis), (sources @ sieve.errors)[:, 0]


@pytest.mark.parametrize("has_intercept", [True, False])
def test_the_simulated_errors_have_coefficients_of_zero(rng, has_intercept):
    data = with_feedback(rng, 60)
    x, errors = simulated(sieve_for(data, has_intercept), 400_000, 0)
    assert_close(x.mean(axis=0), design_of(data, has_intercept).mean(axis=0), atol=0.05)
    explained = x @ np.linalg.lstsq(x, errors)[0]
    assert np.mean(explained**2) < 2e-4 * np.mean(errors**2)


def test_the_stationary_covariance_solves_lyapunovs_equation(rng):
    model = sieve_for(with_feedback(rng, 2000)).model
    size, q = model.past.shape[1], 3
    companion = np.hstack([model.stride[:size, :q], np.eye(size, size - q)]).T
    shocks = np.pad(np.cov(model.residuals.T, bias=True), (0, size - q))
    assert model.order > 1
    expected = linalg.solve_discrete_lyapunov(companion, shocks)[:q, :q]
    assert_close(stationary_covariance(model, 2000), expected, atol=1e-9)


@quiet
@pytest.mark.parametrize("of", [[[0, 1, 0]], [[1, 2, -1]], [[0, 1, 0], [0, 1, 1]], np.eye(3)])
def test_replicates_against_least_squares_under_the_hypothesis(rng, of):
    data, of = with_feedback(rng), np.array(of, float)
    fit, sieve = jel.glm("y ~ a + b", data, **METHODS), sieve_for(data)
    found = fit.test(of, 0).null_distribution
    signs = np.sign(fit.test(of[:1], 0, alternative="less").null_distribution)
    for index in range(5):
        x, errors = simulated(sieve, 120, index)
        others, weights = x @ linalg.null_space(of), (of @ np.linalg.pinv(x)).T
        residuals = errors - others @ np.linalg.lstsq(others, errors)[0]
        blocks = direct.blocks(weights * residuals[:, None], 3, 1)
        assert found[index] == pytest.approx(direct.el(blocks) * 120 / (3 * 118), rel=1e-6)
        if len(of) == 1:
            assert signs[index] == np.sign(blocks.mean())


@quiet
def test_the_null_ignores_the_coefficients_the_units_and_an_offset(rng):
    data = with_feedback(rng)
    y, a, b = data.values()
    other = {"y": 1e-8 * (y + 7 * a + 100) + np.sin(a), "a": 1e6 + a, "b": 1e9 * (b + a)}
    expected = jel.glm("y ~ a + b", data, **METHODS).test("b", 0).null_distribution
    found = jel.glm("y ~ a + b", other, offset=np.sin(a), **METHODS).test("b", 0)
    assert_close(found.null_distribution, expected, rtol=1e-4, atol=1e-6)


@quiet
def test_simultaneous_intervals_take_the_largest_statistic_of_each_series(rng):
    fit = jel.glm("y ~ a + b", with_feedback(rng), **METHODS)
    largest = np.maximum(*(fit.test(name, 0).null_distribution for name in "ab"))
    upper = fit.confint(0.9, of=["a", "b"], simultaneous=True)["b"][1]
    assert fit.test("b", upper).statistic == pytest.approx(np.sort(largest)[35], rel=1e-6)


@pytest.mark.slow
@quiet
def test_the_kernel_gives_the_fits_null_and_marks_bad_data(rng):
    data = with_feedback(rng)
    y, x = np.tile(data["y"], (4, 1)), np.tile(design_of(data), (4, 1, 1))
    y[1, 5], x[2, :, 0], x[3, :, 2] = np.nan, rng.normal(size=120), 2 * x[3, :, 1]
    likelihood, calibration = METHODS.values()
    nulls = jax.vmap(lambda y, x: calibration.regression_null(likelihood, y, x, [0, 1, 0], 3))(y, x)
    expected = jel.glm("y ~ a + b", data, **METHODS).test("a", 0, key=3).null_distribution
    assert_close(nulls.statistics[0], expected, rtol=1e-6)
    assert (nulls.status[1:] == jel.Status.INVALID_INPUT).all()


@quiet
def test_all_but_a_plain_linear_regression_is_refused(rng):
    data = with_feedback(rng) | {"count": rng.poisson(3, 120), "group": np.arange(120) // 3}
    refit = METHODS["calibration"]
    config = {"n": 60, "calibration": refit}
    clustered = {"process": "linear_model", "model": "gaussian", "of": 1, "cluster_size": 2}
    for call in (
        lambda: jel.glm("count ~ a", data, "poisson", calibration=refit),
        lambda: jel.glm("count ~ a", data, "poisson").confint(calibration=refit),
        lambda: jel.glm("y ~ [a ~ b]", data, calibration=refit),
        lambda: jel.glm("y ~ a | group", data, calibration=refit),
        lambda: jel.glm("y ~ a", data, calibration=refit, clusters=data["group"]),
        lambda: jel.glm("y ~ a", data, weights=data["count"]).test(calibration=refit),
        lambda: jel.glm("y ~ a", data).jackknife().confint(calibration=refit),
        lambda: jel.mean_test(data["y"], 0, jel.BlockEL(), refit),
        lambda: refit(jel.BlockEL(), data["y"]),
        lambda: jel.run_study(config),
        lambda: jel.run_study(config | clustered | {"truth": 1}),
    ):
        with pytest.raises(ValueError, match="only for glm with the gaussian family"):
            call()
    with pytest.raises(ValueError, match="differs between rows"):
        jel.glm("y ~ a * b", data, **METHODS).marginal_effects()


@quiet
def test_a_persistent_regression_is_told_to_refit(rng):
    def is_told(of_x, of_errors, **settings):
        data = {"x": ar(rng, [of_x], (100,)), "y": ar(rng, [of_errors], (100,))}
        fit = jel.glm("y ~ x", data, likelihood=jel.AdjustedBlockEL(), **settings)
        return any("refit=True" in note for note in fit.warnings)

    assert is_told(0.8, 0.8)
    assert not is_told(0.8, 0.8, calibration=METHODS["calibration"])
    assert not is_told(0.8, 0)
    assert not is_told(0, 0.8)
