"""Where a method cannot work or is known to mislead, and what to use instead.

Serial correlation must be told from rows that were only sorted. Sorting independent rows makes
neighbours alike too, but changes no estimate or interval. It shows in one of two ways. Rows that
are sorted by the value itself rise almost without a break, or in long runs. Rows that are sorted by
something related to it have a mean that drifts slowly, so a row is as like the tenth after it as
the next. In a time series the likeness fades.
"""

import math
from collections.abc import Iterator

import numpy as np

from jel.backend.numerics.arrays import column_units
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.distributions import Null, SimulatedNull
from jel.data.sample import Sample
from jel.inference.diagnostics.guards import FOR_MANY_MOMENTS, needs_hull
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import lag_one_correlations
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.likelihoods.wide_data import shared_correlation
from jel.solver.status import Status

_ENOUGH_ROWS = 10  # for each moment
_ENOUGH_DEGREES = 3  # of freedom in a design with strata, for each moment
_ENOUGH_CLUSTERS, _ENOUGH_FOR_SEVERAL = 50, 70  # for one moment, and for more

# Runs of rows spread through a long series give its autocorrelation to about 0.01.
_RUNS, _RUN_LENGTH = 16, 1024
_LONGER_LAGS = np.array([4, 6, 8, 10, 12])
_ROWS_FOR_BLOCKS = 4  # for each moment
_CLEAR_FADING = 2.5  # standard errors
_PERSISTENT = 1 / 250  # a 95% interval then covers about 92%
_BY_SUBSAMPLES = "use calibration=Subsampling(variances='whole')"


def check_data(
    likelihood: Likelihood,
    calibration: Calibration,
    g: np.ndarray,
    rows: int,
    rank: int,
    sample: Sample,
    is_sorted: bool = False,
) -> Iterator[str]:
    """Warnings of too few rows or clusters, nearly dependent columns or serial correlation."""
    # Finding out whether a likelihood needs a hull may take a solve, so ask only if it matters.
    if sample.strata is not None:
        yield from check_strata(calibration, sample.strata.degrees_of_freedom, rank)
    elif are_few(rows, rank) and needs_hull(likelihood, *g.shape):
        yield from _few_rows(
            likelihood, calibration, rows, rank, resampling_for(likelihood, g), sample
        )
    elif has_few_clusters(sample, rank) and is_chi_square(calibration):
        yield (
            f"with only {len(g)} clusters the chi-square test rejects too often, and intervals are "
            f"too narrow. Use calibration={resampling_for(likelihood, g)}, which goes by cluster"
        )
    if likelihood.affine_invariant:
        yield from check_dependence(g, rank)
    if sample.weights is None and sample.clusters is None and sample.strata is None:  # in order
        yield from check_serial_correlation(likelihood, calibration, g, sample, is_sorted)


def check_strata(calibration: Calibration, df: int, rank: int) -> Iterator[str]:
    """Warnings that a design with strata has too few degrees of freedom."""
    if rank > 1 and df < _ENOUGH_DEGREES * rank:
        yield (
            f"the design has only {df} degrees of freedom for {rank} moments, so a test of many "
            "at once rejects too often, and intervals may be too narrow. Use fewer moments or "
            "terms, and test few at a time"
        )
    if is_chi_square(calibration) and df < _ENOUGH_CLUSTERS:
        yield (
            f"the design has only {df} degrees of freedom, so the chi-square test rejects too "
            "often. Leave the calibration out, for F"
        )


def has_few_clusters(sample: Sample, rank: int) -> bool:
    """Whether the sample has too few clusters for the chi-square limit, whatever their tails."""
    enough = _ENOUGH_CLUSTERS if rank == 1 else _ENOUGH_FOR_SEVERAL
    return sample.cluster_labels is not None and len(sample.cluster_labels) < enough


def check_frequencies(sample: Sample) -> Iterator[str]:
    """A warning if the frequency weights are not whole numbers, and so cannot be counts."""
    if sample.weights is not None and (sample.weights % 1).any():
        yield (
            "weights are read as counts of repeated rows, and these are not whole numbers. If they "
            "are survey weights, the intervals are wrong: pass them as sampling_weights"
        )


