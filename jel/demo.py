"""`jel demo`: each paper's test on real data, then a small coverage study."""

import warnings

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jel
from jel.batch import Replicates, run_replicates
from jel.inference.report import text_table

_RUNS, _ROWS, _COLUMNS = 1000, 30, 3


def run_demo() -> None:
    """Print the demonstration."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jel.JelWarning)  # each summary shows its own
        for section in (_high_dimensions, _regression, _time_series, _coverage):
            section()


def _show(heading: str, question: str, *results: object) -> None:
    print(f"\n{heading}\n{'=' * len(heading)}\n{question}", *results, sep="\n\n", flush=True)


def _high_dimensions() -> None:
    months = np.column_stack(list(jel.datasets.load("elnino").values()))
    fifties, later = months[:10], months[10:].mean(axis=0)
    _show(
        "1. More columns than rows: penalized EL (Lahiri and Mukhopadhyay 2012)",
        "Pacific sea temperatures (NOAA): 10 years by 12 months. Were the 1950s' monthly means\n"
        "those of 1960-2010, taken as known? Plain EL has no answer when p > n.",
        jel.mean_test(fifties, later, jel.PenalizedEL()),
    )


def _regression() -> None:
    growth = jel.datasets.load("growth")
    gdp = growth.pop("realgdp")
    _show(
        "2. Regression: split-sample EL (Peng, Qi and Wang 2014)",
        "US quarterly growth (FRED): is GDP growth 1 + 0.45 consumption + 0.15 investment?",
        jel.coefficient_test({"intercept": np.ones_like(gdp), **growth}, gdp, [1, 0.45, 0.15]),
    )


def _time_series() -> None:
    flow = jel.datasets.load("nile")
    _show(
        "3. A time series: adjusted block EL (Wang and Polonik 2019)",
        "The Nile's yearly flow (Cobb 1978): is its mean 870? Wet and dry years come in runs,\n"
        "so plain EL is far too sure that it is not.",
        jel.mean_test(flow, 870),
        jel.mean_test(flow, 870, jel.AdjustedBlockEL()),
    )


def _one_run(likelihood: jel.Likelihood, calibration: jel.Calibration, index: Array) -> Array:
    for_data, for_test = jax.random.split(jax.random.fold_in(jax.random.key(0), index))
    x = jel.simulate.independent(for_data, _ROWS, _COLUMNS, innovations="exponential")
    return calibration(likelihood, x, for_test).pvalue


def _coverage() -> None:
    methods = {
        ("EL", "chi-square"): (jel.EL(), jel.ChiSquare()),
        ("adjusted EL", "chi-square"): (jel.AdjustedEL(), jel.ChiSquare()),
        ("EL", "bootstrap, 199"): (jel.EL(), jel.Bootstrap(199)),
    }
    rows = []
    for names, method in methods.items():
        with jax.enable_x64(True):
            pvalues = run_replicates(Replicates(Partial(_one_run, *method), _RUNS, 2**17))
        covered = np.mean(pvalues > 0.05)
        error = np.sqrt(covered * (1 - covered) / _RUNS)
        rows.append([*names, f"{covered:.3f}", f"{error:.3f}", str(np.isnan(pvalues).sum())])
    _show(
        "4. A batched coverage study",
        f"How often does a 95% region hold the true mean? {_RUNS:,} simulated data sets of "
        f"{_ROWS} rows\nand {_COLUMNS} exponential columns, vmapped with their bootstraps.",
        text_table(["likelihood", "calibration", "coverage", "std. error", "failed"], rows, 2),
    )
