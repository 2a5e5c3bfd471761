"""Censored times. The figures with nine digits are from two direct solvers, and agree with R's
emplik where that converges."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from jax.test_util import check_grads
from scipy import optimize

import jel
from jel.applied.survival.followup import Followup
from jel.applied.survival.kaplan_meier import KaplanMeier
from jel.backend.keys import random_counts
from jel.models import RestrictedMean, Survival, SurvivalQuantile
from tests import direct
from tests.helpers import assert_close, compilations, quiet

STRIKES = sm.datasets.strikes.load_pandas().data
ROW = np.arange(1, 63)
DURATION, LIMIT = STRIKES["duration"].to_numpy(), 3 + 37 * ROW % 120
TIME, EVENT = np.minimum(DURATION, LIMIT), DURATION <= LIMIT
GROUP = np.where(STRIKES["iprod"] > 0, 1, 2)
DATA = TIME, EVENT
PEER = sm.SurvfuncRight(TIME, EVENT)


def ended(limit):
    return np.minimum(TIME, limit), EVENT & (limit >= TIME)


HEAVY = ended(np.where(ROW % 20, 1 + 7 * ROW % 30, np.inf))


@quiet
@pytest.mark.parametrize(
    ("model", "data", "value", "statistic"),
    [
        (Survival(25), DATA, 0.4, 3.395203753),
        (RestrictedMean(60), DATA, 35, 2.966495159),
        (RestrictedMean(97), DATA, 45, 1.974455014),
        (RestrictedMean(60), DATA, 2, 339.3760227),
        (RestrictedMean(60), DATA, 59, 228.9987857),
        *((RestrictedMean(60), DATA, value, np.inf) for value in (60, 65, 0.5)),
        (Survival(0.5), DATA, 0.99, -2 * 62 * np.log(0.99)),
        (RestrictedMean(44), ended(44), 25, 0.1663372348),
        (RestrictedMean(40), ended(44), 27, 1.709957229),
        (RestrictedMean(15), ended(15), 11, 2.643951221),
        (RestrictedMean(44), ended(44), 25.8679958, 0),
        (RestrictedMean(60), HEAVY, 30, 7.786572045),
        (RestrictedMean(1000), (DURATION, np.ones(62)), 35, 2.135488167),
        (Survival(25), (*DATA, GROUP), 0, 1.223666008),
        (RestrictedMean(60), (*DATA, GROUP), 0, 4.782877031),
    ],
)
def test_statistics(model, data, value, statistic):
    test = jel.fit(model, data).test(0, value)
    assert test.statistic == pytest.approx(statistic, rel=2e-9, abs=1e-12)
    assert (test.status == jel.Status.OUTSIDE_HULL) == (statistic == np.inf)


@quiet
@pytest.mark.parametrize(
    ("model", "data", "estimate", "ends"),
    [
        (Survival(25), DATA, 0.5216411958, (0.3924094328, 0.6479392729)),
        (RestrictedMean(60), DATA, 29.96727632, (24.54222565, 35.70126835)),
        (Survival(25), (*DATA, GROUP), -0.1494720837, (-0.3980616968, 0.1157471844)),
        (RestrictedMean(60), (*DATA, GROUP), -12.75869286, (-23.59203563, -1.32740638)),
        (SurvivalQuantile(), DATA, PEER.quantile(0.5), (19, 41)),
        (SurvivalQuantile(0.75), DATA, PEER.quantile(0.75), (38, np.inf)),
        (Survival(0.5), DATA, 1, (np.exp(-3.841458820694124 / 124), 1)),
    ],
)
def test_intervals_compile_nothing_and_can_be_pickled(model, data, estimate, ends):
    with compilations() as compiled:
        fit = pickle.loads(pickle.dumps(jel.fit(model, data)))
        assert_close(fit.confint()[0], ends, rtol=5e-9)
        assert "censored" in fit.summary()
    assert (fit.params[0], compiled) == (pytest.approx(estimate, rel=1e-9), [])


@pytest.mark.parametrize(
    ("n", "value", "statistic", "ends"),
    [
        (200, 0.9707, 2.9312237742, (0.7718597975, 0.9850295873)),
        (2000, 0.8982, 3.7577206032, (0.8325372409, 0.8985701034)),
        (20_000, 0.8753, 3.8017084294, (0.8544799989, 0.8753545398)),
        (200_000, 0.868, 3.6891865144, None),
    ],
)
def test_sizes(n, value, statistic, ends):
    true, limit = -np.log(
        np.outer([0.6180339887498949, 0.41421356237309515], np.arange(1, n + 1)) % 1
    )
    fit = jel.fit(RestrictedMean(2), (np.minimum(true, 2 * limit), true <= 2 * limit))
    assert fit.test(0, value).statistic == pytest.approx(statistic, rel=1e-8)
    if ends:
        assert_close(fit.confint()[0], ends, rtol=1e-9)


def test_the_kernel_takes_any_moments():
    def both(survival, mean):
        return lambda t: jnp.stack(
            [jnp.where(t > 25, 1, 0.0) - survival, jnp.minimum(t, 60) - mean], 1
        )

    ratio = jax.jit(jax.vmap(lambda *v: jel.censored_ratio(both(*v), *DATA)))(
        np.array([0.45, 0.9, np.nan]), np.array([32.0, 15, 30])
    )
    assert_close(ratio.statistic, [12.67223788, np.inf, np.nan], rtol=1e-9, equal_nan=True)
    assert list(ratio.status) == [0, jel.Status.OUTSIDE_HULL, jel.Status.INVALID_INPUT]
    assert ratio.probabilities[0] @ (TIME > 25).astype(float) == pytest.approx(0.45)
    signed = lambda t, second: jnp.where(second, -1, 1.0) * jnp.minimum(t, 60)  # noqa: E731
    assert jel.censored_ratio(signed, *DATA, GROUP == 2).statistic == pytest.approx(4.782877031)
    single = jel.censored_ratio(lambda t: jnp.minimum(t, 60) - 35, TIME.astype("f4"), EVENT)
    assert (single.statistic.dtype, single.statistic) == ("f4", pytest.approx(2.966495, rel=1e-4))
    for time, event in (-TIME, EVENT), (TIME, EVENT + 1), (TIME, 0 * EVENT):
        assert jel.censored_ratio(jnp.sin, time, event).status == jel.Status.INVALID_INPUT


def test_the_solver_against_a_dense_one_on_problems_with_ties():
    rng, n = np.random.default_rng(0), 24
    time = rng.integers(0, rng.integers(3, 30, (150, 1)), (150, n)).astype(float)
    event = (rng.random((150, n)) < rng.uniform(0.15, 1, (150, 1))) | (np.arange(n) == 0)
    weights = rng.integers(0, 3, (150, n)) + (np.arange(n) == 0)
    centres = np.c_[time.mean(axis=1), np.zeros(150)] + rng.normal(0.1, [1.5, 0.3], (150, 2))

    def moments(centre):
        return lambda t: jnp.stack([t - centre[0], jnp.cos(t) - centre[1]], axis=1)

    kernel = lambda c, t, e, w: jel.censored_ratio(moments(c), t, e, weights=w).statistic  # noqa: E731
    found = jax.jit(jax.vmap(kernel))(centres, time, event, weights)
    expected = [
        direct.censored(lambda t, c=c: np.c_[t - c[0], np.cos(t) - c[1]], t.repeat(w), e.repeat(w))
        for c, t, e, w in zip(centres, time, event, weights, strict=True)
    ]
    assert 15 < np.isinf(expected).sum() < 75
    assert_close(found, expected, rtol=1e-9)


def test_derivatives(rng):
    def statistic(mean, time, weights):
        return jel.censored_ratio(
            lambda t: jnp.sqrt(t) - mean, time, event, weights=weights
        ).statistic

    time, event = rng.permutation(np.arange(1.0, 12)), np.arange(11) % 3 > 0
    point = 2.2, time, rng.uniform(1, 2, 11)
    check_grads(jax.jit(statistic), point, 2, ["rev"], eps=1e-5, rtol=1e-6, atol=1e-6)
    assert jax.grad(statistic)(9.0, *point[1:]) == 0  # it is outside the hull


def test_standard_errors_are_greenwoods_and_influence_is_a_derivative():
    fit = jel.fit(Survival([10, 25]), DATA)
    places = np.searchsorted(PEER.surv_times, [10, 25], side="right") - 1
    assert_close(fit.params, PEER.surv_prob[places], rtol=1e-12)
    assert_close(fit.standard_errors, PEER.surv_prob_se[places], rtol=1e-10)
    for row in (np.argmax(EVENT), np.argmax(~EVENT & (TIME < 20))):
        with pytest.warns(jel.JelWarning, match="not whole numbers"):
            moved = jel.fit(Survival([10, 25]), DATA, weights=1 + 1e-7 * (row + 1 == ROW)).params
        assert_close(fit.influence()[row, :2], (moved - fit.params) / 1e-7, atol=1e-8)
    for point in fit.region(points=4):
        assert fit.test(None, point).pvalue == pytest.approx(0.05)


def test_one_root_gives_the_same_as_the_solver():
    curve, fit = (
        KaplanMeier.of(Followup.of(TIME, EVENT, None, np.ones(62)), 0),
        jel.fit(Survival(25), DATA),
    )
    count = np.sum(curve.times <= 25)
    for height in (1e-6, 0.4, 0.999):
        assert curve.statistic(count, height) == pytest.approx(fit.test(0, height).statistic, 1e-9)
    assert_close(curve.intervals(count[None], 3.841458820694124), fit.confint(), 1e-9)


@quiet
@pytest.mark.parametrize("model", [Survival(25), RestrictedMean(60)], ids=repr)
def test_a_ratio_of_two_groups(model):
    fit, ratio = jel.fit(model, (*DATA, GROUP)), lambda t: 1 + t[0] / t[1]
    for value in (0.2, 0.9, 3.0):
        linear = fit.test([1, 1 - value], 0).statistic
        assert fit.test(ratio, value).statistic == pytest.approx(linear, rel=1e-8)
    (ends,) = fit.confint(of=ratio)
    assert [fit.test([1, 1 - end], 0).pvalue for end in ends] == pytest.approx([0.05] * 2)
    assert_close(fit.confint(of=lambda t: jnp.log(ratio(t)))[0], np.log(ends), 1e-7)
    assert fit.test(ratio, -1).statistic == fit.test(ratio, 0).statistic == np.inf
    product = lambda t: (t[0] + t[1]) * t[1]  # noqa: E731
    value = 1.3 * product(fit.params)
    least = optimize.minimize_scalar(
        lambda b: fit.test(np.eye(2), [value / b - b, b]).statistic,
        fit.params[1] * np.array([1, 1.1]),
    )
    assert fit.test(product, value).statistic == pytest.approx(least.fun, rel=1e-7)


@quiet
def test_two_medians_against_a_grid():
    fit = jel.fit(SurvivalQuantile(), (*DATA, GROUP))
    grid = np.arange(0, 130, 0.5)
    each = []
    for k in (1, 2):
        alone = jel.fit(SurvivalQuantile(), (TIME[k == GROUP], EVENT[k == GROUP]))
        each.append(np.array([alone.test(0, t).statistic for t in grid]))
    total, differences = each[0][:, None] + each[1], grid[:, None] - grid
    for value in (-30, -3.5, 0, 12):
        assert fit.test(0, value).statistic == pytest.approx(
            total[differences == value].min(), 1e-9
        )
    is_inside = total <= 0.4549364231
    assert is_inside[:, -1].sum() == 0
    ratios = grid[:, None] / np.maximum(grid, 0.1)
    for of, image in (0, differences), (lambda t: 1 + t[0] / t[1], ratios):
        expected = image[is_inside].min(), image[is_inside].max()
        assert_close(fit.confint(0.5, of=of)[0], expected, rtol=1e-12)
    assert fit.test(np.eye(2), [-10, 30]).statistic == pytest.approx(total[40, 60])
    assert fit.confint(0.9, of=0)[0][0] == -np.inf  # the second curve may stay above a half


@quiet
def test_with_no_censoring_it_is_plain_el():
    seen = DURATION, np.ones(62, bool)
    for censored, plain in (
        (SurvivalQuantile(0.4), jel.models.Quantile(0.4)),
        (RestrictedMean(500), jel.models.Mean()),
    ):
        ours, theirs = jel.fit(censored, seen), jel.fit(plain, DURATION)
        assert_close(ours.confint(), theirs.confint(), rtol=1e-9)
        assert_close(ours.standard_errors, theirs.standard_errors, rtol=1e-7)
    tests = (fit.test(0, 40, calibration=jel.Bootstrap(49)) for fit in (ours, theirs))
    assert_close(*(test.null_distribution for test in tests), atol=1e-8)


@quiet
def test_the_bootstrap_resamples_pairs():
    fit = jel.fit(RestrictedMean(30), DATA, calibration=jel.Bootstrap(5))
    keys = (jax.random.fold_in(jax.random.key(3), i) for i in range(5))
    counts = (np.asarray(random_counts(key, 62, int)) for key in keys)
    moments = lambda t: np.minimum(t, 30) - fit.params[0]  # noqa: E731
    expected = [direct.censored(moments, TIME.repeat(c), EVENT.repeat(c)) for c in counts]
    assert_close(fit.test(0, 20, key=3).null_distribution, expected, rtol=1e-8)


@quiet
def test_the_bootstrap_takes_a_weight_for_copies_of_a_row():
    weights, test = ROW % 3, lambda fit: fit.test(0, 20, calibration=jel.Bootstrap(9), key=3)
    weighted = jel.fit(RestrictedMean(30), DATA, weights=weights)
    repeated = jel.fit(RestrictedMean(30), (TIME.repeat(weights), EVENT.repeat(weights)))
    assert_close(*(test(fit).null_distribution for fit in (weighted, repeated)), 1e-8)


@quiet
@pytest.mark.parametrize("model", [SurvivalQuantile(), Survival([25, 10])], ids=repr)
def test_the_bootstrap_of_two_groups_resamples_them_together(model):
    """A quantile's replicate is that of the survival at it, in units of its standard error."""
    fit = jel.fit(model, (*DATA, GROUP))
    limits, scales = [25, 25], [1, 1]
    if fit.names[0] == "difference":
        alone = [jel.fit(model, (TIME[k == GROUP], EVENT[k == GROUP])) for k in (1, 2)]
        limits = [
            sm.SurvfuncRight(TIME[k == GROUP], EVENT[k == GROUP]).quantile(0.5) for k in (1, 2)
        ]
        heights = [
            jel.fit(Survival(limits[k]), (TIME[k + 1 == GROUP], EVENT[k + 1 == GROUP]))
            for k in (0, 1)
        ]
        scales = [
            a.standard_errors[0] / b.standard_errors[0] for a, b in zip(alone, heights, strict=True)
        ]

    def signed(t, second):
        outlasts = [jnp.where(t > limits[k], scales[k], 0.0) for k in (0, 1)]
        return jnp.where(second, -outlasts[1], outlasts[0])

    curves = [sm.SurvfuncRight(TIME[k == GROUP], EVENT[k == GROUP]) for k in (1, 2)]
    first, second = (
        scale * curve.surv_prob[curve.surv_times <= limit][-1]
        for curve, limit, scale in zip(curves, limits, scales, strict=True)
    )
    moments = lambda t, group: signed(t, group) - (first - second) / 2  # noqa: E731
    keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(5))
    expected = [
        jel.censored_ratio(
            moments, *DATA, GROUP == 2, weights=random_counts(key, 62, float)
        ).statistic
        for key in keys
    ]
    found = fit.test(0, 0, calibration=jel.Bootstrap(5)).null_distribution
    assert_close(found, expected, rtol=1e-7)


