"""Several groups, late entry, weights and curves. R is its survival package."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar

import jel
from jel.applied.survival import kaplan_meier, weighted_curve
from jel.applied.survival.curves import band_threshold
from jel.models import RestrictedMean, Survival, SurvivalQuantile
from tests.helpers import assert_close, quiet

WEEKS, RELAPSED, PLACEBO = jel.datasets.load("remission").values()
POOLED, ROW = (WEEKS, RELAPSED), np.arange(42)
ENTRY = np.minimum(2 * (ROW % 4), WEEKS - 1)
pytestmark = quiet


@pytest.mark.parametrize(
    ("model", "options", "expected", "error"),
    [
        (Survival(10), {"entry": ENTRY}, [0.3929749, 0.2250649, 0.5759289], 0.0925259),
        (RestrictedMean(20), {"entry": ENTRY}, [9.0873907, 6.0381115, 12.0469037], 1.5750647),
        (
            Survival(10),
            {"sampling_weights": 1 + ROW % 3},
            [0.5924476, 0.4289493, 0.7406423],
            0.0817593,
        ),
        (
            RestrictedMean(20),
            {"sampling_weights": 1 + ROW % 3},
            [12.5068912, 10.2249278, 14.7133777],
            1.1647579,
        ),
    ],
)
def test_reference_values(model, options, expected, error):
    """The estimates and the standard errors are R's."""
    fit = pickle.loads(pickle.dumps(jel.fit(model, POOLED, **options)))
    assert [*fit.params, *fit.confint()[0]] == pytest.approx(expected, abs=1e-6)
    assert fit.standard_errors[0] == pytest.approx(error, abs=1e-6)
    if isinstance(model, Survival):
        curve = jel.survival_curve(POOLED, between=(10, 10), **options)
        assert curve[0, 1:] == pytest.approx(expected, abs=1e-6)


def test_three_groups():
    data = WEEKS, RELAPSED, np.array(["a", "b", "c"])[ROW % 3]
    fits = [jel.fit(model, data) for model in (Survival(10), RestrictedMean(20))]
    assert fits[0].names == ["difference[a]", "difference[b]", "baseline"]
    assert [fit.test().statistic for fit in fits] == pytest.approx([0.7706626, 0.8468957])
    assert (fits[0].test().df, "each less 'c'" in fits[0].summary()) == (2, True)
    for model in RestrictedMean(20), SurvivalQuantile():
        two = jel.fit(model, tuple(each[ROW % 3 < 2] for each in data)).confint(of=0)
        assert_close(jel.fit(model, data).confint(of=[1, -1, 0]), two, rtol=1e-6)
    alone = [
        jel.fit(SurvivalQuantile(), (WEEKS[k == ROW % 3], RELAPSED[k == ROW % 3])) for k in range(3)
    ]
    least = min(sum(fit.test(0, t).statistic for fit in alone) for t in np.arange(4, 20, 0.5))
    assert jel.fit(SurvivalQuantile(), data).test().statistic == pytest.approx(least)


def by_hazards(time, event, entry, horizon, value):
    """The statistic for a restricted mean, by a general optimiser over the hazards."""
    times = np.unique(time[event & (time < horizon)])
    deaths = ((time == times[:, None]) & event).sum(axis=1)
    at_risk = ((entry < times[:, None]) & (times[:, None] <= time)).sum(axis=1)

    def loss(logits):
        return at_risk @ np.logaddexp(0, logits) - deaths @ logits

    def area(logits):
        return times[0] + np.cumprod(1 / (1 + np.exp(logits))) @ np.diff(times, append=horizon)

    start, held = (
        np.log(deaths / (at_risk - deaths)),
        {"type": "eq", "fun": lambda x: area(x) - value},
    )
    found = minimize(loss, start, constraints=held, options={"ftol": 1e-12, "maxiter": 500})
    return 2 * (found.fun - loss(start))


def test_the_reference_ends_with_late_entry_are_a_general_optimisers():
    for end in 6.0381115, 12.0469037:
        assert by_hazards(WEEKS, RELAPSED > 0, ENTRY, 20, end) == pytest.approx(3.841459)


