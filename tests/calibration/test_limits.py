"""Limit laws against SciPy and against the simulated statistic."""

import jax
import numpy as np
import pytest
from scipy import stats

import jel
from jel import simulate
from tests import direct
from tests.helpers import quiet

pytestmark = quiet


def test_chi_square_f_and_bartlett(rng):
    g = rng.exponential(size=(40, 3)) - 0.8
    laws = {
        jel.ChiSquare(): stats.chi2(3),
        jel.F(): stats.f(3, 37, scale=3 * 39 / 37),
        jel.Bartlett(): stats.chi2(3, scale=1 + direct.bartlett_factor(g) / 40),
    }
    for calibration, law in laws.items():
        result = jel.moment_test(g, calibration=calibration)
        assert result.pvalue == pytest.approx(law.sf(direct.el(g)))
        assert result.critical_value(0.9) == pytest.approx(law.ppf(0.9))
        assert result.null_distribution is None
    assert jel.F()(jel.EL(), g).pvalue == pytest.approx(laws[jel.F()].sf(direct.el(g)))


def normal_rows(rng, correlations, runs, n):
    """Normal data sets whose columns have this Toeplitz correlation, made without jel."""
    lags = np.arange(len(correlations))
    root = np.linalg.cholesky(correlations[abs(lags[:, None] - lags)])
    return rng.normal(size=(runs, n, len(lags))) @ root.T


def fractional(p, alpha):
    k = np.arange(p, dtype=float)
    return ((k + 1) ** (2 - alpha) + abs(k - 1) ** (2 - alpha) - 2 * k ** (2 - alpha)) / 2


def simulated(likelihood, data):
    return np.asarray(jax.jit(lambda xs: jax.lax.map(likelihood, xs).statistic)(data))


def law_of(calibration, likelihood, x):
    return jel.moment_test(x, likelihood, calibration)


def test_the_non_ergodic_law():
    data = jax.jit(jax.vmap(lambda seed: simulate.non_ergodic(seed, 200, 40)))(np.arange(1000))
    law = law_of(jel.LimitLaw(), jel.PenalizedEL(), data[0]).null_distribution
    assert stats.ks_2samp(simulated(jel.PenalizedEL(), data), law).statistic < 0.07


def test_the_normal_law_needs_the_two_sided_kappa(rng):
    data = normal_rows(rng, 0.7 ** np.arange(400), 500, 100)
    kappa = np.sqrt(2 * (1 + 0.49) / (1 - 0.49))
    assert 20 * simulated(jel.PenalizedEL(), data).std() == pytest.approx(kappa, rel=0.12)
    result = law_of(jel.Normal(), jel.PenalizedEL(), data[0])
    assert result.critical_value(0.95) == pytest.approx(1 + 1.645 * kappa / 20, abs=0.01)
    assert result.pvalue == pytest.approx(
        stats.norm.sf(result.statistic, 1, float(jel.estimate_kappa(data[0])) / 20)
    )


def test_the_rosenblatt_law(rng):
    """A small c takes out the shrinkage `1 / (1 + 2 c e_k)`, which vanishes only slowly in p."""
    likelihood, data = jel.PenalizedEL(0.01), normal_rows(rng, fractional(200, 0.2), 1000, 100)
    found = simulated(likelihood, data)
    known = jel.LimitLaw("rosenblatt", alpha=0.2, constant=0.9 * 0.8)
    law = law_of(known, likelihood, data[0]).null_distribution
    assert stats.skew(law) > 2
    assert stats.ks_2samp(found, law).statistic < 0.13
    assert np.mean(found > np.quantile(law, 0.95)) == pytest.approx(0.05, abs=4 * 0.0069)
    # The Gaussian quadratic form in the proof, whose variance is known exactly.
    squares = 1 + 2 * np.sum((1 - np.arange(1, 200) / 200) * fractional(200, 0.2)[1:] ** 2)
    assert law.std() == pytest.approx(0.01 * np.sqrt(2 * squares / 200), rel=0.06)
    long = normal_rows(rng, fractional(200, 0.2), 1, 3000)[0]
    estimated = law_of(jel.LimitLaw("rosenblatt"), likelihood, long)
    assert estimated.critical_value() == pytest.approx(np.quantile(law, 0.95), rel=0.05)


