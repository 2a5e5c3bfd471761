"""The closed-form derivatives of eager fits, against autodiff through the kernels."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial

import jel
from jel import models
from jel.backend.executors import eagerly
from jel.inference.models.base import ModelEquations
from jel.inference.models.equations import CompiledEquations
from jel.inference.models.glm import FAMILIES, GLM
from jel.inference.profiles.numpy_surface import EagerProblem
from jel.kernels.search.geometry import Coordinates
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface
from tests import direct
from tests.helpers import assert_close, quiet

N = 40
RNG = np.random.default_rng(0)
X = np.c_[np.ones(N), RNG.uniform(size=N)]
Y, PAIR = RNG.exponential(size=(N, 1)), RNG.normal(size=(N, 2))
GROUPS = Y[:, 0], np.arange(N) % 2
RESPONSES = {"gaussian": Y[:, 0], "binomial": np.resize([0, 1, 1, 0.5], N)}


def regression(family, link):
    plain = family.removeprefix("quasi")
    y = RESPONSES.get(plain, np.arange(N) % 4.0)
    start = [-1.0, 0.3] if (plain, link) == ("binomial", "log") else [0.5, 0.3]
    return GLM(family, link), (y, X, 0.1 * Y[:, 0] / Y.max()), start


MODELS = [
    (models.Mean(), PAIR, [0.1, 0.2]),
    (models.Variance(), Y, [1.0, 1.2]),
    (models.Skewness(), Y, [1.0, 1.2, 0.5]),
    (models.Kurtosis(), Y, [1.0, 1.2, 0.5]),
    (models.Correlation(), PAIR, [0.1, 0.2, 1.3, 0.8, 0.4]),
    (models.Quantile(0.3, 0.2), Y, [0.5]),
    (models.TwoSample(), GROUPS, [0.2, 1.0]),
    (models.ANOVA(), GROUPS, [0.8, 1.0]),
    (models.InstrumentalVariables(), (Y, X, np.c_[X, PAIR]), [1.0, 0.2]),
    *(regression(family, link) for family in FAMILIES for link in FAMILIES[family]),
]


@pytest.mark.parametrize(("model", "data", "start"), MODELS, ids=[repr(case[0]) for case in MODELS])
@pytest.mark.parametrize("lanes", [1, 9])
def test_a_models_derivatives(rng, model, data, start, lanes):
    p, own = len(start), ModelEquations(model, data)
    theta, basis = start + 0.02 * rng.normal(size=(lanes, p)), rng.normal(size=(p, p))
    with eagerly():
        rows = own.rows(theta)
        lam, weights = rng.normal(size=(lanes, rows.shape[-1])), rng.normal(size=(lanes, N))
        found = own.derivatives(basis, theta, lam, weights)
        autodiff = CompiledEquations(own.traced(), rows[0].size, own.traced())
        assert_close(rows, autodiff.rows(theta), rtol=1e-11, atol=1e-13)
        expected = autodiff.derivatives(basis, theta, lam, weights)
    for first, second in zip(found, expected, strict=True):
        assert_close(first + 0 * second, second, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("link", "log_mean", "log_rest"),
    [
        ("logit", jax.nn.log_sigmoid, lambda eta: jax.nn.log_sigmoid(-eta)),
        ("probit", norm.logcdf, lambda eta: norm.logcdf(-eta)),
        ("cloglog", lambda eta: jnp.log(-jnp.expm1(-jnp.exp(eta))), lambda eta: -jnp.exp(eta)),
    ],
)
def test_binomial_scores_keep_their_digits_in_the_tails(link, log_mean, log_rest):
    eta = np.array([-18.0, -6, 2.5, 6, 18][: 3 if link == "cloglog" else None])
    for y, curve in ((1.0, log_mean), (0.0, log_rest)):
        found = GLM("binomial", link)._log_likelihood(eta, np.full(len(eta), y), 1)
        assert_close(found, jax.vmap(jax.grad(curve))(eta), rtol=1e-8)


def three_moments(theta, x):
    deviation = x - jnp.sin(theta[0])
    return jnp.stack([deviation, deviation**2 - jnp.exp(theta[1]), deviation**3], axis=1)


@pytest.mark.quick_cases("EL()", "AdjustedBlockEL")
@pytest.mark.parametrize(
    "likelihood",
    [
        jel.EL(),
        jel.AdjustedEL(),
        jel.AdjustedEL("bartlett"),
        jel.BalancedEL(),
        jel.BlockEL(3, 2),
        jel.BlockEL(2, 3),
        jel.AdjustedBlockEL(14),
        jel.ProgressiveBlockEL(0.7),
    ],
    ids=repr,
)
def test_the_statistics_gradient_and_hessian(rng, likelihood):
    x = rng.normal(size=90)
    moments = Partial(lambda x, theta: three_moments(theta, x), x)
    basis = np.array([[0.1, 0.02], [0.0, 0.2]])
    frame = Coordinates(basis, np.linalg.inv(basis))
    theta, reach = np.array([[0.1, 0.1], [0.3, -0.3], [0.0, 0.2]]), np.array([1, 0.3, 1])
    weights = None if likelihood.time_series else rng.integers(0, 4, (3, 90)).astype(float)
    with eagerly():
        surface = EagerProblem(CompiledEquations(moments, 270, moments), None, (90, 3)).surface(
            likelihood, frame
        )
        surface = replace(surface, weights=weights)
        cold = surface.expansion(theta, reach, None)
        warm = surface.expansion(theta, reach, surface.expansion(theta + 0.1, reach, None).hint)

    def autodiff(theta, reach, weights):
        problem = TracedProblem(moments, likelihood, weights)
        return TracedSurface(problem, frame).expansion(theta, reach, None)

    expected = jax.jit(lambda *lanes: jax.lax.map(lambda lane: autodiff(*lane), lanes))(
        theta, reach, weights
    )
    assert not expected.status.any()
    for found in (cold, warm):
        for first, second in zip(found[:4], expected[:4], strict=True):
            assert_close(first, second, rtol=1e-8)


@quiet
def test_columns_that_are_nearly_alike_lose_no_digits_to_the_normal_equations(rng):
    """A linear map of the data is the same map of the means, so the answer is known."""
    x, mixing = rng.exponential(size=(200, 2)), np.array([[1, 1], [0, 1e-6]])
    fit = jel.fit(models.Mean(), x @ mixing)
    ends = fit.confint(of=[[-1e6, 1e6]])[0]
    assert [direct.el(x[:, 1] - end) for end in ends] == pytest.approx([3.841458821] * 2, rel=1e-7)


@pytest.mark.slow
@quiet
def test_the_eager_fit_and_the_kernels_find_the_same_points(rng):
    x = rng.normal(size=60)
    fit = jel.fit(three_moments, x, [0.5, 1.0])
    estimate = jel.estimate(three_moments, x, [0.5, 1.0])
    assert_close(fit.params, estimate.params, rtol=1e-9)
    product = lambda theta: theta[0] * jnp.exp(theta[1])  # noqa: E731
    for end in fit.confint(of=product)[0]:
        held = jel.profile(three_moments, x, fit.params, product, end)
        assert held.ratio.statistic - estimate.ratio.statistic == pytest.approx(
            3.841458821, rel=1e-8
        )


@quiet
def test_a_balanced_fits_errors_come_from_its_statistic(rng):
    """At the estimate the pseudo-rows have no direction, so rounding must not choose one."""
    x = rng.exponential(size=30)
    fit = jel.fit(models.Variance(), x, likelihood=jel.BalancedEL())
    rows = np.c_[x - x.mean(), (x - x.mean()) ** 2]
    # Near zero the statistic is (n + 2)^2 d^2 / (n + 2 s^2 n / (n - 1)), for the distance d.
    expected = np.cov(rows.T, bias=True) * (30 + 2 * 1.9**2 * 30 / 29) / 32**2
    assert_close(fit.covariance, expected, rtol=1e-6)
