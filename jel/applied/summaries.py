"""A fit's tables of estimates and influences, and its summary."""

from typing import Any

import numpy as np

from jel.backend.compilation.tracing import in_edition
from jel.backend.numerics.arrays import column_units
from jel.calibration.base import Calibration
from jel.data.table import (
    Summary,
    Table,
    TableWithNotes,
    counted,
    grid_of,
    printable,
    report,
    shown_number,
    shown_pvalue,
)
from jel.inference.fitting import questions
from jel.inference.fitting.nulls import nulls_for_each
from jel.inference.fitting.solution import Solution
from jel.inference.profiles.targets import Target

_CLEARLY_SIGNIFICANT = 1e-4  # a p-value
_MOST_NOTED = 8  # estimates, in a line below a table


def table_of(
    solution: Solution, of: Any, level: float, calibration: Calibration, key: Any
) -> tuple[Table, list[str]]:
    """Each component's estimate, standard error and interval, and the warnings about those."""
    target, profile = solution.target(of), solution.profile
    nulls = nulls_for_each(solution, target, calibration, key)
    ends, notes = questions.interval_ends(profile, target, nulls, level)
    numbers = [target.estimates, profile.errors(target), ends]
    columns = ["estimate", "standard_error", "lower", "upper"]
    if solution.setup.coefficients and target.function is None:
        statistics = questions.each_statistic(profile, target, np.zeros(len(nulls)))
        pvalues = [null.pvalue(value) for null, value in zip(nulls, statistics, strict=True)]
        numbers += [statistics, np.array(pvalues)]
        columns += ["statistic", "pvalue"]
    labels = solution.parameters.names if of is None else target.labels
    return Table(solution.title, labels, columns, np.column_stack(numbers)), notes


def in_full(
    solution: Solution, of: Any, level: float, calibration: Calibration, key: Any
) -> Summary:
    """`Fit.summary`."""
    facts = [("calibration", repr(calibration)), ("intervals", f"{100 * level:.4g}%")]
    table, notes = table_of(solution, of, level, calibration, key)
    tests = {"over-identification": questions.overidentification_test(solution, calibration, key)}
    if of is None and _has_a_usual_test(solution):
        label = "all slopes are 0" if solution.setup.coefficients else "test"
        tests[label] = questions.joint_test(solution, None, None, calibration, key)
    for label, test in tests.items():
        if test is not None:
            pvalue = shown_pvalue(test.pvalue)
            words = f"statistic {test.statistic:.4g} on {test.df} df, p-value {pvalue}"
            facts.append((label, f"{test.hypothesis}: {words}" if label == "test" else words))
            # A warning is only worth its lines if it could change the verdict.
            if not test.pvalue < _CLEARLY_SIGNIFICANT:
                notes += [f"{label}: {note}" for note in test.warnings]
    return _report(solution, facts, table, *notes)


def _has_a_usual_test(solution: Solution) -> bool:
    hypothesis, strata = solution.setup.hypothesis, solution.sample.strata
    if hypothesis is None:
        return False
    # A test of more equations than half a design's degrees of freedom rejects far too often.
    if strata is not None and len(hypothesis) > max(1, strata.degrees_of_freedom / 2):
        return False
    try:
        solution.profile.require_testable(solution.target(hypothesis))
    except ValueError:
        return False
    return True


def in_brief(solution: Solution) -> Summary:
    """What a fit prints as: its estimates and standard errors."""
    errors = solution.profile.errors(solution.target(None))
    values = np.column_stack([solution.parameters.flat(solution.profile.theta), errors])
    return _report(
        solution, [], Table("", solution.parameters.names, ["estimate", "standard_error"], values)
    )


def _report(solution: Solution, more: list[tuple[str, str]], table: Table, *notes: str) -> Summary:
    facts = [*solution.setup.facts, ("likelihood", repr(in_edition(solution.likelihood, None)))]
    facts.append(counted(len(solution.moments), solution.sample.clustered_rows))
    if (strata := solution.sample.strata) is not None:
        facts.append(("strata", str(len(strata.counts))))
    facts += more
    if solution.setup.dispersion is not None:
        facts.append(("dispersion", f"{solution.setup.dispersion:.6g}"))
    return report(solution.title, facts, (*solution.warnings, *notes), grid_of(table))


def with_estimates(table: Table, target: Target) -> Table:
    """The table, with a line that gives a function's estimates, which no summary has shown."""
    if target.function is None:
        return table
    pairs = list(zip(target.labels, target.estimates, strict=True))[:_MOST_NOTED]
    words = ", ".join(f"{printable(label)} = {shown_number(value)}" for label, value in pairs)
    return TableWithNotes(**vars(table), footnotes=(f"Estimate: {words}",))


def influences(solution: Solution) -> Table:
    """`Fit.influence`."""
    sample, factor = solution.sample, solution.profile.factor
    weights = np.ones(len(solution.moments)) if sample.weights is None else sample.weights
    changes = (
        solution.moments @ solution.linearisation.influence * (weights / weights.sum())[:, None]
    )
    units = column_units(factor.T)
    in_errors = np.linalg.lstsq(factor / units[:, None], (changes / units).T, rcond=1e-13)[0]
    values = np.column_stack([solution.parameters.changes(changes), np.sum(in_errors**2, axis=0)])
    columns = [*solution.parameters.names, "displacement"]
    if sample.strata is not None:
        values = values[sample.strata.present]
    if sample.cluster_labels is not None:
        return Table("Influence of each cluster", sample.cluster_labels, columns, values)
    values = sample.in_users_rows(values)
    return Table("Influence of each row", range(len(values)), columns, values)
