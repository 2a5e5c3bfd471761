"""Statistics on real data, as R's melt and emplik, cvxpy and direct NumPy solvers give them."""

import jax
import numpy as np
import pytest

import jel
from tests.helpers import matrix, quiet

NILE, GROWTH, ELNINO = matrix("nile"), matrix("growth"), matrix("elnino")
CASES = [
    (NILE, 900, jel.EL(), 1.347579490153),
    (NILE, 900, jel.AdjustedEL(), 1.284842196016),
    (GROWTH, 3, jel.EL(), 5.178081315143),
    (GROWTH, 3, jel.BlockEL(5, 5), 3.679611697083),
    (GROWTH, 3, jel.BlockEL(5, 1), 4.252117725889),
    (GROWTH, 3, jel.BlockEL(8, 3), 5.889462999977),
    (GROWTH, 3, jel.AdjustedBlockEL(5, 5, a=1), 3.499626190903),
    (GROWTH, 3, jel.AdjustedBlockEL(5, 1), 4.128446310502),
    (GROWTH, 3, jel.SplitEL(), 3.288273024841),
    (ELNINO[:10], ELNINO.mean(axis=0), jel.PenalizedEL(), 1.146501976),
    (ELNINO[:10], ELNINO.mean(axis=0), jel.PenalizedEL(c=2), 1.927998609),
    (ELNINO, 23, jel.PenalizedEL(), 198.843210227),
]
each_case = pytest.mark.parametrize(
    ("x", "mean", "likelihood", "expected"), CASES, ids=[repr(case[2]) for case in CASES]
)


@quiet
@each_case
def test_inference_is_float64_whatever_the_flag(x, mean, likelihood, expected):
    calibration = jel.ChiSquare() if likelihood.chi_square else jel.Normal(kappa=1)
    for x64 in (False, True):
        with jax.enable_x64(x64):
            result = jel.mean_test(x, mean, likelihood, calibration)
            assert jax.enable_x64.value == x64
        assert result.statistic == pytest.approx(expected, abs=1e-8)
        assert result.ratio.probabilities.dtype == np.float64


@each_case
def test_float32_kernels_agree_to_float32_accuracy(x, mean, likelihood, expected):
    with jax.enable_x64(False):
        ratio = likelihood(x - mean)
    assert ratio.statistic.dtype == np.float32
    assert ratio.status == jel.Status.CONVERGED
    assert float(ratio.statistic) == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_regression(x64):
    design = np.column_stack([np.ones(len(GROWTH)), GROWTH[:, 1:]])
    with jax.enable_x64(x64):
        result = jel.coefficient_test(design, GROWTH[:, 0], [1, 0.45, 0.15])
    assert result.statistic == pytest.approx(3.357859418194, abs=1e-8)
    assert result.calibration == jel.Bootstrap()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::jel.JelWarning")
def test_statsmodels_agrees():
    from statsmodels.emplike.descriptive import DescStat

    result = jel.mean_test(GROWTH, [3, 3.2, 4])
    expected = DescStat(GROWTH).mv_test_mean(np.array([3, 3.2, 4]))
    assert (result.statistic, result.pvalue) == pytest.approx(expected[:2], rel=1e-8)
