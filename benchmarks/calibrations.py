"""The calibrations for time series and high dimensions, beside a plain NumPy loop."""

import jax
import numpy as np

import jel
from benchmarks import first, peers
from benchmarks.timing import duration, in_turns, require_agreement, show, timed, versus
from jel.backend.keys import checked_key, fold_in, random_normal, split
from jel.calibration.autoregression import fit_autoregression, simulate_autoregression

_WORK = """
x = np.random.default_rng(0).exponential(size={shape}) - 1
methods = jel.{likelihood}, jel.{calibration}
for _ in range(5):
    timed("call", lambda: np.median(jel.mean_test(x, 0, *methods).null_distribution))
"""
_LOOPED = 20


def _sieve(x):
    """One series at a time, by jel's NumPy code, then its blocks and their extra one."""
    (n, q), (for_fit, key) = x.shape, split(checked_key(0))
    centred = x - x.mean(axis=0)
    model = fit_autoregression(np.linalg.qr(centred)[0] * n**0.5, for_fit)
    length = jel.BlockEL().traits(n, q).block_length

    def one(index):
        series = simulate_autoregression(model, n, fold_in(key, np.array([index])))[0]
        sums = np.vstack([np.zeros(q), series.cumsum(axis=0)])
        blocks = sums[length:] - sums[:-length]
        statistic = peers.plain_newton(np.vstack([blocks, -np.log(n) / 2 * blocks.mean(axis=0)]))
        return statistic * n / (len(blocks) * length)

    return one


def _wiener(x):
    def one(index):
        steps = random_normal(fold_in(checked_key(0), np.array([index])), x.shape)[0].astype(float)
        rows = np.vstack([steps.cumsum(axis=0), steps[::-1].cumsum(axis=0)])
        return peers.plain_newton(rows) / (2 * len(x))

    return one


def _subsamples(x):
    return lambda start: peers.dense_newton(x[start : start + 30])


def calibrations():
    series = [(160, 3), (500, 6), (1200, 2)]
    cases = [
        ("AdjustedBlockEL()", "SieveBootstrap({})", _sieve, series),
        ("ExpansiveBlockEL()", "WienerPaths({})", _wiener, series),
        ("PenalizedEL()", "Subsampling(30)", _subsamples, [(2000, 200)]),
    ]
    rows = []
    for likelihood, calibration, loop_for, shapes in cases:
        for shape in shapes:
            count = 6 * 10**6 // np.prod(shape) if "{}" in calibration else shape[0] - 29
            work = _WORK.format(
                shape=shape, likelihood=likelihood, calibration=calibration.format(count)
            )
            reports = [first.in_a_new_process(work, each) for each in first.CHECKOUTS * 2]
            seconds = np.reshape([report["times"]["call"] for report in reports], (2, -1))
            ours, *others = seconds.min(axis=0) / count
            require_agreement(reports[0]["answers"]["call"], reports[-1]["answers"]["call"], 1e-6)

            x = np.random.default_rng(0).exponential(size=shape) - 1
            one, methods = loop_for(x), eval(f"jel.{likelihood}, jel.{calibration.format(_LOOPED)}")
            loop = timed(lambda: list(map(one, range(_LOOPED))))
            expected = jel.mean_test(x, 0, *methods).null_distribution[:_LOOPED]
            require_agreement(loop.answer, expected, 1e-5)
            times = (versus(seconds, ours) for seconds in (loop.seconds / _LOOPED, *others))
            rows.append([f"{calibration.split('(')[0]} {shape}", duration(ours), *times])
    header = ["", "jel", "NumPy loop", "baseline"][: 2 + len(first.CHECKOUTS)]
    show("One replicate, on skewed data", header, rows)


def options():
    """Two options beside the defaults that they replace, as compiled kernels.

    A subsample with the whole sample's variances should be no slower than one with its own. A
    refitted sieve replicate should take at most 3 times as long as one on the slope's influences.
    """
    rows = []

    def compare(name, count, kernels, *data):
        calls = [jax.tree_util.Partial(jax.jit(kernel), *data) for kernel in kernels]
        default, option = (timing.seconds / count for timing in in_turns(calls, 5))
        rows.append([name, duration(default), duration(option), f"{option / default:.2f}"])

    def subsamples(size, variances):
        return lambda x: jel.Subsampling(size, variances=variances)(jel.PenalizedEL(), x).pvalue

    for n, p, size in (
        (200, 20, 16),
        (200, 400, 43),
        (1000, 1000, 100),
        (2000, 200, 30),
        (500, 4, 20),
    ):
        kernels = [subsamples(size, variances) for variances in ("subsample", "whole")]
        x = jel.simulate.short_range(0, n, p)
        compare(f"a subsample of {size} rows, of {n} by {p}", n - size + 1, kernels, x)

    count, likelihood = 9999, jel.AdjustedBlockEL()

    def plain(y, x):
        weights = jax.numpy.linalg.pinv(x)
        influences = weights[1] * (y - x @ (weights @ y))
        return jel.SieveBootstrap(count)(likelihood, influences).null.statistics

    def refitted(y, x):
        sieve, slope = jel.SieveBootstrap(count, refit=True), np.eye(x.shape[1])[1]
        return sieve.regression_null(likelihood, y, x, slope).statistics

    for n, p in (100, 1), (100, 3), (500, 1), (500, 3):
        data = jel.simulate.linear_model(0, n, p, ar=[0.8])
        compare(f"a sieve replicate, {n} rows of {p} covariates", count, [plain, refitted], *data)
    show("One replicate", ["", "default", "option", "ratio"], rows)
