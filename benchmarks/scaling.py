"""How time and memory grow, and how near the kernels come to the machine's limit."""

import subprocess
import sys

import jax
import numpy as np
from jax.tree_util import Partial

import jel
from benchmarks.speed import jels_draws
from benchmarks.timing import duration, show, steady, timed
from jel.backend.keys import random_counts, random_signs
from jel.solver.simplex import solve_penalized

# On Linux, getrusage's peak starts at that of the parent process. VmHWM does not.
_CHILD = """
import pathlib, re, resource, time, jel, numpy as np
{setup}
for _ in range(3):
    start = time.perf_counter()
    {call}
seconds, status = time.perf_counter() - start, pathlib.Path("/proc/self/status")
if status.exists():
    print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) / 2**10)
else:
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def in_new_process(setup, call):
    """The time of the third call, and the process's peak memory.

    A job that is too small to compile at first may compile when it is repeated, in the second call.
    """
    command = [sys.executable, "-c", _CHILD.format(setup=setup, call=call)]
    output = subprocess.run(command, capture_output=True, check=True)
    seconds, megabytes = map(float, output.stdout.split())
    return duration(seconds), f"{megabytes:.0f} MiB"


def growth():
    rows = []
    for likelihood, calibration, sizes in [
        ("EL", "Bootstrap", [(1000, 5, 9999), (10_000, 5, 9999), (1000, 5, 99_999)]),
        ("PenalizedEL", "SignFlip", [(100, 10_000, 999), (100, 100_000, 999)]),
    ]:
        for n, p, count in sizes:
            setup = f"x = np.random.default_rng(0).normal(size=({n}, {p}))"
            call = f"jel.mean_test(x, 0, jel.{likelihood}(), jel.{calibration}({count}))"
            rows.append([f"{likelihood}, {calibration}", n, p, count, *in_new_process(setup, call)])
    for runs in (20_000, 200_000):
        call = f"jel.run_study(dict(n=200, p=5, runs={runs}))"
        rows.append(["a study of EL", 200, 5, runs, *in_new_process("", call)])
    header = ["", "n", "p", "replicates or runs", "time", "peak memory of the process"]
    show("Ten times the job", header, rows)


_APPLIED_DATA = """
import warnings
warnings.simplefilter("ignore")
rng, n = np.random.default_rng(0), {n}
data = dict(a=rng.integers(n // 10, size=n), b=rng.integers(n // 100, size=n), x=rng.normal(size=n))
data.update(y=rng.normal(size=n), county=rng.integers(n // 1000, size=n), state=np.arange(n) % 50)
shares = dict(enumerate(np.linspace(0.8, 1.2, n // 1000) / (n // 1000)))
lives, weights = (rng.exponential(size=n), rng.random(n) < 0.7), rng.lognormal(size=n)
"""


def applied_growth():
    logit = "jel.glm('I(y > 0) ~ x + C(state)', data, 'binomial')"
    rows = [
        [work, size, *in_new_process(_APPLIED_DATA.format(n=size), call)]
        for work, call, n in [
            ("two absorbed effects", "jel.glm('y ~ x | a + b', data, clusters='a')", 20_000),
            ("a weighted curve", "jel.survival_curve(lives, sampling_weights=weights)", 10_000),
            ("balancing a factor", "jel.balance(data, dict(county=shares))", 100_000),
            ("50 marginal effects", f"{logit}.marginal_effects()", 2000),
        ]
        for size in (n, 10 * n)
    ]
    show("Ten times the rows", ["", "n", "time", "peak memory of the process"], rows)


def bootstrap_operations(x):
    """In a replicate's products with the rows, for the Newton steps that it needs on average."""
    (n, q), centred, steps = x.shape, x - x.mean(axis=0), 0
    draws = jels_draws(random_counts, n, 50)
    for counts in draws:
        multiplier, decrement = np.zeros(q), np.inf
        while decrement > 1e-6:
            design = centred / (1 + centred @ multiplier)[:, None]
            step = np.linalg.solve(design.T * counts @ design, counts @ design)
            decrement, steps = counts @ design @ step, steps + 1
            multiplier += step * min(1, 0.8 / max(np.max(-design[counts > 0] @ step), 0.8))
    return steps / len(draws) * 2 * n * (2 * q + q * (q + 1) / 2)


def flip_operations(x):
    """In a flip's products with the data: one for its variances, two for each with the penalty."""
    (n, p), products = x.shape, []

    def penalty(matrix, vector):
        jax.debug.callback(lambda: products.append(1))
        return matrix @ vector

    solve = jax.jit(
        lambda matrix: solve_penalized(
            Partial(penalty, matrix), np.zeros(n), np.full(n, 1 / n), True
        )
    )
    draws = jels_draws(random_signs, n, 20)
    for signs in draws:
        flipped = x * signs[:, None] / np.std(x * signs[:, None], axis=0)
        solve(2 / p * flipped @ flipped.T)
    jax.effects_barrier()
    return (1 + 2 * len(products) / len(draws)) * 2 * n * p


def arithmetic():
    rng = np.random.default_rng(0)
    square, product = jax.device_put(rng.normal(size=(2000, 2000))), jax.jit(jax.numpy.matmul)
    peak = 2 * 2000**3 / timed(lambda: product(square, square), rounds=5).seconds
    rows = [["a 2000 x 2000 product", f"{peak / 1e9:.1f}", "100%"]]
    for name, shape, likelihood, calibration, operations in [
        ("bootstrap", (200, 5), jel.EL(), jel.Bootstrap(9999), bootstrap_operations),
        ("bootstrap", (1000, 20), jel.EL(), jel.Bootstrap(1999), bootstrap_operations),
        ("sign flips", (100, 5000), jel.PenalizedEL(), jel.SignFlip(999), flip_operations),
    ]:
        x = rng.normal(size=shape)
        seconds = steady(lambda: jel.mean_test(x, 0, likelihood, calibration))[0].seconds
        rate = operations(x) * calibration.replicates / seconds
        rows.append([f"{name} {shape}", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"])
    show(
        "Arithmetic in float64, in matrix products", ["", "Gflop/s", "of the product's rate"], rows
    )
