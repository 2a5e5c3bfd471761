"""`python -m benchmarks.interval_coverage [RUNS]`: the coverage of a fit's 95% intervals."""

import sys
import warnings

import numpy as np
from scipy import signal

import jel
from benchmarks.timing import show

N = 500


def instruments(rng):
    """Two coefficients from four instruments, with skewed errors of unequal variance."""
    z = np.column_stack([np.ones(N), rng.normal(size=(N, 3))])
    error = (rng.exponential(size=N) - 1) * np.sqrt(0.5 + 0.5 * z[:, 1] ** 2)
    x = np.column_stack([np.ones(N), 0.5 * z[:, 1:].sum(axis=1) + 0.5 * error + rng.normal(size=N)])
    return jel.fit(jel.models.InstrumentalVariables(), (x.sum(axis=1) + error, x, z))


def autocorrelated(rng):
    """A regression whose covariate and errors are both AR(1) with coefficient 0.5."""
    x, error = signal.lfilter([1], [1, -0.5], rng.normal(size=(2, N + 50)))[:, 50:]
    return jel.glm("y ~ x", {"y": 1 + x + error, "x": x}, likelihood=jel.AdjustedBlockEL())


def main(runs):
    warnings.simplefilter("ignore", jel.JelWarning)
    rows = []
    for model in (instruments, autocorrelated):
        fits = (model(np.random.default_rng(seed)) for seed in range(runs))
        ends = np.array([fit.confint(key=seed) for seed, fit in enumerate(fits)])
        for place, name in enumerate(["intercept", "slope"]):
            lower, upper = ends[:, place].T
            covered = np.mean((lower < 1) & (upper > 1))
            error = np.sqrt(covered * (1 - covered) / runs)
            figures = (f"{value:.3f}" for value in (covered, error, np.median(upper - lower)))
            rows.append(
                [f"{model.__name__}: {name}", *figures, np.sum(~np.isfinite(upper - lower))]
            )
    show(
        f"{runs} runs, n = {N}", ["", "coverage", "std. error", "median width", "not finite"], rows
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
