"""jel beside its peers, through the public calls with default settings."""

import subprocess
import sys

import jax
import numpy as np

import jel
from benchmarks import peers
from benchmarks.timing import duration, in_turns, require_agreement, show, steady, timed, versus
from jel.backend.keys import random_counts, random_signs

RNG = np.random.default_rng(0)


def jels_draws(draw, n, count):
    """The first draws that a calibration makes with key 0, for a peer to repeat."""
    keys = (jax.random.fold_in(jax.random.key(0), index) for index in range(count))
    return [np.asarray(draw(key, n, np.int32)) for key in keys]


def bootstrap():
    rows, ratios = [], []
    for n, q, count, law in [
        (60, 1, 50_000, "normal"),
        (120, 2, 50_000, "exponential"),
        (250, 6, 20_000, "normal"),
        (400, 10, 10_000, "lognormal"),
        (800, 16, 4000, "normal"),
        (2500, 3, 4000, "exponential"),
    ]:
        x = np.asarray(jel.simulate.independent(0, n, q, innovations=law))
        ours, first = steady(lambda: jel.mean_test(x, calibration=jel.Bootstrap(count)))
        calls = [
            lambda each=each: jel.mean_test(x, 0, each, jel.Bootstrap(count))
            for each in (jel.EL(), jel.AdjustedEL())
        ]
        steady(calls[1])
        each, adjusted = (timing.seconds / count for timing in in_turns(calls, 3))
        loop = melt = None
        if peers.has("melt"):
            theirs = peers.melt("bootstrap", x, count)
            require_agreement(ours.answer.statistic, theirs.answer[0], 1e-6)
            require_agreement(ours.answer.critical_value(), theirs.answer[1], 0.1)  # other draws
            melt = theirs.seconds / count
            ratios.append(melt / each)
        if peers.has("statsmodels"):
            centred, counts = x - x.mean(axis=0), jels_draws(random_counts, n, 40)
            theirs = timed(
                lambda: [peers.statsmodels_statistic(np.repeat(centred, c, 0)) for c in counts]
            )
            require_agreement(ours.answer.null_distribution[:40], theirs.answer, 1e-6)
            loop = theirs.seconds / 40
        rows.append(
            [
                f"{n, q} {law}",
                duration(each),
                versus(melt, each),
                versus(loop, each),
                versus(adjusted, each),
                duration(first / count),
                duration(ours.compile_seconds),
            ]
        )
    show(
        "A bootstrap replicate",
        [
            "(n, q)",
            "jel",
            "melt, 2 threads",
            "statsmodels loop",
            "AdjustedEL",
            "in a first call",
            "compiling",
        ],
        rows,
    )
    if ratios:
        print(f"geometric mean against melt: {np.exp(np.mean(np.log(ratios))):.1f}x")


def data_sets():
    batch = RNG.normal(size=(10_000, 200, 5))
    kernel = jax.jit(
        lambda batch: jax.lax.map(lambda g: jel.EL()(g).statistic, batch, batch_size=200)
    )
    on_device = jax.device_put(batch)
    whole = jax.jit(jax.vmap(lambda g: jel.EL()(g).statistic))
    loop = None
    calls = {
        "vmap": timed(lambda: whole(on_device)),
        "lax.map, batches of 200": timed(lambda: kernel(on_device)),
    }
    if peers.has("statsmodels"):
        theirs = timed(lambda: [peers.statsmodels_statistic(g) for g in batch[:300]])
        for ours in calls.values():
            require_agreement(ours.answer[:300], theirs.answer, 1e-6)
        loop = theirs.seconds / 300 * len(batch)
    rows = [
        [how, duration(t.seconds), versus(loop, t.seconds), duration(t.compile_seconds)]
        for how, t in calls.items()
    ]
    show(
        "10,000 data sets, n = 200, q = 5 (the loop timed on 300)",
        ["", "jel", "statsmodels loop", "compiling"],
        rows,
    )


def penalized():
    rows = []
    for n, p in [(40, 80), (200, 400), (100, 5000)]:
        x = RNG.normal(size=(n, p))
        ours, first = steady(lambda: jel.mean_test(x, 0, jel.PenalizedEL()))
        each, signs, cvxpy = ours.seconds / 999, jels_draws(random_signs, n, 30), None
        dense = timed(lambda: [peers.dense_newton(x * s[:, None]) for s in signs])
        require_agreement(ours.answer.null_distribution[:30], dense.answer, 1e-9)
        if peers.has("cvxpy"):
            theirs = timed(lambda: peers.interior_point(x * signs[0][:, None]))
            require_agreement(ours.answer.null_distribution[0], theirs.answer, 1e-5)
            cvxpy = theirs.seconds
        rows.append(
            [
                (n, p),
                duration(each),
                versus(dense.seconds / 30, each),
                versus(cvxpy, each),
                duration(first / 999),
                duration(ours.compile_seconds),
            ]
        )
    show(
        "A sign flip of penalized EL",
        ["(n, p)", "jel", "dense Newton", "cvxpy", "in a first call", "compiling"],
        rows,
    )


