"""Where a method cannot work or is known to mislead, and what to use instead."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from jel.calibration.base import Calibration
from jel.calibration.chi_square import ChiSquare
from jel.calibration.dependence import estimate_alpha
from jel.calibration.limit_laws import Conservative
from jel.calibration.null import Null, SimulatedNull
from jel.calibration.resampling import SignFlip
from jel.calibration.subsampling import Subsampling
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block_length import lag_one_correlations
from jel.likelihoods.penalized import PenalizedEL
from jel.likelihoods.split import SplitEL
from jel.solver.status import Status

_FOR_MANY_MOMENTS = "PenalizedEL(cross_fit=True) or SplitEL()"


def require_enough_rows(likelihood: Likelihood, n: int, q: int) -> int:
    """The number of rows solved on, or an error if the ratio would not depend on the data."""
    if n < 2:
        raise ValueError(f"a test needs at least 2 rows; got {n}")
    if isinstance(likelihood, PenalizedEL):
        return n
    rows, columns = likelihood._shape(n, q)
    if isinstance(likelihood, SplitEL) and rows < 3:
        raise ValueError(f"SplitEL needs at least 6 rows, for 3 pairs; got {n}")
    if likelihood._affine_invariant and columns >= rows:
        unit = "blocks" if likelihood.time_series else "rows"
        way_out = "shorter blocks or fewer moments" if rows < n else _FOR_MANY_MOMENTS
        raise ValueError(
            f"{type(likelihood).__name__} cannot test {columns} moments with {rows} {unit}: their "
            f"convex hull has no interior. Use {way_out}"
        )
    return rows


def about_the_data(
    likelihood: Likelihood,
    calibration: Calibration,
    g: np.ndarray,
    rows: int,
    rank: int,
    label: Callable[[int], str] = str,
) -> Iterator[str]:
    """Reasons to doubt this method on these moments. `label` names a column."""
    if likelihood._affine_invariant:
        yield from _few_rows(likelihood, calibration, rows, rank)
        yield from _nearly_dependent(g, rank)
    if isinstance(calibration, SignFlip) and len(g) <= 5:
        yield (
            f"the test cannot reject at the 5% level: {len(g)} rows have only {2 ** (len(g) - 1)} "
            "distinct patterns of signs"
        )
    yield from _serial_correlation(likelihood, calibration, g)
    if isinstance(likelihood, PenalizedEL):
        yield from _penalized(likelihood, calibration, g, label)


def _few_rows(
    likelihood: Likelihood, calibration: Calibration, rows: int, rank: int
) -> Iterator[str]:
    unit = "blocks" if likelihood.time_series else "rows"
    if 2 * rank > rows:
        way_out = "shorter blocks" if likelihood.time_series else f"{_FOR_MANY_MOMENTS} for a test"
        yield (
            f"{rank} moments are more than half of the {rows} {unit}, so the true mean is usually "
            f"outside their convex hull and {type(likelihood).__name__} breaks down. Use fewer "
            f"moments, or {way_out}"
        )
    elif rows < 10 * rank and isinstance(calibration, ChiSquare):
        way_out = "SieveBootstrap()" if likelihood.time_series else "Bootstrap()"
        yield (
            f"there are only {rows / rank:.1f} {unit} for each moment, so the chi-square p-value "
            f"is unreliable. Use calibration={way_out}"
        )


def _nearly_dependent(g: np.ndarray, rank: int) -> Iterator[str]:
    if rank < 2:
        return
    scaled = g / np.maximum(np.abs(g).max(axis=0), np.finfo(float).tiny)
    eigenvalues = np.linalg.eigvalsh(scaled.T @ scaled)
    if eigenvalues[-rank] < 1e-13 * eigenvalues[-1]:
        yield (
            "the columns are linearly dependent to about six digits but not exactly, and were "
            "treated as independent. If one was computed from the others and rounded, drop it"
        )


def _serial_correlation(
    likelihood: Likelihood, calibration: Calibration, g: np.ndarray
) -> Iterator[str]:
    if likelihood.time_series and not isinstance(calibration, ChiSquare):
        return
    if not likelihood.time_series and calibration._time_series:
        return
    correlations, errors = lag_one_correlations(g)
    # Chance alone takes the largest of q correlations past this about once in a thousand times.
    chance = math.sqrt(10.8 + 2 * math.log(max(correlations.size, 1))) * errors
    least = 0.3 if likelihood.time_series else 0.1
    clear = correlations[np.abs(correlations + 1 / len(g)) > np.maximum(chance, least)]
    if clear.size == 0:
        return
    found = f"the rows are serially correlated (lag-1 autocorrelation {max(clear, key=abs):.2f})"
    if likelihood.time_series:
        yield f"{found}, so the chi-square p-value is unreliable. Use calibration=SieveBootstrap()"
    else:
        sorted_rows = "give SplitEL a shuffle" if isinstance(likelihood, SplitEL) else "ignore this"
        yield (
            f"{found}, and {type(likelihood).__name__} takes them to be independent. For a time "
            f"series use AdjustedBlockEL(); if they are only sorted, {sorted_rows}"
        )


def _penalized(
    likelihood: PenalizedEL, calibration: Calibration, g: np.ndarray, label: Callable[[int], str]
) -> Iterator[str]:
    n, p = g.shape
    if isinstance(calibration, Subsampling):
        yield "Subsampling makes PenalizedEL very conservative. SignFlip() holds its level"
    if isinstance(calibration, Conservative):
        reach = p ** min(float(estimate_alpha(g, "invariant")), 0.5)
        if reach < 5 * n / math.log(n):
            yield (
                f"the conservative test needs p^min(alpha, 1/2) (about {reach:.3g}) to far exceed "
                f"n / log(n) ({n / math.log(n):.3g}), and here rejects too often. Use SignFlip()"
            )
    if likelihood.cross_fit:
        return
    ignored = np.flatnonzero((g == g[0]).all(axis=0) & (g[0] != 0))
    if ignored.size:
        more = f" (as do {ignored.size - 1} more)" if ignored.size > 1 else ""
        yield (
            f"{label(int(ignored[0]))} is constant and differs from its hypothesised mean{more}, "
            "but PenalizedEL gives a constant column no weight. Use PenalizedEL(cross_fit=True)"
        )


def about_influence(
    pulls: np.ndarray, weights: np.ndarray | None, names: list[str]
) -> Iterator[str]:
    """Parameters that rest on a handful of rows, however many there are in all."""
    weights = np.ones(len(pulls)) if weights is None else weights
    squares = (pulls / np.abs(pulls).max(axis=0)) ** 2
    # For normal rows this is a third of their number.
    carrying = (weights @ squares) ** 2 / (weights @ squares**2)
    if thin := [repr(name) for name, count in zip(names, carrying, strict=True) if count < 4]:
        yield (
            f"a handful of rows decide {', '.join(thin[:5])} (a small group, a rare level, a far "
            "tail or outliers), so intervals are likely to be too narrow. See influence()"
        )


def about_skewness(likelihood: Likelihood, g: np.ndarray, null: Null) -> Iterator[str]:
    """Skewed columns raise the paper's K by about `2 c mean(skewness^2) / n`."""
    if not isinstance(likelihood, PenalizedEL) or likelihood.cross_fit:
        return
    n, p = g.shape
    z = g - g[0]
    z = z[:, z.any(axis=0)]
    z /= np.abs(z).max(axis=0)
    z -= z.mean(axis=0)
    z /= z.std(axis=0)
    # The square of a sample skewness is biased upwards by its variance, which this takes off.
    influence = z * (z * z - 3)
    squared = np.sum(influence.mean(axis=0) ** 2 - influence.var(axis=0) / (n - 1)) / p
    c = float(likelihood.c)
    spread = c * math.sqrt(2 / p)
    if isinstance(null, SimulatedNull) and null.statistics.size >= 19:
        spread = float(np.subtract(*np.nanquantile(null.statistics, [0.84, 0.16]))) / 2
    shift = 2 * c * squared / n
    if squared > 0.1 and shift > 0.2 * spread > 0:
        yield (
            f"the columns are skewed, which raises this statistic by about {shift / spread:.1f} "
            "null standard deviations and makes the p-value too small. "
            "Use PenalizedEL(cross_fit=True)"
        )


