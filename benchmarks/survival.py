"""Censored times: a first interval beside R's emplik, and how it grows.

`python -m benchmarks.survival [RUNS]` measures coverage instead.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jel
from benchmarks import first, peers
from benchmarks.timing import duration, require_agreement, show, versus

_INTERVAL = """
data = np.load({path!r})
timed("first", lambda: jel.fit(jel.models.RestrictedMean(2), tuple(data)).confint())
"""


def _censored(rng, n):
    """Exponential times, of which a third are censored."""
    true, limit = rng.exponential([[1], [2]], (2, n))
    return np.minimum(true, limit), true <= limit


def censored_intervals():
    rows = []
    for n in (2000, 10_000, 100_000, 1_000_000):
        data, theirs = np.stack(_censored(np.random.default_rng(0), n)), None
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := str(Path(folder, "data.npy")), data)
            report = first.in_a_new_process(_INTERVAL.format(path=path))
            if n == 2000 and peers.has("emplik"):
                np.savetxt(path, data.T, delimiter=",", header="time,event", comments="")
                theirs, ends, _ = peers.run_r("emplik.R", path)
                require_agreement(report["answers"]["first"], ends, 1e-4)
        ours, memory = report["times"]["first"], f"{report.get('megabytes', np.nan):.0f} MiB"
        rows.append([n, duration(ours), memory, versus(theirs, ours)])
    show("A first fit and interval of a restricted mean", ["rows", "jel", "peak", "emplik"], rows)


def coverage(runs, n=100):
    warnings.simplefilter("ignore", jel.JelWarning)
    models = [
        (jel.models.Survival(1), np.exp(-1)),
        (jel.models.RestrictedMean(1.5), 1 - np.exp(-1.5)),
        (jel.models.SurvivalQuantile(), np.log(2)),
    ]
    rows = []
    for model, truth in models:
        rates = []
        for group in ((), (np.arange(2 * n) % 2,)):
            draws = (_censored(np.random.default_rng(k), n + n * len(group)) for k in range(runs))
            fits = (jel.fit(model, (*data, *group)) for data in draws)
            lower, upper = np.array([fit.confint(of=0)[0] for fit in fits]).T
            value = 0 if group else truth
            rates.append(f"{np.mean((lower <= value) & (value <= upper)):.3f}")
        rows.append([model, *rates])
    show(f"Coverage of 95% intervals, {n} rows a sample", ["", "one sample", "difference"], rows)


if __name__ == "__main__":
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
