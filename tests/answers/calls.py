"""The calls whose answers are recorded. Each group yields names, and functions of no arguments."""

import itertools
import json
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jel

GROUPS = {}
DIVERGENCES = "likelihood", "hellinger", "tilting", "euclidean", "etel", 2.0, -2.0
LIKELIHOODS = [
    *(jel.EL(divergence=each) for each in DIVERGENCES),
    *(jel.AdjustedEL(), jel.AdjustedEL("bartlett"), jel.BalancedEL(), jel.MahalanobisEL()),
    *(jel.BlockEL(3), jel.AdjustedBlockEL(), jel.ProgressiveBlockEL(), jel.ExpansiveBlockEL()),
    *(jel.PenalizedEL(), jel.PenalizedEL(cross_fit=True), jel.SplitEL()),
]
CALIBRATIONS = [
    *(None, jel.ChiSquare(), jel.F(), jel.Bartlett(), jel.Bootstrap(199), jel.SignFlip(199)),
    *(jel.Subsampling(), jel.BlockBootstrap(99), jel.SieveBootstrap(99), jel.WienerPaths(199)),
    *(jel.Normal(), jel.Conservative(), jel.LimitLaw(draws=99)),
]


def group(function):
    GROUPS[function.__name__] = function
    return function


def skewed(*shape, seed=0):
    return np.random.default_rng(seed).exponential(size=shape) - 0.9


def awkward_batch(lanes, n, q):
    """Data sets of which some have copied columns, and some have zero on or outside the hull."""
    batch = skewed(lanes, n, q)
    batch[::7, :, -1] = batch[::7, :, 0]
    batch[::11, :, 0] = np.abs(batch[::11, :, 0]) * (np.arange(n) > 1)
    batch[::13] += 2
    return batch


def table(n=160):
    rng = np.random.default_rng(1)
    x, z, w = rng.normal(size=(3, n))
    firm, time = rng.integers(20, size=n), rng.exponential(size=n).round(2) + 0.01
    return pd.DataFrame(
        {
            **{"x": x + z, "z": z, "w": w, "y": 1 + x + z + rng.standard_t(5, n)},
            **{"flag": 1 * (w + rng.normal(size=n) > 0), "count": rng.poisson(np.exp(w / 3))},
            **{"level": rng.choice(list("abc"), n), "firm": firm, "stratum": firm % 4},
            **{"year": 2000 + rng.integers(5, size=n), "weight": rng.uniform(1, 3, n)},
            **{"copies": rng.integers(4, size=n), "time": time, "event": rng.random(n) < 0.7},
        }
    )


def spread(theta, x):
    return jnp.stack([x - theta[0], (x - theta[0]) ** 2 - theta[1]], axis=1)


def symmetric(centre, x):
    return jnp.stack([x - centre, (x - centre) ** 3], axis=1)


@dataclass(frozen=True)
class Clipped(jel.Likelihood):
    def ratio(self, g, weights):
        return jel.EL()(jnp.clip(g, -2, 2), weights)


