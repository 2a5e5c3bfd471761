"""The other divergences: beside EL in a bootstrap, and beside R's gmm in a first fit."""

import tempfile
from pathlib import Path

import numpy as np

import jel
from benchmarks import first, peers
from benchmarks.timing import duration, in_turns, require_agreement, show, steady, versus

_GMM_TYPES = {
    "likelihood": "EL",
    "tilting": "ET",
    "euclidean": "CUE",
    "hellinger": "HD",
    "etel": "ETEL",
}
_FIT = """
data = np.loadtxt({path!r}, delimiter=",", skiprows=1)
y, (x, z) = data[:, 0], (np.c_[np.ones(len(data)), part] for part in (data[:, 1], data[:, 2:]))
def work():
    likelihood = jel.EL(divergence={divergence!r})
    fit = jel.fit(jel.models.InstrumentalVariables(), (y, x, z), likelihood=likelihood)
    return [*fit.params, *fit.confint(of=1)[0]]
timed("fit", work)
"""


def tilting_bootstrap():
    rng, rows = np.random.default_rng(0), []
    for n, q, count in [(100, 2, 50_000), (400, 5, 10_000), (1000, 20, 2000)]:
        x, bootstrap = rng.normal(size=(n, q)), jel.Bootstrap(count)
        calls = [
            lambda each=jel.EL(divergence=name): jel.mean_test(x, 0, each, bootstrap)  # noqa: B008
            for name in ("likelihood", "tilting")
        ]
        for call in calls:
            steady(call)
        plain, tilting = (timing.seconds / count for timing in in_turns(calls, 5))
        rows.append([(n, q), duration(plain), versus(tilting, plain)])
    show("A bootstrap replicate", ["(n, q)", "likelihood", "tilting"], rows)


def instruments():
    rng, rows = np.random.default_rng(0), []
    for n in (200, 20_000):
        z, (error, noise) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
        x = 0.5 * z.sum(axis=1) + 0.5 * error + noise
        with tempfile.TemporaryDirectory() as folder:
            path, table = str(Path(folder, "data.csv")), np.c_[1 + x + error, x, z]
            np.savetxt(path, table, delimiter=",", header="y,x,z1,z2,z3", comments="")
            for divergence, kind in _GMM_TYPES.items():
                report = first.in_a_new_process(_FIT.format(path=path, divergence=divergence))
                ours, theirs = report["times"]["fit"], None
                if peers.has("gmm"):
                    theirs, answer, _ = peers.run_r("gmm.R", path, kind)
                    # gmm inverts the dual statistic, and its searches stop early.
                    require_agreement(report["answers"]["fit"], answer, 0.1 / n**0.5)
                rows.append([divergence, n, duration(ours), versus(theirs, ours)])
    show("A first IV fit and its slope's interval", ["", "rows", "jel", "gmm"], rows)
