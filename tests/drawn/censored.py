"""Drawn censored times beside Kaplan-Meier written out directly, and their identities."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.duration.survfunc import SurvfuncRight

import jel
from tests.drawn.common import (
    AGREED,
    assert_close,
    assert_ends_have_the_level,
    draw_codes,
    draw_labels,
    pick,
)


@dataclass
class Trial:
    """`rows` has time, event, entry, code, group, weight and site. `design` names fit's options."""

    rows: pd.DataFrame
    levels: list
    design: dict
    times: np.ndarray
    is_a_mean: bool

    def data_and_options(self):
        columns = ["time", "event", "group"][: 2 + (len(self.levels) > 1)]
        options = {argument: self.rows[column] for argument, column in self.design.items()}
        return tuple(self.rows[name] for name in columns), options

    def fitted(self, **changes):
        trial = replace(self, **changes)
        times, (data, options) = trial.times, trial.data_and_options()
        model = (
            jel.models.RestrictedMean(times[0]) if trial.is_a_mean else jel.models.Survival(times)
        )
        return jel.fit(model, data, **options)

    @property
    def is_a_survey(self):
        return bool(self.design.keys() & {"sampling_weights", "clusters"})


def draw_groups(rng, codes):
    """As `draw_labels`. Groups keep a categorical's order only if it is marked as ordered."""
    column, levels = draw_labels(rng, codes)
    return column.cat.as_ordered() if column.dtype == "category" else column, levels


