"""`python -m benchmarks.bartlett_cells [RUNS]`: other estimates of Wang and Polonik's constant a.

For each, it counts the 54 "bartlett" cells of their Table 2 whose coverage at 95% is within 0.05
of the published one. The cells and the published figures are read from docs/evidence/papers.md.
"""

import re
import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.stats import chi2

import jel
from benchmarks.timing import show
from jel.backend.executors import eagerly
from jel.likelihoods import adjusted
from jel.solver.cressie_read import LIKELIHOOD

_CELL = r"^\| (-?0\.\d) \| (\d+) \| (\d+) \|.* / ([\d.]+) \((\w+)\) \|$"
_VARIANTS = (
    "jel's",
    "twice the estimate, less the mean of its resamples",
    "jel's, times the columns",
)


def coverages(rng, runs, rho, q, n, length):
    """The coverage with each of the variants, on the same series."""
    series = lfilter([1], [1, -rho], rng.normal(size=(runs, 2 * n, q)), axis=1)[:, n:]
    likelihood = jel.ProgressiveBlockEL() if length == "pro" else jel.BlockEL(*[int(length)] * 2)
    blocks, scale = likelihood.solved_rows(series), likelihood.statistic_scale(n, q)
    ones = np.ones(blocks.shape[1])
    ours = adjusted.bias_corrected_factor(blocks)
    # The textbook correction takes the estimate itself as the truth for the resamples.
    textbook = ours + adjusted.dependent_factor(blocks) - adjusted.independent_factor(blocks, ones)
    for factor in ours, textbook, q * ours:
        multiples = adjusted.two_points(factor / (2 * scale))
        ratio = adjusted.adjusted_ratio(blocks, ones, multiples, scale, LIKELIHOOD)
        yield np.mean(ratio.statistic <= chi2.ppf(0.95, q))


def main(runs=500):
    page = (Path(__file__).parent.parent / "docs/evidence/papers.md").read_text("utf-8")
    rng, gaps = np.random.default_rng(0), []
    with eagerly():
        for rho, q, n, published, length in re.findall(_CELL, page, re.MULTILINE):
            found = list(coverages(rng, runs, float(rho), int(q), int(n), length))
            gaps.append(np.subtract(found, float(published)))
    columns = zip(_VARIANTS, np.transpose(gaps), strict=True)
    rows = [[name, np.sum(abs(gap) <= 0.05), f"{gap.mean():.3f}"] for name, gap in columns]
    show(f"{len(gaps)} cells, {runs} runs", ["estimate", "within 0.05", "mean gap"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
