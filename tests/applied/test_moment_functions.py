"""Users' moment functions: what tells them apart, and the ways in which they can break EL."""

import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.emplike.descriptive import DescStatUV

import jel
from jel.backend.compilation.programs import fingerprint, without_constants
from tests import direct
from tests.helpers import assert_close, compilations, quiet

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 300))
FIRM = np.arange(300) // 3


def with_rule(slope, kind="jvp"):
    if kind == "vjp":
        link = jax.custom_vjp(lambda t: t)
        link.defvjp(lambda t: (t, None), lambda _, pull: (slope * pull,))
        return link
    link = jax.custom_jvp(lambda t: t)
    inner = with_rule(slope) if kind == "second" else None
    link.defjvp(lambda t, dt: (link(*t), (inner(t[0]) if inner else slope) * dt[0]))
    return link


def test_a_corrected_derivative_rule_is_used_and_an_equal_one_compiles_nothing():
    def error(slope):
        link = with_rule(slope)
        return jel.fit(lambda t, x: x - link(t), X, X.mean()).standard_errors[0]

    with pytest.warns(jel.JelWarning, match="derivatives do not show"):
        assert error(2.0) == pytest.approx(X.std() / np.sqrt(300) / 2)
    assert error(1.0) == pytest.approx(X.std() / np.sqrt(300))
    with compilations() as compiled:
        error(1.0)
    assert not compiled


@pytest.mark.parametrize(
    "make",
    [
        *(lambda c, kind=kind: with_rule(c, kind) for kind in ("jvp", "vjp", "second")),
        lambda c: jax.jit(with_rule(np.r_[np.ones(1500), c, np.ones(1499)])),
        lambda c: lambda t: jax.lax.map(with_rule(c), t),
        lambda c: jax.jit(lambda t: t * np.r_[np.ones(1500), c, np.ones(1499)]),
        lambda c: lambda t: jax.lax.cond(t[0] > 0, lambda: c, lambda: 0.0),
    ],
)
def test_a_fingerprint_sees_what_the_printed_program_hides(make):
    def of(constant):
        return fingerprint(without_constants(jax.make_jaxpr(make(constant))(jnp.ones(3000))))

    assert of(1.0) == of(1.0) != of(1.0 + 1e-13)


def less_firm_means(x):
    return x - jax.ops.segment_sum(x, FIRM, 100)[FIRM] / 3


def auc(area, x):
    case = (x[1] > -1) * 1.0
    return case * ((x[0][:, None] > x[0]) @ (1 - case) / jnp.sum(1 - case) - area)


def smoothed(x):
    return jax.lax.scan(lambda past, new: (0.8 * past + new, past), x.var(), x)[1]


@quiet
@pytest.mark.parametrize(
    ("moments", "clusters", "is_mixed"),
    [
        (auc, None, True),
        (lambda t, x: (x[0] - x[0].mean()) ** 3 - t, None, True),
        (lambda t, x: jnp.argsort(jnp.argsort(x[0])) * x[1] - t, None, True),
        (lambda t, x: (x[0][1:] - x[0].mean()) * x[0][:-1] - t, None, True),
        (lambda t, x: less_firm_means(x[0]) ** 2 - t, None, True),
        (lambda t, x: (x[0] - x[0].mean()) ** 3 - t, FIRM, True),
        (lambda t, x: less_firm_means(x[0]) ** 2 - t, FIRM, False),
        (lambda t, x: x[0] * x[1] - t, None, False),
        (lambda t, x: (x[0][1:] - t * x[0][:-1]) * x[0][:-1], None, False),
        (lambda t, x: x[0] * jnp.roll(x[0], 1) - t, None, False),
        (lambda t, x: x[0] * smoothed(x[1]) - t, None, False),
    ],
)
def test_rows_that_depend_on_other_rows_are_told_from_lags(moments, clusters, is_mixed):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        fit = jel.fit(moments, (X, Y), 0.1, clusters=clusters)
    assert ("depend on other" in str(fit.warnings)) == is_mixed


