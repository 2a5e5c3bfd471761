"""Each kind of hard input, through the likelihoods and calibrations that it can reach."""

import math

import jax
import numpy as np
import pytest

import jel
from jel import Status
from tests import direct
from tests.helpers import assert_close, quiet
from tests.likelihoods.catalogue import LIKELIHOODS, moments

AFFINE = [each for each in LIKELIHOODS if each.affine_invariant]
BY_ROW = [
    jel.AdjustedEL("bartlett"),
    jel.BalancedEL(),
    jel.MahalanobisEL(0.4),
    jel.PenalizedEL(0.8),
]


def same(first, second, rtol=1e-8):
    assert (first.status, first.rank) == (second.status, second.rank)
    assert first.status in (Status.CONVERGED, Status.OUTSIDE_HULL)
    assert_close(first.statistic, second.statistic, rtol=rtol)


def with_outlying_row():
    """The data, and the same after a linear map that leaves the outlier in one column."""
    g = moments(0)
    g[15] = 1e13
    return g, g @ [[1, -1], [0, 1]]


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=repr)
def test_a_likelihood_claims_to_be_affine_invariant_only_if_it_is(likelihood):
    given, mapped = (likelihood(moments(0) @ basis) for basis in (np.eye(2), [[2, 1], [0.5, -1]]))
    assert np.isfinite([given.statistic, mapped.statistic]).all()
    is_invariant = np.isclose(given.statistic, mapped.statistic, rtol=1e-8)
    assert likelihood.affine_invariant == is_invariant


@pytest.mark.parametrize("likelihood", AFFINE, ids=repr)
def test_an_outlying_row_does_not_collapse_the_rank(likelihood):
    hard, easy = map(likelihood, with_outlying_row())
    assert hard.rank == 2
    same(hard, easy, 1e-3)  # the outlier's neighbours in a block keep three digits


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=repr)
def test_constant_data_at_the_mean_gives_zero(likelihood):
    ratio = likelihood(np.zeros((32, 2)))
    assert (ratio.status, ratio.statistic, ratio.rank) == (Status.CONVERGED, 0, 0)


@pytest.mark.parametrize("likelihood", AFFINE, ids=repr)
def test_a_repeated_column_changes_nothing(likelihood):
    column = moments(1)[:, :1]
    repeated = likelihood(column * [1, -3e9])
    assert repeated.rank == 1
    same(repeated, likelihood(column * [1, 0]))


@pytest.mark.parametrize("likelihood", [jel.BalancedEL(), jel.MahalanobisEL(0.4)], ids=repr)
@pytest.mark.parametrize("second", [lambda x: 5 + 0 * x, lambda x: 2 * x + 5])
def test_a_mean_off_the_plane_of_the_rows_is_infinitely_far(likelihood, second):
    x = moments(0)[:, 0]
    assert likelihood(np.column_stack([x, second(x)])).statistic == np.inf


@pytest.mark.parametrize("likelihood", [*BY_ROW, jel.SplitEL()], ids=repr)
def test_a_row_of_weight_zero_may_hold_anything(likelihood):
    g, weights = moments(0), np.ones(16 if isinstance(likelihood, jel.SplitEL) else 32)
    weights[3], filled = 0, g.copy()
    filled[3, 0] = 1e200
    same(likelihood(filled, weights), likelihood(g, weights))


@quiet
@pytest.mark.parametrize(
    "calibration", [jel.Bartlett(), jel.Bootstrap(19), jel.WienerPaths(19)], ids=repr
)
def test_an_outlying_row_does_not_collapse_a_null(calibration):
    hard, easy = (jel.moment_test(g, None, calibration) for g in with_outlying_row())
    assert not [note for note in hard.warnings if "dependent" in note]
    assert hard.critical_value(0.5) == pytest.approx(easy.critical_value(0.5), rel=1e-6)


def test_shares_of_a_whole_have_one_split_column(rng):
    g = rng.dirichlet([5, 5], 32) * 0.7 - 0.35
    assert np.sum(g, axis=1).any()
    ratio = jel.SplitEL()(g)
    assert ratio.rank == 1
    assert ratio.statistic == pytest.approx(direct.el(np.sum(g[:16] * g[16:], axis=1)), rel=1e-9)


