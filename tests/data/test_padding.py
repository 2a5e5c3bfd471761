"""A row of weight zero is a row that is not there, whatever it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from tests.helpers import assert_close, quiet

pytestmark = quiet
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(1, 3, (2, 40))
COUNTS, SCHOOL = RNG.integers(1, 4, 40) * 1.0, np.arange(40) // 2
PLACES = [0, 0, 13, 13, 40, 40]
IS_REAL = np.insert(np.ones(40, bool), PLACES, False)


def padded(values, filler):
    return np.insert(np.asarray(values, float), PLACES, filler, axis=0)


def line(theta, data):
    x, y = data
    return (y - theta[0] - theta[1] * jnp.log(x))[:, None] * jnp.stack([x**0, x], axis=1)


def answers(fit):
    test = fit.test(0, float(np.ravel(fit.params)[0]) + 0.05, calibration=jel.Bootstrap(19))
    return fit.n, fit.warnings, test.df, np.r_[fit.standard_errors, test.null_distribution]


FITS = {
    "a model": lambda x, y, **how: jel.fit(jel.models.Variance(), x, **how),
    "samples": lambda x, y, **how: jel.fit(
        jel.models.TwoSample(), np.split(x, [len(x) // 2 + (len(x) > 40)]), **how
    ),
    "a quantile": lambda x, y, **how: jel.fit(jel.models.Quantile(), x.round(1), **how),
    "a formula": lambda x, y, **how: jel.glm("y ~ np.log(x)", {"x": x, "y": y}, "gamma", **how),
    "a function": lambda x, y, **how: jel.fit(line, (x, y), [2.0, 0.0], **how),
}


@pytest.mark.parametrize("filler", [np.nan, 0.0, np.inf])
@pytest.mark.parametrize("name", FITS)
def test_a_fit(name, filler):
    for how in ({"weights": COUNTS}, {"sampling_weights": COUNTS, "clusters": SCHOOL}):
        more = {k: padded(v, np.nan if k == "clusters" else 0) for k, v in how.items()}
        plain, fit = (
            FITS[name](X, Y, **how),
            FITS[name](padded(X, filler), padded(Y, filler), **more),
        )
        *facts, numbers = answers(fit)
        *expected_facts, expected = answers(plain)
        assert facts == expected_facts
        assert_close(numbers, expected, rtol=1e-7, atol=1e-9)
        if "weights" in how:  # results by row stay in step with the rows that were given
            assert_close(fit.probabilities, padded(plain.probabilities, 0))
            assert_close(fit.influence(), padded(plain.influence(), 0), atol=1e-9)


@pytest.mark.parametrize("method", [{}, {"calibration": jel.F()}, {"likelihood": jel.AdjustedEL()}])
def test_clusters_of_weight_zero(method):
    weights = COUNTS * (SCHOOL < 10)
    zeroed, dropped = (
        jel.mean_test(X[k], 2.3, clusters=SCHOOL[k], sampling_weights=weights[k], **method)
        for k in (slice(None), weights > 0)
    )
    assert (zeroed.n, zeroed.warnings) == (10, dropped.warnings)
    assert zeroed.pvalue == pytest.approx(dropped.pvalue)
    assert len(zeroed.ratio.probabilities) == len(dropped.ratio.probabilities) + 10


def test_censored_times_padded_with_minus_one():
    model, data = jel.models.RestrictedMean(2.5), (X, Y < 2.5, SCHOOL % 2)
    plain = jel.fit(model, data, weights=COUNTS)
    fit = jel.fit(model, [padded(each, -1) for each in data], weights=padded(COUNTS, 0))
    assert_close(fit.confint(), plain.confint())
    assert fit.n == 40


def test_a_row_that_is_only_a_lag_is_still_used():
    def autoregression(rho, x):
        return (x - rho * jnp.roll(x, 1)) * jnp.roll(x, 1)

    fit = jel.fit(autoregression, X, 0.0, weights=np.arange(40) > 0)
    assert fit.params == pytest.approx(X[1:] @ X[:-1] / (X[:-1] @ X[:-1]))
    with pytest.raises(ValueError, match=r"returns nan \(row 1,"):
        jel.fit(autoregression, np.r_[np.nan, X[1:]], 0.0, weights=np.arange(40) > 0)


KERNELS = {
    "EL": lambda x, w: jel.EL()(x - 2, w).statistic,
    "PenalizedEL": lambda x, w: jel.PenalizedEL()(x - 2, w).statistic,
    "loss": lambda x, w: jel.loss(x - 2, weights=w),
    "mean_interval": lambda x, w: jel.mean_interval(x, weights=w, side="upper").upper,
    "estimate": lambda x, w: (
        jel.estimate(lambda t, x: jnp.log(x) * t - 1, x, 1.0, weights=w).params
    ),
    "censored": lambda x, w: jel.censored_ratio(lambda t: t - 2, x, x < 2.9, weights=w).statistic,
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_and_its_gradient(name):
    kernel = jax.jit(jax.value_and_grad(KERNELS[name]))
    weights = padded(COUNTS, 0)
    expected, slopes = map(np.asarray, kernel(padded(X, 2.0), weights))
    for filler in (np.nan, 0.0, -np.inf):
        value, gradient = kernel(padded(X, filler), weights)
        assert float(value) == pytest.approx(float(expected), rel=1e-10)
        assert_close(gradient, slopes * IS_REAL, atol=1e-10)
    assert np.isnan(kernel(padded(X, np.nan), weights + 1)[0])
    if name in ("EL", "loss"):
        assert float(expected) == pytest.approx(float(KERNELS[name](X, COUNTS)))


def test_padding_does_not_make_a_few_rows_enough_for_a_covariance(rng):
    g = rng.normal(size=(4, 6)) + 0.1
    more = jel.loss(np.r_[g, np.full((5, 6), np.nan)], weights=np.arange(9) < 4)
    assert float(more) == pytest.approx(float(jel.loss(g)))