def test_a_column_broadcast_against_a_vector_is_named():
    def slope(b, data):
        return (data[1] - b * data[0]) * data[0]

    square, named = Y[:, None] - X, r"\(300, 300\).*broadcasts to \(n, n\)"
    with jax.numpy_rank_promotion("allow"):
        for call in (jel.fit, jel.estimate):
            with pytest.raises(ValueError, match=named):
                call(slope, (X, Y[:, None]), 0.0)
    with pytest.raises(ValueError, match="broadcasts to"):
        jel.moment_test(square)
    for kernel in (jel.EL(), jel.loss, lambda g: jel.loss(g, scale=1.0), jel.log_likelihood):
        with pytest.warns(jel.JelWarning, match=named):
            jax.eval_shape(kernel, square)
    jax.eval_shape(lambda g: jel.loss(g, scale=np.ones(300)), square)
    assert np.isfinite(jel.loss(RNG.normal(size=(8, 8)), scale=1.0))


class Layer(NamedTuple):
    weight: Any
    activation: Any
    name: str


def test_leaves_that_are_not_arrays_are_held_fixed():
    def moments(layer, x):
        return layer.activation(layer.weight) - x**2

    init = Layer(0.0, jnp.exp, "first")
    fit, found = jel.fit(moments, X, init), jel.estimate(moments, X, init)
    for params in (fit.params, found.params):
        assert params == (pytest.approx(np.log(np.mean(X**2))), jnp.exp, "first")
    assert fit.names == ["weight"]
    assert_close(
        fit.confint(of=lambda layer: layer.activation(layer.weight))[0], DescStatUV(X**2).ci_mean()
    )
    assert fit.log_likelihood(fit.params) == pytest.approx(0, abs=1e-7)


@quiet
@pytest.mark.parametrize("kind", ["shares", "one-hot", "a function", "a multiple"])
def test_exactly_dependent_columns_fit(rng, kind):
    x = np.eye(3)[rng.integers(0, 3, 200)] if kind == "one-hot" else rng.dirichlet([2, 3, 5], 200)
    if kind == "a multiple":
        x = np.c_[x[:, :2], 32 + 1.8 * x[:, 0]]
    if kind == "a function":
        fit = jel.fit(lambda mean, x: x - mean[None], x, [0.0, 0.1, 0.0])
    else:
        fit = pickle.loads(pickle.dumps(jel.fit(jel.models.Mean(), x)))
    assert_close(fit.params, x.mean(axis=0))
    assert_close(fit.covariance, np.cov(x.T, ddof=0) / 200, atol=1e-10)
    assert_close(fit.confint(), [DescStatUV(c).ci_mean() for c in x.T], rtol=1e-7)
    value = x[:120].mean(axis=0)
    test, expected = fit.test(None, value), jel.mean_test(x[:, :2], value[:2])
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), 2)
    resampled = fit.test(2, value[2], calibration=jel.Bootstrap(19)).null_distribution
    alone = jel.mean_test(x[:, 2], value[2], calibration=jel.Bootstrap(19)).null_distribution
    assert_close(resampled, alone, atol=1e-6)
    with pytest.raises(ValueError, match="contradicts"):
        fit.test(None, value + 0.01)
    with pytest.raises(ValueError, match="exact equation"):
        fit.select()


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_smooth_features_are_not_outside_the_hull(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.uniform(-2, 2, 500), rng.normal(size=500)
    g = noise[:, None] * np.cos(x[:, None] * rng.normal(size=30) + rng.uniform(0, 6.28, 30))
    ratio = jel.moment_test(g).ratio
    assert abs(ratio.probabilities @ g).max() < 1e-9
    basis = np.linalg.qr(g[:, ratio.multiplier != 0])[0]
    assert ratio.statistic == pytest.approx(direct.el(basis), abs=1e-3)
