"""The parts of the time-series calibrations."""

import jax
import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.stattools import acf

import jel
from jel.backend.executors import eagerly
from jel.backend.keys import as_numpy_key, fold_in, random_indices
from jel.calibration import autoregression
from jel.likelihoods.block import length_from_data
from jel.likelihoods.dual_likelihood import simulated_ratio
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

KEY = jax.random.key(0)


def ar(rng, coefficients, shape):
    noise = rng.normal(size=(shape[0] + 200, *shape[1:]))
    return signal.lfilter([1], [1, *(-c for c in coefficients)], noise, axis=0)[200:]


def first_coefficients(model):
    q = model.residuals.shape[-1]
    return model.stride[..., : model.past.shape[-1], :q]


def test_the_sieve_recovers_and_reproduces_a_vector_autoregression(rng):
    from statsmodels.tsa.api import VAR

    truth = np.array([[0.5, 0.2], [-0.1, 0.3], [-0.3, 0.0], [0.1, 0.2]])
    x = rng.normal(size=(1500, 2))
    for t in range(2, len(x)):
        x[t] += np.concatenate([x[t - 1], x[t - 2]]) @ truth
    model = jax.jit(autoregression.fit_autoregression)(x, KEY)
    fitted = first_coefficients(model)
    assert_close(fitted[:4], VAR(x).fit(2).params[1:], atol=0.02)
    assert_close(fitted[:4], truth, atol=0.07)
    again = jax.jit(autoregression.simulate_autoregression, static_argnums=1)(model, 30_000, KEY)
    assert_close(VAR(np.asarray(again)).fit(2).params[1:], fitted[:4], atol=0.02)


@pytest.mark.parametrize(
    ("n", "q", "order"),
    [(40, 1, 1), (900, 1, 11), (600, 2, 4), (600, 2, 5), (600, 5, 1), (900, 5, 8), (900, 40, 2)],
)
def test_a_simulation_and_its_refit_against_a_loop_over_rows(rng, n, q, order):
    """The orders lie on both sides of the one up to which fewer lags are carried."""
    most = autoregression.largest_order(n, q)
    coefficients = np.zeros((most * q, q))
    coefficients[: order * q] = rng.normal(size=(order * q, q)) * 0.4 / (order * q) ** 0.5
    residuals, past = rng.normal(size=(50, q)), rng.normal(size=(50, most * q))
    stride = autoregression._stride(coefficients)
    model = autoregression.Autoregression(stride, residuals, past, np.int32(order))

    steps, key = stride.shape[1] // q, jax.random.fold_in(KEY, 3)
    first, *chosen = np.asarray(random_indices(key, 1 + -(-(32 + n) // steps) * steps, 50))
    lags, rows = past[first], []
    for shock in residuals[chosen]:
        rows.append(lags @ coefficients + shock)
        lags = np.concatenate([rows[-1], lags[:-q]])
    series = np.array(rows[-n:])
    design = [np.ones((n - most, 1)), *(series[most - k : n - k] for k in range(1, order + 1))]
    fitted = np.zeros_like(coefficients)
    fitted[: order * q] = np.linalg.lstsq(np.hstack(design), series[most:])[0][1:]

    def both(model, key, index):
        found = autoregression.simulate_autoregression(model, n, fold_in(key, index))
        return found, autoregression._refit(model, series, key, index)

    for found in jax.jit(both)(model, KEY, 3), both(model, as_numpy_key(KEY), np.array([3])):
        assert_close(found[0].reshape(n, q), series, atol=1e-12)
        assert_close(found[1].reshape(fitted.shape), fitted, atol=1e-7)


@pytest.mark.parametrize(
    "likelihood",
    [
        jel.EL(),
        jel.BalancedEL(),
        jel.BlockEL(4, 6, divergence="etel"),
        jel.AdjustedBlockEL(),
        jel.AdjustedBlockEL(a=0, divergence="tilting"),
        jel.AdjustedBlockEL(a="bartlett"),
        jel.ProgressiveBlockEL(a=None),
        jel.ExpansiveBlockEL(),
    ],
    ids=repr,
)
def test_a_replicate_from_the_parts_is_the_likelihoods_statistic(rng, likelihood):
    series = rng.exponential(size=(12, 150, 2)) - 1
    series[0] += 5
    with eagerly():
        found, expected = simulated_ratio(likelihood, series), likelihood.ratio(series, None)
    assert_close(found.statistic, expected.statistic, rtol=1e-9)
    assert_equal(found.status, expected.status)


def test_the_bias_of_least_squares_is_corrected_and_the_fit_stays_stationary(rng):
    """At n = 19 there is one lag, and least squares is too low by about (1 + 3 rho) / n = 0.13."""
    series = np.concatenate([ar(rng, [0.5], (19, 500)).T, [1.3 ** np.arange(19)]])[..., None]
    fit = jax.jit(jax.vmap(autoregression.fit_autoregression))
    rho = first_coefficients(fit(series, jax.random.split(KEY, 501)))[:, 0, 0]
    assert rho[:-1].mean() == pytest.approx(0.5, abs=0.045)
    assert 0.8 < rho[-1] <= 1 - 1 / 19 + 1e-4


@quiet
def test_block_bootstrap_replicates(rng):
    g = ar(rng, [0.5], (30, 1))
    result = jel.moment_test(g, jel.BlockEL(3, 3), jel.BlockBootstrap(5, length=7))
    for index, found in enumerate(result.null_distribution):
        starts = np.asarray(random_indices(jax.random.fold_in(KEY, index), 5, 30))
        series = np.concatenate([np.roll(g - g.mean(), -start, axis=0)[:7] for start in starts])
        assert found == pytest.approx(direct.el(direct.blocks(series[:30], 3, 3)))


@quiet
def test_the_automatic_block_length_follows_the_dependence(rng):
    lengths = [length_from_data(ar(rng, [rho], (4000, 2))) for rho in (0, 0.5, 0.8)]
    best = [(6000 * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3) for rho in (0.5, 0.8)]
    assert lengths[0] <= 3
    assert lengths[1:] == pytest.approx(best, rel=0.12)
    x = ar(rng, [0.5], (100, 1))
    result = jel.mean_test(x, 0, jel.BlockEL("auto"), jel.ChiSquare())
    rho = acf(x[:, 0], nlags=1)[1]
    assert result.likelihood == jel.BlockEL(round((150 * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)))
    with pytest.raises(ValueError, match="cannot run as a kernel"):
        jel.BlockEL("auto")(x)