@pytest.mark.parametrize(
    ("likelihood", "pattern"),
    [(jel.BlockEL(3, 2), [1, 0, 0]), (jel.ProgressiveBlockEL(0.5), [0.1, 0.7])],
    ids=repr,
)
def test_a_season_that_cancels_in_every_block_is_left_out(likelihood, pattern):
    x, season = moments(0)[:, 0], np.resize(pattern, 32) - np.mean(pattern)
    same(likelihood(np.column_stack([x, season])), likelihood(np.column_stack([x, 0 * x])))


def test_a_strong_penalty_is_right_or_says_that_it_is_not():
    g = moments(0)
    assert jel.MahalanobisEL(1e-5)(g).statistic == pytest.approx(direct.el(g), rel=1e-8)
    assert jel.MahalanobisEL(1e-9)(g).statistic == pytest.approx(direct.el(g), rel=1e-8)
    assert 2 * jel.PenalizedEL(1e16)(g).statistic == pytest.approx(direct.el(g), rel=1e-8)
    many = np.column_stack([g, np.zeros((len(g), 7))])
    assert 2 * jel.PenalizedEL(1e10)(many).statistic == pytest.approx(direct.el(g), rel=1e-8)
    assert jel.PenalizedEL(1e17)(many).status == Status.NOT_CONVERGED


@pytest.mark.parametrize("calibration", [jel.Normal(), jel.LimitLaw("boundary")], ids=repr)
def test_constant_columns_do_not_change_a_limit_law(rng, calibration):
    g, spaced = rng.normal(size=(20, 16)).cumsum(axis=1), np.zeros((20, 32))
    spaced[:, ::2] = g
    alone = calibration(jel.PenalizedEL(0.5), g).pvalue
    assert calibration(jel.PenalizedEL(1.0), spaced).pvalue == pytest.approx(float(alone), rel=1e-8)
    assert calibration(jel.PenalizedEL(1.0), 0 * spaced).pvalue == 1


def test_a_missing_value_gives_no_estimate_of_dependence(rng):
    x = rng.normal(size=(20, 16))
    x[2, 3] = np.nan
    assert math.isnan(jel.estimate_kappa(x, "threshold"))


@quiet
def test_the_default_block_length_counts_a_repeated_column_once():
    g = moments(0)[:20]
    assert (
        jel.BlockEL().adapted_to(g[:, [0, 1, 1]]) == jel.BlockEL().adapted_to(g) == jel.BlockEL(2)
    )


def test_regression_tests_at_the_edges_of_float64(rng):
    x, y = rng.normal(size=(60, 2)), rng.normal(size=60)
    with pytest.raises(ValueError, match="underflow"):
        jel.coefficient_test(x * 1e-170, y * 1e-170, 0)
    assert (
        jel.hotelling_coefficient_test(
            x, (x * [0.1, 0.7]).sum(axis=1) / 3 * 3, [0.1, 0.7]
        ).statistic
        == 0
    )
    with pytest.warns(jel.JelWarning, match="was left out.*centre it"):
        jel.hotelling_coefficient_test(np.column_stack([np.ones(60), x[:, 0] + 1e11]), y, 0)
    x[7] = 1e12
    hard, easy = (
        jel.hotelling_coefficient_test(design, y, 0) for design in (x, x @ [[1, -1], [0, 1]])
    )
    assert (hard.df, hard.statistic) == (2, pytest.approx(easy.statistic, rel=1e-6))


def test_one_long_problem_is_solved_in_blocks_of_rows(rng):
    g, counts = rng.exponential(size=(70_001, 4)) - 1, rng.integers(0, 3, 70_001)
    g[:, 2] = 0
    ratio = jax.tree.map(np.asarray, jel.EL()(g, counts))
    assert ratio.rank == 3
    assert ratio.probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert_close(ratio.probabilities @ g, 0, atol=1e-12)
    assert ratio.statistic == pytest.approx(2 * counts @ np.log1p(g @ ratio.multiplier), rel=1e-9)


def test_a_kernel_does_not_read_what_a_mask_hides():
    g = np.ma.masked_equal(np.where(np.arange(32)[:, None] == 4, -999, moments(0)), -999)
    assert jel.EL()(g).status == Status.INVALID_INPUT
    same(jel.EL()(np.ma.masked_equal(moments(0), -999)), jel.EL()(moments(0)))