def check_balancing(
    likelihood: Likelihood, g: np.ndarray, status: Status, sample: Sample
) -> Iterator[str]:
    """Warnings for those who take a test's probabilities as balancing weights."""
    rakes = (
        isinstance(likelihood, DualLikelihood) and not likelihood.solved_divergence().is_likelihood
    )
    if rakes and sample.sampling_weights is not None:
        yield (
            "sampling_weights multiply the moments, so this ratio's probabilities are not raking "
            "or regression weights. The test is right; for such weights, use jel.balance"
        )
    totals = g.sum(axis=1)
    if status == Status.OUTSIDE_HULL and g.shape[1] > 1 and np.ptp(totals) < 1e-9 * abs(totals[0]):
        yield (
            f"the columns have the same sum in every row, and the hypothesis misses it by "
            f"{abs(totals[0]):.2g}, as rounded shares do. Divide them by their sum, or use "
            "jel.balance"
        )


def are_few(rows: int, rank: int) -> bool:
    """Whether the rows are too few for the chi-square limit, whatever their distribution."""
    return rows < _ENOUGH_ROWS * rank


def resampling_for(likelihood: Likelihood, g: np.ndarray) -> str:
    """The resampling calibration that a warning recommends in place of chi-square."""
    if likelihood.time_series:
        return "SieveBootstrap()"
    return "Bootstrap()" if likelihood.traits(*g.shape).allows_repeats else "SignFlip()"


def _few_rows(
    likelihood: Likelihood,
    calibration: Calibration,
    rows: int,
    rank: int,
    resampling: str,
    sample: Sample,
) -> Iterator[str]:
    unit = "blocks" if likelihood.time_series else sample.unit_name
    if 2 * rank > rows:
        way_out = (
            "shorter blocks"
            if likelihood.time_series
            else f"{FOR_MANY_MOMENTS} for a test of given values"
        )
        yield (
            f"{rank} moments are more than half of the {rows} {unit}, so the true mean is usually "
            f"outside their convex hull and {type(likelihood).__name__} breaks down. Use fewer "
            f"moments, or {way_out}"
        )
    elif is_chi_square(calibration):
        yield (
            f"there are only {rows / rank:.1f} {unit} for each moment, so the chi-square p-value "
            f"is unreliable. Use calibration={resampling}"
        )


