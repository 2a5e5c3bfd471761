"""Each recommendation in a message is followed, and must then give a right answer."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import signal, stats
from statsmodels.emplike.descriptive import DescStatUV

import jel
from jel import models
from tests import direct
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
X, NOISE, OTHER = RNG.normal(size=(3, 240))
FIRM, WEIGHTS = np.arange(240) // 4, RNG.uniform(1, 9, 240)
EFFECT = RNG.normal(size=60)[FIRM]
FRAME = pd.DataFrame({"y": X + 3 * EFFECT + NOISE, "x": X + EFFECT, "firm": FIRM, "z": OTHER})
SERIES = signal.lfilter([1], [1, -0.7], NOISE)
WIDE = RNG.normal(size=(30, 60))
TIME = RNG.exponential(size=240)
SEEN, EVENT = np.minimum(TIME, 2), TIME <= 2


def said(call, *arguments, **keywords):
    """The error that a call raises, or else its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call(*arguments, **keywords)
        except (TypeError, ValueError) as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


def quietly(call, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=jel.JelWarning):
        return call(*arguments, **keywords)


def named_in(message, kind):
    """The likelihoods or calibrations that the end of a message names, as objects."""
    advice = re.split(r"[Uu]se |such as ", message, maxsplit=1)[1]
    found = re.findall(r"\b([A-Z]\w*)(\([^)]*\))?", advice)
    objects = [
        eval(name + (rest or "()"), vars(jel)) for name, rest in found if name in jel.__all__
    ]
    chosen = [each for each in objects if isinstance(each, kind)]
    assert chosen, message
    return chosen


def holds_its_level(test_of, runs=60):
    """At 5%, more than 8 of 60 true hypotheses would be rejected with the chance 0.003."""
    return sum(quietly(test_of, np.random.default_rng(k)).pvalue <= 0.05 for k in range(runs)) <= 8


