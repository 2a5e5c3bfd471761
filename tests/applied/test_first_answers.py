"""A person's question compiles no solver, and its quick routes give the careful routes' answers."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from scipy import optimize

import jel
from jel import models
from jel.backend.keys import random_counts
from jel.extending import Sample
from jel.inference.models import design_matrix, glm
from jel.inference.profiles import smooth
from tests import direct
from tests.helpers import assert_close, compilations, python, quiet

pytestmark = quiet
RNG = np.random.default_rng(1)
X, Y = RNG.normal(size=(120, 2)), RNG.exponential(size=120)
FRAME = {"a": X[:, 0], "b": X[:, 1], "y": Y + X[:, 0], "count": RNG.poisson(2, 120), "yes": Y > 1}
FITS = {
    "mean": lambda **options: jel.fit(models.Mean(), X, **options),
    "variance": lambda **options: jel.fit(models.Variance(), Y, **options),
    "skewness": lambda **options: jel.fit(models.Skewness(), X[:, 0], **options),
    "correlation": lambda **options: jel.fit(models.Correlation(), X, **options),
    "quantile": lambda **options: jel.fit(models.Quantile(), Y, **options),
    "instruments": lambda **options: jel.fit(
        models.InstrumentalVariables(), (FRAME["y"], X[:, 0], X), **options
    ),
    "gaussian": lambda **options: jel.glm("y ~ a + b", FRAME, **options),
    "poisson": lambda **options: jel.glm("count ~ a", FRAME, "poisson", **options),
    "probit": lambda **options: jel.glm("yes ~ a", FRAME, "binomial", "probit", **options),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    ("likelihood", "calibration"),
    [
        (jel.EL(), None),
        (jel.AdjustedEL(), jel.Bootstrap(19)),
        (jel.AdjustedBlockEL(2), jel.SieveBootstrap(19)),
    ],
    ids=["plain", "adjusted", "block"],
)
def test_a_ready_made_fit_compiles_nothing(name, likelihood, calibration):
    with compilations() as compiled:
        fit = FITS[name](likelihood=likelihood, calibration=calibration)
        table = fit.to_frame(level=0.9)
        together = fit.confint(0.9, simultaneous=True)
        jel.plot.profile(fit, 0, level=0.9, ax=matplotlib.figure.Figure().subplots())
        if len(fit.names) > 1:
            assert np.isfinite(fit.region(0.9, of=fit.names[:2], points=4)).all()
    assert compiled == []
    for lower, upper in ((table["lower"], table["upper"]), np.transpose(together)):
        assert ((lower < table["estimate"]) & (table["estimate"] < upper)).all()


def test_default_tests_and_fits_do_not_even_start_a_backend():
    script = """