def test_a_group_that_is_left_with_no_rows_is_not_one_of_the_two():
    time, event = np.r_[TIME, np.nan], np.r_[EVENT, True]
    fit = jel.fit(Survival(25), (time, event, np.r_[GROUP, 0]), missing="drop")
    assert_close(fit.params, jel.fit(Survival(25), (*DATA, GROUP)).params)


def test_frames_labels_and_missing_rows():
    frame = pd.DataFrame({"days": TIME, "ended": EVENT, "side": np.where(GROUP == 1, "a", "b")})
    expected = jel.fit(Survival(25), (*DATA, GROUP)).params
    extra = pd.concat([frame, pd.DataFrame({"days": [3.0], "ended": [True], "side": [None]})])
    for data in (frame, pl.DataFrame(frame.to_dict("list")), extra):
        assert_close(jel.fit(Survival(25), data, missing="drop").params, expected)
    assert "'a' less 'b'" in jel.fit(Survival(25), frame).summary()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ((TIME, EVENT + 1), {}, "For R's coding, where 2 is an event, pass event == 2"),
        ((EVENT, TIME), {}, r"The order is \(time, event\)"),
        ((TIME, np.where(EVENT, "died", "alive")), {}, "event == 'died'"),
        ((TIME - 5, EVENT), {}, "time must not be negative; row"),
        ((np.where(ROW == 4, np.nan, TIME), EVENT), {}, r"time has 1 missing value \(in row 3"),
        ((*DATA, 0 * ROW), {}, "only the value 0"),
        ((pd.Series(pd.to_timedelta(TIME, "D")), EVENT), {}, "will not guess their unit"),
        ((pl.Series(TIME.astype("m8[ms]")), EVENT), {}, "will not guess their unit"),
        (TIME, {}, r"takes its data as \(time, event\)"),
        (ended(20), {}, "beyond the follow-up of the sample, which ends at 20"),
        (DATA, {"likelihood": jel.AdjustedEL()}, "no counterpart of AdjustedEL"),
        (DATA, {"calibration": jel.Bartlett()}, "resamples pairs"),
    ],
)
def test_refusals(data, settings, message):
    for model in (Survival(25), RestrictedMean(25)):
        with pytest.raises((TypeError, ValueError), match=message):
            jel.fit(model, data, **settings)


