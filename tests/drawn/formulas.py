"""Drawing a regression: a frame, a formula, and that formula's design written out by hand."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tests.drawn.common import draw_codes, draw_labels, pick

# For each family and link: the inverse link, and a level and a spread for the linear predictor.
MODELS = {
    ("gaussian", "identity"): (lambda eta: eta, 3, 1),
    ("gaussian", "log"): (np.exp, 2, 0.2),
    ("gaussian", "inverse"): (np.reciprocal, 0.1, 0.005),
    ("binomial", "logit"): (lambda eta: 1 / (1 + np.exp(-eta)), 0, 0.5),
    ("binomial", "probit"): (special.ndtr, 0, 0.3),
    ("binomial", "cloglog"): (lambda eta: 1 - np.exp(-np.exp(eta)), -0.4, 0.3),
    ("binomial", "log"): (np.exp, -1.2, 0.05),
    ("quasibinomial", "logit"): (lambda eta: 1 / (1 + np.exp(-eta)), 0, 0.5),
    ("poisson", "log"): (np.exp, 1, 0.4),
    ("poisson", "identity"): (lambda eta: eta, 20, 1),
    ("poisson", "sqrt"): (np.square, 4, 0.2),
    ("quasipoisson", "log"): (np.exp, 1, 0.4),
    ("gamma", "inverse"): (np.reciprocal, 1, 0.05),
    ("gamma", "log"): (np.exp, 1, 0.4),
    ("gamma", "identity"): (lambda eta: eta, 20, 1),
}


class Term(NamedTuple):
    """A term as a formula has it, its columns' names, and those columns from plain numbers."""

    code: str
    names: list[str]
    columns: Callable
    uses: tuple[str, ...]

    def times(self, other):
        def columns(numbers):
            product = self.columns(numbers)[:, :, None] * other.columns(numbers)[:, None]
            return product.reshape(len(product), -1)

        names = [f"{a}:{b}" for a, b in itertools.product(self.names, other.names)]
        return Term(f"{self.code}:{other.code}", names, columns, self.uses + other.uses)


@dataclass
class Regression:
    """A drawn regression. `numbers` has the frame's columns, with a code for each label."""

    frame: pd.DataFrame
    numbers: dict
    levels: dict
    terms: list[Term]
    family: str = "gaussian"
    link: str = "identity"
    response: str = "y"
    suffix: str = ""
    options: dict = field(default_factory=dict)
    has_offset: bool = False

    @property
    def formula(self):
        return f"{self.response} ~ {' + '.join(term.code for term in self.terms)}{self.suffix}"

    @property
    def names(self):
        return ["Intercept", *(name for term in self.terms for name in term.names)]

    def design(self, numbers):
        return np.column_stack(
            [np.ones(len(numbers["x"])), *(t.columns(numbers) for t in self.terms)]
        )

    def offset(self, numbers):
        return numbers["shift"] * self.has_offset

    def mean(self, numbers, coefficients):
        inverse_link = MODELS[self.family, self.link][0]
        return inverse_link(self.design(numbers) @ coefficients + self.offset(numbers))

    def add(self, **columns):
        self.numbers |= columns
        self.frame = self.frame.assign(**columns)


def _of_one_column(code, name, function):
    return Term(code, [code], lambda numbers: function(numbers[name])[:, None], (name,))


def _numeric_terms(rng, numbers):
    """A term for each numeric column. A statistic in one is that of the fit's own rows."""

    def own(name):
        return numbers[name][numbers.get("count", numbers["size"]) > 0]

    choices = {
        "x": {
            "x": lambda v: v,
            "center(x)": lambda v: v - own("x").mean(),
            "scale(x)": lambda v: (v - own("x").mean()) / own("x").std(ddof=1),
            "I(x / x.max())": lambda v: v / own("x").max(),
            "I(x - np.mean(x))": lambda v: v - own("x").mean(),
        },
        "year": {"year": lambda v: v, "I(year - year.min())": lambda v: v - own("year").min()},
        "size": {"np.log(size)": np.log, "np.sqrt(size)": np.sqrt, "I(1 / size)": np.reciprocal},
        "income": {"np.log1p(income)": lambda v: np.log(1 + v), "income": lambda v: v},
        "flag": {"flag": lambda v: v},
    }
    names = rng.permutation(list(choices))[: rng.integers(1, 4)].tolist()
    terms = [
        _of_one_column(code, name, function)
        for name in names
        for code, function in [pick(rng, list(choices[name].items()))]
    ]
    if "x" in names and rng.random() < 0.3:
        terms.append(_of_one_column("I(x ** 2)", "x", np.square))
    return terms


def _factor_term(rng, name, column, levels):
    is_a_factor_already = column.dtype.kind not in "bif"
    code = name if is_a_factor_already and rng.random() < 0.5 else f"C({name})"
    names = [f"{code}[T.{level}]" for level in levels[1:]]
    return Term(code, names, lambda numbers: np.eye(len(levels))[numbers[name], 1:], (name,))


