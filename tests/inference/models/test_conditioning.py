"""Shifting or rescaling a covariate changes nothing."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jel
from jel.backend.numerics.products import accurate_product
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::jel.JelWarning")
CUBIC = "y ~ t + I(t**2) + I(t**3)"


def invariants(fit, at):
    """What does not depend on where t's zero is. `at` is a value of t."""
    powers = at ** np.arange(len(fit.names), dtype=float)
    return [
        fit.test().statistic,
        fit.test(fit.names[-2:]).statistic,
        fit.test(fit.names[-1]).statistic,
        *fit.confint(of=[powers])[0],
        *fit.influence()["displacement"],
    ]


def sample(seed, family, values):
    rng = np.random.default_rng(seed)
    t = rng.permutation(np.arange(200) % values) - values // 2
    draw = {
        "gaussian": lambda mean: rng.normal(mean),
        "poisson": rng.poisson,
        "binomial": lambda mean: rng.random(200) < mean / 2,
        "gamma": lambda mean: rng.gamma(4, mean / 4),
    }
    return t, draw[family](1 + 0.3 * t / values)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 99),
    family=st.sampled_from(["gaussian", "poisson", "binomial", "gamma"]),
    values=st.integers(4, 20),
    shift=st.integers(-3000, 3000),
    scale=st.sampled_from([1, 3, 16]),
)
def test_a_cubic_is_the_same_in_any_whole_units(seed, family, values, shift, scale):
    t, y = sample(seed, family, values)
    centred, moved = (jel.glm(CUBIC, {"y": y, "t": x}, family) for x in (t, scale * (t + shift)))
    assert_close(
        invariants(moved, scale * (1 + shift)), invariants(centred, 1), rtol=1e-6, atol=1e-8
    )
    assert_close(scale**3 * moved.confint()[3], centred.confint()[3], rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(shift=st.floats(-1e3, 1e3), power=st.integers(-60, 60))
def test_a_quadratic_is_the_same_in_any_units(shift, power):
    (t, y), scale, formula = sample(0, "poisson", 15), 10.0**power, "y ~ t + I(t**2)"
    centred, moved = (
        jel.glm(formula, {"y": y, "t": x}, "poisson") for x in (t, scale * (t + shift))
    )
    assert_close(
        invariants(moved, scale * (1 + shift)), invariants(centred, 1), rtol=1e-6, atol=1e-8
    )


def test_everything_else_about_calendar_years():
    t, y = sample(1, "gaussian", 16)
    centred, years = (jel.glm(CUBIC, {"y": y, "t": x}) for x in (t, t + 2012))
    polynomial = np.polynomial.Polynomial(centred.params)(np.polynomial.Polynomial([-2012, 1]))
    assert_close(years.params, polynomial.coef, rtol=1e-8)
    assert_close(years.standard_errors**2, years.covariance.diagonal())
    assert years.test(value=years.params[1:]).statistic < 1e-6
    assert years.test().df == 3
    for calibration in (jel.Bootstrap(49), jel.SignFlip(49)):
        found, expected = (fit.test(calibration=calibration) for fit in (years, centred))
        assert_close(found.null_distribution, expected.null_distribution, rtol=1e-6)
    at = lambda t: lambda b: jax.nn.sigmoid(b @ t ** np.arange(4.0))  # noqa: E731
    assert_close(years.confint(of=at(2013)), centred.confint(of=at(1)), rtol=1e-5)
    three = lambda t: (t + np.arange(4.0))[:, None] ** np.arange(4)  # noqa: E731
    found, expected = years.test(three(2012), 1), centred.test(three(0), 1)
    assert (found.df, found.statistic) == (4, pytest.approx(expected.statistic, rel=1e-5))
    assert np.isfinite(years.region(of=years.names[1:3], points=8)).all()


def test_instruments_too():
    rng = np.random.default_rng(0)
    t, z, error = rng.integers(-4, 5, 300), rng.normal(size=(300, 2)), rng.normal(size=300)
    x = z.sum(axis=1) + error

    def fit(t):
        trend = t[:, None] ** np.arange(4)
        data = x + error, np.c_[trend, x], np.c_[trend, z]
        found = jel.fit(jel.models.InstrumentalVariables(), data)
        return [found.overidentification.statistic, *found.confint(of=4)[0]]

    assert_close(fit(t + 2018), fit(t), rtol=1e-7)


def test_the_multiplier_is_for_the_users_own_columns(rng):
    z, error = 500 + rng.normal(size=(100, 2)), rng.normal(size=100)
    x, z = z.sum(axis=1) + error, np.c_[np.ones(100), z]
    fit = jel.fit(jel.models.InstrumentalVariables(), (x + error, np.c_[z[:, 0], x], z))
    g = z * (x + error - fit.params[0] - fit.params[1] * x)[:, None]
    assert_close(fit.probabilities, 1 / (1 + g @ fit.ratio.multiplier) / 100)


@pytest.mark.parametrize(
    ("years", "formula", "message"),
    [
        (3, CUBIC, r"'I\(t \*\* 3\)' is a linear combination of .*; drop it$"),
        (9, CUBIC + " + I((t - 2004)**3)", r"'I\(\(t - 2004\) \*\* 3\)' is a linear combination"),
        (9, CUBIC + " + I(t**4) + I(t**5)", "rank-deficient"),
    ],
)
def test_powers_that_really_are_dependent_are_refused(rng, years, formula, message):
    with pytest.raises(ValueError, match=message):
        jel.glm(formula, {"y": rng.normal(size=90), "t": 2000 + np.arange(90) % years})


def test_the_accurate_product_against_fractions():
    left = (2010 + np.arange(9.0))[:, None] ** np.arange(4)
    right = np.linalg.inv(np.linalg.qr(left, mode="r"))
    exact = np.vectorize(Fraction)(left) @ np.vectorize(Fraction)(right)
    assert np.abs(left @ right - exact.astype(float)).max() > 1e-9
    assert_close(accurate_product(left, right), exact.astype(float), atol=1e-13)
