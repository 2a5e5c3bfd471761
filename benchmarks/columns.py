"""`python -m benchmarks.columns [RUNS]`: the errors and power of `column_tests`, beside t tests."""

import sys
import time
import warnings

import numpy as np
from scipy import special, stats

import jel
from benchmarks import first, peers
from benchmarks.timing import duration, show, versus
from jel.applied.column_tests.statistics import holm

COLUMNS, REPLICATES = 500, 199
_WORK = """
x = rng.exponential(size=(40, {p})) - 1
timed("tests", lambda: jel.column_tests(x)[0])
"""


def many_columns():
    """A first call. The loop's time is scaled up from 3 columns with all their resamples."""
    each = None
    if peers.has("statsmodels"):
        rng = np.random.default_rng(0)
        columns = rng.exponential(size=(3, 40))
        resamples = [rng.choice(x - x.mean(), (40, 1)) for x in columns for _ in range(999)]
        peers.statsmodels_statistic(resamples[0])
        start = time.perf_counter()
        list(map(peers.statsmodels_statistic, resamples))
        each = (time.perf_counter() - start) / len(columns)
    rows = []
    for p in 5000, 50_000:
        report = first.in_a_new_process(_WORK.format(p=p))
        seconds, memory = report["times"]["tests"], f"{report.get('megabytes', np.nan):.0f} MiB"
        rows.append([f"{p:,}", duration(seconds), memory, versus(each and each * p, seconds)])
    show("40 rows, 999 replicates", ["columns", "jel", "peak", "a loop over statsmodels"], rows)


def _noise(rng, n, law, is_correlated=False):
    """Columns of variance 1, made from normal ones that may be correlated 0.5 in blocks of 50."""
    z = rng.normal(size=(n, COLUMNS))
    if is_correlated:
        z = (z + rng.normal(size=(n, COLUMNS // 50)).repeat(50, axis=1)) / 2**0.5
    if law == "lognormal":
        return np.expm1(z - 0.5) / np.sqrt(np.e - 1)
    signs = np.resize([1, -1], COLUMNS) if law == "either" else 1
    return z if law == "normal" else signs * (-special.log_ndtr(-z) - 1)


# The samples with no effects, and the shift of 10 columns up and 10 down.
DESIGNS = {
    "normal": (lambda rng: [_noise(rng, 40, "normal")], 0.7),
    "normal, correlated": (lambda rng: [_noise(rng, 40, "normal", True)], 0.7),
    "exponential": (lambda rng: [_noise(rng, 40, "exponential")], 0.7),
    "exponential, correlated": (lambda rng: [_noise(rng, 40, "exponential", True)], 0.7),
    "exponential, of either sign": (lambda rng: [_noise(rng, 40, "either")], 0.7),
    "lognormal": (lambda rng: [_noise(rng, 40, "lognormal")], 0.7),
    "exponential, 20 rows": (lambda rng: [_noise(rng, 20, "exponential")], 1.1),
    "exponential, 15 and 25 rows": (
        lambda rng: [_noise(rng, n, "exponential") for n in (15, 25)],
        1.5,
    ),
}


def _by_t(samples, rng):
    """Familywise p-values of t tests (Welch's for two): by Holm, and by a bootstrap step-down."""
    test = (
        stats.ttest_ind(*samples, equal_var=False)
        if samples[1:]
        else stats.ttest_1samp(*samples, 0)
    )
    gaps = variances = 0
    for x in samples:
        n, x = len(x), x - x.mean(axis=0)
        shares = rng.multinomial(n, np.full(n, 1 / n), REPLICATES) / n
        gaps, variances = (
            shares @ x - gaps,
            variances + (shares @ x**2 - (shares @ x) ** 2) / (n - 1),
        )
    order = np.argsort(abs(test.statistic))
    maxima = np.maximum.accumulate(abs(gaps / np.sqrt(variances))[:, order], axis=1)
    counts = (maxima >= abs(test.statistic)[order]).sum(axis=0)
    stepped = (np.maximum.accumulate(counts[::-1])[::-1] + 1) / (REPLICATES + 1)
    return holm(test.pvalue), stepped[np.argsort(order)]


def errors_and_power(runs):
    """The familywise error is with no effects. Power varies less, and has a quarter of the runs."""
    rows, effects = [], np.repeat([1, -1, 0], [10, 10, COLUMNS - 20])
    for name, (draw, shift) in DESIGNS.items():

        def claims(seed, shift):
            x, *y = draw(rng := np.random.default_rng([seed, shift > 0]))
            samples = [x + shift * effects, *y]
            found = jel.column_tests(*samples, calibration=jel.Bootstrap(REPLICATES), key=seed)
            return np.array([*_by_t(samples, rng), found["familywise"], found["discovery"]]) <= 0.05

        errors = np.mean([claims(seed, 0).any(axis=1) for seed in range(runs)], axis=0)
        shifted = np.array([claims(seed, shift) for seed in range(runs // 4)])
        errors[3] = np.mean(shifted[:, 3, 20:].sum(axis=1) / shifted[:, 3].sum(axis=1).clip(1))
        powers = shifted[..., :20].mean(axis=(0, 2))
        rows.append([name, *(f"{e:.3f} / {p:.2f}" for e, p in zip(errors, powers, strict=True))])
    header = ["", "t, Holm", "bootstrap max-t", "familywise", "discovery"]
    show(
        f"Error rate / power: {COLUMNS} columns, {REPLICATES} replicates, {runs} runs", header, rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jel.JelWarning)
    errors_and_power(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