def test_what_the_data_cannot_say():
    with pytest.raises(ValueError, match=r"falls only to 0\.522"):
        jel.fit(SurvivalQuantile(), ended(25))
    with pytest.warns(jel.JelWarning, match=r"no event that bears on S\(0.5\)|Use fewer times"):
        fit = jel.fit(Survival([0.5, 25, 25.5]), DATA)
    with pytest.warns(jel.JelWarning, match="every row is censored.*event must be 1"):
        jel.fit(Survival(25), (TIME, 0 * EVENT))
    assert fit.standard_errors[0] == 0
    # With no death between the two times, holding both at one value costs no more than one.
    assert fit.test(["S(25)", "S(25.5)"], 0.5).statistic == pytest.approx(
        fit.test("S(25)", 0.5).statistic, abs=1e-7
    )
    with pytest.raises(TypeError, match="censored_ratio"):
        jel.estimate(Survival(25), DATA, 0.5)


def test_the_plot():
    matplotlib.use("Agg")
    ax = jel.plot.survival((*DATA, GROUP))
    fit = jel.fit(Survival(25), (TIME[GROUP == 1], EVENT[GROUP == 1]))
    times, heights = ax.lines[0].get_data()
    place = np.searchsorted(times, 25, side="right") - 1
    assert heights[place] == pytest.approx(fit.params[0])
    band = ax.collections[0].get_paths()[0].vertices
    for end in fit.confint()[0]:
        assert np.isclose(band[band[:, 0] == times[place], 1], end, rtol=1e-8).any()
    assert set(ax.lines[1].get_xdata()) == set(TIME[(GROUP == 1) & ~EVENT])
    matplotlib.pyplot.close("all")
