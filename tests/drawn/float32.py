"""Every kernel in float32 beside float64, on the same drawn float32 values.

`python -m tests.drawn.float32` prints a row of counts for each kernel, and each finding with the
seed that repeats it.
"""

import argparse
import collections
import sys
from typing import NamedTuple

import jax
import numpy as np

import jel
from tests.drawn.common import AGREED, pick
from tests.drawn.kernels import KERNELS

SHAPES = {(40, 2): 60, (1000, 5): 60, (30_000, 3): 20, (1_000_000, 2): 4}  # with their draws
SAYS_SO = "float32 says that it failed"
NO_REFERENCE = "float64 has no answer"
WRONG_GRADIENT = "gradient is off"
WRONG_VALUE = "value is off"
_VALUE_ERROR, _GRADIENT_ERROR = 0.01, 0.05


class Problem(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    error: float  # the standard error of the first column's mean
    words: str


def draw_problem(rng, shape, kernel):
    (n, q), tails = shape, pick(rng, ["normal", "exponential", "t(2)", "lognormal(2)"])
    rows = {
        "normal": lambda: rng.normal(size=shape),
        "exponential": lambda: rng.exponential(size=shape),
        "t(2)": lambda: rng.standard_t(2, shape),
        "lognormal(2)": lambda: rng.lognormal(0, 2, shape),
    }[tails]()
    weighting = pick(rng, ["equal", "equal", "counts", "kernel", "thirty orders"])
    weighting = weighting if kernel.takes_weights else "equal"
    weights = {
        "equal": lambda: np.ones(n),
        "counts": lambda: rng.poisson(1, n) + 0.0,
        "kernel": lambda: np.exp(-0.5 * rng.uniform(-11.8, 11.8, n) ** 2),
        "thirty orders": lambda: 10 ** -rng.uniform(0, 30, n),
    }[weighting]()

    # The hypothesis misses by so many standard errors.
    miss = pick(rng, [1, 1, 3, 30])
    rows -= np.average(rows, 0, weights)
    errors = np.sqrt(weights @ rows**2) / weights.sum()
    rows += miss * errors * rng.normal(size=q)

    units = pick(rng, ["plain", "plain", "scaled", "offset"])
    factors = 10 ** rng.uniform(-4, 4, q) if units == "scaled" else np.ones(q)
    offset = 10 ** rng.uniform(1, 6) if units == "offset" else 0
    rows *= factors
    if offset and kernel.is_a_location:
        rows[:, 0] += offset * errors[0] / 100
    elif offset:  # the moments of an intercept, and of a covariate that is far from zero
        rows[:, -1] += offset * rows[:, 0] * errors[-1] / errors[0]
    words = f"{n:,} by {q}, {tails}, {weighting} weights, {miss} errors away, {units} {offset:.0e}"
    return Problem(rows.astype("f4"), weights.astype("f4"), factors[0] * errors[0], words)


def value_and_gradient(kernel):
    def call(rows, weights):
        return kernel.call(rows, weights if kernel.takes_weights else None)

    return jax.jit(jax.value_and_grad(call, has_aux=True))


def outcome(kernel, function, problem):
    """Words for how float32 did, and the figures behind them."""
    with jax.enable_x64(False):
        (value, status), gradient = jax.device_get(function(*problem[:2]))
    with jax.enable_x64(True):
        exact = (array.astype(float) for array in problem[:2])
        (right, right_status), right_gradient = jax.device_get(function(*exact))

    # A location is judged in standard errors. Any other value is judged by its own size.
    size = problem.error if kernel.is_a_location else max(abs(right), kernel.least(problem.weights))
    length = max(np.linalg.norm(right_gradient), 1e-30)  # float32 has nothing much smaller
    gap = np.linalg.norm(gradient - right_gradient) / length
    figures = f"{value:.5g} for {right:.5g}, gradient off by {gap:.1e}"
    if status == right_status == jel.Status.OUTSIDE_HULL:
        return AGREED, figures
    # A search that finds no finite statistic gives NaN, with the status OUTSIDE_HULL.
    if status == jel.Status.NOT_CONVERGED or (np.isnan(value) and status != jel.Status.CONVERGED):
        return SAYS_SO, figures
    if np.isnan(right):
        return NO_REFERENCE, figures
    if value != right and not (np.isfinite(right) and abs(value - right) <= _VALUE_ERROR * size):
        return WRONG_VALUE, figures
    return AGREED if gap <= _GRADIENT_ERROR else WRONG_GRADIENT, figures


def outcomes(name, shape, seeds):
    kernel = KERNELS[name]
    function = value_and_gradient(kernel)
    for seed in seeds:
        problem = draw_problem(np.random.default_rng([seed, *shape]), shape, kernel)
        words, figures = outcome(kernel, function, problem)
        yield words, f"{name}, seed {seed}, {problem.words}: {words}: {figures}"


def main():
    parser = argparse.ArgumentParser("python -m tests.drawn.float32", description=__doc__)
    parser.add_argument("--kernels", nargs="+", choices=KERNELS, default=list(KERNELS))
    parser.add_argument("--rows", nargs="+", type=int, default=[n for n, _ in SHAPES])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments, wrong = parser.parse_args(), 0
    for name in arguments.kernels:
        counts = collections.Counter()
        for shape, draws in SHAPES.items():
            if shape[0] not in arguments.rows or shape[0] > KERNELS[name].most_rows:
                continue
            for words, line in outcomes(
                name, shape, range(arguments.first, arguments.first + draws)
            ):
                counts[words] += 1
                if words != AGREED:
                    print(f"  {line}", flush=True)
        wrong += counts[WRONG_VALUE]
        print(f"{name}: {counts.total()} draws, {dict(counts.most_common())}", flush=True)
        jax.clear_caches()
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
