"""`python -m benchmarks.bounds`: the coverage with a support, and one-sided tests' levels."""

import warnings

import jax
import numpy as np
from scipy import stats

import jel
from benchmarks.timing import show

RUNS = 4000
_SIZES = np.array([0.0, 2.0, 1000.0])  # of the importance weights
_CORNERS = np.array([[0, -1], [0, 999], [1000, 999]])  # weight times reward, and weight less 1


def _normal(values, counts):
    """The mean plus or minus 1.96 standard errors, for each row of counts, as an `Interval`."""
    n = counts.sum(axis=1)
    mean = counts @ values / n
    margin = stats.norm.ppf(0.975) * np.sqrt((counts @ values**2 / n - mean**2) / (n - 1))
    return jel.Interval(mean - margin, mean + margin, jel.Status.CONVERGED)


def off_policy(rng):
    """The weights have mean 1 and mean square 100. Each size has a drawn chance of a reward."""
    chances = np.linalg.solve([_SIZES**0, _SIZES, _SIZES**2], [1, 1, 100])
    ratio, reward = np.repeat(_SIZES, 2), np.tile([0.0, 1.0], 3)

    @jax.jit
    @jax.vmap
    def bounds(counts):
        values, known = (ratio * reward).astype(counts.dtype), ratio - 1
        return [
            jel.mean_interval(values, constraints=known, weights=counts, support=support)
            for support in (None, _CORNERS)
        ]

    rows = []
    for n in (100, 1000, 10_000, 100_000):
        rates = rng.uniform(size=(RUNS, 3))
        truth = rates @ (chances * _SIZES)
        cells = (chances[:, None] * np.stack([1 - rates, rates], axis=-1)).reshape(-1, 6)
        counts = rng.multinomial(n, cells)
        in_float64, in_float32 = bounds(counts.astype("f8")), bounds(counts.astype("f4"))
        row = [f"{n:,}"]
        for lower, upper, status in [_normal(ratio * reward, counts), *in_float64, in_float32[1]]:
            covers, length = np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)
            row.append(f"{covers:.3f}, {length:.3f}, {np.sum(status != 0)}")
        rows.append(row)
    header = ["n", "normal", "no support", "with a support", "the same in float32"]
    show(f"95% intervals in {RUNS} runs: coverage, mean length, failures", header, rows)


def _pvalues(x, mean, side, key):
    """Wald's, EL's, and EL's by the bootstrap."""
    error = x.std(ddof=1) / np.sqrt(len(x))
    with np.errstate(divide="ignore"):
        wald = stats.norm.cdf((x.mean() - mean) / error * (1 if side == "less" else -1))
    calibrations = jel.ChiSquare(), jel.Bootstrap(199)
    tests = (jel.mean_test(x, mean, None, each, key, alternative=side) for each in calibrations)
    return [wald, *(test.pvalue for test in tests)]


def skewed(rng):
    laws = {"exponential": (rng.exponential, 1.0), "lognormal": (rng.lognormal, np.exp(0.5))}
    rows = []
    for name, (draw, mean) in laws.items():
        for n in (30, 200):
            samples, row = draw(size=(RUNS, n)), [f"{name}, n = {n}"]
            for side in ("less", "greater"):
                pvalues = [_pvalues(x, mean, side, key) for key, x in enumerate(samples)]
                row += [f"{rate:.3f}" for rate in np.mean(np.array(pvalues) <= 0.05, axis=0)]
            rows.append(row)
    return rows


def rare(n=300, keys=100):
    """Summed over the counts of events, and averaged over chances of an event."""
    counts, rows = np.arange(45), []
    outcomes = 1.0 * (np.arange(n) < counts[:, None])
    for lowest, highest in [(0.005, 0.02), (0.02, 0.05)]:
        chances = np.linspace(lowest, highest, keys)
        row = [f"events with chances of {lowest} to {highest}, n = {n}"]
        for side in ("less", "greater"):
            rates = [
                stats.binom.pmf(counts, n, chance)
                @ (np.array([_pvalues(x, chance, side, key) for x in outcomes]) <= 0.05)
                for key, chance in enumerate(chances)
            ]
            row += [f"{rate:.3f}" for rate in np.mean(rates, axis=0)]
        rows.append(row)
    return rows


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jel.JelWarning)
    rng = np.random.default_rng(0)
    off_policy(rng)
    methods = [f"{side}: {name}" for side in ("less", "greater") for name in ("Wald", "EL", "boot")]
    show("One-sided tests at 5%: rejections of the truth", ["", *methods], skewed(rng) + rare())


if __name__ == "__main__":
    main()