@group
def studies():
    def stored(config):
        with tempfile.TemporaryDirectory() as folder:
            results = jel.run_study({"n": 40, "runs": 60} | config, folder, progress=False)
            manifest = json.loads((Path(folder) / "manifest.json").read_text())
            return results, json.dumps([manifest["config"], manifest["cells"]])

    def own_pvalue(data, key):
        return jax.scipy.stats.norm.sf(data.mean() * 6)

    def own_ends(data, key, level):
        return data.mean() - level / 3, data.mean() + level / 3

    bootstrap = {"name": "Bootstrap", "replicates": 39}
    mean = {"model": "Mean", "truth": 0.0}
    line = {"process": "linear_model", "model": "gaussian", "of": 1, "truth": 1.0}
    censored = {"process": "censored", "model": {"name": "Survival", "times": 0.5}, "truth": 0.6}
    median = censored | {"model": "SurvivalQuantile", "truth": 0.69}
    configs = [
        {"p": 2, "shift": [0, 0.3], "calibration": ["ChiSquare", bootstrap], "rival": "Hotelling"},
        {"measure": "critical_value", "calibration": bootstrap, "keep_runs": True},
        {"process": "regression", "p": 3, "likelihood": ["SplitEL", "Hotelling"]},
        {"rival": own_pvalue, "shift": 0.1, "likelihood": Clipped()},
        line | {"measure": "interval", "n": [30, 40], "rival": ["Sandwich", "HC3"]},
        line | {"calibration": [bootstrap, "F"], "cluster_size": 2, "runs": 10},
        mean | {"measure": "interval", "rival": own_ends},
        {"model": symmetric, "init": 0.0, "truth": 0.0, "process": lambda k, n, p: _normal(k, n)},
        censored | {"measure": "interval", "rival": "Sandwich"},
        censored | {"calibration": bootstrap, "runs": 10},
        median | {"measure": "interval"},
        # These are refused.
        *({"rival": "HC3"}, mean | {"rival": "Hotelling"}, {"rival": own_ends}),
        *({"likelihood": "Hotelling", "calibration": "Bartlett"}, {"measure": "interval"}),
        *({"process": "regression", "shift": 1}, mean | {"likelihood": "PenalizedEL"}),
        *(mean | {"likelihood": "HC3", "calibration": "F"}, mean | {"likelihood": "SplitEL"}),
        *(line | {"calibration": "Bartlett"}, censored | {"calibration": "F"}),
        *(censored | {"rival": "HC3"}, median | {"rival": "Sandwich"}, {"p": 40}),
        *(median | {"calibration": bootstrap}, censored | {"likelihood": "AdjustedEL"}),
        *({"rival": own_pvalue, "measure": "critical_value"}, {"rival": lambda data, key: data}),
        *(mean | {"rival": own_pvalue, "shift": 1}, {"p": 40, "likelihood": "Hotelling"}),
    ]
    for number, config in enumerate(configs):
        yield f"config {number}", partial(stored, config)


def _normal(key, n):
    return jax.random.normal(key, (n,))


@group
def batches():
    shapes = (60, 8, 2), (4100, 6, 2), (30, 80, 7), (3, 200, 20), (1, 140_000, 2)
    for shape in shapes:
        yield (
            f"EL {shape}",
            partial(jax.vmap(lambda g: jel.EL()(g).statistic), awkward_batch(*shape)),
        )
    for likelihood, dtype in itertools.product(LIKELIHOODS[:5], ("float64", "float32")):
        batch = awkward_batch(40, 12, 2).astype(dtype)
        yield f"{likelihood} {dtype}", partial(jax.vmap(likelihood), batch)
    for likelihood in LIKELIHOODS[5:]:
        gradient = jax.value_and_grad(lambda g, own=likelihood: own(g).statistic)
        yield f"gradient of {likelihood}", partial(gradient, skewed(40, 2))


@group
def calibrated_kernels():
    pairs = [
        *((jel.EL(), each) for each in CALIBRATIONS[1:7]),
        *((jel.BlockEL(3), each) for each in CALIBRATIONS[7:10]),
        *((jel.PenalizedEL(), each) for each in (*CALIBRATIONS[10:], jel.SignFlip(39))),
        (jel.AdjustedEL(), jel.Bootstrap(99)),
    ]
    for likelihood, calibration in pairs:
        yield f"{likelihood} {calibration}", partial(calibration, likelihood, skewed(150, 4), 3)


