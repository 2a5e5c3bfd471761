"""How time and memory grow, and how near the kernels come to the machine's limit."""

import subprocess
import sys

import jax
import numpy as np

import jel
from benchmarks.timing import duration, show, timed

_CHILD = """
import resource, sys, time, jel, numpy as np
x = np.random.default_rng(0).normal(size=({n}, {p}))
for _ in range(2):
    start = time.perf_counter()
    jel.mean_test(x, 0, jel.{likelihood}(), jel.{calibration}({count}))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - start, peak / 2 ** (20 if sys.platform == "darwin" else 10))
"""


def growth():
    rows = []
    for likelihood, calibration, sizes in [
        ("EL", "Bootstrap", [(1000, 5, 9999), (10_000, 5, 9999), (1000, 5, 99_999)]),
        ("PenalizedEL", "SignFlip", [(100, 10_000, 999), (100, 100_000, 999)]),
    ]:
        for n, p, count in sizes:
            script = _CHILD.format(
                n=n, p=p, count=count, likelihood=likelihood, calibration=calibration
            )
            output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
            seconds, megabytes = map(float, output.stdout.split())
            rows.append(
                [
                    f"{likelihood}, {calibration}",
                    n,
                    p,
                    count,
                    duration(seconds),
                    f"{megabytes:.0f} MiB",
                ]
            )
    show(
        "Ten times the job",
        ["", "n", "p", "replicates", "time", "peak memory of the process"],
        rows,
    )


def arithmetic():
    rng = np.random.default_rng(0)
    square, product = jax.device_put(rng.normal(size=(2000, 2000))), jax.jit(jax.numpy.matmul)
    peak = 2 * 2000**3 / timed(lambda: product(square, square), rounds=5).seconds
    rows = [["a 2000 x 2000 product", f"{peak / 1e9:.1f}", "100%"]]
    # Only the matrix products are counted: five Newton steps, and five products with the penalty.
    for name, shape, likelihood, calibration, operations in [
        ("bootstrap", (200, 5), jel.EL(), jel.Bootstrap(9999), 5 * 2 * 200 * (20 + 5)),
        ("bootstrap", (1000, 20), jel.EL(), jel.Bootstrap(1999), 5 * 2 * 1000 * (230 + 20)),
        ("sign flips", (100, 5000), jel.PenalizedEL(), jel.SignFlip(999), 4.5 * 4 * 100 * 5000),
    ]:
        x = rng.normal(size=shape)
        seconds = timed(lambda: jel.mean_test(x, 0, likelihood, calibration)).seconds
        rate = operations * calibration.replicates / seconds
        rows.append([f"{name} {shape}", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"])
    show("Arithmetic in float64", ["", "Gflop/s", "of the product's rate"], rows)
