"""A fit's null distributions, against their definitions, for a model with spare moments."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import jel
from jel.backend.keys import random_counts
from tests import direct
from tests.helpers import assert_close, quiet

pytestmark = quiet
N, MODEL = 80, jel.models.InstrumentalVariables()
RNG = np.random.default_rng(0)
Z, ERROR = RNG.normal(size=(N, 3)), RNG.exponential(size=N) - 1
X = Z @ [1, 0.5, 0.2] + ERROR
Y = X + ERROR * (1 + Z[:, 0] ** 2 / 2) + 0.2 * Z[:, 1]


def moments(slope):
    return Z * (Y - slope * X)[:, None]


def test_a_refit_is_of_a_resample_of_the_centred_moments():
    fit = jel.fit(MODEL, (Y, X, Z), calibration=jel.Bootstrap(4))
    (slope,), held, free = fit.params, [], []
    for index in range(4):
        counts = np.asarray(random_counts(jax.random.fold_in(jax.random.key(0), index), N, int))

        def statistic(value, counts=counts):
            return direct.el((moments(value) - moments(slope).mean(axis=0)).repeat(counts, axis=0))

        held.append(statistic(slope))
        free.append(optimize.minimize_scalar(statistic, slope + np.array([0, 0.01])).fun)
    assert_close(fit.overidentification.null_distribution, free, atol=1e-8)
    assert_close(fit.test(0, 1).null_distribution, np.subtract(held, free), atol=1e-8)


@pytest.mark.parametrize("weights", [None, np.arange(N) % 3], ids=["unweighted", "weighted"])
def test_a_linearised_null_is_that_of_the_efficient_score_or_of_what_it_leaves(weights):
    flips = jel.SignFlip(9)
    fit = jel.fit(MODEL, (Y, X, Z), calibration=flips, weights=weights)
    rows = np.arange(N).repeat(1 if weights is None else weights)
    g, slopes = moments(fit.params[0])[rows], -(Z * X[:, None])[rows].mean(axis=0)
    score, overidentifying = (
        g @ np.linalg.solve(g.T @ g, slopes),
        g @ linalg.null_space(slopes[None]),
    )
    for found, combined in (fit.test(0, 1), score), (fit.overidentification, overidentifying):
        expected = jel.moment_test(combined - combined.mean(axis=0), calibration=flips)
        assert_close(found.null_distribution, expected.null_distribution, rtol=1e-7)


def test_an_adjusted_refit_takes_off_a_least_statistic_that_is_not_zero():
    """A resample may have no event, and then no finite mean fits it exactly."""
    y, likelihood = np.eye(16)[1] * 3, jel.AdjustedEL(1.0)
    fit = jel.glm("y ~ 1", {"y": y}, "poisson", likelihood=likelihood)
    found = fit.test("Intercept", calibration=jel.Bootstrap(12)).null_distribution
    keys = (jax.random.fold_in(jax.random.key(0), index) for index in range(12))
    has_no_event = np.array([random_counts(key, 16, int)[1] == 0 for key in keys])
    assert has_no_event.any()
    # The statistic is then its ceiling at every value, so the excess is zero or cannot be found.
    assert_close(np.nan_to_num(found[has_no_event]), 0, atol=1e-8)
