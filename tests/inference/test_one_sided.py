"""One-sided tests, against the two-sided ones, direct resampling and formulas."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jel
from jel.backend.keys import as_numpy_key, fold_in, resampled_counts
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

X = np.random.default_rng(3).lognormal(size=40)


def resamples(n, count):
    """The counts of each row that a bootstrap draws with the key 0."""
    return resampled_counts(fold_in(as_numpy_key(0), np.arange(count)), None, n, float)


def test_the_signed_root_is_normal():
    for mean in (1.0, 3.0):
        root = np.sign(X.mean() - mean) * np.sqrt(direct.el(X - mean))
        less, greater = (jel.mean_test(X, mean, alternative=side) for side in ("less", "greater"))
        assert_close([less.statistic, greater.statistic], root, 1e-9)
        assert_close([less.pvalue, greater.pvalue], stats.norm.cdf([root, -root]), 1e-8)
        assert_close([less.critical_value(), greater.critical_value(0.3)], [-1.645, -0.5244], 1e-3)
    assert (less.hypothesis, greater.hypothesis) == (
        "the mean is at least 3",
        "the mean is at most 3",
    )
    assert "signed root" in str(less)
    assert pickle.loads(pickle.dumps(less)).critical_value() == less.critical_value()


@quiet
def test_a_mean_outside_the_hull_is_on_one_side():
    less, greater = (jel.mean_test(X, -1, alternative=side) for side in ("less", "greater"))
    assert (less.statistic, less.pvalue, greater.pvalue) == (np.inf, 1, 0)


def test_no_events_are_no_evidence_of_safety():
    with pytest.warns(jel.JelWarning, match="can miss a rare outcome"):
        jel.mean_test(np.zeros(50), 0.03, alternative="less")


@quiet
def test_a_bootstrap_keeps_each_resamples_sign():
    x = np.log(X[:5])  # so few that resamples fall outside the hull
    counts = resamples(5, 199)
    squares = [direct.el(np.repeat(x, each.astype(int)) - x.mean()) for each in counts]
    roots = np.sign(counts @ (x - x.mean())) * np.sqrt(squares)
    assert {-np.inf, np.inf} <= set(roots)
    fit = jel.fit(jel.models.Mean(), x, calibration=jel.Bootstrap(199))
    for side, sign in [("less", -1), ("greater", 1)]:
        alone = jel.mean_test(x, 0, calibration=jel.Bootstrap(199), alternative=side)
        for test in (alone, fit.test(0, 0, alternative=side)):
            assert_close(test.null_distribution, roots, 1e-5, 1e-5)
            assert test.pvalue == (1 + np.sum(sign * roots >= sign * test.statistic)) / 200
            assert test.critical_value(0.7) == pytest.approx(sign * np.sort(sign * roots)[-60])


@quiet
@pytest.mark.parametrize(
    ("likelihood", "calibration"),
    [
        (jel.EL(), jel.F()),
        (jel.EL(), jel.Bartlett()),
        (jel.EL(), jel.SignFlip(99)),
        (jel.EL(), jel.WienerPaths(99)),
        (jel.EL(divergence="tilting"), jel.Bootstrap(99)),
        (jel.AdjustedEL(divergence="euclidean"), jel.Bootstrap(99)),
        (jel.BalancedEL(), jel.Subsampling(20)),
        (jel.AdjustedBlockEL(4), jel.SieveBootstrap(99)),
        (jel.BlockEL(4), jel.BlockBootstrap(99)),
        (jel.ProgressiveBlockEL(), jel.ChiSquare()),
    ],
    ids=lambda value: type(value).__name__,
)
def test_it_is_the_two_sided_test_with_signs(likelihood, calibration):
    def of(x, mean, side):
        return jel.mean_test(x, mean, likelihood, calibration, alternative=side)

    both, greater, mirrored = (
        of(X, 1.2, "two-sided"),
        of(X, 1.2, "greater"),
        of(-X, -1.2, "less"),
    )
    assert greater.statistic == pytest.approx(np.sqrt(both.statistic))
    assert mirrored.statistic == pytest.approx(-greater.statistic)
    if both.null_distribution is None:
        assert_close([greater.pvalue, mirrored.pvalue], both.pvalue / 2, 1e-9)
        return
    assert_close(greater.null_distribution**2, both.null_distribution, 1e-5, 1e-8)
    assert (greater.null_distribution < 0).any() or isinstance(calibration, jel.Subsampling)
    if not isinstance(calibration, jel.WienerPaths):  # whose paths do not come from the data
        assert_close(mirrored.null_distribution, -greater.null_distribution, 1e-5, 1e-5)


@quiet
def test_a_refit_has_the_sign_of_its_own_estimate():
    y = np.random.default_rng(4).normal(size=40) + X
    fit = jel.glm("y ~ x", {"x": X, "y": y}, calibration=jel.Bootstrap(99))
    slopes = np.array([np.polyfit(X, y, 1, w=np.sqrt(each))[0] for each in resamples(40, 99)])
    for of, sign in [("x", 1), (lambda b: jnp.exp(-b[1]), -1)]:
        test = fit.test(of, 0.5, alternative="less")
        assert_equal(np.sign(test.null_distribution), sign * np.sign(slopes - fit.params[1]))
        assert np.sign(test.statistic) == sign
    assert fit.test("x", alternative="greater").hypothesis == "x <= 0"


@quiet
def test_a_one_sided_test_agrees_with_an_end_of_the_interval():
    fit = jel.fit(jel.models.Variance(), X, calibration=jel.ChiSquare())
    lower, upper = fit.confint(0.9, of="mean")[0]
    assert fit.test("mean", lower, alternative="greater").pvalue == pytest.approx(0.05)
    assert fit.test("mean", upper, alternative="less").pvalue == pytest.approx(0.05)


@quiet
@pytest.mark.parametrize("model", [jel.models.RestrictedMean(1e3), jel.models.SurvivalQuantile()])
def test_a_censored_resample_has_the_sign_of_its_own_estimate(model):
    fit = jel.fit(model, (X, np.ones(40)), calibration=jel.Bootstrap(99))
    roots = fit.test(0, 1.2, alternative="greater").null_distribution
    is_a_mean = isinstance(model, jel.models.RestrictedMean)
    scores = X if is_a_mean else 1.0 * (fit.params[0] < X)
    shifts = resamples(40, 99) @ (scores - scores.mean())
    assert_equal(np.sign(roots[abs(shifts) > 1e-9]), np.sign(shifts[abs(shifts) > 1e-9]))


@quiet
def test_the_sign_is_that_of_the_mean_that_a_likelihood_sees():
    @dataclass(frozen=True)
    class Clipped(jel.Likelihood):
        def ratio(self, g, weights):
            return jel.EL()(jnp.clip(g, -1, 1), weights)

    x = np.append(X - 2, 1000)
    test = jel.mean_test(x, 0, Clipped(), alternative="less")
    assert test.statistic == pytest.approx(-np.sqrt(direct.el(np.clip(x, -1, 1))))


def test_replicates_of_a_users_own_that_have_no_sign_count_on_both_sides():
    @dataclass(frozen=True)
    class Drawn(jel.Calibration):
        def null(self, likelihood, g, ratio, key):
            squares = jax.random.normal(key, (9999,)) ** 2
            return jel.extending.SimulatedNull(squares, jnp.zeros(9999, "i1"))

    test = jel.mean_test(X, 1.2, calibration=Drawn(), alternative="greater")
    assert test.pvalue == jel.mean_test(X, 1.2, calibration=Drawn()).pvalue / 2


def test_a_second_piece_within_the_hypothesis_gets_a_warning():
    fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
    with pytest.warns(jel.JelWarning, match=r"the values from 58.2\d* to inf are not rejected"):
        fit.test(lambda b: b[1] / b[2], 0, alternative="less")
    assert not fit.test("selfLR", alternative="greater").warnings


@quiet
def test_refusals():
    with pytest.raises(ValueError, match="'two-sided', 'less' or 'greater'; got 'larger'"):
        jel.mean_test(X, alternative="larger")
    with pytest.raises(ValueError, match="of one column, and x has 2"):
        jel.mean_test(X.reshape(20, 2), alternative="less")
    with pytest.raises(ValueError, match="of one quantity; choose from mean, variance"):
        jel.fit(jel.models.Mean(), {"mean": X, "variance": X**2}).test(alternative="less")
    for likelihood in (jel.PenalizedEL(), jel.SplitEL(), jel.ExpansiveBlockEL()):
        with pytest.raises(ValueError, match="has no one-sided test"):
            jel.mean_test(X, 1, likelihood, alternative="less")