@group
def other_kernels():
    x, init = skewed(60), jnp.ones(2)
    yield "estimate", partial(jel.estimate, symmetric, x, 0.0)
    yield "profile", partial(jel.profile, spread, x, init, lambda t: t[1], 0.8)
    upper = jax.value_and_grad(lambda x: jel.interval(spread, x, init, lambda t: t[1]).upper)
    yield "interval", partial(upper, x)
    yield "mean_interval", partial(jax.value_and_grad(lambda x: jel.mean_interval(x).lower), x)
    known, weights = skewed(60, seed=1), np.arange(60) % 3
    yield "constrained", partial(jel.mean_interval, x, constraints=known, weights=weights)
    yield "loss", partial(jax.value_and_grad(jel.loss), skewed(30, 3))
    yield "scaled loss", partial(jel.loss, skewed(30, 3), scale=2.0)
    yield "log_likelihood", partial(jel.log_likelihood, x)
    yield "censored", partial(jel.censored_ratio, lambda t: t - 1, x + 1, known < 1)
    yield "alpha", partial(jel.estimate_alpha, skewed(20, 50))
    yield "kappa", partial(jel.estimate_kappa, skewed(20, 50))
    for likelihood in jel.PenalizedEL(), "EL":
        yield f"{likelihood} has no interval", partial(jel.mean_interval, x, likelihood=likelihood)
        yield f"{likelihood} has no posterior", partial(jel.log_likelihood, x, likelihood)
    for name in "independent", "garch", "non_ergodic", "regression", "linear_model", "censored":
        yield name, partial(getattr(jel.simulate, name), 0, 10, 3)
    yield "long_range", partial(jel.simulate.long_range, 0, 10, 3, alpha=0.3)


@group
def tests():
    for likelihood, calibration in itertools.product(LIKELIHOODS, CALIBRATIONS):
        test = partial(jel.mean_test, skewed(70, 3), 0, likelihood, calibration, 5)
        yield f"{likelihood} {calibration}", test
    shapes = (7, 2), (30, 1), (300, 5), (800, 16)
    for likelihood, shape in itertools.product(LIKELIHOODS[:8], shapes):
        test = partial(jel.mean_test, skewed(*shape), 0, likelihood, jel.Bootstrap(499))
        yield f"bootstrap of {likelihood} {shape}", test
    for k, g in enumerate(awkward_batch(30, 9, 3)):
        yield f"awkward {k}", partial(jel.moment_test, g)
    wide, rows = skewed(30, 80), table()
    yield "wide", partial(jel.mean_test, wide)
    yield "two samples", partial(jel.two_sample_test, wide, skewed(25, 80, seed=1), pairings=3)
    yield "columns", partial(jel.column_tests, wide)
    for function in jel.coefficient_test, jel.hotelling_coefficient_test:
        yield function.__name__, partial(function, rows[["x", "w"]], rows.y, [1, 0])
    yield "survey", partial(jel.mean_test, rows.y, 1, clusters=rows.firm, strata=rows.stratum)
    yield "own likelihood", partial(jel.mean_test, rows.w, 0, Clipped(), jel.Bootstrap(99))
    for divergence in "tilting", "likelihood", "euclidean":
        targets = {"x": 0.1, "level": {"a": 0.3, "b": 0.3, "c": 0.4}}
        yield divergence, partial(jel.balance, rows[["x", "level"]], targets, divergence=divergence)


def questions(name, make):
    """Everything that can be asked of the fit that `make` returns."""
    made = []

    def fitted():
        made.append(make())
        return made[0]

    yield name, fitted
    bootstrap = {"calibration": jel.Bootstrap(39)}
    asked = {
        "summary": lambda fit: (str(fit.summary()), fit.confint(), fit.standard_errors),
        "test": lambda fit: fit.test(0, np.ravel(fit.params)[0] + fit.standard_errors[0]),
        "bootstrap": lambda fit: fit.confint(of=0, **bootstrap),
        "sign flips": lambda fit: fit.confint(of=0, calibration=jel.SignFlip(39)),
        "simultaneous": lambda fit: fit.confint(simultaneous=True),
        "set": lambda fit: fit.confidence_set(of=0),
        "region": lambda fit: fit.region(of=fit.names[:2], points=5),
        "influence": lambda fit: (fit.influence(), fit.probabilities),
        "over-identification": lambda fit: (fit.overidentification_tests(), fit.overidentification),
        "jackknife": lambda fit: fit.jackknife(**bootstrap).confint(of=0),
        "select": lambda fit: fit.select(),
        "predict": lambda fit: (fit.predict(table(4)), fit.predict(level=None)),
        "effects": lambda fit: fit.marginal_effects(),
    }
    for question, ask in asked.items() if made else ():
        yield f"{name}: {question}", partial(ask, made[0])