def draw_trial(rng):
    count = pick(rng, [1, 1, 2, 2, 3, 4])
    n = int(rng.integers(25, 120)) * count
    code = draw_codes(rng, n, count)
    entry = rng.uniform(0, 12, n) * (rng.random(n) < pick(rng, [0, 0, 0.5]))
    hazards = np.array([pick(rng, [0.003, 0.03, 0.08, 0.08]) for _ in range(count)])
    life = entry + rng.exponential(1 / hazards[code])
    if rng.random() < 0.4:  # a stretch with no event
        life = np.where(life > rng.uniform(0, 12), life + 8, life)
    end = np.minimum(entry + rng.exponential(40, n), 24)
    if entry.any() and rng.random() < 0.4:  # a pause in one group, with nobody at risk
        stop = rng.uniform(1, 12)
        is_paused = code == rng.integers(count)
        delay = rng.uniform(0.5, 3) * (is_paused & (entry >= stop))
        end = np.where(is_paused & (entry < stop), np.minimum(end, stop), end + delay)
        entry, life = entry + delay, life + delay
    time, event = np.minimum(life, end), life <= end
    if rng.random() < 0.5:  # ties
        time, entry = np.ceil(time), np.floor(entry)
    group, levels = draw_groups(rng, code)
    rows = pd.DataFrame(
        {"time": time, "event": event, "entry": entry, "code": code, "group": group}
    )
    design = {"entry": "entry"} if entry.any() else {}
    rows["weight"], rows["site"] = 1.0, np.arange(n)
    kind = pick(rng, ["", "", "counts", "sampling", "clusters", "sampling and clusters"])
    if kind == "counts":
        rows["weight"], design["weights"] = 1.0 * rng.integers(0, 4, n), "weight"
    if "sampling" in kind:
        rows["weight"], design["sampling_weights"] = rng.lognormal(2, 0.5, n), "weight"
    if "clusters" in kind:
        rows["site"], design["clusters"] = draw_codes(rng, n, n // 2), "site"
    is_a_mean = rng.random() < 0.35
    last = rows[rows["weight"] > 0].groupby("code")["time"].max().min()
    times = np.sort(rng.choice(np.arange(1, 2 * last) / 2, 1 if is_a_mean else 3, replace=False))
    return Trial(rows, levels, design, times[: rng.integers(1, 4)], is_a_mean)


def risk_sets(rows):
    """The times of death, and for each, marks of the rows at risk and of those that die."""
    time, event, entry = (rows[name].to_numpy() for name in ("time", "event", "entry"))
    deaths = np.unique(time[event & (rows["weight"] > 0)])[:, None]
    return deaths[:, 0], (entry < deaths) & (deaths <= time), (time == deaths) & event


def levels_from(trial, deaths, hazards):
    """One group's parameters, in lanes, from its hazards at the times of death."""
    survival = np.cumprod(np.pad(1 - hazards, [(0, 0), (1, 0)], constant_values=1), axis=1)
    if trial.is_a_mean:
        edges = np.minimum(np.r_[0, deaths, np.inf], trial.times[0])
        return survival @ np.diff(edges)[:, None]
    return survival[:, deaths.searchsorted(trial.times, "right")]


def directly(trial):
    """The estimates and errors: Greenwood's, or for a survey those from each unit's influence."""
    estimates, spreads, weights = [], [], trial.rows["weight"].to_numpy()
    for code in range(len(trial.levels)):
        is_own = (trial.rows["code"] == code).to_numpy()
        deaths, at_risk, dies = risk_sets(trial.rows[is_own])
        own = weights[is_own]
        hazards = dies @ own / (at_risk @ own)
        estimates.append(levels_from(trial, deaths, hazards[None])[0])
        if trial.is_a_survey:  # a complex step in each weight
            stepped = own + 1e-30j * np.diag(own)
            slopes = levels_from(trial, deaths, stepped @ dies.T / (stepped @ at_risk.T)).imag
            spread = np.zeros((len(weights), slopes.shape[1]))
            np.add.at(spread, trial.rows["site"][is_own], 1e30 * slopes)
        else:  # and in each hazard
            steps = np.diag(np.sqrt(hazards * (1 - hazards) / (at_risk @ own)))
            spread = np.zeros((len(weights), len(estimates[-1])))
            slopes = levels_from(trial, deaths, hazards + 1e-30j * steps).imag
            spread[np.flatnonzero(is_own)[: len(deaths)]] = 1e30 * slopes
        spreads.append(spread)
    estimates, spreads = (
        np.concatenate([*(each - parts[-1] for each in parts[:-1]), parts[-1]], axis=-1)
        for parts in (estimates, spreads)
    )
    return estimates, np.linalg.norm(spreads, axis=0)


def has_a_gap(trial, until):
    """Whether some group has nobody at risk at a moment before this time."""
    rows = trial.rows[trial.rows["weight"] > 0]
    moments = np.unique(np.r_[rows["time"], rows["entry"]]) + 1e-9
    moments = moments[(moments > rows["entry"].min()) & (moments < until), None]
    return any(
        not ((own["entry"].to_numpy() < moments) & (moments <= own["time"].to_numpy())).any(1).all()
        for _, own in rows.groupby("code")
    )


def thomas_grunkemeier(trial):
    """The 95% interval for the survival at the first time, from its definition."""
    deaths, at_risk, dies = risk_sets(trial.rows)
    r, d = (each[deaths <= trial.times[0]] @ trial.rows["weight"] for each in (at_risk, dies))

    def excess(lam):
        return 2 * np.sum(r * np.log1p(lam / r) - (r - d) * np.log1p(lam / (r - d))) - 3.84145882

    roots = [optimize.brentq(excess, 0, end) for end in (1e-12 - (r - d).min(), 1e9)]
    return [np.prod(1 - d / (r + lam)) for lam in roots]


def cut(rng, trial):
    """The same follow-up, cut at a few times into (start, stop] rows."""
    rows = trial.rows
    for time in rng.choice(np.arange(1, 48) / 2, 3):
        spans = (rows["entry"] < time) & (time < rows["time"])
        parts = (
            rows[~spans],
            rows[spans].assign(time=time, event=False),
            rows[spans].assign(entry=time),
        )
        rows = pd.concat(parts, ignore_index=True)
    by_person = {"clusters": "site"} if trial.is_a_survey else {}
    return {"rows": rows, "design": trial.design | {"entry": "entry"} | by_person}


def check_curves(trial, further_peers):
    data, options = trial.data_and_options()
    options.pop("clusters", None)
    with warnings.catch_warnings(record=True, action="always", category=jel.JelWarning) as caught:
        curves = jel.survival_curve(data, **options)
    is_warned = any("at risk" in str(each.message) for each in caught)
    assert (curves.values[:, 2] <= curves.values[:, 1] + 1e-12).all(), "a curve's lower ends"
    assert (curves.values[:, 1] < curves.values[:, 3]).all(), "a curve's upper ends"
    for code, own in trial.rows[trial.rows["weight"] > 0].groupby("code"):
        is_own = [len(trial.levels) == 1 or label == trial.levels[code] for label in curves.index]
        is_broken = has_a_gap(replace(trial, rows=own), own["time"].max())
        assert is_warned or not is_broken, "a gap in a curve's follow-up is not named"
        if not own["event"].any():
            continue
        times, found = curves.values[is_own, :2].T
        arguments = own["time"], own["event"]
        # statsmodels counts a row as at risk at the very time of its entry.
        peer = SurvfuncRight(*arguments, entry=own["entry"] + 1e-9, freq_weights=own["weight"])
        assert_close(found, peer.surv_prob[: len(found)], "beside statsmodels", 1e-9, 1)
        if further_peers and not is_broken:  # lifelines refuses a gap
            import lifelines

            peer = lifelines.KaplanMeierFitter()
            peer.fit(*arguments, entry=own["entry"] + 1e-9, weights=own["weight"])
            # With weights, its own rounding can keep its curve from reaching 0.
            expected = np.ravel(peer.predict(times)) * (found > 0)
            assert_close(found, expected, "beside lifelines", 1e-9, 1)


def check_censored(rng, further_peers, most_levels):
    trial = draw_trial(rng)
    is_broken = has_a_gap(trial, trial.times[-1])
    try:
        fit = trial.fitted()
    except ValueError as error:
        if "at risk" in str(error) and is_broken:
            return "refused: nobody at risk"
        raise
    (estimates, errors), top = directly(trial), trial.times[0] if trial.is_a_mean else 1
    assert_close(fit.params, estimates, "estimates", 1e-9, top)
    assert_close(fit.standard_errors, errors, "standard errors", 1e-5, errors + 1e-6 * top)
    check_curves(trial, further_peers)
    if is_broken:
        assert any("at risk" in note for note in fit.warnings), "a gap in follow-up is not named"
        return "warned: nobody at risk"

    ends = fit.confint().values
    assert (ends[:, 0] <= estimates + 1e-9).all(), f"lower ends: {ends}"
    assert (estimates <= ends[:, 1] + 1e-9).all(), f"upper ends: {ends}"
    assert (np.diff(ends) > 1e-3 * top).all(), f"an estimate is taken to be certain: {ends}"
    limits = (-top, 0, top) if errors.min() == 0 else (-top, top, *estimates[estimates == 0])
    assert_ends_have_the_level(fit, pick(rng, fit.names), 0.9, (0, *limits))
    if len(trial.levels) == 1 and errors[0] > 0 and not (trial.is_a_survey or trial.is_a_mean):
        assert_close(ends[0], thomas_grunkemeier(trial), "Thomas and Grunkemeier's interval")

    rows = trial.rows
    alike = {
        "shuffled rows": {"rows": rows.iloc[rng.permutation(len(rows))]},
        "cut follow-up": cut(rng, trial),
        "other labels": {"rows": rows.assign(group=draw_groups(rng, rows["code"].to_numpy())[0])},
    }
    if "weights" in trial.design:
        repeated = rows.loc[rows.index.repeat(rows["weight"].astype(int))].assign(weight=1.0)
        alike["repeated rows"] = {"rows": repeated}
    for what, changes in alike.items():
        other = trial.fitted(**changes)
        assert_close(other.params, estimates, f"estimates with {what}", 1e-9, top)
        assert_close(other.confint().values, ends, f"intervals with {what}", 1e-5, top)
    in_days = rows.assign(time=rows["time"] * 30.4, entry=rows["entry"] * 30.4)
    found = trial.fitted(rows=in_days, times=trial.times * 30.4).confint().values
    assert_close(found / (30.4 if trial.is_a_mean else 1), ends, "intervals in days", 1e-5, top)
    return AGREED
