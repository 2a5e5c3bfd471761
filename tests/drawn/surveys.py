"""Drawn survey designs beside the textbook's variance for a stratified sample of clusters."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jel
from tests.drawn.common import AGREED, assert_close, assert_ends_have_the_level, draw_labels, pick

_FAMILIES = {"gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}


def draw_survey(rng):
    """Rows with a stratum h, a unit in it, a weight w and a population size N; and the design."""
    strata, rows_in_a_unit = int(rng.integers(2, 14)), pick(rng, [1, 5, 12])
    units = rng.integers(*((12, 40) if rows_in_a_unit == 1 else (2, 7)), strata)
    sizes = units * rng.choice([1.0, 2, 10, 300], strata, p=[0.15, 0.25, 0.3, 0.3])
    sizes[rng.integers(strata)] *= 2  # so that some stratum is not taken in full
    has_sizes, has_weights = rng.random(2) < 0.6
    if has_sizes and has_weights and rng.random() < 0.4:
        sizes[sizes > units] = np.inf
    h = np.repeat(np.arange(strata), units * rows_in_a_unit)
    unit = np.concatenate([np.arange(count).repeat(rows_in_a_unit) for count in units])
    n = len(h)
    frame = pd.DataFrame({"h": h, "unit": unit, "N": sizes[h] if has_sizes else np.inf})
    frame["stratum"], frame["x"] = draw_labels(rng, h)[0], rng.normal(size=n)
    frame["w"] = rng.lognormal(4, 0.4, n) if has_weights else (sizes / units)[h] ** has_sizes
    noise = rng.normal(size=strata)[h] + rng.normal(size=(strata, 40))[h, unit]
    frame["y"] = 1.0 * rng.poisson(np.exp(2 + 0.2 * frame["x"] + 0.2 * noise))
    if has_weights and rng.random() < 0.5:  # a subpopulation
        is_in = rng.random((strata, 40)) < pick(rng, [1, 0.8])
        is_in &= rng.random((strata, 1)) < pick(rng, [1, 0.5])
        is_in[0] = True
        frame["w"] *= is_in[h, unit] & (rng.random(n) < pick(rng, [1, 0.8]))
    design = {"strata": "stratum"}
    design |= {"clusters": "unit"} if rows_in_a_unit > 1 else {}
    design |= {"sampling_weights": "w"} if has_weights else {}
    design |= {"population_sizes": "N"} if has_sizes else {}
    return frame, design


def design_errors(frame, influences):
    """The standard errors of the totals of these columns."""
    totals = pd.DataFrame(influences).groupby([frame["h"], frame["unit"]]).sum()
    variance = 0
    for h, own in totals.groupby(level=0):
        size = frame["N"][frame["h"] == h].iloc[0]
        variance += (1 - len(own) / size) * len(own) * own.var(ddof=1).to_numpy()
    return np.sqrt(variance)


def check_survey(rng, further_peers, most_levels):
    frame, design = draw_survey(rng)
    used = frame[frame["w"] > 0]
    df = used.groupby(["h", "unit"]).ngroups - used["h"].nunique()
    family, terms = pick(rng, list(_FAMILIES)), pick(rng, ["1", "x", "C(h)", "x + C(h)"])
    columns = [np.ones(len(frame))]
    columns += [frame["x"]] * ("x" in terms)
    columns += [frame["h"] == h for h in np.unique(used["h"])[1:]] * ("C(h)" in terms)
    x = np.column_stack(columns)[used.index]
    model = sm.GLM(used["y"].to_numpy(), x, _FAMILIES[family](), var_weights=used["w"].to_numpy())
    estimates, influences = model.fit(tol=1e-13).params, np.zeros((len(frame), x.shape[1]))
    bread = np.linalg.inv(model.hessian(estimates, scale=1.0))
    influences[used.index] = model.score_obs(estimates, scale=1.0) @ bread
    errors = design_errors(frame, influences)
    errors[errors < 1e-9] = 0

    def fitted(rows):
        return jel.glm(f"y ~ {terms}", rows, family, **design)

    try:
        fit = fitted(frame)
    except ValueError as error:
        if "nothing is uncertain" in str(error) and not errors.any():
            return "refused: a census"
        if "in only one cluster" in str(error) and used.groupby("h")["unit"].nunique().min() == 1:
            return "refused: a term in one cluster"
        by_unit = pd.DataFrame(influences).groupby([frame["h"], frame["unit"]]).sum()
        if "no variance" in str(error) and np.linalg.matrix_rank(by_unit, 1e-9) < x.shape[1]:
            return "refused: clusters that tie"
        if "degrees of freedom" in str(error) and df < 1:
            return "refused: no degrees of freedom"
        raise
    assert_close(fit.params, estimates, "estimates", 1e-7, 1)
    assert_close(fit.standard_errors, errors, "standard errors", 1e-5)
    assert fit.calibration.df == df, f"{fit.calibration}, not {df} degrees of freedom"
    with warnings.catch_warnings(record=True, action="always", category=jel.JelWarning) as caught:
        ends = fit.confint().values
    said = " ".join(str(each.message) for each in caught)
    assert_close(ends[errors == 0, 0], estimates[errors == 0], "what is known exactly", 1e-7, 1)
    if "levels off" in said:
        assert (abs(ends - estimates[:, None]) > 7 * errors[:, None]).any(), "a needless warning"
        if np.isnan(ends).any() and "did not converge" in said:
            return "warned: the statistic levels off, and an end was not found"
    assert ((ends[:, 0] < ends[:, 1]) == (errors > 0)).all(), f"intervals: {ends}"
    if "levels off" in said:
        return "warned: the statistic levels off"
    assert_ends_have_the_level(fit, fit.names[pick(rng, np.flatnonzero(errors))], 0.9)

    renamed = frame.assign(stratum=draw_labels(rng, rng.permutation(14)[frame["h"]])[0])
    other = fitted(renamed.iloc[rng.permutation(len(frame))])
    assert_close(
        other.confint().values, ends, "shuffled and relabelled", 1e-4, errors[:, None] + 1e-6
    )
    if terms == "1" and family == "gaussian":
        options = {argument: frame[column] for argument, column in design.items()}
        test = jel.mean_test(frame["y"], fit.confint(0.9)[0, 1], **options)
        assert_close(test.pvalue, 0.1, "mean_test at an end of the fit's interval", 1e-4)
    return AGREED
