"""Comparing the means of two samples, with any number of columns."""

import collections
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jel.backend.keys import as_numpy_key
from jel.backend.messages import eager_counterpart_of
from jel.backend.numerics.arrays import centre, scheffe_rows
from jel.backend.settings import whole_number
from jel.calibration.base import Calibration
from jel.calibration.eager import Versions
from jel.data.inputs import Columns, Missing, as_table, as_vector
from jel.data.sample import Sample, read_matrix
from jel.inference.diagnostics import guards
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.one_sample import refusing_overflow, sample_test, shown
from jel.likelihoods.base import Likelihood
from jel.likelihoods.penalized import PenalizedEL
from jel.likelihoods.wide_data import shared_correlation

_MOST_PAIRINGS = 10_000


@eager_counterpart_of("jel.SignFlip()(jel.PenalizedEL(cross_fit=True), g) on paired differences")
def two_sample_test(
    x: Any,
    y: Any,
    difference: Any = 0.0,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    key: int | Array = 0,
    *,
    missing: Missing = "raise",
    pairings: int = 1,
) -> HypothesisTest:
    """Test that the mean of the rows of `x`, less that of `y`, is `difference`.

    The samples are independent, and may differ in size, covariance and shape. Scheffé's method
    combines them into one sample, with as many rows as the smaller has. Those rows are
    uncorrelated, and their mean is exactly the difference of the two means, so a one-sample test
    applies.

    The method pairs the two samples' rows at random, by `key`, so the order of the rows and of the
    samples makes no difference. But with one pairing, another key can change a p-value several
    times over. Give `pairings=51`, and the key hardly matters.

    The default likelihood is made for small shifts in many columns; for a large shift in a few,
    give `PenalizedEL()`, or use `column_tests`.

    See Scheffé (1943), for the rows.

    Args:
        x: The first sample: a list, array, mapping of columns, series or data frame.
        y: The second sample, with the same columns. If both have names, they are matched by name.
        difference: One number, one for each column, or a mapping or pandas series by column name.
        likelihood: By default `PenalizedEL(cross_fit=True)`, which allows more columns than rows.
        calibration: How the null distribution is found. Each likelihood has its own default.
        key: Seeds the pairing and the calibration.
        missing: "raise", or "drop" to leave out the rows that have a missing value.
        pairings: How many random pairings to combine, up to 10,000. The statistic is the median of
            theirs, and so is each quantile of a simulated null distribution. The time taken is in
            proportion to their number.

    Returns:
        A `HypothesisTest`.

    >>> months = np.column_stack(list(jel.datasets.load("elnino").values()))
    >>> jel.two_sample_test(months[:10], months[10:], difference=-2.0).pvalue < 0.05
    True
    """
    likelihood = PenalizedEL(cross_fit=True) if likelihood is None else likelihood
    guards.require_likelihood(likelihood)
    if likelihood.time_series:
        raise ValueError(
            f"two_sample_test shuffles the rows, so {type(likelihood).__name__}, which is for time "
            "series, does not apply"
        )
    first, second = (
        read_matrix(table, missing) for table in with_the_same_columns(x, y, sort=True)
    )
    gap = as_vector(difference, "difference", first.names, first.values.shape[1])
    for sample in (first, second):
        if len(sample.values) < 2:
            raise ValueError(f"{sample.argument} needs at least 2 rows; got {len(sample.values)}")
    pairings = whole_number("pairings", pairings, 1, _MOST_PAIRINGS)
    shuffled = _shuffles(first.values, second.values, key, pairings)

    def rows_of(pairing: int) -> np.ndarray:
        with refusing_overflow():
            return scheffe_rows(*shuffled(pairing)) - gap

    sizes = f"{len(first.values)} and {len(second.values)} rows"
    moments = replace(first, values=rows_of(0), kept=None, argument="x and y")
    words = f"the means of {sizes} differ by {shown(gap)}"
    versions = None
    if pairings > 1:
        words += f" (the median of {pairings} pairings)"
        versions = Versions(rows_of, pairings)
    notes = (*_check_independence(first), *_check_independence(second))
    return sample_test(moments, likelihood, calibration, key, words, versions, warnings=notes)


def _check_independence(sample: Sample) -> Iterator[str]:
    """A warning of serial correlation, which can no longer be seen once the rows are shuffled."""
    if (shared := shared_correlation(sample.values)) and shared.is_noticeable:
        yield (
            f"the rows of {sample.argument} are serially correlated (lag-1 autocorrelation "
            f"{shared.correlation:.2f} on average), so the p-value is too small. two_sample_test "
            "shuffles the rows, so no calibration allows for that. For series of one length, use "
            "mean_test on x - y, with a method for time series"
        )


def with_the_same_columns(x: Any, y: Any, sort: bool) -> tuple[Columns, Columns]:
    """The two tables, with their columns in one order: if they differ, sorted or else that of x."""
    first, second = as_table(x, "x"), as_table(y, "y")
    counts = first.values.shape[1], second.values.shape[1]
    if counts[0] != counts[1]:
        raise ValueError(
            f"x has {counts[0]} columns and y has {counts[1]}; they must have the same. Each needs "
            "a row for each observation"
        )
    if first.names is None or second.names is None or first.names == second.names or counts[0] == 1:
        return replace(first, names=first.names or second.names), second
    if set(first.names) != set(second.names) or len(set(first.names)) < counts[0]:
        times = collections.Counter(second.names)
        odd = [name for name in first.names if times[name] != 1]
        raise ValueError(
            f"x and y must have the same columns; {(odd or second.names)[0]!r} differs"
        )
    names = sorted(first.names, key=str) if sort else first.names
    first, second = (
        replace(table, values=table.values[:, _places(table.names, names)], names=names)
        for table in (first, second)
    )
    return first, second


def _places(names: Any, wanted: list[Any]) -> list[int]:
    place = {name: j for j, name in enumerate(names)}
    return [place[name] for name in wanted]


def _shuffles(
    x: np.ndarray, y: np.ndarray, key: Any, count: int
) -> Callable[[int], list[np.ndarray]]:
    """The k-th shuffle of both samples, which ignores their rows' order and which is first."""
    samples = [rows[np.lexsort(rows.T[::-1])] for rows in (x, y)]
    with refusing_overflow():
        centred = [centre(rows) for rows in samples]
    is_swapped = len(x) > len(y)
    if len(x) == len(y):
        gaps = (centred[0] - centred[1]).ravel()
        is_swapped = bool(gaps[np.argmax(gaps != 0)] > 0)
    turn = [1, 0] if is_swapped else [0, 1]
    # One fixed shuffle of sorted rows would pair the same ranks in every data set, and correlate
    # the pairs. So it is also seeded by how the two samples' values interleave.
    ranks = np.argsort(np.concatenate([centred[k] for k in turn]), axis=0, kind="stable")
    digest = np.frombuffer(hashlib.sha256(ranks.astype("<i8").tobytes()).digest(), "<u4")
    rng = np.random.default_rng([*as_numpy_key(key), *digest])
    orders = [{k: rng.permutation(len(samples[k])) for k in turn} for _ in range(count)]
    return lambda shuffle: [rows[orders[shuffle][k]] for k, rows in enumerate(samples)]