import jax, jel, numpy as np, warnings
warnings.simplefilter("ignore")
x = np.random.default_rng(0).normal(size=(30, 40))
jel.mean_test(x[:, :2], calibration=jel.Bartlett())
jel.mean_test(x[:, :2], 0, jel.AdjustedBlockEL())
jel.mean_test(x, 0, jel.PenalizedEL(cross_fit=True))
jel.coefficient_test(x, x[:, 0], 0)
jel.hotelling_coefficient_test(x[:, :2], x[:, 2], 0)
jel.fit(jel.models.ANOVA(), list(x.T[:3])).summary()
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(jax.device_count())
"""
    assert python("-c", script).stdout.strip() == "3"


def test_a_users_function_compiles_itself_and_its_derivatives_once():
    def moments(theta, x):
        return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1], (x - theta[0]) ** 3], 1)

    jel.fit(lambda theta, x: x - theta, Y, 0.0)  # the first fit also asks XLA for its options
    with compilations() as compiled:
        fit = jel.fit(moments, X[:, 0], [0.0, 1.0])
        fit.summary()
        fit.region(points=4)
        fit.test(0, 0.1, calibration=jel.Bootstrap(19))
        jel.fit(moments, X[:, 1], [0.0, 1.0], jel.BlockEL(3), jel.ChiSquare()).confint()
    assert len(compiled) == 2


def test_an_end_met_in_a_higher_valley_is_not_kept(monkeypatch):
    rng = np.random.default_rng(132)
    x, y = rng.standard_t(3, size=(15, 2)), rng.standard_t(3, size=15)
    fit = jel.glm("y ~ a + b", {"y": y, "a": x[:, 0], "b": x[:, 1]})
    careful = fit.confint(of="b")[0, 1]
    assert fit.test("b", careful).statistic == pytest.approx(3.841458821, rel=1e-8)
    monkeypatch.setattr(smooth, "_FEW_ROWS", 0)
    assert fit.confint(of="b")[0, 1] < careful - 0.01


def test_bootstrap_refits_that_start_near_their_answers_are_the_least_values():
    fit = jel.glm("y ~ a", FRAME)
    found = fit.test("a", calibration=jel.Bootstrap(3), key=4).null_distribution
    design, slope = np.c_[np.ones(120), FRAME["a"]], fit.params[1]
    for index, statistic in enumerate(found):
        counts = random_counts(jax.random.fold_in(jax.random.key(4), index), 120, int)
        rows = np.repeat(np.arange(120), counts)
        residuals = (FRAME["y"] - slope * FRAME["a"])[rows]
        least = optimize.minimize_scalar(
            lambda level, rows=rows, e=residuals: direct.el(design[rows] * (e - level)[:, None]),
            bounds=fit.params[0] + np.array([-0.4, 0.4]),
            options={"xatol": 1e-8},
        )
        assert statistic == pytest.approx(least.fun, abs=1e-9)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_scores_rule_out_separation_only_where_the_linear_program_does(rng, monkeypatch, link):
    def verdict(x, y):
        try:
            glm.GLM("binomial", link).setup(Sample(values=(y, x, np.zeros(12)), names=list("abc")))
        except ValueError as error:
            return "separated" in str(error)
        return False

    designs = np.concatenate([np.ones((60, 12, 1)), rng.integers(-2, 3, (60, 12, 2))], axis=2)
    responses = 1.0 * (designs[..., 1] + rng.logistic(size=(60, 12)) * 0.6 > 0)
    quick = list(map(verdict, designs, responses))
    monkeypatch.setattr(design_matrix, "_scores_balance", lambda *_: False)
    assert quick == list(map(verdict, designs, responses))
    assert 10 < sum(quick) < 50


def weak_instruments(rng):
    z, error = rng.normal(size=(100, 3)), rng.standard_t(3, 100)
    x = 0.12 * z.sum(axis=1) + error + rng.normal(size=100)
    return jel.fit(models.InstrumentalVariables(), (x + error, np.c_[z[:, 0], x], z))


def heavy_tails(rng):
    return jel.fit(models.Kurtosis(), rng.standard_t(3, 100))


@pytest.mark.parametrize(("make", "seed"), [(weak_instruments, 8), (heavy_tails, 1)])
def test_a_refit_that_is_badly_predicted_starts_from_the_estimate(monkeypatch, make, seed):
    def replicates():
        fit = make(np.random.default_rng(seed))
        return fit.test(-1, 0, calibration=jel.Bootstrap(39)).null_distribution

    found = replicates()
    monkeypatch.setattr(smooth, "_FEW_ROWS", np.inf)  # so that nothing is predicted
    assert_close(found, replicates(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("likelihood", [jel.EL(), jel.AdjustedEL(1.0)], ids=repr)
def test_a_resample_with_no_root_has_its_least_statistic_taken_off(rng, likelihood):
    x = rng.normal(size=40)
    x += 0.1 - x.mean()
    fit = jel.fit(lambda t, x: x - t**2, x, 0.4, likelihood)
    keys = (jax.random.fold_in(jax.random.key(0), index) for index in range(12))
    resamples = [x.repeat(random_counts(key, 40, int)) for key in keys]
    statistic = direct.el if likelihood == jel.EL() else lambda g: direct.adjusted(g[:, None], 1)
    expected = [statistic(each - 0.1) - statistic(each - max(each.mean(), 0)) for each in resamples]
    assert min(map(np.mean, resamples)) < 0
    found = fit.test(0, 0.2, calibration=jel.Bootstrap(12)).null_distribution
    assert_close(found, expected, rtol=1e-6)
