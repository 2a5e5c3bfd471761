"""Which of many columns' means differ."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jel.applied.column_tests.statistics import (
    Adjusted,
    CentredColumns,
    Tallies,
    benjamini_hochberg,
    chance_of_infinity,
    holm,
    observed_statistics,
    resampled_statistics,
)
from jel.backend.executors import eagerly, take_lanes
from jel.backend.keys import as_numpy_key
from jel.backend.messages import eager_counterpart_of, warn
from jel.calibration.base import Calibration, is_chi_square, refits_resamples
from jel.calibration.distributions import chi_square_null
from jel.calibration.resampling import Bootstrap
from jel.data.inputs import Columns, as_table, as_vector, complete_rows, require_same_order
from jel.data.table import RankedTable, Table
from jel.inference.diagnostics import guards
from jel.inference.one_sample import refusing_overflow, shown
from jel.inference.two_samples import with_the_same_columns
from jel.likelihoods.plain import EL

COLUMNS = "estimate", "statistic", "pvalue", "familywise", "discovery"
_TAIL = 0.025  # of a 5% test


@eager_counterpart_of("jax.vmap(jel.EL(), 1)(x - value) for the statistics")
def column_tests(
    x: Any,
    y: Any = None,
    *,
    value: Any = 0.0,
    paired: bool = False,
    calibration: Calibration | None = None,
    key: int | Array = 0,
) -> Table:
    """Test the mean of each column, with error rates for all the columns together.

    The statistic is plain EL's, or with two samples that of `models.TwoSample`. Whole rows are
    resampled, so the columns may be correlated. `pvalue` compares a column with its own resamples.

    If you reject where `familywise` is at most 0.05, at most about 5% of samples have any false
    claim. It comes from a step-down procedure on the largest signed statistic, which is run in each
    tail, and is twice the smaller of those two p-values.

    If you reject where `discovery` is at most 0.05, about 5% of the claims are false. It comes from
    Benjamini and Hochberg's rule, with each statistic compared with the resamples of all the
    columns together. So it can be far smaller than `pvalue`.

    A problem in one column does not affect the others. One with missing values is tested on the
    rows that it has. One that is constant, or has under two values in a sample, gets NaN. One that
    lies wholly to one side of the value has an infinite statistic, which is compared with its
    resamples as usual. If a column's resamples are often infinite, as when it is nearly constant,
    they are not used for the other columns, and it gets Bonferroni's correction.

    See Westfall and Young (1993), and Benjamini and Hochberg (1995).

    Args:
        x: A row for each observation: an array, mapping of columns or data frame.
        y: A second sample with the same columns. If both have names, they are matched by name.
        value: The mean of x, less that of any y: one number, one for each column, or a mapping.
        paired: Whether row i of y goes with row i of x, so that their differences are one sample.
        calibration: By default `Bootstrap()`. `ChiSquare()` needs no resamples, but makes too many
            false claims, and warns.
        key: Seeds the resamples.

    Returns:
        A `Table` with a row for each column, in their order: the estimate, statistic, pvalue,
        familywise and discovery. It prints the columns with the strongest evidence.

    >>> months = jel.datasets.load("elnino")
    >>> early, late = ({k: v[part] for k, v in months.items()} for part in (np.s_[:20], np.s_[20:]))
    >>> found = jel.column_tests(early, late)
    >>> print(f"{found['JAN'][0]:.2f}", found["JAN"][3] < 0.05)
    -0.60 True
    """
    calibration, words = _checked(calibration), as_numpy_key(key)
    tables = _read(x, y, paired)
    samples, p = [table.values for table in tables], tables[0].values.shape[1]
    values = as_vector(value, "value", tables[0].names, p)
    with refusing_overflow():
        departures = (samples[0] - values).T

    with eagerly():
        columns = CentredColumns.of(samples, values)
        has_few = np.any([marks.sum(axis=1) < 2 for marks in columns.present], axis=0)
        varies = np.any([each.any(axis=1) for each in columns.deviations], axis=0)
        tested = np.flatnonzero(varies & ~has_few)
        found = np.full((p, len(COLUMNS)), np.nan)
        found[:, 0] = columns.estimates
        notes = [*_check_columns(tables, has_few, ~varies & ~has_few)]
        if len(tested):
            columns = take_lanes(columns, tested)
            observed = observed_statistics(columns, departures[tested])
            if is_chi_square(calibration):
                adjusted, more = _by_the_limit(observed)
            else:
                adjusted, more = _by_resampling(
                    columns, observed, calibration, words, tables[0], tested
                )
            found[tested, 1:] = np.column_stack([abs(observed), *adjusted])
            notes += more
    if (is_lost := np.isnan(found[tested, 1])).any():
        found[tested[is_lost], 2:] = np.nan
        notes.append(f"the solver failed on {_some(tables[0], tested[is_lost])}, which get NaN")
    warn(notes)

    sizes = " and ".join(str(len(sample)) for sample in samples)
    claim = "mean is" if y is None else "means differ by"
    unit = "pairs" if paired else "rows"
    title = f"Tests that each column's {claim} {shown(values)}: {sizes} {unit}, {calibration!r}"
    return RankedTable(
        title,
        tables[0].names or range(p),
        COLUMNS,
        found,
        ranking=np.lexsort([-found[:, 1], found[:, 4], found[:, 3]]),
        footnotes=(_counted(found), *(f"Warning: {note}." for note in notes)),
    )


def _checked(calibration: Calibration | None) -> Calibration:
    guards.require_calibration(calibration)
    calibration = Bootstrap() if calibration is None else calibration
    if not (is_chi_square(calibration) or refits_resamples(calibration)):
        raise ValueError(
            f"column_tests cannot use {type(calibration).__name__}: its step-down needs resamples "
            "of whole rows, which keep each column's skewness. Use Bootstrap()"
        )
    return calibration


def _read(x: Any, y: Any, paired: bool) -> list[Columns]:
    """One sample or two, in which a value may be missing but not infinite."""
    if y is None and paired:
        raise ValueError("paired=True needs y. If x holds the differences, leave it out")
    if isinstance(y, int | float):
        raise ValueError(f"y is a second sample. To test that the means are {y}, give value={y}")
    tables = [as_table(x, "x")] if y is None else list(with_the_same_columns(x, y, sort=False))
    for table in tables:
        if np.isinf(table.values).any():
            complete_rows([table])  # which names the place
        if len(table.values) < 2:
            raise ValueError(f"{table.argument} needs at least 2 rows; got {len(table.values)}")
    if not paired:
        return tables
    require_same_order(x=x, y=y)
    first, second = (table.values for table in tables)
    if len(first) != len(second):
        raise ValueError(f"x has {len(first)} rows and y has {len(second)}, so they are not pairs")
    with refusing_overflow():
        return [replace(tables[0], values=first - second)]


def _by_the_limit(observed: np.ndarray) -> tuple[Adjusted, list[str]]:
    pvalues = np.nan_to_num(chi_square_null(1).pvalue(abs(observed)), nan=1)
    note = (
        "the chi-square limit is poor in the far tail that many columns need, so false claims are "
        "far likelier than they should be. Use calibration=Bootstrap()"
    )
    return Adjusted(pvalues, holm(pvalues), benjamini_hochberg(pvalues)), [note]


def _by_resampling(
    columns: CentredColumns,
    observed: np.ndarray,
    calibration: Any,
    key: np.ndarray,
    table: Columns,
    places: np.ndarray,
) -> tuple[Adjusted, list[str]]:
    """The p-values of the columns at these places in the table, and any warnings."""
    is_sparse, count = chance_of_infinity(columns) > _TAIL, calibration.draw_count(EL(), 2, 1)
    tallies = Tallies(np.nan_to_num(observed, posinf=np.inf, neginf=-np.inf), ~is_sparse)
    for block in resampled_statistics(
        columns, count, key, getattr(calibration, "chunk_size", None)
    ):
        tallies.add(block)

    notes = []
    if is_sparse.any():
        notes.append(
            f"too few values lie on one side of the mean in {_some(table, places[is_sparse])}, so "
            f"over {_TAIL:.1%} of the resamples there are infinite. Such a column is kept apart "
            "from the others, and cannot be among the claims"
        )
    if 1 / (count + 1) > _TAIL:
        notes.append(f"with {count} replicates, no familywise p-value can be 0.05. Use 39 or more")
    for sign, tail in tallies.tails.items():
        if tail.infinite > _TAIL * count:
            side = "above" if sign > 0 else "below"
            notes.append(
                f"in {tail.infinite / count:.0%} of the resamples some column's statistic is "
                f"infinite, so the familywise test cannot reject for a mean {side} the value. The "
                "rows are too few for so many skewed columns; discovery is less affected"
            )
    if tallies.failed:
        notes.append(f"{tallies.failed} resampled statistics failed, and count as exceeding")
    return tallies.adjusted(), notes


def _check_columns(
    tables: list[Columns], has_few: np.ndarray, is_constant: np.ndarray
) -> Iterator[str]:
    has_gaps = np.any([np.isnan(table.values).any(axis=0) for table in tables], axis=0) & ~has_few
    for marks, words in [
        (has_gaps, "values are missing in {}. Each column is tested on the rows that it has"),
        (has_few, "a sample has under 2 values in {}. Such a column is not tested, and gets NaN"),
        (is_constant, "the values are constant in {}. Such a column is not tested, and gets NaN"),
    ]:
        if marks.any():
            yield words.format(_some(tables[0], np.flatnonzero(marks)))


def _some(table: Columns, places: np.ndarray) -> str:
    """The first few of these columns, as a message names them."""
    names = [repr(table.names[j] if table.names else j) for j in places[:3].tolist()]
    more = f" and {len(places) - 3:,} more" if len(places) > 3 else ""
    return f"column{'s' * (len(places) > 1)} {', '.join(names)}{more}"


def _counted(found: np.ndarray) -> str:
    familywise, discovery = np.count_nonzero(found[:, 3:] <= 0.05, axis=0)
    return (
        f"Of {len(found):,} columns, {familywise:,} have familywise at most 0.05, and "
        f"{discovery:,} have discovery at most 0.05."
    )