def about_the_status(status: Status, searched: bool = False) -> Iterator[str]:
    """A statistic that is infinite or missing. `searched` if parameters were profiled out."""
    if status == Status.OUTSIDE_HULL:
        where = "the search found no parameters that satisfy the hypothesis inside the convex hull"
        if not searched:
            where = "the hypothesis is outside the convex hull of the data, or on its boundary"
        yield (
            f"{where}, so the statistic is infinite. An adjusted likelihood, such as "
            "AdjustedEL(), stays finite"
        )
    elif status != Status.CONVERGED:
        yield f"the solver failed ({status.name}), so the statistic and the p-value are NaN"


def about_the_null(null: Null, ceiling: float, level: float) -> Iterator[str]:
    """Failed replicates, and tests that cannot reject."""
    if isinstance(null, SimulatedNull) and (failed := count_failures(null)):
        yield (
            f"{failed} of {null.status.size} replicates did not converge. They were counted as "
            "exceeding the statistic, so the p-value may be too large"
        )
    yield from cannot_reject(ceiling, null, level)


def count_failures(null: SimulatedNull) -> int:
    """How many replicates have no value."""
    return int(np.isnan(null.statistics).sum())


def cannot_reject(ceiling: float, null: Null, level: float) -> Iterator[str]:
    """Say so if no statistic could exceed the critical value."""
    if ceiling == math.inf and not isinstance(null, SimulatedNull):
        return
    critical = float(null.critical_value(level))
    start = f"the test cannot reject at the {100 * (1 - level):.4g}% level"
    if isinstance(null, SimulatedNull) and critical == math.inf:
        count = null.statistics.size
        if (count + 1) * (1 - level) < 1 - 1e-9:
            yield f"{start}: its critical value is infinite, as {count} replicates are too few"
        else:
            yield (
                f"{start}: its critical value is infinite, as are "
                f"{np.sum(~np.isfinite(null.statistics))} of the {count} replicates. "
                "Use an adjusted likelihood, fewer moments or more data"
            )
    elif ceiling * (1 - 1e-9) <= critical:
        yield (
            f"{start}: the adjusted statistic has the ceiling {ceiling:.4g}, and the critical "
            f"value is {critical:.4g}. Use a smaller a, shorter blocks or resampling"
        )
