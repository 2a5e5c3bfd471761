"""Fits, kernels and tests give one answer, on seeded samples that are small and awkward."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel import models
from tests.drawn.surveys import draw_survey
from tests.helpers import quiet

pytestmark = quiet
N = 24
SEEDS = range(int(os.environ.get("JEL_SEEDS", 2)))  # set it for a longer check
SAMPLES = {
    "skewed": lambda rng: rng.lognormal(size=N),
    "binary": lambda rng: rng.permutation(np.arange(N) < rng.integers(5, 12)) * 1.0,
    "rare events": lambda rng: rng.permutation(np.arange(N) < rng.integers(1, 3)) * 1.0,
    "ties": lambda rng: rng.poisson(1.5, N) * 1.0,
}
LIKELIHOODS = {
    **{
        name: jel.EL(divergence=name)
        for name in ("likelihood", "tilting", "hellinger", "euclidean", "etel")
    },
    "adjusted": jel.AdjustedEL(),
}


def samples(seed, kinds=tuple(SAMPLES)):
    """A response of each kind with a covariate, with equal weights and then with unequal ones."""
    rng = np.random.default_rng(seed)
    for kind in kinds:
        y, z = SAMPLES[kind](rng), rng.normal(size=N)
        yield kind, y, z, np.ones(N)
        yield f"{kind}, weighted", y, z, np.maximum(rng.integers(0, 4, N), y == y.max()) * 1.0


def regression(mean):
    def moments(theta, data):
        residuals = data[0] - mean(theta[0] + theta[1] * data[1])
        return jnp.stack([residuals, residuals * data[1]], axis=1)

    return moments


def by_formula(family):
    return lambda y, z, **options: jel.glm("y ~ z", {"y": y, "z": z}, family, **options)


# Each model's fit, its moments for a kernel, and the kinds of sample that it takes.
MODELS = {
    "mean": (
        lambda y, z, **options: jel.fit(models.Mean(), y, **options),
        lambda theta, data: data[0] - theta[0],
        tuple(SAMPLES),
    ),
    "variance": (
        lambda y, z, **options: jel.fit(models.Variance(), y, **options),
        lambda t, data: jnp.stack([data[0] - t[0], (data[0] - t[0]) ** 2 - t[1]], axis=1),
        ("skewed", "ties"),
    ),
    "linear": (
        by_formula("gaussian"),
        regression(lambda index: index),
        ("skewed", "binary", "ties"),
    ),
    "logistic": (by_formula("binomial"), regression(jax.nn.sigmoid), ("binary",)),
    "median": (
        lambda y, z, **options: jel.fit(models.Quantile(), y, **options),
        None,
        ("skewed", "ties"),
    ),
    "censored mean": (
        lambda y, z, **options: jel.fit(models.RestrictedMean(1.5), (y, z > -0.7), **options),
        None,
        ("skewed", "ties"),
    ),
    "censored median": (
        lambda y, z, **options: jel.fit(models.SurvivalQuantile(), (y, z > -0.7), **options),
        None,
        ("skewed", "ties"),
    ),
}


def last(theta):
    return theta[-1]


@pytest.mark.quick_cases("mean-likelihood", "logistic")
@pytest.mark.parametrize(
    ("model", "name"),
    [
        *(("mean", name) for name in LIKELIHOODS),
        ("variance", "likelihood"),
        ("linear", "tilting"),
        ("logistic", "likelihood"),
    ],
)
def test_a_fit_and_the_kernels_give_one_interval(model, name):
    (fitted, moments, kinds), likelihood = MODELS[model], LIKELIHOODS[name]
    for seed in SEEDS:
        for kind, y, z, weights in samples(seed, kinds):
            options, level = {"likelihood": likelihood, "weights": weights}, [0.95, 0.8][seed % 2]
            fit = fitted(y, z, **options)
            found = [jel.interval(moments, (y, z), fit.params + 0.01, last, level, **options)]
            if model == "mean":
                found.append(jel.mean_interval(y, level, **options))
            expected, tolerance = fit.confint(level, of=-1)[0], 1e-7 * fit.standard_errors[-1]
            for lower, upper, status in found:
                assert status == jel.Status.CONVERGED, (seed, kind)
                assert [lower, upper] == pytest.approx(expected, abs=tolerance), (seed, kind)


@pytest.mark.quick_cases("mean", "variance", "logistic", "median", "censored")
@pytest.mark.parametrize(
    ("model", "name", "calibration"),
    [
        *(("mean", name, jel.ChiSquare()) for name in LIKELIHOODS),
        ("mean", "tilting", jel.Bootstrap(39)),
        ("mean", "likelihood", jel.SignFlip(39)),
        ("variance", "likelihood", jel.ChiSquare()),
        ("linear", "likelihood", jel.Bootstrap(39)),
        ("linear", "hellinger", jel.F()),
        ("logistic", "likelihood", jel.Bootstrap(39)),
        ("median", "adjusted", jel.ChiSquare()),
        ("censored mean", "likelihood", jel.Bootstrap(39)),
        ("censored median", "likelihood", jel.ChiSquare()),
    ],
    ids=str,
)
def test_a_test_rejects_exactly_outside_the_confidence_set(model, name, calibration):
    fitted, _, kinds = MODELS[model]
    for seed in SEEDS[::2]:
        for kind, y, z, weights in samples(seed, kinds):
            fit = fitted(y, z, likelihood=LIKELIHOODS[name], weights=weights)
            pieces = fit.confidence_set(0.9, of=-1, calibration=calibration, key=seed).values
            assert not np.isnan(pieces).any(), (seed, kind)
            error, ends = max(fit.standard_errors[-1], 1e-3), pieces[np.isfinite(pieces)]
            values = [*(ends - 1e-5 * error), *(ends + 1e-5 * error)]
            values += [*(fit.params[-1] + error * np.array([-2.3, 1.1, 3.7]))]
            test = functools.partial(fit.test, -1, calibration=calibration, key=seed)
            for value in values:
                is_inside = ((pieces[:, 0] <= value) & (value <= pieces[:, 1])).any()
                assert is_inside == (test(value).pvalue > 0.1 + 1e-9), (seed, kind, value, pieces)


@pytest.mark.slow
def test_a_value_on_the_boundary_of_the_hull_is_infinite_however_it_is_rounded():
    def draw(key, n, p):
        x = jax.random.normal(key, (n, p))
        return x.at[:, 0].set(jnp.maximum(x[:, 0], 0))

    config = {"process": draw, "n": 30, "p": 2, "runs": 64, "model": "Mean", "truth": 0}
    (row,) = jel.run_study(config).rows
    assert (row["outside_hull"], row["unconverged"]) == (64, 0)
    for seed, edge in (37, 0.0), (180, 0.0), (1, 0.3), (2, -7.1):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(rng.choice([12, 30, 300]), rng.integers(1, 4)))
        x *= 10 ** rng.uniform(-3, 3)
        x[:, 0] = np.maximum(x[:, 0], 0) + edge
        assert jel.fit(jel.models.Mean(), x).test(0, edge).statistic == np.inf


@pytest.mark.filterwarnings("ignore::jel.JelWarning")
def test_runs_with_fewer_distinct_moments_than_parameters_all_fail_however_they_are_rounded():
    def draw(key, n, p):
        x = jax.random.normal(key, (n, p))
        return x.at[:, 1].set(2 * x[:, 0])

    config = {"process": draw, "n": 30, "p": 2, "runs": 64, "model": "Mean", "truth": 0}
    (row,) = jel.run_study(config).rows
    assert (row["rejections"], row["outside_hull"], row["unconverged"]) == (0, 0, 64)


@pytest.mark.filterwarnings("ignore::jel.JelWarning")
def test_a_test_follows_a_narrow_valley_as_far_as_the_interval_does():
    frame, design = draw_survey(np.random.default_rng(192))  # two units carry most of the weight
    fit = jel.glm("y ~ x", frame, "poisson", **design)
    lower = fit.confint(0.9, of=0)[0, 0]
    assert fit.params[0] - lower > 30 * fit.standard_errors[0]
    assert fit.test(0, lower + 1e-6).pvalue == pytest.approx(0.1, 1e-3)