def late_entry(rng, n):
    life, entry = rng.exponential(size=4 * n), rng.uniform(-0.3, 1, 4 * n).clip(0)
    life, entry = life[life > entry][:n], entry[life > entry][:n]
    end = entry + rng.exponential(2, n)
    return np.minimum(life, end), life <= end, entry


def test_late_entry_against_a_general_optimiser(rng):
    (time, event, entry), group = late_entry(rng, 120), np.arange(120) % 2
    fit = jel.fit(RestrictedMean(1.5), (time[::2], event[::2]), entry=entry[::2])
    for value in 0.3, 0.6, 1.0, 1.25:
        expected = by_hazards(time[::2], event[::2], entry[::2], 1.5, value)
        assert fit.test(0, value).statistic == pytest.approx(expected, rel=1e-5)
    other = jel.fit(RestrictedMean(1.5), (time[1::2], event[1::2]), entry=entry[1::2])
    both = minimize_scalar(
        lambda m: sum(f.test(0, m).statistic for f in (fit, other)), bounds=(0.4, 1.2)
    )
    joint = jel.fit(RestrictedMean(1.5), (time, event, group), entry=entry)
    assert joint.test().statistic == pytest.approx(both.fun, abs=1e-6)


@pytest.mark.parametrize("model", [Survival([0.5, 3, 10]), RestrictedMean(20), SurvivalQuantile()])
def test_splitting_a_rows_time_in_two_changes_nothing(model):
    cut = WEEKS / 2
    halves = np.append(cut, WEEKS), np.append(0 * RELAPSED, RELAPSED), np.tile(PLACEBO, 2)
    split = jel.fit(model, halves, entry=np.append(0 * cut, cut + 1e-12))
    whole = jel.fit(model, (WEEKS, RELAPSED, PLACEBO))
    assert_close(split.confint(), whole.confint(), atol=1e-6)


@pytest.mark.filterwarnings("default::jel.JelWarning")
def test_an_early_risk_set_that_dies_out_and_the_way_out():
    time, entry = np.append(0.5, np.arange(2.0, 22)), np.append(0, np.ones(20))
    with pytest.warns(jel.JelWarning) as caught:
        assert jel.fit(RestrictedMean(9), (time, time > 0), entry=entry).params == 0.5
    assert any("Condition on living" in str(each.message) for each in caught)
    assert jel.fit(Survival(11), (time[1:], time[1:] > 0), entry=entry[1:]).params == pytest.approx(
        0.5
    )


def test_with_no_censoring_weights_and_clusters_are_those_of_a_mean(rng):
    time, weights = rng.exponential(size=90), rng.lognormal(size=90)
    design = {
        "sampling_weights": weights,
        "clusters": np.arange(90) // 3,
        "strata": np.arange(90) // 30,
    }
    fit = jel.fit(RestrictedMean(1), (time, time > 0, np.arange(90) >= 45), **design)
    expected = jel.fit(jel.models.TwoSample(), np.split(np.minimum(time, 1), 2), **design)
    assert_close(fit.to_frame(), expected.to_frame().iloc[:, :4], rtol=1e-6)


def test_a_weighted_arm_with_no_event_keeps_its_estimate():
    fit = jel.fit(Survival(3), (WEEKS, RELAPSED, PLACEBO), sampling_weights=1 + ROW % 3)
    assert fit.params.sum() == pytest.approx(1)
    assert any("no event" in note for note in fit.warnings)


def test_a_long_curves_series_are_exact(rng, monkeypatch):
    time, event, entry = late_entry(rng, 3000)
    found = jel.survival_curve((time, event), simultaneous=True, entry=entry)
    monkeypatch.setattr(kaplan_meier, "_FAR", np.inf)
    assert_close(found, jel.survival_curve((time, event), simultaneous=True, entry=entry), 1e-8)
    t, *values = jel.survival_curve((time, event), entry=entry)[1500]
    fit = jel.fit(Survival(t), (time, event), entry=entry)
    assert values == pytest.approx([*fit.params, *fit.confint()[0]])