@pytest.mark.parametrize(
    ("data", "likelihood", "calibration"),
    [
        (X[:60].reshape(20, 3), None, None),
        (SERIES, jel.BlockEL(), jel.ChiSquare()),
        (SERIES, jel.BlockEL(), jel.Bootstrap()),
        (SERIES, jel.ProgressiveBlockEL(), jel.SignFlip()),
        (SERIES, jel.ExpansiveBlockEL(), jel.ChiSquare()),
        (WIDE, jel.PenalizedEL(), jel.ChiSquare()),
        (WIDE, jel.PenalizedEL(cross_fit=True), jel.Bootstrap()),
        (WIDE, jel.PenalizedEL(), jel.Normal()),
        (WIDE, jel.PenalizedEL(), jel.LimitLaw("boundary")),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_calibration_that_is_named_accepts_the_truth_and_rejects_a_shift(
    data, likelihood, calibration
):
    for advised in named_in(said(jel.mean_test, data, 0, likelihood, calibration), jel.Calibration):
        vars(advised).update({k: 99 for k in ("replicates", "paths") if hasattr(advised, k)})
        true, false = (quietly(jel.mean_test, data, m, likelihood, advised) for m in (0, 1.5))
        assert (true.pvalue > 0.02, false.pvalue <= 0.05) == (True, True), advised


@pytest.mark.parametrize(
    ("data", "likelihood"),
    [
        (WIDE, None),
        (WIDE[:, :20], None),
        (SERIES, None),
        (RNG.exponential(size=(30, 200)) - 1, jel.PenalizedEL()),
    ],
    ids=["wide", "nearly wide", "series", "skewed"],
)
def test_a_likelihood_that_is_named_accepts_the_truth_and_rejects_a_shift(data, likelihood):
    message = said(jel.mean_test, data, 0, likelihood).rpartition("breaks down")[2]
    for advised in named_in(message, jel.Likelihood):
        true, false = (quietly(jel.mean_test, data, mean, advised).pvalue for mean in (0, 1.5))
        assert (true > 0.02, false <= 0.05) == (True, True), advised


@pytest.mark.parametrize("likelihood", [jel.EL(), jel.BlockEL()], ids=["rows", "blocks"])
def test_far_outside_the_hull(likelihood):
    message = said(jel.mean_test, X, 9, likelihood, jel.ChiSquare())
    (advised,) = named_in(message, jel.Likelihood)
    test = quietly(jel.mean_test, X, 9, advised, jel.ChiSquare())
    assert (advised.time_series, 4 < test.statistic < np.inf) == (likelihood.time_series, True)


@pytest.mark.parametrize("likelihood", [jel.EL(), jel.AdjustedEL(), jel.EL(divergence="tilting")])
@pytest.mark.parametrize("calibration", [None, jel.Bootstrap(199)])
def test_a_few_discordant_pairs(likelihood, calibration):
    differences = np.r_[np.ones(3), np.zeros(97)]
    test = quietly(jel.mean_test, differences, 0, likelihood, calibration)
    (message,) = (note for note in test.warnings if "chance of that is 0.25" in note)
    assert "AdjustedEL" not in str(test.warnings)
    exact = quietly(jel.mean_test, differences, 0, None, *named_in(message, jel.Calibration))
    assert exact.pvalue == pytest.approx(stats.binomtest(3, 3).pvalue, abs=0.04)
    assert "not evidence" not in str(exact.warnings)


def test_other_rare_outcomes_are_sent_to_an_exact_test():
    three = np.r_[np.ones(3), np.zeros(97)]
    for message in (
        said(jel.mean_test, np.zeros(100), 0.01),
        said(jel.mean_test, three, -0.001),
        said(jel.mean_test, np.c_[three + X[:100], three - X[:100]]),
        said(quietly(jel.fit, models.Mean(), three).test),
    ):
        assert ("not evidence" in message, "binomtest" in message, "Adjusted" in message) == (
            True,
            True,
            False,
        )
    assert "not evidence" not in said(jel.mean_test, np.r_[np.ones(30), np.zeros(70)])


def test_few_clusters_and_few_rows_are_mended_by_the_bootstrap():
    def slope(rng, calibration=None):
        y, x = rng.normal(size=(2, 20))[:, FIRM[:80]] + rng.normal(size=(2, 80))
        return jel.glm("y ~ x", {"y": y, "x": x}, clusters=FIRM[:80], calibration=calibration)

    assert "Use calibration=Bootstrap()" in said(slope, RNG)
    assert holds_its_level(lambda rng: slope(rng, jel.Bootstrap(19)).test("x"))


def test_a_weighted_series_is_sent_to_clusters_since_blocks_would_refuse_it():
    def test_of(rng, clusters=FIRM // 5):
        series = signal.lfilter([1], [1, -0.7], rng.normal(size=240))
        return jel.mean_test(series, 0, None, jel.F(), clusters=clusters, sampling_weights=WEIGHTS)

    assert said(test_of, RNG, None).endswith("give long runs of rows as clusters")
    assert holds_its_level(test_of)


def test_an_effect_for_each_cluster():
    message = said(jel.glm, "y ~ x + C(firm)", FRAME, clusters="firm")
    (formula,) = re.findall(r"as in '(.*)'", message)
    fit = quietly(jel.glm, formula, FRAME, clusters="firm")
    options = {"groups": FIRM, "use_correction": False}
    peer = smf.ols("y ~ x + C(firm)", FRAME).fit(cov_type="cluster", cov_kwds=options)
    assert fit.params == pytest.approx(peer.params["x"])
    assert fit.standard_errors == pytest.approx(peer.bse["x"], rel=0.05)


@pytest.mark.parametrize("term", ["I(firm == 7)", "I(firm != 7)", "I(z * (firm == 7))"])
def test_one_treated_cluster(term):
    message = said(jel.glm, f"y ~ x + {term}", FRAME, clusters="firm")
    assert re.search(rf"'{re.escape(term)}' is non-zero in only one cluster, 7,", message)
    rest = quietly(jel.glm, "y ~ x", FRAME[FIRM != 7], clusters="firm")
    assert rest.params[1] == pytest.approx(
        smf.ols(f"y ~ x + {term}", FRAME).fit().params["x"], abs=0.02
    )


def test_a_sample_mean_becomes_a_parameter():
    assert "a parameter with a moment of its own" in said(
        jel.fit, lambda t, x: (x - x.mean()) ** 3 - t, X, 0.0
    )
    fit = quietly(
        jel.fit, lambda t, x: jnp.stack([x - t[0], (x - t[0]) ** 3 - t[1]], 1), X, [0.0, 0]
    )
    z = X - X.mean()
    assert fit.standard_errors[1] == pytest.approx(np.std(z**3 - 3 * z.var() * z) / np.sqrt(240))


def test_a_jump_is_smoothed():
    assert "jax.nn.sigmoid((t - x) / h)" in said(
        jel.fit, lambda t, x: jnp.where(x <= t, 0.5, -0.5), X, 0.0
    )
    smooth = quietly(jel.fit, lambda t, x: jax.nn.sigmoid((t - x) / 0.04) - 0.5, X, 0.0)
    by_ranks = np.sort(X)[[104, 135]]
    for fit in (smooth, jel.fit(models.Quantile(), X)):
        assert_close(fit.confint()[0], by_ranks, atol=0.04)


def test_a_fit_of_too_many_moments_is_sent_to_a_test():
    message = said(jel.fit, lambda t, x: x - t, WIDE, 0.0)
    assert "test given values by moment_test" in message
    for advised in named_in(message, jel.Likelihood):
        assert quietly(jel.moment_test, WIDE, advised).pvalue > 0.02


def test_a_wide_regression_is_sent_to_coefficient_test():
    x, y = map(np.asarray, jel.simulate.regression(0, 100, 120))
    frame = {"y": y, **{f"x{j}": column for j, column in enumerate(x.T)}}
    for message in (said(jel.glm, "y ~ .", frame), said(jel.hotelling_coefficient_test, x, y, 1)):
        assert "se coefficient_test" in message
    true, false = (quietly(jel.coefficient_test, x, y, beta) for beta in (1, 1.3))
    assert (true.pvalue > 0.05, false.pvalue <= 0.05) == (True, True)
    assert "Adjusted" not in str(false.warnings)  # which would refuse so many columns


def test_survey_weights():
    assert "pass them as sampling_weights" in said(jel.glm, "y ~ x", FRAME, weights=WEIGHTS)
    assert "as sampling_weights" in said(jel.glm, "y ~ x", FRAME, weights=WEIGHTS, clusters=FIRM)
    fit = quietly(jel.glm, "y ~ x", FRAME, sampling_weights=WEIGHTS)
    peer = smf.wls("y ~ x", FRAME, weights=WEIGHTS).fit(cov_type="HC0")
    assert_close(fit.standard_errors, peer.bse, rtol=1e-6)


SHARE = stats.norm.cdf(X + NOISE / 2)


@pytest.mark.parametrize(
    ("formula", "family", "advice", "mended", "peer"),
    [
        ("share ~ x", ("poisson",), "use 'quasipoisson'", ("share ~ x", "quasipoisson"), "Poisson"),
        (
            "hit ~ x",
            ("binomial", "log"),
            "family='quasipoisson'",
            ("hit ~ x", "quasipoisson"),
            "Poisson",
        ),
        ("hit ~ x", ("binomial", "log"), "logit link", ("hit ~ x", "quasibinomial"), "Binomial"),
        ("hit ~ x", ("poisson", "identity"), "the log link", ("hit ~ x", "poisson"), "Poisson"),
        ("share ~ factor(g)", (), "write C(x)", ("share ~ C(g)",), "Gaussian"),
        ("share ~ x + I(2 * x)", (), "drop it", ("share ~ x",), "Gaussian"),
        (
            "hit ~ x + I(share > 0.5)",
            ("binomial",),
            "Drop or merge",
            ("hit ~ x", "binomial"),
            "Binomial",
        ),
    ],
)
def test_a_regression_that_is_refused(formula, family, advice, mended, peer):
    frame = pd.DataFrame({"share": SHARE, "hit": (SHARE > 0.5) * 1, "x": X, "g": FIRM % 3})
    assert advice in said(jel.glm, formula, frame, *family)
    expected = smf.glm(mended[0], frame, family=getattr(sm.families, peer)()).fit(cov_type="HC0")
    fit = quietly(jel.glm, mended[0], frame, *mended[1:])
    assert_close([fit.params, fit.standard_errors], [expected.params, expected.bse], rtol=1e-5)


def test_grouped_trials_and_a_lag():
    frame = FRAME.assign(n=FIRM % 5 + 2, s=(SHARE * (FIRM % 5 + 2)).round())
    assert "cbind(successes, failures)" in said(
        jel.glm, "I(s / n) ~ x", frame, "binomial", weights="n"
    )
    fit = quietly(jel.glm, "cbind(s, n - s) ~ x", frame, "quasibinomial")
    peer = smf.glm("s + I(n - s) ~ x", frame, family=sm.families.Binomial()).fit()
    assert_close([*fit.params, fit.dispersion], [*peer.params, peer.pearson_chi2 / 238])
    assert "pass missing='drop'" in said(jel.glm, "y ~ lag(y)", {"y": SERIES})
    fit = quietly(jel.glm, "y ~ lag(y)", {"y": SERIES}, missing="drop")
    assert_close(fit.params, np.polyfit(SERIES[:-1], SERIES[1:], 1)[::-1])


def test_models_that_name_another():
    flags, groups = (X > 0) * 1.0, [X[:80], X[80:160], X[160:]]
    assert "use Mean" in said(jel.fit, models.Variance(), flags)
    assert_close(jel.fit(models.Mean(), flags).confint()[0], DescStatUV(flags).ci_mean())
    assert "Use ANOVA" in said(jel.fit, models.TwoSample(), groups)
    assert quietly(jel.fit, models.ANOVA(), groups).test().pvalue == pytest.approx(
        stats.alexandergovern(*groups).pvalue, abs=0.02
    )
    table = pd.DataFrame({"value": X, "group": FIRM % 2})
    recipe = said(jel.fit, models.TwoSample(), table).partition("pass ")[2]
    fit = jel.fit(models.TwoSample(), eval(recipe, {"frame": table}))
    assert fit.params[0] == pytest.approx(-table.groupby("group")["value"].mean().diff()[1])
    assert "Leave the bandwidth out" in said(jel.fit, models.Quantile(0.5, 0.1), X.round())
    assert jel.fit(models.Quantile(), X.round()).params == np.median(X.round())


@pytest.mark.parametrize("ends", [(9.0, 7.0), (20 / 3, 9.0), (1e-7 / 3, 1e-7)])
@pytest.mark.parametrize("model", [models.RestrictedMean, models.Survival])
def test_the_largest_horizon(ends, model):
    time = np.r_[np.array([0.1, 0.2, 0.3, 1]) * ends[0], np.array([0.1, 0.2, 0.4, 1]) * ends[1]]
    data = time, np.arange(8) % 4 < 3, np.repeat([0, 1], 4)
    horizon = float(said(jel.fit, model(2 * max(ends)), data).rpartition(" ")[2])
    assert horizon == min(ends)
    area = np.minimum(time, horizon)[4:].mean()
    fit = quietly(jel.fit, model(horizon), data)
    assert fit.params[1] == pytest.approx(
        np.mean((time[4:] > horizon) | ~data[1][4:]) if model is models.Survival else area
    )


def test_censored_times():
    data = SEEN, EVENT, FIRM % 2
    probability = float(said(jel.fit, models.SurvivalQuantile(0.99), data).rpartition(" ")[2])
    fit = quietly(jel.fit, models.SurvivalQuantile(probability), data)
    assert fit.params[1] == np.quantile(TIME[FIRM % 2 == 1], probability, method="inverted_cdf")

    assert "pass event == 2" in said(jel.fit, models.Survival(1), (SEEN, EVENT + 1))
    for how in ({"likelihood": jel.AdjustedEL()}, {"calibration": jel.F()}):
        assert re.search(
            "leave the likelihood out|Use ChiSquare", said(jel.fit, models.Survival(1), data, **how)
        )
    fit = jel.fit(models.Survival(1), (SEEN, EVENT + 1 == 2))
    assert fit.test(0, 0.4).statistic == pytest.approx(direct.el((TIME > 1) - 0.4))

    early = models.Survival(TIME.min() / 2)
    assert "Use ChiSquare()" in said(jel.fit, early, (SEEN, EVENT), calibration=jel.Bootstrap())
    lower, _ = quietly(jel.fit, early, (SEEN, EVENT)).confint()[0]
    assert lower == pytest.approx(np.exp(-3.841458820694124 / 480))
    assert "Use fewer times" in said(jel.fit, models.Survival(np.linspace(0.1, 1.9, 20)), data)
    assert said(jel.fit, models.Survival([0.3, 0.7, 1.5]), data) == ""


def test_settings_that_keep_a_test_from_rejecting():
    x = X.reshape(80, 3) + 1
    assert "Use a smaller a, shorter" in said(
        jel.mean_test, x, 0, jel.AdjustedBlockEL(16, 16), jel.ChiSquare()
    )
    for advised in (jel.AdjustedBlockEL(16, 16, a=0.01), jel.AdjustedBlockEL(2, 2)):
        assert quietly(jel.mean_test, x, 0, advised, jel.ChiSquare()).pvalue < 0.05
    assert "Use EL(), or AdjustedEL(a='bartlett')" in said(
        jel.mean_test, X, 0, jel.AdjustedEL(), jel.Bartlett()
    )
    by_factor, by_rows = (
        jel.mean_test(X, 0.1, None, jel.Bartlett()),
        jel.mean_test(X, 0.1, jel.AdjustedEL("bartlett")),
    )
    assert by_factor.pvalue == pytest.approx(by_rows.pvalue, rel=1e-3)