DESIGNS = [
    {},
    {"weights": "copies"},
    {"clusters": "firm"},
    {"sampling_weights": "weight"},
    {"clusters": "firm", "strata": "stratum", "sampling_weights": "weight"},
]


@group
def regressions():
    formulas = [
        ("y ~ x + level", "gaussian"),
        ("flag ~ w + C(stratum) + offset(x / 9)", "binomial"),
        ("y ~ x + w | year", "gaussian"),
        ("y ~ [x ~ z + I(z ** 3)]", "gaussian"),
    ]
    for (formula, family), design in itertools.product(formulas, DESIGNS):
        make = partial(jel.glm, formula, table(), family, **design)
        yield from questions(f"{formula} {design}", make)
    others = [
        ("count ~ np.log(time) * flag + center(x)", {"family": "poisson"}),
        ("y ~ year + I(year ** 2)", {}),
        ("y ~ lag(x) + w.cumsum()", {"missing": "drop", "likelihood": jel.BlockEL()}),
        ("y ~ x.rank()", {"likelihood": jel.AdjustedEL()}),
        ("y ~ x", {"likelihood": jel.EL(divergence="etel")}),
        ("y ~ x", {"likelihood": jel.SplitEL()}),
        ("y ~ x", {"calibration": jel.Bartlett()}),
        ("y ~ C(firm)", {"clusters": "firm"}),
        ("y ~ C(copies) * C(year)", {"clusters": "firm", "strata": "stratum"}),
    ]
    for formula, options in others:
        yield from questions(f"{formula} {options}", partial(jel.glm, formula, table(), **options))


@group
def models():
    rows, m = table(), jel.models
    times, pairs = (rows.time, rows.event), rows[["x", "y"]]
    cases = [
        *((m.Mean(), pairs), (m.Variance(), rows.y), (m.Correlation(), pairs)),
        *((m.Quantile(), rows["count"]), (m.Quantile(0.3), rows.y), (m.Gini(), rows.time)),
        *((m.Mean(), pd.get_dummies(rows.level) * 1.0), (m.Survival([0.3, 1]), times)),
        *((m.Survival([1.0, 1.001]), times), (m.RestrictedMean(1.5), (*times, rows.flag))),
        *((m.Survival(0.5), (*times, rows.level)), (m.SurvivalQuantile(), (*times, rows.flag))),
    ]
    for (k, (model, data)), design in itertools.product(enumerate(cases), DESIGNS):
        columns = {name: rows[column] for name, column in design.items()}
        yield from questions(f"{k} {model} {design}", partial(jel.fit, model, data, **columns))
    samples = [rows.y[:50].to_numpy(), rows.x[50:].to_numpy()]
    for model in m.TwoSample(), m.ANOVA(), m.AUC():
        yield from questions(repr(model), partial(jel.fit, model, samples))
    yield from questions("entry", partial(jel.fit, m.Survival(1), times, entry=rows.time / 9))
    yield from questions("symmetric", partial(jel.fit, symmetric, rows.w, 0.0))
    yield from questions("spread", partial(jel.fit, spread, rows.w, [0, 1], clusters=rows.firm))
    yield from questions("jackknife", partial(jel.jackknife, np.std, rows.y, clusters=rows.firm))
    for options in {}, {"simultaneous": True}, {"sampling_weights": rows.weight}:
        yield f"curve {list(options)}", partial(jel.survival_curve, times, **options)
