"""Quantiles of data with ties, against the binomial ratio and order statistics."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jel
from jel.models import Quantile
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

SCORES = jel.datasets.load("anes")["selfLR"]
NILE = jel.datasets.load("nile")["volume"]
LOSS = jel.datasets.load("stackloss")["STACKLOSS"]


def by_counting(x, u, value):
    n = len(x)
    k = np.clip(n * u, np.sum(x < value), np.sum(x <= value))
    terms = special.xlogy(k, k / (n * u)) + special.xlogy(n - k, (n - k) / (n * (1 - u)))
    return 2 * terms if 0 < k < n else np.inf


@quiet
@pytest.mark.parametrize(
    ("x", "u", "ends"),
    [
        (NILE, 0.5, [845, 940]),
        (NILE, 0.9, [1120, 1220]),
        (SCORES, 0.5, [4, 5]),
        (LOSS, 0.95, [28, 42]),
    ],
)
def test_statistics_and_intervals_are_those_of_the_definition(x, u, ends):
    fit = jel.fit(Quantile(u), x)
    assert fit.params[0] == np.quantile(x, u, method="averaged_inverted_cdf")
    values = np.unique(x)
    for value in np.concatenate([values, values + 0.5, [values[0] - 1, -1e9, 1e9]]):
        assert fit.test(0, value).statistic == pytest.approx(by_counting(x, u, value), abs=1e-9)
    accepted = [value for value in values if by_counting(x, u, value) <= stats.chi2.ppf(0.95, 1)]
    assert list(fit.confint()[0]) == [accepted[0], accepted[-1]] == ends
    assert_equal(fit.confidence_set(), [ends])
    assert "tie-aware" in fit.summary()


@quiet
def test_intervals_for_a_median_of_counts_cover_it():
    counts = np.random.default_rng(0).poisson(3.7, (200, 200))
    ends = np.array([jel.fit(Quantile(), x).confint()[0] for x in counts])
    assert np.mean((ends[:, 0] <= 4) & (ends[:, 1] >= 4)) >= 0.95
    assert np.ptp(ends, axis=1).max() == 1


def test_a_table_of_counts_is_its_repeated_rows():
    values, counts = np.unique(SCORES, return_counts=True)
    table = jel.fit(Quantile(0.3), np.append(values, 99), weights=np.append(counts, 0))
    rows = jel.fit(Quantile(0.3), SCORES)
    assert_close(table.to_frame(), rows.to_frame())
    assert table.test(0, 2).statistic == pytest.approx(by_counting(SCORES, 0.3, 2))


def test_a_constant_stretch_gives_a_point_and_can_be_plotted():
    x = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [10, 180, 10]))
    fit = jel.fit(Quantile(), x)
    assert list(fit.confint()[0]) == [1, 1]
    assert fit.standard_errors[0] < 1e-9
    assert np.isfinite(fit.influence()).all()
    from matplotlib.figure import Figure

    assert np.nanmin(jel.plot.profile(fit, ax=Figure().subplots()).lines[0].get_ydata()) == 0


def test_multiples_and_functions_of_it():
    fit = jel.fit(Quantile(), SCORES)
    assert_close(fit.confint(of=[[-0.1]]), [[-0.5, -0.4]])
    assert_close(fit.confint(of=jnp.log), np.log([[4, 5]]))
    assert fit.test([[0.1]], 0.3).statistic == pytest.approx(by_counting(SCORES, 0.5, 3))
    assert fit.test(jnp.log, np.log(5)).statistic == pytest.approx(by_counting(SCORES, 0.5, 5))
    with pytest.raises(ValueError, match="two distinct quantities"):
        fit.region(of=[[1], [2]])


@quiet
def test_other_likelihoods_and_calibrations():
    blocks = jel.fit(Quantile(), NILE, likelihood=jel.BlockEL(5, 5), calibration=jel.ChiSquare())
    expected = direct.el(direct.blocks((NILE <= 800) - 0.5, 5, 5))
    assert blocks.test(0, 800).statistic == pytest.approx(expected)
    lower, upper = jel.fit(Quantile(), NILE, likelihood=jel.AdjustedBlockEL()).confint()[0]
    assert lower < 845 < 940 < upper
    resampled = jel.fit(Quantile(), NILE, calibration=jel.Bootstrap()).test(0, 850)
    assert resampled.critical_value() == pytest.approx(3.84, abs=0.7)
    short = jel.fit(Quantile(0.95), LOSS, likelihood=jel.AdjustedEL())
    assert short.test(0, 1e6).pvalue < 0.05 < short.test(0, 42).pvalue
    assert short.confint(1 - 1e-9)[0, 1] == np.inf


def test_too_few_rows_beyond_it_and_smoothing_over_ties_get_warnings():
    with pytest.warns(jel.JelWarning) as caught:
        jel.fit(Quantile(0.95), LOSS)
    assert "probability of up to 0.34" in str(caught[0].message)
    with pytest.warns(jel.JelWarning, match="many rows tie at 4"):
        assert "tie-aware EL, as" not in repr(jel.fit(Quantile(bandwidth=0.3), SCORES))
