"""Derivatives against finite differences, along a random line through all the inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from tests.helpers import assert_close
from tests.likelihoods.catalogue import each_likelihood, moments

STEP = 1e-5


def along_a_line(likelihood, g, weighted):
    """A number made of every output, as the moments, weights and constants all move with t."""
    rng = np.random.default_rng(1)
    rows = likelihood.traits(*g.shape).rows
    d_g, weights, d_weights = (
        rng.normal(size=g.shape),
        rng.uniform(1, 2, rows),
        rng.normal(size=rows),
    )

    def function(t):
        moved = jax.tree.map(lambda constant: constant + t, likelihood)
        ratio = moved(g + t * d_g, weights + t * d_weights if weighted else None)
        return (
            ratio.statistic + 30 * jnp.sum(ratio.probabilities**2) + jnp.sin(ratio.multiplier).sum()
        )

    return function


def check_two_orders(function):
    """Reverse mode, then forward mode over it, each against differences of the order below."""
    evaluate = jax.jit(lambda t: jax.jvp(jax.value_and_grad(function), (t,), (1.0,)))
    (_, reverse), (forward, second) = jax.tree.map(float, evaluate(0.0))
    above, below = np.array(evaluate(STEP)[0]), np.array(evaluate(-STEP)[0])
    assert_close([reverse, second], (above - below) / (2 * STEP), rtol=2e-6)
    assert forward == pytest.approx(reverse, rel=1e-9)
    return second


@pytest.mark.quick_cases("EL()", "BlockEL", "PenalizedEL(c=0.8")
@each_likelihood
def test_two_orders(likelihood):
    estimated_from_blocks = likelihood.time_series and getattr(likelihood, "a", 0) == "bartlett"
    weighted = not (getattr(likelihood, "cross_fit", False) or estimated_from_blocks)
    check_two_orders(along_a_line(likelihood, moments(0), weighted))


@pytest.mark.parametrize(
    ("likelihood", "g"),
    [(jel.EL(), moments(0)), (jel.PenalizedEL(), moments(0).reshape(4, 16) + 1)],
    ids=["plain", "more columns than rows"],
)
def test_reverse_over_reverse(likelihood, g):
    function = along_a_line(likelihood, g, weighted=True)
    assert jax.jit(jax.grad(jax.grad(function)))(0.0) == pytest.approx(check_two_orders(function))


@pytest.mark.parametrize("likelihood", [jel.EL(), jel.SplitEL(), jel.PenalizedEL()], ids=repr)
def test_failed_lanes_do_not_reach_a_gradient(likelihood):
    batch = np.stack([moments(0), moments(1) + 99, np.full((32, 2), np.nan), np.zeros((32, 2))])

    def total(mean, keep):
        ratio = jax.vmap(lambda x: likelihood(x - mean[None]))(batch)
        value = ratio.statistic + ratio.multiplier[:, 0] + ratio.probabilities[:, 0]
        return jnp.sum(jnp.where(keep, value, 0))

    derivatives = jax.jit(
        lambda keep: jax.jvp(lambda m: jax.grad(total)(m, keep), (jnp.zeros(2),), (jnp.ones(2),))
    )
    alone = np.array(derivatives(np.array([True, False, False, False])))
    assert np.isfinite(alone).all()
    assert np.all(alone != 0)
    assert_close(derivatives(np.array([True, False, True, False])), alone)


def test_the_gradient_is_zero_outside_the_hull_and_right_with_dependent_columns():
    gradient = jax.jit(
        jax.grad(lambda x, shift: jel.EL()(jnp.stack([x, 2 * x], 1) + shift).statistic)
    )
    x = moments(0)[:, 0]
    assert not np.any(gradient(x, 99.0))
    ratio = jel.EL()(x)
    assert_close(gradient(x, 0.0), 64 * ratio.probabilities * ratio.multiplier[0])


def test_the_derivative_at_a_weight_of_zero():
    g, weights = moments(0), np.arange(32.0) % 3
    for likelihood in (jel.EL(), jel.PenalizedEL()):
        evaluate = jax.jit(jax.value_and_grad(lambda w, of=likelihood: of(g, w).statistic))
        value, gradient = evaluate(weights)
        nudged = evaluate(weights + 1e-7 * (np.arange(32) == 0))[0]
        assert gradient[0] == pytest.approx(float(nudged - value) / 1e-7, rel=1e-4)
