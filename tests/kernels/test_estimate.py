"""Estimates and profiles as kernels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from tests import direct
from tests.helpers import assert_close, compilations, matrix, quiet

NILE = matrix("nile")[:, 0] / 100


def symmetric(t, x):
    return jnp.stack([x - t, (x - t) ** 3], axis=1)


def last(params):
    return params[-1]


def poisson_like(params, x):
    """Mean and variance both `exp(log_rate)`, and a free third moment."""
    deviation = x - jnp.exp(params["log_rate"])
    second = deviation**2 - jnp.exp(params["log_rate"])
    return jnp.stack([deviation, second, deviation**3 - params["third"]], axis=1)


@pytest.mark.parametrize("start", [9.0, 0.0, -1000.0])
def test_an_over_identified_estimate_from_any_start(start):
    """The values are those of R's gmm."""
    found = jel.estimate(symmetric, NILE, start)
    assert found.status == jel.Status.CONVERGED
    assert found.params == pytest.approx(9.20636, abs=5e-6)
    assert found.ratio.statistic == pytest.approx(1.7667536, abs=5e-8)


def test_new_values_do_not_recompile():
    jel.estimate(symmetric, NILE, 9.0)
    with compilations() as compiled:
        moved = jel.estimate(symmetric, NILE + 1, 3.0)
    assert compiled == []
    assert moved.params == pytest.approx(10.20636, abs=5e-6)


def test_a_thousand_fits_in_one_call_and_failures_say_so(rng):
    batch = rng.normal(size=(1000, 20))
    batch[1], batch[2] = np.nan, 5.0
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda x: jel.estimate(symmetric, x, 3.0)))(batch)
    assert found.params.dtype == np.float32
    params, status = np.asarray(found.params), np.asarray(found.status)
    assert status[1] == jel.Status.INVALID_INPUT
    assert np.isnan(params[status != 0]).all()
    assert np.mean(status == 0) > 0.99
    expected = direct.profile(lambda t: np.c_[batch[0] - t, (batch[0] - t) ** 3], [0.0])
    assert params[0] == pytest.approx(expected.x[0], abs=1e-4)


def test_contradictory_moments_have_no_estimate():
    found = jel.estimate(lambda t, x: jnp.stack([x - t, x**2 - t + 99], axis=1), NILE, 9.0)
    assert (found.status, found.ratio.statistic) == (jel.Status.OUTSIDE_HULL, np.inf)
    assert np.isnan(found.params)
    with pytest.raises(ValueError, match="2 moments cannot identify 3 parameters"):
        jel.estimate(lambda t, x: symmetric(t.sum(), x), NILE, np.zeros(3))


def test_two_orders_of_derivatives_in_data_weights_and_closed_over_values(rng):
    x, d_x, d_weights = rng.poisson(4, 40) + rng.normal(0, 0.1, 40), *rng.normal(size=(2, 40))

    def function(t, poison):
        moments = lambda params, x: poisson_like(params, x + t / 3)  # noqa: E731
        init = {"log_rate": 1.0, "third": 0.0}
        data = (x + t * d_x) * poison
        found = jel.estimate(moments, data, init, weights=1 + 0.1 * t * d_weights)
        value = found.params["log_rate"] + found.params["third"] + found.ratio.statistic
        return jnp.where(found.status == 0, value, 0)

    evaluate = jax.jit(
        lambda t, poison: jax.jvp(lambda t: jax.value_and_grad(function)(t, poison), (t,), (1.0,))
    )
    (_, first), (_, second) = evaluate(0.0, 1.0)
    differences = (np.array(evaluate(1e-5, 1.0)[0]) - np.array(evaluate(-1e-5, 1.0)[0])) / 2e-5
    assert_close([first, second], differences, rtol=1e-5)
    assert first != 0
    assert not np.any(jax.tree.leaves(evaluate(0.0, 0.0)))  # constant data: no estimate, and no NaN


def test_a_profile_of_a_smooth_function_and_its_slope():
    def moments(theta, x):
        return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]], axis=1)

    def statistic(value):
        spread = lambda theta: jnp.sqrt(theta[1]) / theta[0]  # noqa: E731
        return jel.profile(
            moments, NILE, [1.0, 1.0], spread, value, jel.AdjustedEL(1)
        ).ratio.statistic

    evaluate = jax.jit(jax.value_and_grad(statistic))
    value, slope = evaluate(0.2)

    def rows(mean):
        g = np.c_[NILE - mean, (NILE - mean) ** 2 - (0.2 * mean) ** 2]
        return np.vstack([g, -g.mean(axis=0)])

    assert value == pytest.approx(direct.profile(rows, [9.0]).fun, rel=1e-8)
    assert slope == pytest.approx(
        float(evaluate(0.2 + 1e-6)[0] - evaluate(0.2 - 1e-6)[0]) / 2e-6, rel=1e-6
    )
    assert not np.isfinite(evaluate(-1.0)[0])


def test_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    function = jax.jit(jax.vmap(jax.grad(lambda x: jel.estimate(symmetric, x, 0.0).params)))
    exported = jax.export.export(function, platforms=["cuda"])(jax.ShapeDtypeStruct((8, 31), float))
    assert exported.out_avals[0].shape == (8, 31)


@pytest.mark.slow
@quiet
def test_a_correlation_is_reached_where_the_straight_way_loses_a_variance():
    """With these seeds, going straight to the hypothesis gives a variance that is zero or less."""
    model, seeds = jel.models.Correlation(), [163, 214, 410, 847, 980]
    for seed, value in itertools.product(seeds, [0.5, 0.0]):
        first, second, shared = np.random.default_rng(seed).exponential(size=(3, 30))
        x = np.column_stack([first + shared, second + shared])
        fit = jel.fit(model, x)
        held = jel.profile(model, x, np.asarray(fit.params), last, value)
        assert_close(held.ratio.statistic, fit.test("correlation", value).statistic, rtol=1e-6)
        covariance = np.cov(x.T, aweights=held.ratio.probabilities)
        assert_close(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), value, atol=1e-8)
