"""Intervals as kernels, against the eager ones and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from tests.helpers import assert_close, quiet

X = np.random.default_rng(1).exponential(size=40)
KNOWN = np.log(X) + 0.5
COUNTS = np.arange(40) % 3 * 1.0


def spread(theta, x):
    return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]], axis=1)


def variation(theta):
    return jnp.sqrt(theta[1]) / theta[0]


@quiet
def test_a_function_of_the_parameters():
    likelihood = jel.AdjustedEL()
    fit = jel.fit(spread, X, [1.0, 1.0], likelihood, weights=COUNTS)

    @jax.jit
    def ends(level):
        settings = {"likelihood": likelihood, "weights": COUNTS}
        return jel.interval(spread, X, [1.0, 1.0], variation, level, **settings)

    assert_close(ends(0.95)[:2], fit.confint(of=variation)[0], rtol=1e-8)
    assert ends(1 - 1e-9) == (-np.inf, np.inf, jel.Status.CONVERGED)


def test_its_second_derivative():
    def upper(t):
        moments = lambda theta, x: jnp.stack([x - theta, jnp.log(x) + t - jnp.log(theta)], 1)  # noqa: E731
        return jel.interval(moments, X + t, 1.0, lambda theta: theta**t, side="upper").upper

    evaluate = jax.jit(lambda t: jax.jvp(jax.value_and_grad(upper), (t,), (1.0,)))
    (above, _), (_, slopes), (below, _) = map(evaluate, (0.3001, 0.3, 0.2999))
    assert_close(slopes, (np.array(above) - np.array(below)) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "kernel"),
    [
        (lambda x: jel.mean_test({"a": x}), "jel.EL"),
        (lambda x: jel.mean_test([x[0], x[1], 2.0]), "jel.EL"),
        (lambda x: jel.mean_test(X, x[0]), "jel.EL"),
        (lambda x: jel.fit(jel.models.TwoSample(), [X, x]), "jel.estimate"),
        (lambda x: jel.fit(lambda t, data: data["a"] - t, {"a": x}, 1.0), "jel.estimate"),
        (lambda x: jel.fit(lambda t, _: x - t, X, 1.0), "jel.estimate"),
        (lambda x: jel.fit(jel.models.Survival(1), (x, X > 0)), "censored_ratio"),
        (lambda x: jel.glm("y ~ x", {"x": x, "y": X}), "jel.estimate"),
        (lambda x: jel.two_sample_test(X, x), "SignFlip"),
    ],
)
def test_an_eager_function_under_a_transform_names_its_kernel(call, kernel):
    for transform in (jax.jit, jax.grad):
        with pytest.raises(TypeError, match=f"is eager.*{kernel}"):
            transform(call)(X)


def test_refusals():
    with pytest.raises(ValueError, match=r"jel\.loss"):
        jel.estimate(lambda theta, x: x - theta.sum(), X, np.zeros(3))
    with pytest.raises(ValueError, match="no theory for an interval"):
        jel.mean_interval(X, likelihood=jel.PenalizedEL())
    with pytest.raises(ValueError, match="of must return one number"):
        jel.interval(spread, X, [1.0, 1.0], lambda theta: theta)
    with pytest.raises(ValueError, match="level must be between"):
        jel.mean_interval(X, 95)


@quiet
def test_a_function_of_the_parameters_that_is_not_jax():
    fit = jel.fit(jel.models.Variance(), X)
    with pytest.raises(TypeError, match=r"must be written in jax\.numpy"):
        fit.confint(of=lambda t: np.exp(t[0]))
    with pytest.raises(TypeError, match=r"variance is t\[1\]"):
        fit.test(lambda t: t["variance"], 1)
