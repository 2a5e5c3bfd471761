"""`jel demo`: each paper's test on real data, then a small coverage study."""

import warnings

import numpy as np

import jel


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


def _coverage() -> None:
    config = {
        "process": {"name": "independent", "innovations": "exponential"},
        "n": 30,
        "p": 2,
        "runs": 1000,
        "calibration": ["ChiSquare", {"name": "Bootstrap", "replicates": 199}],
    }
    _show(
        "4. A batched coverage study",
        "How often does a 95% region hold the true mean of 30 skewed rows?",
        jel.run_study(config),
    )
