"""The whole wait for studies, gradients and bootstraps: in new processes, with no disk cache."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import first, peers
from benchmarks.timing import duration, show, versus

_STUDIES = """
studies = dict(
    bootstrap=dict(
        n=[30, 50, 75, 100, 150, 200], p=3, runs=2000,
        process=dict(name="independent", innovations="exponential"),
        calibration=["ChiSquare", dict(name="Bootstrap", replicates=199)],
    ),
    sieve=dict(
        n=[100, 200, 400], p=2, runs=1000, likelihood="AdjustedBlockEL",
        process=dict(name="autoregressive", rho=[0.3, 0.7]),
    ),
    interval=dict(
        n=[30, 100, 200], p=2, runs=1000, measure="interval", process="linear_model",
        model="gaussian", of=1, truth=1,
    ),
)
for when in "first", "again":
    timed(f"NAME, {when}", lambda: [row["coverage"] for row in jel.run_study(studies["NAME"]).rows])
"""


def first_studies():
    names = "bootstrap", "sieve", "interval"
    rows = [
        row for name in names for row in first.beside_the_baseline(_STUDIES.replace("NAME", name))
    ]
    first.show_beside("Three studies; the coverages must agree", rows)


_GRADIENT = """
import jax
jax.config.update("jax_enable_x64", True)
x = jax.device_put(rng.normal(size=(300, 4)))
def moments(t, x):
    z = jnp.column_stack([jnp.ones(len(x)), x[:, 1:]])
    return z * (x[:, 0] - z[:, :3] @ t)[:, None]
f = jax.jit(jax.value_and_grad(lambda x: {call}))
for when in ["first"] + ["compiled"] * 200:
    timed(f"{name}, {{when}}", lambda: np.asarray(f(x)[1])[0])
"""
_KERNELS = {
    "EL": "jel.EL()(x).statistic",
    "loss": "jel.loss(x)",
    "mean_interval": "jel.mean_interval(x[:, 0], side='upper').upper",
    "estimate": "jel.estimate(moments, x, np.zeros(3)).params[1]",
    "with constraints": "jel.mean_interval(x[:, 0], constraints=x[:, 1:], side='upper').upper",
    "interval": "jel.interval(moments, x, np.zeros(3), lambda t: t[1]).upper",
}


def first_gradients():
    works = (_GRADIENT.format(name=name, call=call) for name, call in _KERNELS.items())
    rows = [row for work in works for row in first.beside_the_baseline(work)]
    first.show_beside("A value and its gradient, on 300 by 4", rows)


_BOOTSTRAP = """
x = rng.exponential(size=({n}, {q})) - 1
timed("test", lambda: jel.mean_test(x, calibration=jel.Bootstrap({count})).critical_value())
"""
_JOBS = {
    (30, 1): [50_000, 2_000_000],
    (150, 2): [10_000, 30_000, 100_000, 200_000, 300_000, 400_000, 1_000_000, 3_000_000],
    (400, 10): [2000, 20_000, 200_000],
    (800, 16): [500, 20_000],
    (1000, 5): [2000, 100_000],
    (3000, 3): [1000, 10_000, 100_000],
}


def first_bootstraps():
    """With matplotlib, this also draws the wait against the replicates, in the working folder."""
    rows, waits = [], {}
    for (n, q), counts in _JOBS.items():
        x = np.random.default_rng(0).exponential(size=(n, q)) - 1
        for count in counts:
            work = _BOOTSTRAP.format(n=n, q=q, count=count)
            ours = min(first.in_a_new_process(work)["times"]["test"] for _ in range(2))
            melt = peers.melt("bootstrap", x, count).seconds if peers.has("melt") else None
            waits.setdefault((n, q), []).append((count, ours, melt or np.nan))
            rows.append([f"{n:,} by {q}", f"{count:,}", duration(ours), versus(melt, ours)])
    _, ours, melt = np.concatenate(list(waits.values())).T
    rows.append(["geometric mean", "", "", f"{np.exp(np.log(melt / ours).mean()):.1f}x"])
    show("A first bootstrap", ["rows", "replicates", "jel", "melt"], rows)
    if peers.has("matplotlib"):
        _draw(*np.transpose(waits[150, 2]))


def _draw(counts, ours, melt):
    from matplotlib.figure import Figure

    figure = Figure((5, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.loglog(counts, melt, "o-", color="0.5", label="melt, on two threads")
    ax.loglog(counts, ours, "o-", label="jel, with any compiling")
    ax.set(xlabel="replicates of 150 rows by 2", ylabel="seconds for a first call")
    ax.legend()
    figure.savefig(Path("first-bootstrap.png"), dpi=110)


_FIT = """
data = frame(20_000, 20, "gaussian", 0.1)
jel.glm("y ~ x0", data)
timed("fit", lambda: [jel.glm("y ~ .", data).confint() for _ in range(3)])
"""


def side_by_side():
    if not peers.has("formulaic"):
        return

    def two_at_once(checkout):
        with ThreadPoolExecutor(2) as pool:
            reports = pool.map(first.in_a_new_process, [_FIT] * 2, [checkout] * 2)
            return duration(max(report["times"]["fit"] for report in reports))

    rows = [["with the default threads", *map(two_at_once, first.CHECKOUTS)]]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    rows.append(["with OPENBLAS_NUM_THREADS=1", *map(two_at_once, first.CHECKOUTS)])
    del os.environ["OPENBLAS_NUM_THREADS"]
    first.show_beside("Two processes at once, each with three fits of 20,000 by 20", rows)
