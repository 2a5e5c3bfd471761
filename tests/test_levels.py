"""Small seeded versions of the level and power studies in configs/."""

import math

import pytest

import jel

FLIPS = {"name": "SignFlip", "replicates": 19}
CROSS_FITTED = {"name": "PenalizedEL", "cross_fit": True}
SKEWED = {"name": "independent", "innovations": "exponential"}


def rates(runs=400, **config):
    return [row["rejection_rate"] for row in jel.run_study({"runs": runs, **config}).rows]


def near_nominal(rate, runs=400):
    """Within 3.5 standard errors: 0.038 at 400 runs. Use enough runs to tell it from the fault."""
    return rate == pytest.approx(0.05, abs=3.5 * math.sqrt(0.05 * 0.95 / runs))


def test_the_sieve_holds_its_level_where_chi_square_does_not():
    sieve, chi_square, power, _ = rates(
        process={"name": "autoregressive", "rho": 0.8},
        n=100,
        p=2,
        shift=[0, 1.5],
        likelihood="AdjustedBlockEL",
        calibration=[{"name": "SieveBootstrap", "replicates": 19}, "ChiSquare"],
    )
    assert near_nominal(sieve)
    assert chi_square > 0.25
    assert power > 0.5


@pytest.mark.slow
def test_sign_flips_hold_their_level_and_cross_fitting_withstands_skewness():
    level, power, skewed, _ = rates(
        process=["short_range", SKEWED],
        n=30,
        p=200,
        shift=[0, 0.15],
        likelihood="PenalizedEL",
        calibration=FLIPS,
    )
    assert near_nominal(level)
    assert power > 0.5
    assert skewed > 0.2
    cross_fitted = {"process": SKEWED, "n": 30, "p": 200, "likelihood": CROSS_FITTED}
    (level,) = rates(6000, **cross_fitted, calibration=FLIPS)
    (power,) = rates(**cross_fitted, calibration=FLIPS, shift=0.15)
    assert 0.04 < level < 0.083  # the manual's worst figure; the standard error is 0.003
    assert power > 0.5


@pytest.mark.slow
def test_the_bootstrap_mends_the_level_of_the_regression_test():
    runs, bootstrap = 6000, {"name": "Bootstrap", "replicates": 19}
    resampled, chi_square = rates(
        runs,
        n=200,
        p=30,
        process="regression",
        likelihood="SplitEL",
        calibration=[bootstrap, "ChiSquare"],
    )
    assert near_nominal(resampled, runs)
    assert not near_nominal(chi_square, runs)
    assert chi_square > resampled + 0.015


def test_the_regression_tests_power_and_two_entries_of_its_paper():
    design = {"n": 200, "p": 30, "process": {"name": "regression", "delta": [0, 0.3]}}
    _, power = rates(
        **design, likelihood="SplitEL", calibration={"name": "Bootstrap", "replicates": 19}
    )
    assert power > 0.3
    assert rates(**design, likelihood="Hotelling") == pytest.approx([0.1992, 0.4192], abs=0.08)