def test_a_band_and_its_threshold():
    for length, exact in (1, 6.84), (3, 8.59), (5, 9.57):
        assert band_threshold(length, 0.95, 0) == pytest.approx(exact, abs=0.08)
    band = jel.survival_curve(POOLED, simultaneous=True, between=(4.5, 20))
    assert (band["time"][0], band["time"][-1]) == (4, 17)
    assert band[band["time"] == 10][0, 2:] == pytest.approx([0.346, 0.768], abs=0.001)


def test_curves_of_groups_to_the_last_death_and_their_plot():
    curve = jel.survival_curve((WEEKS, RELAPSED, np.where(PLACEBO, "placebo", "drug"))).to_frame()
    last = curve.loc["placebo"].iloc[-1]
    upper = brentq(lambda s: -2 * 21 * np.log(1 - s) - 3.841459, 1e-9, 0.5)  # nothing is censored
    assert list(last) == pytest.approx([23, 0, 0, upper], abs=1e-6)
    group = np.where(RELAPSED, ROW % 2, 2)  # the third has no event
    ax = jel.plot.survival((WEEKS, RELAPSED, group), simultaneous=True, entry=ENTRY / 4)
    assert (len(ax.get_legend().get_texts()), len(ax.collections)) == (3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jel.fit(Survival(5), POOLED, entry=WEEKS), "must enter before"),
        (lambda: jel.fit(Survival(5), POOLED, entry=-WEEKS), "entry must not be negative"),
        (lambda: jel.fit(jel.models.Mean(), WEEKS, entry=ENTRY), "entry is for"),
        (lambda: jel.fit(Survival(0.1), POOLED, entry=0.5 + 0 * WEEKS), "is at risk at 0.1"),
        (
            lambda: jel.fit(Survival(5), POOLED, entry=ENTRY).test(
                0, 0.5, calibration=jel.Bootstrap()
            ),
            "Use ChiSquare",
        ),
        (lambda: jel.fit(SurvivalQuantile(), POOLED, sampling_weights=1 + ROW), "Use Survival"),
        (
            lambda: jel.survival_curve(POOLED, simultaneous=True, sampling_weights=1 + ROW),
            "a band needs",
        ),
        (lambda: jel.survival_curve(POOLED, between=(9, 2)), "two times in order"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_weighted_curves_series_give_the_fits_intervals(rng):
    time, event, entry = late_entry(rng, 2500)
    options = {"entry": entry, "sampling_weights": rng.lognormal(size=len(time))}
    curve = jel.survival_curve((time, event), **options).values
    assert len(time) > 4 * weighted_curve._FEWEST_LARGE
    for row in curve[[3, 100, 200, len(curve) // 2, -150, -20]]:
        fit = jel.fit(Survival(row[0]), (time, event), **options)
        assert_close(row[2:], fit.confint()[0], 1e-7)


def test_a_weighted_curve_that_reaches_zero_allows_for_a_survivor():
    data = np.arange(1.0, 41), np.ones(40)
    weighted = jel.survival_curve(data, sampling_weights=np.full(40, 3))
    assert_close(weighted, jel.survival_curve(data), 1e-6)
    fit = jel.fit(Survival(40), data, sampling_weights=np.full(40, 3))
    assert_close(fit.confint()[0], weighted[-1, 2:], atol=1e-6)


@pytest.mark.parametrize("model", [Survival(1), Survival([0.5, 1, 1.5]), RestrictedMean(1)])
def test_with_equal_weights_an_arm_with_no_event_is_about_as_uncertain_as_with_none(model):
    time = np.r_[np.linspace(0.1, 0.9, 20), np.full(420, 2.0)]
    data = time, time < 2, np.repeat([0, 1], [400, 40])
    plain, weighted = (jel.fit(model, data, sampling_weights=w) for w in (None, np.full(440, 7)))
    assert_close(weighted.standard_errors, plain.standard_errors, 1e-8)
    assert_close(weighted.confint(), plain.confint(), atol=0.003)
    assert weighted.test().statistic == pytest.approx(plain.test().statistic, 0.03)


def test_the_warning_of_few_events_counts_rows():
    for events, weight in (50, 0.01), (2, 4.0):
        time = np.r_[np.linspace(0.1, 0.9, events), np.full(100 - events, 2.0)]
        fit = jel.fit(Survival(1), (time, time < 2), sampling_weights=np.where(time < 2, weight, 1))
        assert ("only 2 of the events" in str(fit.warnings)) == (events == 2)
        assert ("of the events" in str(fit.warnings)) == (events == 2)


def test_weighted_survival_takes_a_users_likelihood():
    @dataclass(frozen=True)
    class Same(jel.Likelihood):
        def ratio(self, g, weights):
            return jel.EL()(g, weights)

    fits = (
        jel.fit(Survival(10), POOLED, None, each, sampling_weights=1 + ROW % 3)
        for each in (Same(), None)
    )
    assert_close(*(fit.confint() for fit in fits), 1e-7)


def test_a_group_in_one_cluster_is_refused():
    with pytest.raises(ValueError, match=r"group 0.* lies in only one cluster"):
        jel.fit(Survival(3), (*POOLED, PLACEBO), clusters=PLACEBO * (1 + ROW))


def test_rows_that_enter_after_the_last_death_are_at_risk():
    time = np.r_[np.arange(1.0, 7), np.full(94, 12)]
    fit = jel.fit(Survival([7, 11]), (time, time < 7), entry=np.repeat([0, 6.5], [10, 90]))
    assert fit.test([[0.9, -1]], 0).statistic == pytest.approx(-2 * 94 * np.log(0.9))


def test_a_stretch_with_nobody_at_risk_is_named_if_it_bears_on_the_answer(rng):
    entry, end = np.repeat([0.0, 5], 100), np.repeat([2.0, 10], 100)
    life = entry + rng.exponential(5, 200)
    data = np.minimum(life, end), life <= end
    assert "at risk from 2 to 5" in str(jel.fit(Survival(7), data, entry=entry).warnings)
    assert not jel.fit(Survival(1.5), data, entry=entry).warnings
    with pytest.warns(jel.JelWarning, match="at risk from 2 to 5"):
        jel.survival_curve(data, entry=entry)
    groups = jel.fit(Survival(7), (life, np.ones(200), entry > 0), entry=entry)
    assert "group True is at risk from 0 to 5" in str(groups.warnings)
    later = life > 5  # as the warning advises
    advised = jel.fit(
        Survival(7), (life[later], later[later], entry[later] > 0), entry=np.full(later.sum(), 5)
    )
    assert "at risk" not in str(advised.warnings)


def test_a_restricted_mean_with_no_death_reaches_its_horizon():
    time = np.r_[3.0, 6, 9, 10, np.full(76, 20)]
    fit = jel.fit(RestrictedMean(17), (time, time < 20, np.repeat([0, 1], [31, 49])))
    assert_close(fit.confint()["baseline"], [17 * np.exp(-3.841459 / 98), 17], 1e-6)


def test_groups_keep_an_ordered_categoricals_order():
    labels, order = np.array(["low", "mid", "high"])[ROW % 3], ["low", "none", "mid", "high"]
    expected = jel.fit(Survival(10), (*POOLED, ROW % 3)).params
    for group in pd.Categorical(labels, order, True), pl.Series(labels, dtype=pl.Enum(order)):
        assert_close(jel.fit(Survival(10), (*POOLED, group)).params, expected)


def test_weighted_rows_that_were_cut_need_their_person():
    is_long, weights = WEEKS > 9, 1 + ROW / 10
    person = np.append(ROW, ROW[is_long])
    data = (
        np.append(np.minimum(WEEKS, 9), WEEKS[is_long]),
        np.r_[RELAPSED * ~is_long, RELAPSED[is_long]],
    )
    options = {"entry": 9 * (np.arange(len(person)) >= 42), "sampling_weights": weights[person]}
    assert "give the person as clusters" in str(jel.fit(Survival(12), data, **options).warnings)
    assert_close(
        jel.fit(Survival(12), data, clusters=person, **options).confint(),
        jel.fit(Survival(12), POOLED, sampling_weights=weights).confint(),
    )