def test_the_boundary_law(rng):
    """p Var(K) grows like 4 C^2 c^2 log p. The constant beside it is known exactly."""
    p, likelihood, correlations = 400, jel.PenalizedEL(0.01), fractional(400, 0.5)
    data = normal_rows(rng, correlations, 500, 100)

    def exact(p):
        return 2 * (1 + 2 * np.sum((1 - np.arange(1, p) / p) * fractional(p, 0.5)[1:] ** 2))

    assert p * np.var(simulated(likelihood, data) / 0.01) == pytest.approx(exact(p), rel=0.25)
    result = law_of(jel.LimitLaw("boundary", constant=0.375), likelihood, data[0])
    slope = p * ((result.critical_value(stats.norm.cdf(1)) - 0.01) / 0.01) ** 2 / np.log(p)
    assert slope == pytest.approx((exact(100_000) - exact(10_000)) / np.log(10), rel=0.01)


def test_the_conservative_test(rng):
    x = rng.normal(size=(12, 20_000))
    result = jel.mean_test(x[:, :50], 0, jel.PenalizedEL(), jel.Conservative())
    assert result.pvalue == (abs(result.statistic - 1) <= np.log(12) / 12)
    assert any("rejects too often" in note for note in result.warnings)
    shifted = jel.mean_test(x, 0.3, jel.PenalizedEL(), jel.Conservative())
    assert (shifted.pvalue, shifted.warnings) == (0, ())


@pytest.mark.parametrize("alpha", [0.1, 0.8])
def test_estimates_of_alpha(rng, alpha):
    x = normal_rows(rng, fractional(256, alpha), 1, 400)[0] * rng.uniform(1, 9, 256) + 5
    assert jel.estimate_alpha(x) == pytest.approx(alpha, abs=0.03)
    assert jel.estimate_alpha(rng.permutation(x, axis=1), "invariant") == pytest.approx(
        alpha, abs=0.03
    )


def test_the_thresholded_kappa_ignores_the_order_of_columns(rng):
    x = rng.permutation(normal_rows(rng, 0.7 ** np.arange(100), 1, 2000)[0], axis=1)
    correlations = np.corrcoef(x.T)
    kept = correlations[abs(correlations) > 2 * np.log(2000) / np.sqrt(2000)]
    assert jel.estimate_kappa(x, "threshold", c=2) == pytest.approx(
        2 * np.sqrt(2 * np.sum(kept**2) / 100)
    )


def one_column_statistics(rows):
    """-2 log R of each row of a matrix taken as a sample, by bisection on the multiplier."""
    low, high = -1 / rows.max(axis=1), -1 / rows.min(axis=1)
    for _ in range(50):
        middle = (low + high) / 2
        is_below = np.sum(rows / (1 + middle[:, None] * rows), axis=1) > 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    inside = (rows.min(axis=1) < 0) & (rows.max(axis=1) > 0)
    return np.where(inside, 2 * np.log1p(middle[:, None] * rows).sum(axis=1), np.inf)


def fixed_b(increments):
    """Overlapping blocks of a fifth of the series."""
    n = increments.shape[1]
    sums = np.cumsum(np.pad(increments, ((0, 0), (1, 0))), axis=1)
    blocks = sums[:, n // 5 :] - sums[:, : -(n // 5)]
    return n / (blocks.shape[1] * (n // 5)) * one_column_statistics(blocks)


def expansive(increments):
    scans = np.hstack([np.cumsum(increments, axis=1), np.cumsum(increments[:, ::-1], axis=1)])
    return one_column_statistics(scans) / (2 * increments.shape[1])


@pytest.mark.parametrize(
    ("likelihood", "statistic"), [(jel.BlockEL(40), fixed_b), (jel.ExpansiveBlockEL(), expansive)]
)
def test_wiener_paths_have_the_law_of_a_simulation_in_numpy(rng, likelihood, statistic):
    """At 10,000 paths each, a 5% tail has a standard error of 0.003."""
    with np.errstate(all="ignore"):
        expected = statistic(rng.normal(size=(10_000, 100)))
    result = jel.mean_test(rng.normal(size=200), 0, likelihood, jel.WienerPaths(steps=100))
    assert np.mean(expected > result.critical_value(0.95)) == pytest.approx(0.05, abs=0.011)
    assert stats.ks_2samp(result.null_distribution, expected).pvalue > 1e-3


def test_the_forward_scan_misses_the_hull_as_sparre_andersen_says(rng):
    result = jel.mean_test(rng.normal(size=10), 0, jel.ExpansiveBlockEL(scans="forward"))
    assert result.calibration == jel.WienerPaths()
    assert np.isinf(result.null_distribution).mean() == pytest.approx(2 * 184_756 / 4**10, abs=0.02)
    assert any("critical value is infinite" in note for note in result.warnings)