def check_dependence(g: np.ndarray, rank: int) -> Iterator[str]:
    """Warnings of columns so near to dependent that the rank may not be the one that was meant."""
    if g.shape[1] < 2 or rank < 1:
        return
    if rank < g.shape[1] and (spectrum := _spectrum(g)).size > rank and spectrum[rank] > 1e-13:
        yield (
            "a column is a combination of the others to about eleven digits, but not exactly, and "
            "was left out. If it is a small variation about a large value, centre it first"
        )
    with np.errstate(all="ignore"):
        gram = g.T @ g
        lengths = np.sqrt(gram.diagonal())
        gram /= lengths * lengths[:, None]
        # The other eigenvalues multiply to less than e, so the determinant bounds the smallest.
        if np.linalg.det(gram) > 1e-10:
            return
    if np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[-rank] > 1e-11:
        return
    # A distant hypothesis makes the columns look alike too, until a typical row is taken off.
    typical = g[np.argsort(np.abs(g).max(axis=1))[len(g) // 2]]
    if all(_spectrum(view)[rank - 1] < 3e-7 for view in (g, g - typical)):
        yield (
            "the columns are linearly dependent to about six digits but not exactly, and were "
            "treated as independent. If one was computed from the others and rounded, drop it"
        )


def _spectrum(g: np.ndarray) -> np.ndarray:
    """Singular values over the largest, whatever the columns' units and however far an outlier."""
    typical = np.quantile(np.abs(g), 0.75, axis=0)
    typical = np.where(typical > 0, typical, np.abs(g).max(axis=0))
    scaled = g / np.where(typical > 0, typical, 1)
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1)
    values = np.linalg.svd(np.nan_to_num(scaled), compute_uv=False)
    return values / max(values[0], np.finfo(float).tiny)


def check_gaps(likelihood: Likelihood, calibration: Calibration, sample: Sample) -> Iterator[str]:
    """A warning if rows were dropped from the middle of a time series."""
    dropped = sample.inner_gaps()
    if dropped and (likelihood.time_series or calibration.allows_dependence):
        yield (
            f"{dropped} of the rows dropped lay inside the series, so rows that were apart in "
            "time were taken for neighbours. Fill the gaps, or use an unbroken stretch"
        )


def check_influence(influences: np.ndarray, sample: Sample, names: list[str]) -> Iterator[str]:
    """A warning of parameters that rest on a handful of rows, however many there are in all."""
    weights = np.ones(len(influences)) if sample.weights is None else sample.weights
    squares = (influences / np.abs(influences).max(axis=0)) ** 2
    # For normal rows this is a third of their number.
    carrying = (weights @ squares) ** 2 / (weights @ squares**2)
    if thin := [repr(name) for name, count in zip(names, carrying, strict=True) if count < 4]:
        yield (
            f"a handful of {sample.unit_name} decide {', '.join(thin[:5])} (a small group, a rare "
            "level, a far tail or outliers), so intervals are likely to be too narrow. See "
            "influence()"
        )


def check_status(status: Status, likelihood: Likelihood, searched: bool = False) -> Iterator[str]:
    """A warning if the statistic is infinite or NaN. `searched` if parameters were profiled out."""
    if status == Status.OUTSIDE_HULL:
        where = "the search found no parameters that satisfy the hypothesis inside the convex hull"
        if not searched:
            where = "the hypothesis is outside the convex hull of the data, or on its boundary"
        adjusted = "AdjustedBlockEL()" if likelihood.time_series else "AdjustedEL()"
        way_out = f". An adjusted likelihood, such as {adjusted}, stays finite"
        # The others are for more moments than an adjusted likelihood takes.
        yield f"{where}, so the statistic is infinite{way_out * likelihood.affine_invariant}"
    elif status != Status.CONVERGED:
        yield f"the solver failed ({status.name}), so the statistic and the p-value are NaN"


def check_null(null: Null, ceiling: float, level: float) -> Iterator[str]:
    """Warnings of failed or degenerate replicates, and of a test that cannot reject."""
    if isinstance(null, SimulatedNull) and (failed := count_failures(null)):
        yield (
            f"{failed} of {null.status.size} replicates did not converge. They were counted as "
            "exceeding the statistic, so the p-value may be too large"
        )
    if isinstance(null, SimulatedNull) and null.status.size > 9 and _is_zero(null.statistics):
        yield (
            "every replicate is 0, so the p-value means nothing. The rows may be constant, or a "
            "likelihood of your own may ignore the weights by which Bootstrap resamples"
        )
    bound = null.ceiling if isinstance(null, SimulatedNull) else None
    if bound is not None and math.inf > abs(float(null.critical_value(level))) > bound / 2:
        yield (
            f"on a subsample the adjusted statistic cannot exceed {bound:.3g}, which holds the "
            "critical value down, so the test rejects too often. Use a larger size, a smaller a, "
            "or the likelihood's default calibration"
        )
    yield from cannot_reject(ceiling, null, level)


def _is_zero(replicates: np.ndarray) -> bool:
    return bool(np.abs(replicates).max() < 1e-12)


def count_failures(null: SimulatedNull) -> int:
    """How many replicates have no value."""
    return int(np.isnan(null.statistics).sum())


def cannot_reject(ceiling: float, null: Null, level: float) -> Iterator[str]:
    """A warning if no statistic could exceed the critical value."""
    if ceiling == math.inf and not isinstance(null, SimulatedNull):
        return
    critical = abs(float(null.critical_value(level)))  # it is negative in a test of "less"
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


def check_serial_correlation(
    likelihood: Likelihood, calibration: Calibration, g: np.ndarray, sample: Sample, is_sorted: bool
) -> Iterator[str]:
    """A warning if the method does not allow for serial correlation that the moments show.

    `is_sorted` is whether the data that they come from are known to be.
    """
    if likelihood.time_series and not is_chi_square(calibration):
        return
    if not likelihood.time_series and calibration.allows_dependence:
        return
    is_paired, g = likelihood.traits(*g.shape).pairs_rows, _some_runs(g)
    correlations, errors = lag_one_correlations(g)
    # Chance alone takes the largest of q correlations past this about once in a thousand times.
    chance = math.sqrt(10.8 + 2 * math.log(max(correlations.size, 1))) * errors
    least = 0.3 if likelihood.time_series else 0.1
    is_clear = np.abs(correlations + 1 / len(g)) > np.maximum(chance, least)
    if not is_clear.any():
        yield from _check_shared_correlation(likelihood, g)
        return
    columns = g[:, (g != g[0]).any(axis=0)][:, is_clear]
    correlations, errors = correlations[is_clear], errors[is_clear]
    if not (likelihood.time_series or is_paired):  # to those two, any order matters
        if is_sorted or any(map(looks_sorted, columns.T)):
            return
        correlations = correlations[(correlations < 0) | _fades(columns, errors)]
        if not correlations.size:
            return
    largest = max(correlations, key=abs)
    found = f"the rows are serially correlated (lag-1 autocorrelation {largest:.2f})"
    if likelihood.time_series:
        yield f"{found}, so the chi-square p-value is unreliable. Use calibration=SieveBootstrap()"
        return
    way_out = "If neighbours share a group, give clusters"
    if is_paired:
        way_out = "If they are only sorted, give SplitEL a shuffle"
    if sample.sampling_weights is None and len(g) > _ROWS_FOR_BLOCKS * g.shape[1]:
        way_out += "; for a time series use AdjustedBlockEL()"
    elif sample.sampling_weights is None and likelihood.traits(*g.shape).is_penalized:
        way_out += f"; for a time series, {_BY_SUBSAMPLES}"
    else:
        way_out += "; for a time series, give long runs of rows as clusters"
    yield f"{found}, and {type(likelihood).__name__} takes them to be independent. {way_out}"


def _check_shared_correlation(likelihood: Likelihood, g: np.ndarray) -> Iterator[str]:
    """A warning of correlation that is slight in each column, but adds up over many."""
    if not (likelihood.traits(*g.shape).is_penalized and (shared := shared_correlation(g))):
        return
    if shared.is_noticeable:
        yield (
            f"the rows are serially correlated (lag-1 autocorrelation {shared.correlation:.2f} on "
            "average), which adds up over the columns and makes the p-value too small. "
            f"For a time series, {_BY_SUBSAMPLES}"
        )


def check_regression_sieve(calibration: Calibration, y: np.ndarray, x: np.ndarray) -> Iterator[str]:
    """A warning if the sieve does not refit a regression that is persistent enough to need it.

    With r the product of the autocorrelations of a covariate and the residuals, the coverage that
    is lost grows with `r / (n (1 - r))`.
    """
    if getattr(calibration, "refit", None) is not False:  # it refits, or has no such setting
        return
    y, x = y / column_units(y), x / column_units(x)
    of_residuals = lag_one_correlations((y - x @ np.linalg.lstsq(x, y)[0])[:, None])[0]
    product = np.outer(lag_one_correlations(x)[0], of_residuals).max(initial=0)
    if product > _PERSISTENT * len(y) * (1 - product):
        yield (
            "the residuals and a covariate are both serially correlated, so with this calibration "
            "intervals are too short and p-values too small. Use "
            "calibration=SieveBootstrap(refit=True)"
        )


def _some_runs(values: np.ndarray) -> np.ndarray:
    if len(values) <= _RUNS * _RUN_LENGTH:
        return values
    starts = np.linspace(0, len(values) - _RUN_LENGTH, _RUNS).astype(int)
    return np.concatenate([values[start : start + _RUN_LENGTH] for start in starts])


def looks_sorted(values: np.ndarray) -> bool:
    """Whether the values never turn back, or run one way and then jump back, group by group."""
    steps = np.diff(values)
    fewer, more = sorted((steps[steps > 0], -steps[steps < 0]), key=len)
    if not len(fewer):
        return True
    # A growing series seldom falls either, but then by far less than it has risen.
    return len(more) > 3 * len(fewer) + 8 and fewer.sum() > more.sum() / 3


def _fades(columns: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether rows some way apart differ clearly more than neighbours do, in each column."""
    columns = columns / abs(columns).max(axis=0)

    def variogram(lag: int) -> np.ndarray:
        return np.mean((columns[lag:] - columns[:-lag]) ** 2, axis=0)

    lags = np.minimum(_LONGER_LAGS, max(2, len(columns) // 8))
    ratios = np.mean([variogram(lag) for lag in lags], axis=0) / variogram(1)
    return np.log(ratios) > _CLEAR_FADING * errors
