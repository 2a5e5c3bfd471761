"""Drawn regressions beside statsmodels and direct formulas, and the identities that they keep."""

from dataclasses import replace

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jel
from tests.drawn import formulas
from tests.drawn.common import AGREED, assert_close, assert_ends_have_the_level, draw_labels, pick

_FAMILIES = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}
_LINKS = {"identity": "Identity", "log": "Log", "inverse": "InversePower", "sqrt": "Sqrt"}
_LINKS |= {"logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}
_TINY = 1e-30j  # a complex step, which gives a derivative to rounding


def fitted(drawn, **changes):
    drawn = replace(drawn, **changes)
    options = drawn.options | {"calibration": jel.ChiSquare()}
    return jel.glm(drawn.formula, drawn.frame, drawn.family, drawn.link, **options)


def by_name(fit, names):
    """The estimates and the standard errors, in the order of these names."""
    assert sorted(fit.names) == sorted(names), f"the names: {fit.names}, not {names}"
    places = [fit.names.index(name) for name in names]
    return fit.params[places], fit.standard_errors[places]


def assert_agrees(fit, names, estimates, errors, what):
    found = by_name(fit, names)
    assert_close(found[0], estimates, f"estimates beside {what}", 1e-4, scale=errors)
    assert_close(found[1], errors, f"standard errors beside {what}", 1e-4)


def written_out(drawn):
    """The numbers with each row repeated by its count, and each row's weight in the fit."""
    numbers = drawn.numbers
    if "weights" in drawn.options:
        numbers = {k: v.repeat(numbers["count"].astype(int)) for k, v in numbers.items()}
    trials = (
        numbers["wins"] + numbers["losses"] if "wins" in numbers else np.ones(len(numbers["y"]))
    )
    return numbers, trials * numbers.get("chance", 1)


def sandwich_errors(bread, scores, clusters):
    if clusters is not None:
        scores = pd.DataFrame(scores).groupby(clusters).sum().to_numpy()
    return np.linalg.norm(scores @ bread.T, axis=0)


def statsmodels_model(drawn):
    """statsmodels' model on orthonormal columns, its fit, and the map back to coefficients."""
    numbers, weights = written_out(drawn)
    axes, triangle = np.linalg.qr(drawn.design(numbers))
    link = getattr(sm.families.links, _LINKS[drawn.link])()
    family = getattr(sm.families, _FAMILIES[drawn.family.removeprefix("quasi")])(link)
    offset = drawn.offset(numbers)
    model = sm.GLM(numbers["y"], axes, family, offset=offset, var_weights=weights)
    start = axes.T @ (link(numbers["y"].mean()) - offset)
    found = model.fit(start, tol_criterion="params", atol=1e-10, maxiter=300)
    return model, found, np.linalg.inv(triangle)


def check_glm(rng, further_peers, most_levels):
    drawn = formulas.draw_glm(rng, most_levels)
    try:
        fit = fitted(drawn)
    except ValueError as error:
        return confirmed_refusal(drawn, error)
    model, found, back = statsmodels_model(drawn)
    bread = back @ np.linalg.inv(model.hessian(found.params, scale=1.0))
    clusters = written_out(drawn)[0].get("site")
    errors = sandwich_errors(bread, model.score_obs(found.params, scale=1.0), clusters)
    assert_agrees(fit, drawn.names, back @ found.params, errors, "statsmodels")
    check_predictions(rng, drawn, fit)
    check_marginal_effects(drawn, fit, with_intervals=len(fit.names) <= 15)
    check_identities(rng, drawn, fit)
    return AGREED


def confirmed_refusal(drawn, error):
    """The cause of a refusal, if the design or statsmodels shows it too. Otherwise it is raised."""
    design = drawn.design(written_out(drawn)[0])
    if "rank-deficient:" in str(error):
        if np.linalg.matrix_rank(design / (abs(design).max(axis=0) + 1e-300)) < design.shape[1]:
            return "refused: dependent columns"
    elif "the data are separated" in str(error) or "probability reaches 1" in str(error):
        means = statsmodels_model(drawn)[1].fittedvalues
        if means.min() < 1e-7 or ("binomial" in drawn.family and means.max() > 1 - 1e-5):
            return "refused: an estimate on the edge"
    raise error


def check_predictions(rng, drawn, fit):
    """A few new rows, in the frame's types and as plain lists, which hold few of the levels."""
    rows = rng.integers(len(drawn.frame), size=3)
    numbers, new = {k: v[rows] for k, v in drawn.numbers.items()}, drawn.frame.iloc[rows]
    numbers["year"], new = numbers["year"] + 3, new.assign(year=new["year"] + 3)
    expected = drawn.mean(numbers, by_name(fit, drawn.names)[0])
    for form in new, new.to_dict("list"):
        assert_close(fit.predict(form, level=None).values[:, 0], expected, "predictions")
    estimate, lower, upper = fit.predict(new[:1], 0.9).values[0]
    combination = pd.DataFrame(drawn.design(numbers)[:1], columns=drawn.names)
    linear = fit.confint(0.9, of=combination).values[0] + drawn.offset(numbers)[0]
    ends = formulas.MODELS[drawn.family, drawn.link][0](linear)
    assert_close([lower, upper], np.sort(ends), "a prediction's interval", 1e-4, upper - lower)
    assert lower < estimate < upper


def effects_by_hand(drawn, coefficients):
    """For each label of `marginal_effects`, the effect in each of the written-out rows."""
    numbers, effects = written_out(drawn)[0], {}

    def mean_with(name, values):
        column = values + np.zeros(len(numbers["x"]), int)
        return drawn.mean(numbers | {name: column}, coefficients)

    for name in {name for term in drawn.terms for name in term.uses}:
        if name in drawn.levels:
            for code, level in list(enumerate(drawn.levels[name]))[1:]:
                effects[f"{name}[T.{level}]"] = mean_with(name, code) - mean_with(name, 0)
        elif name == "flag":
            effects[name] = mean_with(name, 1.0) - mean_with(name, 0.0)
        else:
            effects[name] = mean_with(name, numbers[name] + _TINY).imag / _TINY.imag
    return effects


def check_marginal_effects(drawn, fit, with_intervals):
    effects, weights = effects_by_hand(drawn, by_name(fit, drawn.names)[0]), written_out(drawn)[1]
    found = fit.marginal_effects(0.9 if with_intervals else None)
    assert sorted(found.index) == sorted(effects), f"the effects: {found.index}"
    for label, each in effects.items():
        expected, size = np.average(each, weights=weights), abs(each).mean()
        assert_close(found[label][0], expected, f"the effect of {label}", 1e-5, size)
        if with_intervals:
            assert found[label][1] < expected < found[label][2], f"{label}: {found[label]}"


def check_identities(rng, drawn, fit):
    """The order of rows and terms, labels and units do not matter, and counts are repeats."""
    name, level = pick(rng, fit.names), pick(rng, [0.8, 0.95])
    assert_ends_have_the_level(fit, name, level)
    estimates, errors = by_name(fit, fit.names)
    tested = name, estimates[fit.names.index(name)] + errors[fit.names.index(name)]
    statistic = fit.test(*tested).statistic

    alike = {"shuffled rows": {"frame": drawn.frame.iloc[rng.permutation(len(drawn.frame))]}}
    alike["reordered terms"] = {"terms": drawn.terms[::-1]}
    if "weights" in drawn.options and not any(each in drawn.formula for each in _OF_THE_ROWS):
        repeated = drawn.frame.loc[drawn.frame.index.repeat(drawn.frame["count"].astype(int))]
        options = {key: value for key, value in drawn.options.items() if key != "weights"}
        alike["repeated rows"] = {"frame": repeated, "options": options}
    for what, changes in alike.items():
        other = fitted(drawn, **changes)
        assert_agrees(other, fit.names, estimates, errors, what)
        assert_close(other.test(*tested).statistic, statistic, f"a test with {what}", 1e-4)

    # Other labels give another reference level, and other units other coefficients.
    count = len(drawn.levels["g"])
    labels = draw_labels(rng, rng.permutation(count)[drawn.numbers["g"]])[0].astype("category")
    other = fitted(drawn, frame=drawn.frame.assign(g=labels, x=drawn.frame["x"] * 37.0))
    if "|" not in drawn.suffix:
        means = [each.predict(level=None).values[:, 0] for each in (other, fit)]
        assert_close(*means, "fitted means with other labels and units", 1e-6, np.std(means[1]))
    if not any(len(term.uses) > 1 and "g" in term.uses for term in drawn.terms):
        tests = other.test("g"), fit.test("g")
        assert [each.df for each in tests] == [count - 1] * 2, "the test of a whole factor"
        if min(each.statistic for each in tests) < 3 * count:  # further out, there are many optima
            assert_close(
                tests[0].statistic, tests[1].statistic, "a factor's test, relabelled", 1e-4
            )


_OF_THE_ROWS = "center(", "scale(", "mean(", "max(", "min("  # which take each row once


def check_instrumented(rng, further_peers, most_levels):
    drawn = formulas.draw_instrumented(rng, most_levels)
    try:
        fit = fitted(drawn)
    except ValueError as error:
        return confirmed_refusal(drawn, error)
    numbers, weights = written_out(drawn)
    exogenous = drawn.design(numbers)
    (x, triangle), (z, _) = (np.linalg.qr(np.c_[exogenous, numbers[k]]) for k in ("dose", "z"))
    weighted = z * weights[:, None]
    bread = np.linalg.inv(weighted.T @ x)
    residuals = numbers["y"] - x @ bread @ weighted.T @ numbers["y"]
    bread, names = np.linalg.solve(triangle, bread), [*drawn.names, "dose"]
    errors = sandwich_errors(bread, weighted * residuals[:, None], numbers.get("site"))
    assert_agrees(fit, names, bread @ weighted.T @ numbers["y"], errors, "the direct formula")
    if further_peers:
        from linearmodels.iv import IV2SLS

        columns = np.linalg.qr(exogenous)[0] * len(x) ** 0.5
        model = IV2SLS(numbers["y"], columns, numbers["dose"], numbers["z"], weights=weights)
        clustered = {"cov_type": "clustered", "clusters": numbers.get("site")}
        found = model.fit(**clustered) if "site" in numbers else model.fit(cov_type="robust")
        expected = found.params.iloc[-1], found.std_errors.iloc[-1]
        assert_close(np.array(by_name(fit, names))[:, -1], expected, "beside linearmodels", 1e-5)
    check_identities(rng, drawn, fit)
    return AGREED


def check_absorbed(rng, further_peers, most_levels):
    drawn = formulas.draw_absorbed(rng, most_levels)
    fit = fitted(drawn)
    (numbers, weights), names = written_out(drawn), drawn.names[1:]
    effects = [name for name in ("firm", "period") if name in drawn.suffix]
    slopes = drawn.design(numbers)[:, 1:]
    units = slopes.std(axis=0)
    slopes = (slopes - slopes.mean(axis=0)) / units
    dummies = [np.eye(numbers[name].max() + 1)[numbers[name]] for name in effects]
    design, y = (
        np.column_stack([slopes, *dummies]) * weights[:, None] ** 0.5,
        numbers["y"] * weights**0.5,
    )

    def least_squares(rows):
        return np.linalg.lstsq(design[rows], y[rows], rcond=1e-11)[0][: len(names)] / units

    without = np.array([least_squares(numbers["site"] != site) for site in set(numbers["site"])])
    errors = without.std(axis=0) * (len(without) - 1) / len(without) ** 0.5
    assert_agrees(fit, names, least_squares(slice(None)), errors, "dummies and deletions")
    if further_peers:
        import pyfixest

        columns = {f"v{j}": column for j, column in enumerate(slopes.T)}
        frame = pd.DataFrame(columns | {k: numbers[k] for k in ("y", *effects)} | {"w": weights})
        formula = f"y ~ {' + '.join(columns)} | {' + '.join(effects)}"
        found = pyfixest.feols(formula, frame, weights="w").coef()[list(columns)] / units
        assert_close(by_name(fit, names)[0], found, "beside pyfixest", 1e-3, scale=errors)
    if len(names) < len(without) / 2:
        check_identities(rng, drawn, fit)
    return AGREED
