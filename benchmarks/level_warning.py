"""`python -m benchmarks.level_warning [RUNS]`: a slope test's level, and the warning of it."""

import sys
import warnings

import numpy as np

import jel
from benchmarks.timing import show

ERRORS = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "skewed": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "skewed, unequal": lambda rng, x: (rng.exponential(size=len(x)) - 1) * np.exp(x / 2),
}
DESIGNS = [
    *(("normal", n, 3) for n in (30, 60, 100, 300)),
    ("normal", 150, 10),
    *(("skewed", n, 3) for n in (100, 500)),
    *(("skewed, unequal", n, 3) for n in (100, 1000)),
]


def run(errors, n, p, seed, with_bootstrap):
    """Whether chi-square rejects, the fit warns of it, and the bootstrap rejects."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(p - 1, n))
    fit = jel.glm(
        "y ~ .", {"y": ERRORS[errors](rng, x[0]), **{f"x{j}": c for j, c in enumerate(x)}}
    )
    warned = any("Bootstrap" in note for note in fit.warnings)
    resampled = np.nan
    if with_bootstrap:
        resampled = fit.test("x0", calibration=jel.Bootstrap(99), key=seed).pvalue <= 0.05
    return fit.test("x0").pvalue <= 0.05, warned, resampled


def main(runs):
    warnings.simplefilter("ignore", jel.JelWarning)
    rows = []
    for errors, n, p in DESIGNS:
        with_bootstrap = (errors, n) in (("normal", 30), ("skewed, unequal", 100))
        rates = np.mean([run(errors, n, p, seed, with_bootstrap) for seed in range(runs)], axis=0)
        rows.append([errors, n, p, *("" if np.isnan(rate) else f"{rate:.3f}" for rate in rates)])
    header = ["errors", "n", "coefficients", "chi-square", "warned", "Bootstrap(99)"]
    show(f"A 5% test of a slope that is zero, {runs} runs", header, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
