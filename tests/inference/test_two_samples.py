"""The test of two samples' means."""

import numpy as np
import pandas as pd
import pytest

import jel
from jel.backend.numerics.arrays import scheffe_rows
from jel.inference.two_samples import _shuffles
from tests.helpers import assert_close, assert_equal, quiet

FLIPS = jel.SignFlip(39)


def test_the_rows_have_the_difference_as_their_mean_and_are_uncorrelated():
    # With a unit vector for each input row, the output is the linear map itself.
    x, y = np.split(np.eye(13), [4])
    rows = scheffe_rows(x, y)
    assert_close(rows.mean(axis=0), x.mean(axis=0) - y.mean(axis=0), atol=1e-15)
    variances = np.repeat([2.0, 5.0], [4, 9])
    assert_close(rows * variances @ rows.T, (2 + 5 * 4 / 9) * np.eye(4), atol=1e-14)


@pytest.mark.parametrize("sizes", [(12, 30), (20, 20)])
def test_no_order_matters_and_nor_do_the_units(rng, sizes):
    x, y = (rng.normal(size=(n, 50)).round(1) for n in sizes)
    x[:, 0] += 1e-3 * rng.normal(size=len(x))
    first = jel.two_sample_test(x, y, 0.1, calibration=FLIPS)
    assert isinstance(first.likelihood, jel.PenalizedEL)
    frames = pd.DataFrame(x), pd.DataFrame(y)
    for other in (
        jel.two_sample_test(rng.permutation(x), rng.permutation(y), 0.1, calibration=FLIPS),
        jel.two_sample_test(y, x, -0.1, calibration=FLIPS),
        jel.two_sample_test(4 * x, 4 * y, 0.4, calibration=FLIPS),
        jel.two_sample_test(*frames, 0.1, calibration=FLIPS),
    ):
        assert (other.statistic, other.pvalue) == pytest.approx((first.statistic, first.pvalue))
    assert jel.two_sample_test(x, y, 0.1, None, FLIPS, key=1).statistic != first.statistic


def test_one_key_does_not_pair_the_same_ranks_in_every_data_set(rng):
    pairs = (_shuffles(*rng.normal(size=(2, 10, 1)), 0, 1)(0) for _ in range(400))
    correlations = [np.corrcoef(x[:, 0], y[:, 0])[0, 1] for x, y in pairs]
    assert np.std(correlations) == pytest.approx(1 / 3, abs=0.04)  # that of independent pairs


@quiet
def test_columns_are_matched_by_name_and_a_shift_is_found(rng):
    x = pd.DataFrame(rng.normal([0, 5], 1, (40, 2)), columns=["a", "b"])
    y = pd.DataFrame(rng.normal([5, 2], 1, (60, 2)), columns=["b", "a"])
    gap = x.mean() - y.mean()
    assert jel.two_sample_test(x, y, gap, jel.EL()).statistic == pytest.approx(0, abs=1e-20)
    assert jel.two_sample_test(x, y, likelihood=jel.EL()).pvalue < 1e-6
    with pytest.raises(ValueError, match="same columns; 'b' differs"):
        jel.two_sample_test(x, y.rename(columns={"b": "c"}))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((9, 3)), {}, "x has 2 columns and y has 3"),
        (np.ones((1, 2)), {}, "y needs at least 2 rows"),
        (np.full((9, 2), np.nan), {}, "of y has 9 missing"),
        (np.ones((9, 2)), {"likelihood": jel.BlockEL()}, "shuffles the rows"),
        (np.ones((9, 2)), {"pairings": 0}, "pairings must be"),
    ],
)
def test_bad_input(rng, y, options, message):
    with pytest.raises(ValueError, match=message):
        jel.two_sample_test(rng.normal(size=(9, 2)), y, **options)


def test_a_study_runs_it():
    process = {"name": "two_samples", "other_n": 150, "other_scale": 3.0}
    # The standard error is sqrt(1/100 + 9/150), so the shift is 1.96 of them.
    rows = jel.run_study({"process": process, "n": 100, "shift": [0, 0.5186], "runs": 2000}).rows
    assert [row["rejection_rate"] for row in rows] == pytest.approx([0.05, 0.5], abs=0.03)


def test_a_large_shift_in_one_column_is_not_missed_in_silence(rng):
    x, y = rng.normal(size=(18, 200)) + 10 * np.eye(200)[7], rng.normal(size=(22, 200))
    with pytest.warns(jel.JelWarning, match="column 7 .* caps the evidence"):
        assert jel.two_sample_test(x, y).pvalue > 0.01
    assert jel.two_sample_test(x, y, likelihood=jel.PenalizedEL()).pvalue == 0.001


def test_pooled_pairings_are_the_median_of_single_ones(rng):
    x, y = rng.normal(size=(12, 30)) + 0.2, rng.normal(size=(20, 30))
    pooled = jel.two_sample_test(x, y, calibration=FLIPS, key=3, pairings=5)
    shuffled, likelihood = _shuffles(x, y, 3, 5), jel.PenalizedEL(cross_fit=True)
    singles = [jel.moment_test(scheffe_rows(*shuffled(k)), likelihood, FLIPS, 3) for k in range(5)]
    assert singles[0].statistic == jel.two_sample_test(x, y, calibration=FLIPS, key=3).statistic
    assert pooled.statistic == pooled.ratio.statistic == np.median([t.statistic for t in singles])
    replicates = np.median([np.sort(t.null_distribution) for t in singles], axis=0)
    assert_equal(pooled.null_distribution, replicates)
    swapped = jel.two_sample_test(y[::-1], x, calibration=FLIPS, key=3, pairings=5)
    assert swapped.statistic == pytest.approx(pooled.statistic)


@quiet
def test_with_many_pairings_the_key_hardly_matters(rng):
    x, y = rng.normal(size=(15, 2)) + 0.6, rng.normal(size=(40, 2))

    def spread(pairings):
        tests = (
            jel.two_sample_test(x, y, 0, jel.EL(), key=k, pairings=pairings) for k in range(12)
        )
        return np.std([np.log(test.pvalue) for test in tests])

    assert spread(51) < spread(1) / 4
