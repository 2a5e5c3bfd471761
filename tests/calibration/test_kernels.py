"""Calibrations as pure kernels, and the combinations they refuse."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jel
from tests.helpers import assert_close, quiet

PAIRS = [
    (jel.ChiSquare(), jel.EL()),
    (jel.F(), jel.AdjustedEL()),
    (jel.Bartlett(), jel.SplitEL()),
    (jel.Bootstrap(19), jel.EL()),
    (jel.SignFlip(19), jel.PenalizedEL(cross_fit=True)),
    (jel.Subsampling(), jel.PenalizedEL()),
    (jel.Normal(), jel.PenalizedEL()),
    (jel.Conservative(), jel.PenalizedEL()),
    (jel.LimitLaw("rosenblatt", draws=19), jel.PenalizedEL()),
    (jel.BlockBootstrap(19), jel.BlockEL()),
    (jel.SieveBootstrap(19), jel.AdjustedBlockEL()),
    (jel.WienerPaths(19), jel.ExpansiveBlockEL()),
]


@pytest.mark.quick_cases("ChiSquare", "Bootstrap", "Subsampling", "Normal")
@quiet
@pytest.mark.parametrize(("calibration", "likelihood"), PAIRS, ids=lambda x: type(x).__name__)
def test_vmapped_over_data_sets_it_gives_the_eager_pvalues(rng, calibration, likelihood):
    batch = rng.normal(size=(3, 48, 2))
    batch[2, 0, 0] = np.nan
    kernel = jax.jit(jax.vmap(lambda g, seed: calibration(likelihood, g, seed).pvalue))
    expected = [jel.moment_test(batch[i], likelihood, calibration, i).pvalue for i in range(2)]
    *found, invalid = kernel(batch, np.arange(3))
    assert_close(found, expected, rtol=1e-9)
    assert np.isnan(invalid)


@pytest.mark.quick_cases("F-", "Bootstrap", "Normal")
@pytest.mark.parametrize(
    ("calibration", "likelihood"),
    [*PAIRS, (jel.LimitLaw(draws=19), jel.PenalizedEL())],
    ids=lambda x: type(x).__name__,
)
def test_a_traced_critical_value_and_its_gradient(rng, calibration, likelihood):
    x = rng.exponential(size=(48, 2)) - 1

    def critical(t, level):
        return calibration(likelihood, x + t * x[:, :1] ** 2).null.critical_value(level)

    evaluate = jax.jit(jax.value_and_grad(critical))
    (above, _), (value, slope), (below, _) = (evaluate(t, 0.75) for t in (0.10001, 0.1, 0.09999))
    assert slope == pytest.approx(float(above - below) / 2e-5, rel=1e-4, abs=1e-6)
    with warnings.catch_warnings(action="ignore", category=jel.JelWarning):
        eager = jel.moment_test(x + 0.1 * x[:, :1] ** 2, likelihood, calibration).critical_value(
            0.75
        )
    assert value == pytest.approx(eager, rel=1e-7)  # normal draws are rounded in float32


def test_chi_square_and_f_quantiles_have_derivatives_in_the_level(rng):
    x = rng.normal(size=(20, 3))
    for calibration, law in (jel.ChiSquare(), stats.chi2(3)), (jel.F(), stats.f(3, 17, 0, 57 / 17)):
        evaluate = jax.jit(jax.value_and_grad(calibration(jel.EL(), x).null.critical_value))
        for level in (0.01, 0.95, 1 - 1e-9):
            expected = law.isf(1 - level)
            assert_close(evaluate(level), [expected, 1 / law.pdf(expected)], 1e-8)


def test_the_chi_square_pvalue_has_a_gradient(rng):
    x = rng.normal(size=30)
    evaluate = jax.jit(jax.value_and_grad(lambda mean: jel.ChiSquare()(jel.EL(), x - mean).pvalue))
    difference = (evaluate(0.2 + 1e-6)[0] - evaluate(0.2 - 1e-6)[0]) / 2e-6
    assert evaluate(0.2)[1] == pytest.approx(float(difference), rel=1e-6)
    assert evaluate(99.0) == (0, 0)


@pytest.mark.parametrize(
    ("calibration", "likelihood", "q", "reason"),
    [
        (jel.ChiSquare(), jel.PenalizedEL(), 2, "not chi-square. Use SignFlip"),
        (jel.ChiSquare(), jel.ExpansiveBlockEL(), 2, "not chi-square. Use WienerPaths"),
        (jel.Bootstrap(), jel.BlockEL(), 2, "treats the rows as independent"),
        (jel.SignFlip(), jel.AdjustedBlockEL(), 2, "treats the rows as independent"),
        (jel.Bootstrap(), jel.PenalizedEL(), 50, "almost never rejects"),
        (jel.Bartlett(), jel.AdjustedEL(), 2, "factor is that of plain EL"),
        (jel.Normal(), jel.EL(), 2, "limit of PenalizedEL"),
        (jel.LimitLaw(), jel.PenalizedEL(cross_fit=True), 2, "limit of PenalizedEL"),
        (jel.WienerPaths(), jel.PenalizedEL(), 2, "how the columns are correlated"),
        (jel.Subsampling(30), jel.EL(), 2, "must be smaller than the data"),
        (jel.Subsampling(), jel.ProgressiveBlockEL(1.0), 2, "no interior in 2 dimensions"),
        (jel.Subsampling(4), jel.BlockEL(5), 2, "on subsamples of 4 rows"),
        (jel.SieveBootstrap(), jel.BlockEL(1), 14, "needs at least 32 rows"),
        (jel.BlockBootstrap(length=20), jel.BlockEL(), 2, "fewer than 2"),
    ],
)
def test_invalid_combinations_are_refused_with_the_reason(rng, calibration, likelihood, q, reason):
    g = rng.normal(size=(30, q))
    with pytest.raises(ValueError, match=reason):
        jel.moment_test(g, likelihood, calibration)
    with pytest.raises(ValueError, match=reason):
        calibration(likelihood, g)


@dataclass(frozen=True)
class Fragile(jel.Likelihood):
    """A user's likelihood, which fails whenever the first row is counted twice."""

    def ratio(self, g, weights):
        failed = False if weights is None else weights[0] >= 2
        return jel.EL()(jnp.where(failed, jnp.nan, g), weights)


@quiet
def test_failed_replicates_are_reported_and_raise_the_pvalue(rng):
    with pytest.warns(jel.JelWarning, match="of 99 replicates did not converge"):
        result = jel.mean_test(rng.normal(size=40), 1, Fragile(), jel.Bootstrap(99))
    assert 10 < result.unconverged == np.isnan(result.null_distribution).sum() < 50
    assert result.pvalue == (1 + result.unconverged) / 100
    assert f"{result.unconverged} unconverged" in result.summary()