def _covariates(rng, most_levels):
    """A regression with terms and covariates, and as yet no response."""
    counts = {
        "g": int(np.exp(rng.uniform(np.log(2), np.log(most_levels + 1)))),
        "h": rng.integers(2, 5),
    }
    interacts = rng.random() < 0.4 and counts["g"] <= 12
    n = int(rng.integers(40, 70) * counts["g"] * (4 if interacts else 1) + rng.integers(150, 300))
    numbers = {
        "x": (rng.standard_t(8, n) + pick(rng, [0, 0, 5])) * pick(rng, [1, 1, 1e-3, 1e3]),
        "year": 1.0 * rng.integers(1995, 2025, n),
        "size": rng.lognormal(1, 0.5, n),
        "income": np.round(rng.lognormal(10, 0.5, n)) * (rng.random(n) < 0.8),
        "flag": 1.0 * (rng.random(n) < 0.4),
        "shift": np.zeros(n),
    }
    frame, levels = pd.DataFrame(numbers).astype({"year": int}), {}
    numeric, factors = _numeric_terms(rng, numbers), []
    for name in ["g", "h"][: rng.integers(1, 3)]:
        numbers[name] = draw_codes(rng, n, counts[name])
        frame[name], levels[name] = draw_labels(rng, numbers[name])
        factors.append(_factor_term(rng, name, frame[name], levels[name]))
    terms = [*numeric, *factors]
    if interacts:
        terms.append(pick(rng, [numeric[0], *factors[1:]]).times(factors[0]))
    return Regression(frame, numbers, levels, [terms[j] for j in rng.permutation(len(terms))])


def _signal(rng, drawn):
    """A combination of the terms with a spread of 1. Some of them have no effect at all."""
    design = drawn.design(drawn.numbers)[:, 1:]
    has_effect = np.repeat(rng.random(len(drawn.terms)) < 0.8, [len(t.names) for t in drawn.terms])
    centred = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-300)
    signal = centred @ (rng.normal(size=design.shape[1]) * has_effect)
    return signal / max(signal.std(), 1e-300)


def _add_a_design(rng, drawn, kinds):
    n, kind = len(drawn.frame), pick(rng, kinds)
    if "weights" in kind:
        drawn.add(count=1.0 * rng.integers(0, 4, n))
        drawn.options["weights"] = "count"
    if "sampling" in kind:
        drawn.add(chance=rng.lognormal(3, 0.4, n))
        drawn.options["sampling_weights"] = "chance"
    if "clusters" in kind:
        drawn.numbers["site"] = draw_codes(rng, n, n // rng.integers(2, 6))
        drawn.frame["site"] = [f"site {code}" for code in drawn.numbers["site"]]
        drawn.options["clusters"] = "site"


_DESIGNS = ["", "", "weights", "sampling", "clusters", "sampling and clusters"]


def draw_glm(rng, most_levels=60):
    drawn = _covariates(rng, most_levels)
    drawn.family, drawn.link = pick(rng, [("gaussian", "identity")] * 4 + list(MODELS))
    inverse_link, level, spread = MODELS[drawn.family, drawn.link]
    n = len(drawn.frame)
    if rng.random() < 0.3:
        drawn.add(shift=spread * rng.uniform(-0.5, 0.5, n))
        drawn.has_offset = True
        if rng.random() < 0.5:
            drawn.options["offset"] = "shift"
        else:
            drawn.suffix = " + offset(shift)"
    mean = inverse_link(
        level + spread * _signal(rng, drawn).clip(-3, 3) + drawn.offset(drawn.numbers)
    )
    if "binomial" in drawn.family and rng.random() < 0.4:
        trials = rng.integers(1, 12, n)
        wins = rng.binomial(trials, mean)
        drawn.add(wins=wins, losses=trials - wins, y=wins / trials)
        drawn.response = "cbind(wins, losses)"
    elif "binomial" in drawn.family:
        drawn.add(y=1.0 * (rng.random(n) < mean))
    elif "poisson" in drawn.family:
        drawn.add(y=1.0 * rng.poisson(mean))
    elif drawn.family == "gamma":
        drawn.add(y=rng.gamma(8, mean / 8))
    else:
        drawn.add(y=mean + rng.standard_t(8, n) * rng.uniform(0.5, 1.5, n))
    _add_a_design(rng, drawn, _DESIGNS)
    return drawn


def draw_instrumented(rng, most_levels=60):
    """A linear model with one endogenous regressor, and one instrument for it."""
    drawn = _covariates(rng, most_levels)
    z, confounder, noise = rng.normal(size=(3, len(drawn.frame)))
    dose = z + confounder + _signal(rng, drawn)
    drawn.add(z=z, dose=dose, y=dose + confounder + noise + _signal(rng, drawn))
    drawn.suffix = " + [dose ~ z]"
    _add_a_design(rng, drawn, _DESIGNS)
    return drawn


def draw_absorbed(rng, most_levels=60):
    """A linear model of an unbalanced panel, perhaps with an event study among its terms."""
    drawn = _covariates(rng, min(most_levels, 6))
    n, periods = len(drawn.frame), int(rng.integers(3, 8))
    codes = {
        "firm": draw_codes(rng, n, rng.integers(12, 50)),
        "period": draw_codes(rng, n, periods),
    }
    for name, column in codes.items():
        drawn.numbers[name] = column
        drawn.frame[name], drawn.levels[name] = draw_labels(rng, column)
    effects = sum(rng.normal(size=n)[column] for column in codes.values())
    drawn.add(
        y=effects + _signal(rng, drawn) + rng.normal(size=n), treated=1.0 * (codes["firm"] % 2)
    )
    drawn.suffix = pick(rng, [" | firm", " | firm + period", " | period + firm"])
    if "period" in drawn.suffix and rng.random() < 0.5:
        period = _factor_term(rng, "period", drawn.frame["period"], drawn.levels["period"])
        event = _of_one_column("treated", "treated", lambda v: v).times(period)
        drawn.terms.append(event._replace(code=event.code.replace(":", pick(rng, [":", " * "]))))
    if rng.random() < 0.4:
        drawn.add(chance=rng.lognormal(3, 0.4, n))
        drawn.options["sampling_weights"] = "chance"
    drawn.numbers["site"] = codes["firm"] if rng.random() < 0.7 else draw_codes(rng, n, 30)
    drawn.frame["site"], drawn.options["clusters"] = drawn.numbers["site"], "site"
    return drawn
