"""EL in models that are trained or sampled."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jel
from tests import direct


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
    np.testing.assert_allclose(mean, x.mean(axis=0), atol=0.01)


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