def large():
    rows = []
    for n, q in [(10**6, 5), (10**5, 50)]:
        x, melt = RNG.normal(size=(n, q)), None
        kernel, eager = (
            timed(lambda: jel.EL()(x).statistic),
            timed(lambda: jel.mean_test(x).statistic),
        )
        if peers.has("melt"):
            theirs = peers.melt("solve", x)
            require_agreement([kernel.answer, eager.answer], theirs.answer[0], 1e-6)
            melt = theirs.seconds
        for how, ours in (("EL()", kernel), ("mean_test", eager)):
            rows.append(
                [
                    f"{n, q} {how}",
                    duration(ours.seconds),
                    versus(melt, ours.seconds),
                    duration(ours.compile_seconds),
                ]
            )
    show("One large solve", ["(n, q)", "jel", "melt", "compiling"], rows)


def intervals():
    if not peers.has("formulaic"):
        return
    x = RNG.normal(size=(500, 10))
    y = x.sum(axis=1) + RNG.normal(size=500)
    frame = {"y": y, **{f"x{j}": x[:, j] for j in range(10)}}
    fit = jel.glm("y ~ .", frame)
    ours, melt, loop, gap = timed(lambda: np.asarray(fit.confint()), 9), None, *["skipped"] * 2
    widths = np.diff(ours.answer, axis=1)
    if peers.has("melt"):
        theirs = peers.melt("intervals", np.column_stack([y, x]))
        melt, gap = theirs.seconds, np.max(abs(theirs.answer.reshape(-1, 2) - ours.answer) / widths)
        require_agreement(gap, 0, 0.05)  # melt's search stops early
        gap = f"{gap:.1e} widths"
    if peers.has("statsmodels"):
        theirs = peers.statsmodels_interval(x, y, 1)
        if theirs.answer is not None:
            require_agreement(ours.answer[1], theirs.answer, 1e-3)
        loop = versus(11 * theirs.seconds, ours.seconds)
        loop = loop if theirs.answer is not None else f"stopped; over {loop}"
    row = [
        duration(ours.seconds),
        versus(melt, ours.seconds),
        gap,
        loop,
    ]
    show(
        "All 11 intervals, n = 500 (statsmodels timed on one)",
        ["jel", "melt", "melt's ends differ by", "statsmodels"],
        [row],
    )


def gradient():
    rows = []
    for likelihood, shape in [
        (jel.EL(), (1000, 5)),
        (jel.EL(), (10**5, 10)),
        (jel.PenalizedEL(), (100, 5000)),
    ]:
        x, mean = jax.device_put((RNG.normal(size=shape), np.zeros(shape[1])))
        value = jax.jit(lambda mean, x: likelihood(x - mean).statistic)
        both = jax.jit(jax.value_and_grad(value))
        alone, together = in_turns([lambda: value(mean, x), lambda: both(mean, x)], 20, 5)
        require_agreement(alone.answer, together.answer[0], 1e-10)
        rows.append(
            [
                f"{type(likelihood).__name__} {shape}",
                duration(alone.seconds),
                versus(together.seconds, alone.seconds),
            ]
        )
    show("Value and gradient", ["", "value", "value and gradient"], rows)


def robust_loss():
    rows = []
    for n in (256, 100_000):
        x = jax.device_put(RNG.exponential(size=n))
        solve = jax.jit(lambda x: jel.EL()(x - (1 + 2 / n**0.5)).statistic)
        end = jax.jit(jax.value_and_grad(lambda x: jel.mean_interval(x, side="upper").upper))
        alone, bound = in_turns([lambda: solve(x), lambda: end(x)], 20, 5)
        require_agreement(bound.answer[0], jel.fit(jel.models.Mean(), x).confint()[0][1], 1e-9)
        rows.append([n, duration(alone.seconds), versus(bound.seconds, alone.seconds)])
    show("One end of a mean's interval", ["rows", "one solve", "the end and its gradient"], rows)


def latency():
    batch, loop = RNG.normal(size=(200, 100, 2)), None
    calls = [lambda: [jel.mean_test(x).statistic for x in batch]]
    if peers.has("statsmodels"):
        calls.append(lambda: [peers.statsmodels_statistic(x) for x in batch])
    steady(calls[0])
    ours, *others = in_turns(calls, 10)
    each = ours.seconds / len(batch)
    for theirs in others:
        require_agreement(ours.answer, theirs.answer, 1e-6)
        loop = theirs.seconds / len(batch)
    show(
        "A repeated mean_test, n = 100, q = 2 (the mean over 200 data sets)",
        ["jel", "statsmodels"],
        [[duration(each), versus(loop, each)]],
    )


def startup():
    scripts = [
        "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()",
        "import jel, numpy; jel.mean_test(numpy.random.default_rng(0).normal(size=(100, 2)))",
    ]
    floor, ours = (
        timed(lambda: subprocess.run([sys.executable, "-c", s], check=True), 2).seconds
        for s in scripts
    )
    show(
        "A new process",
        ["JAX and a trivial jit", "jel and a first mean_test"],
        [[duration(floor), versus(ours, floor)]],
    )


def compilations():
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    rows = []
    for sizes in (range(20, 120), range(50, 5050, 50)):
        jax.clear_caches()
        events.clear()
        for n in sizes:
            jel.mean_test(RNG.normal(size=(n, 2)))
        rows.append(
            [
                f"{sizes[0]} to {sizes[-1]}",
                sum(e.endswith("backend_compile_duration") for e in events),
            ]
        )
    show("mean_test on 100 groups of different sizes", ["sizes", "compilations"], rows)
