"""Intervals as kernels, against the eager ones and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jel
from tests.helpers import assert_close, assert_equal, quiet

X = np.random.default_rng(1).exponential(size=40)
KNOWN = np.log(X) + 0.5
COUNTS = np.arange(40) % 3 * 1.0


def spread(theta, x):
    return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]], axis=1)


def variation(theta):
    return jnp.sqrt(theta[1]) / theta[0]


@quiet
@pytest.mark.parametrize(
    ("likelihood", "weights"),
    [
        (jel.EL(), COUNTS),
        (jel.AdjustedEL(divergence="etel"), None),
        (jel.EL(divergence="euclidean"), None),
        (jel.AdjustedBlockEL(3, 2), None),
        (jel.ProgressiveBlockEL(), None),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_means_interval_is_the_fits(likelihood, weights):
    fit = jel.fit(jel.models.Mean(), X, None, likelihood, jel.ChiSquare(), weights=weights)
    for level in (0.5, 0.99):
        found = jel.mean_interval(X, level, likelihood=likelihood, weights=weights)
        assert_close(found[:2], fit.confint(level)[0], rtol=1e-7)
        assert found.status == jel.Status.CONVERGED


def test_a_means_derivatives_sides_and_precision():
    def upper(x, weights, level):
        return jel.mean_interval(x, level, weights=weights, side="upper").upper

    check_grads(jax.jit(upper), (X, COUNTS + 1, 0.9), 2, ["rev"], eps=1e-4, rtol=1e-4, atol=1e-4)
    end = jel.mean_interval(X, critical_value=2.705543454095404, side="lower")
    assert (end.lower, end.upper) == (pytest.approx(float(jel.mean_interval(X, 0.9).lower)), np.inf)
    worst = jax.grad(lambda x: jel.mean_interval(x, 0.9).lower)(X)
    assert_close(worst, jel.EL()(X - end.lower).probabilities, rtol=1e-7)
    single = jel.mean_interval((X + 1000).astype("f4"), 0.9)
    assert (single.lower.dtype, single.lower - 1000) == (
        "f4",
        pytest.approx(float(end.lower), 3e-4),
    )


def test_points_edges_and_failures_spoil_no_gradient():
    batch = np.stack([X, np.full(40, 0.7), np.where(X > 2, np.nan, X), X, X, np.eye(40)[0]])
    heights = np.array([4, 4, 4, 400, -1, 4.0])

    def ends(scale, likelihood):
        each = lambda x, h: jel.mean_interval(x, likelihood=likelihood, critical_value=h)  # noqa: E731
        found = jax.vmap(each)(batch + scale, heights)
        return jnp.where(jnp.isfinite(found.upper), found.upper, 0).sum(), found

    gradient, found = jax.grad(ends, has_aux=True)(0.0, jel.AdjustedEL())
    assert gradient == pytest.approx(3)
    assert list(found.status) == [0, 0, jel.Status.INVALID_INPUT, 0, jel.Status.INVALID_INPUT, 0]
    assert_equal(found.lower[1:5], [0.7, np.nan, -np.inf, np.nan], equal_nan=True)
    gradient, found = jax.grad(ends, has_aux=True)(0.0, jel.EL(divergence="tilting"))
    assert (gradient, found.lower[5], found.upper[3]) == (
        pytest.approx(4),
        0,
        pytest.approx(X.max()),
    )


@quiet
def test_constraints():
    def lower(x, known):
        found = jel.mean_interval(x, constraints=known, side="lower")
        return found.lower, found.status

    evaluate = jax.jit(jax.value_and_grad(lower, (0, 1), has_aux=True))
    fit = jel.fit(lambda t, data: jnp.stack([data[0] - t, data[1]], 1), (X, KNOWN), 1.0)
    (value, _), gradients = evaluate(X, KNOWN)
    assert value == pytest.approx(fit.confint()[0][0], rel=1e-8)
    above, below = (evaluate(X + step * X**2, KNOWN + step * X)[0][0] for step in (1e-4, -1e-4))
    slope = gradients[0] @ X**2 + gradients[1] @ X
    assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-4)
    assert evaluate(3 * KNOWN + 2, KNOWN)[0] == (pytest.approx(2), jel.Status.CONVERGED)
    assert evaluate(X, 0 * X)[0][0] == pytest.approx(float(jel.mean_interval(X).lower), rel=1e-8)
    (value, status), gradients = evaluate(X, X)
    assert np.isnan(value)
    assert (status, np.abs(gradients).max()) == (jel.Status.OUTSIDE_HULL, 0)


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
