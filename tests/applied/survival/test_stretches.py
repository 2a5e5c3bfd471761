"""Stretches of time with no death, and times that differ only by rounding.

With nothing censored before the last time, the likelihood is multinomial, and the test is a G test.
"""

import jax
import matplotlib.figure
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import xlogy

import jel
from jel.models import RestrictedMean, Survival, SurvivalQuantile
from tests.helpers import assert_close, quiet

pytestmark = quiet
CRITICAL = stats.chi2.ppf(0.95, 1)


def g_statistic(cells):
    expected = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / cells.sum()
    return 2 * (xlogy(cells, cells) - xlogy(cells, expected)).sum()


@pytest.mark.parametrize("seed", range(25))
def test_equal_survival_is_the_g_test_however_many_cells_are_empty(seed):
    rng = np.random.default_rng(seed)
    n, count = rng.choice([12, 30, 140, 2000]), rng.choice([1, 3, 12])
    times, arm = np.arange(1, count + 1) * 12 / count, np.arange(n) % 2
    true = rng.exponential(rng.choice([3, 8, 200], 2)[arm])
    true[0] = 13
    cells = [np.bincount(times.searchsorted(true[arm == k]), minlength=count + 1) for k in (0, 1)]
    fit = jel.fit(Survival(times), (np.minimum(true, 12), true <= 12, arm))
    test = fit.test()
    assert (test.statistic, test.df) == (
        pytest.approx(g_statistic(np.array(cells)), abs=2e-6),
        count,
    )
    if n < 100 and count < 12:
        table = fit.to_frame()
        assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
        assert (table["upper"] - table["lower"] > 0.05).all()
        assert table["lower"].iloc[count:].min() >= 0
        assert table["upper"].max() <= 1


@pytest.mark.parametrize("last", [8.0, 10.0])
def test_an_arm_with_no_death_has_the_binomial_interval(last):
    time, arm = np.r_[1.0, 3.0, np.full(47, 10.0), last], np.repeat([0, 1], 25)
    fit, least = jel.fit(Survival(5), (time, time < 10, arm)), np.exp(-CRITICAL / 50)
    statistic = g_statistic(np.array([[2, 23], [0, 25]]))
    assert fit.test().statistic == pytest.approx(statistic)
    assert fit.test(lambda t: 1 + t[0] / t[1], 1).statistic == pytest.approx(statistic)
    assert_close(fit.confint(of=1)[0], [least, 1], rtol=1e-9)
    assert (fit.params[1], fit.standard_errors[1]) == (1, 0)
    assert fit.test(1, 1.0).statistic == pytest.approx(0, abs=1e-8)
    assert fit.test(1, 1.01).statistic == np.inf
    restricted = jel.fit(RestrictedMean(5), (time, time < 10, arm))
    assert_close(restricted.confint(of=1)[0], [5 * least, 5], rtol=1e-9)
    ax = jel.plot.survival((time, time < 10, arm), ax=matplotlib.figure.Figure().subplots())
    assert len(ax.get_legend().get_texts()) == 2
    with pytest.raises(ValueError, match=r"falls only to .* Use Survival or RestrictedMean"):
        jel.fit(SurvivalQuantile(), (time, time < 10, arm))


def test_only_those_still_at_risk_at_the_later_time_count():
    time, event = np.r_[1, 2, 2, 3, 4, 5, 5, 7, 8, 9.0], np.r_[1, 1, 0, 0, 0, 0, 0, 1, 0, 0]
    at_risk, deaths = np.array([10, 9, 5]), np.array([1, 1, 0])  # at the times 1, 2 and 5

    def fall(first_two):
        kept = np.append(first_two, 0.6 / first_two.prod())
        best = 1 - deaths / at_risk
        of_deaths = xlogy(deaths, 1 - best) - xlogy(deaths, 1 - kept)
        return 2 * (of_deaths + (at_risk - deaths) * np.log(best / kept)).sum()

    expected = optimize.minimize(fall, [0.8, 0.8], method="Nelder-Mead", tol=1e-12)
    assert 0.6 / expected.x.prod() < 1  # so some of the fall is at time 5, where nobody died
    assert jel.fit(Survival([2.5, 5]), (time, event)).test(1, 0.6).statistic == pytest.approx(
        expected.fun
    )

    def kernel(value):
        return jel.censored_ratio(lambda t: (t > 5) * 1.0 - value, time, event, jumps=[2.5, 5.0])

    with jax.numpy_dtype_promotion("standard"):
        value, slope = jax.value_and_grad(lambda s: kernel(s).statistic)(0.6)
    assert value == pytest.approx(expected.fun)
    assert slope == pytest.approx(-2 * 5 / 0.6, rel=1e-4)


def test_a_study_covers_although_most_runs_have_no_death():
    config = {
        "measure": "interval",
        "process": "censored",
        "n": 20,
        "runs": 64,
        "truth": np.exp(-0.01),
    }
    (row,) = jel.run_study(config | {"model": {"name": "Survival", "times": 0.01}}).rows
    assert (row["unconverged"], row["coverage"] > 0.9) == (0, True)
    assert row["median_length"] == pytest.approx(1 - np.exp(-CRITICAL / 40), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_times_that_differ_by_rounding_are_ties(rng, unit):
    start, tenths, event = rng.integers(0, 50, 200), rng.integers(1, 11, 200), rng.random(200) < 0.6
    rounded = ((start + tenths) / 10 - start / 10) * unit
    for model in (Survival, RestrictedMean, lambda _: SurvivalQuantile()):
        exact = jel.fit(model(6), (tenths, event)).confint()
        scale = 1 if model is Survival else unit / 10
        assert_close(jel.fit(model(0.6 * unit), (rounded, event)).confint(), exact.values * scale)
    time = np.array([0.1, 0.2, 0.7 - 0.4, 0.7 - 0.4]) * unit
    assert jel.fit(RestrictedMean(0.3 * unit), (time, [1, 1, 0, 0])).params == pytest.approx(
        0.225 * unit
    )


def test_one_huge_time_does_not_tie_the_rest(rng):
    time, event = rng.exponential(size=50), rng.random(50) < 0.7
    usual, huge = (
        jel.fit(Survival(1), (np.r_[time, last], np.r_[event, 0])) for last in (99, 1e15)
    )
    assert huge.params == pytest.approx(usual.params)
