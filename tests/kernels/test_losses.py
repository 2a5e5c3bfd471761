"""EL in models that are trained or sampled."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jel
from tests import direct
from tests.helpers import assert_close, quiet


@jax.numpy_dtype_promotion("standard")
def test_the_loss_is_el_inside_the_hull_and_trains_from_far_outside(rng):
    x = rng.normal(size=(50, 2)) * [1, 3]
    evaluate = jax.jit(jax.value_and_grad(lambda mean: jel.loss(x - mean[None])))
    assert evaluate(np.zeros(2))[0] == pytest.approx(direct.el(x) / 100, rel=0.02)

    adam = optax.adam(optax.cosine_decay_schedule(1.0, 400))
    optimizer, mean = optax.chain(optax.clip_by_global_norm(1), adam), np.array([60.0, -40.0])
    assert direct.el(x - mean) == np.inf
    state, update = optimizer.init(mean), jax.jit(optimizer.update)
    for _ in range(400):
        step, state = update(evaluate(mean)[1], state)
        mean = mean + step
    assert_close(mean, x.mean(axis=0), atol=0.01)


def test_the_loss_is_finite_when_a_column_does_not_vary(rng):
    x = rng.normal(size=50)
    evaluate = jax.jit(jax.value_and_grad(lambda g: jel.loss(g)))
    for g in (np.c_[x, np.ones(50)], np.c_[x, x + 1], np.c_[x, x], np.zeros((50, 2))):
        value, gradient = evaluate(g)
        assert np.isfinite(value)
        assert np.isfinite(gradient).all()


def test_nuts_samples_the_posterior_that_quadrature_gives(rng):
    x = rng.exponential(size=15)

    def log_density(mean):
        return jel.log_likelihood(x - mean[0]) - mean[0] ** 2 / 8

    sampler = blackjax.nuts(log_density, step_size=0.15, inverse_mass_matrix=jnp.ones(1))

    def advance(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position[0]

    keys = jax.random.split(jax.random.key(0), 3000)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        draws = jax.jit(
            lambda: jax.lax.scan(advance, sampler.init(jnp.array([x.mean()])), keys)[1]
        )()
    grid = np.linspace(x.min(), x.max(), 150)[1:-1]
    density = np.exp([-direct.el(x - mean) / 2 - mean**2 / 8 for mean in grid])
    mean = np.average(grid, weights=density)
    deviation = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert np.mean(draws) == pytest.approx(mean, abs=0.15 * deviation)
    assert np.std(draws) == pytest.approx(deviation, rel=0.12)


def test_the_log_likelihood_needs_a_chi_square_limit():
    with pytest.raises(ValueError, match="wrong spread"):
        jel.log_likelihood(np.ones(5), jel.PenalizedEL())


def test_a_ceiling_is_not_for_sampling():
    with pytest.warns(jel.JelWarning, match="not a likelihood to sample from"):
        jel.log_likelihood(np.arange(5.0), jel.AdjustedEL())
    fit = jel.fit(jel.models.Mean(), np.sin(np.arange(999) ** 2), likelihood=jel.AdjustedEL())
    with pytest.raises(ValueError, match="not a likelihood to sample from"):
        fit.log_likelihood(0.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_loss_of_constant_predictions(rng, dtype):
    u = rng.normal(size=64).astype(dtype)

    def loss(p, scale):
        return jel.loss(jax.nn.sigmoid(p[0] + p[1] * u) - 0.3, scale=scale)

    evaluate = jax.jit(jax.value_and_grad(loss))
    for bias in (-3.0, 1.0):
        point, mean = np.array([bias, 0], dtype), 1 / (1 + np.exp(-bias))
        value, gradient = evaluate(point, 0.5)
        assert value == pytest.approx(200 * (mean - 0.3) ** 2, rel=1e-5)
        assert gradient[0] == pytest.approx(400 * (mean - 0.3) * mean * (1 - mean), rel=1e-4)
        value, gradient = evaluate(point, None)  # no unit-free loss can tell the way from here
        assert (value, gradient[0]) == pytest.approx((15_000, 0), rel=0.01, abs=0.01)
        assert np.sign(evaluate(point + np.array([0, 0.01], dtype), None)[1][0]) == np.sign(bias)


def test_the_loss_of_as_many_moments_as_rows(rng):
    g = rng.normal(size=(8, 8))
    scales = g.std(axis=0)
    least = optimize.minimize(
        lambda p: -np.log(8 * p).mean() + 50 * np.sum((p @ g / scales) ** 2),
        np.full(8, 1 / 8),
        bounds=[(1e-9, 1)] * 8,
        constraints=optimize.LinearConstraint(np.ones(8), 1, 1),
        tol=1e-14,
    )
    assert [jel.loss(g), jel.loss(g, scale=scales)] == pytest.approx([least.fun] * 2, rel=1e-6)
    with pytest.raises(ValueError, match="scale must be positive"):
        jel.loss(g, scale=0)


@quiet
@pytest.mark.parametrize("is_double", [True, False])
def test_a_fits_log_likelihood_is_els_near_the_estimate_and_leads_there_from_afar(rng, is_double):
    x = rng.normal(size=60)
    y, design, labels = (
        10 + 5 * x + rng.exponential(size=60),
        np.c_[1 + 0 * x, x],
        np.arange(60) // 2,
    )
    scores = lambda b, data: data[0] * (data[1] - data[0] @ b)[:, None]  # noqa: E731
    for fit in (
        jel.glm("y ~ x", {"y": y, "x": x}, clusters=labels),
        jel.fit(scores, (design, y), [0.0, 0.0], clusters=labels),
    ):
        near = fit.params + 2 * fit.standard_errors
        expected = -direct.el(scores(near, (design, y)).reshape(30, 2, 2).sum(axis=1)) / 2
        with jax.enable_x64(is_double):
            evaluate = jax.jit(jax.value_and_grad(fit.log_likelihood))
            assert evaluate(near)[0] == pytest.approx(expected, rel=1e-7 if is_double else 1e-3)
            for far in rng.normal(0, 100, (20, 2)):
                slope = np.asarray(evaluate(far)[1])
                assert slope @ (fit.params - far) > 0
                assert slope @ fit.covariance @ slope < 7.5**2
