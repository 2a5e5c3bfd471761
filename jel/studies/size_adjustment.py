"""Size-adjusted power: each test's power, once it is given exactly its nominal size.

A cell's *null cell* has the same settings, but a true hypothesis. Its p-values give the threshold
at or under which the share alpha of them lie, and the adjusted power is the share of the cell's
own p-values that do. Runs that tie with the threshold count for the fraction that makes the null
cell's size exactly alpha, as in a randomised test. A run that failed never rejects.

The threshold is itself an estimate. To first order, the power's error is that of the mean of

    (the run rejects) - slope * (the null cell's run rejects),

where the slope is that of power against size. The two cells usually see the same data sets, but
for the shift, so the terms are correlated run by run.
"""

import collections
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jel.backend.messages import warn
from jel.studies.columns import (
    CHOICES,
    Row,
    bare_name,
    effects_in,
    is_alternative,
    settings_in,
)

_OF_A_SHIFT = "shift", "local_shift", "shifted_share"
# The slope is taken between two sizes, on the scale of normal quantiles, where power is nearly a
# straight line. Their distance falls with the fifth root of the null's rejections, as is best for
# a density.
_WIDTH = 0.6

_CLEARLY_CAPPED, _MOST_NAMED = 0.9, 8
_CAPPED = (
    "more than the nominal share of a null cell's runs tie at the least p-value, so the adjusted "
    "power of the cells {} stays well under 1 however large the shift. They are marked in the "
    "column cannot_reject. Use more replicates, or an adjusted likelihood if the statistic is "
    "infinite"
)


def size_adjusted_rows(
    rows: Sequence[Row], runs: Mapping[str, np.ndarray], null: Mapping[str, Any]
) -> list[Row]:
    """The rows with their rates and standard errors at the thresholds of their null cells."""
    cells = list({row["cell"]: row for row in rows}.values())
    if not any(is_alternative(cell, null) for cell in cells):
        raise ValueError(
            "no cell has a shift, so there is no power to adjust. Give the config a list such as "
            "shift = [0, 0.3]. If a setting of your own process makes the hypothesis false, name "
            'it with its value when that is true, as in size_adjusted(null={"effect": 0})'
        )
    null_cells = dict(_null_cells(cells, null))
    # A p-value that underflows to zero leaves the order to the statistic.
    evidence = np.where(runs["pvalue"] == 0, -np.nan_to_num(runs["statistic"]), runs["pvalue"])
    numbers, starts = np.unique(runs["cell"], return_index=True)
    pvalues = dict(zip(numbers.tolist(), np.split(evidence, starts[1:]), strict=True))
    adjusted = [_adjusted(x, pvalues[x["cell"]], pvalues[null_cells[x["cell"]]]) for x in rows]
    if capped := dict.fromkeys(str(row["cell"]) for row in adjusted if row["cannot_reject"]):
        more = " and others" if len(capped) > _MOST_NAMED else ""
        warn([_CAPPED.format(", ".join(list(capped)[:_MOST_NAMED]) + more)])
    return adjusted


def _null_cells(cells: Sequence[Row], null: Mapping[str, Any]) -> Iterator[tuple[int, int]]:
    """Each cell's number, and that of its null cell."""

    def other_settings(cell: Row) -> tuple[Any, ...]:
        ignored = {"label", *_OF_A_SHIFT, *effects_in(cell, null)}
        names = [name for name in settings_in(cell) if name not in ignored]
        return tuple(bare_name(cell[name]) if name in CHOICES else cell[name] for name in names)

    candidates = collections.defaultdict(list)
    for cell in cells:
        if not is_alternative(cell, null):
            candidates[other_settings(cell)].append(cell)
    seen = collections.Counter[Any]()
    for cell in cells:
        if not is_alternative(cell, null):
            yield cell["cell"], cell["cell"]
            continue
        if not (alike := candidates[other_settings(cell)]):
            wanted = " and ".join(f"{k} = {v!r}" for k, v in effects_in(cell, null).items())
            raise ValueError(
                f"cell {cell['cell']} ({cell['process']}, n = {cell['n']}, {cell['likelihood']}) "
                f"has no null cell. Add one with the same settings, but {wanted}"
            )
        alike = [each for each in alike if all(each[x] is not None for x in null)] or alike
        alike = [each for each in alike if each["label"] == cell["label"]] or alike
        # Objects that are described alike, such as two lambdas, are told apart by their order.
        settings = tuple(cell[name] for name in settings_in(cell))
        yield cell["cell"], alike[seen[settings] % len(alike)]["cell"]
        seen[settings] += 1


def _adjusted(row: Row, pvalues: np.ndarray, under_null: np.ndarray) -> Row:
    size, ordered = 1 - row["level"], np.sort(under_null)
    if size * len(under_null) < 1 - 1e-9:
        raise ValueError(
            f"the null cell of cell {row['cell']} has {len(under_null)} runs, which cannot place a "
            f"threshold for the size {size:.3g}. Give it at least {math.ceil(1 / size - 1e-9)}"
        )
    rejects, null_rejects = (_rejections(x, ordered, size) for x in (pvalues, under_null))
    power = float(rejects.mean())
    slope = 1.0 if pvalues is under_null else _slope(pvalues, ordered, size)

    most_power = _rejections(ordered[:1], ordered, size)[0]  # of the least p-value under the null

    own = (rejects - power) / len(rejects)
    from_threshold = slope * (null_rejects - null_rejects.mean()) / len(null_rejects)
    errors = np.zeros(max(len(own), len(from_threshold)))
    errors[: len(own)] += own
    errors[: len(from_threshold)] -= from_threshold
    return row | {
        "rejections": round(float(rejects.sum())),
        "rejection_rate": round(power, 12),
        "coverage": round(1 - power - row["unconverged"] / row["runs"], 12),
        "standard_error": round(float(np.linalg.norm(errors)), 12),
        "cannot_reject": row["runs"] * bool(most_power < _CLEARLY_CAPPED),
    }


def _slope(pvalues: np.ndarray, ordered: np.ndarray, size: float) -> float:
    """How fast the power grows with the size."""
    normal, step = NormalDist(), _WIDTH * (size * len(ordered)) ** -0.2
    centre = normal.inv_cdf(size)
    sizes = normal.cdf(centre - step), normal.cdf(centre + step)
    below, above = (_rejections(pvalues, ordered, each).mean() for each in sizes)
    return (above - below) / (2 * step * normal.pdf(centre))


def _rejections(pvalues: np.ndarray, ordered: np.ndarray, size: float) -> np.ndarray:
    """The chance that each run rejects, if the null's `ordered` p-values are to have this size."""
    wanted = size * len(ordered)
    threshold = ordered[max(math.ceil(wanted - 1e-9), 1) - 1]
    if np.isnan(threshold):  # so many of the null's runs failed that even 1 is too low
        return 1.0 * ~np.isnan(pvalues)
    first, last = (np.searchsorted(ordered, threshold, side) for side in ("left", "right"))
    share_of_ties = min((wanted - first) / (last - first), 1.0)
    return (pvalues < threshold) + share_of_ties * (pvalues == threshold)
