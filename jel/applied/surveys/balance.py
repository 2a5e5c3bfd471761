"""Balancing weights: the nearest to the design's, in a divergence, that meet known means."""

import bisect
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from jel.applied.surveys.margins import ROUNDING, Margins, read_margins, summing_to_one
from jel.applied.surveys.tilting import MixedColumns, balancing_shares
from jel.backend.executors import eagerly
from jel.backend.machine import require_memory
from jel.backend.messages import warn
from jel.data.inputs import Missing
from jel.data.table import Summary, Table, grid_of, prints_as_its_summary, report
from jel.likelihoods.plain import EL
from jel.solver.cressie_read import Divergence

_DEPENDENT = 1e-11  # the share of a column's variance that the earlier ones leave
_CANCELLED = 1e-14  # the rounding error in that variance, as a share of the terms that cancel
_MET = 1e-5  # standard deviations, within which a column that was left out must meet its target


@prints_as_its_summary
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Balanced:
    """Weights that meet some targets, as `balance` returns them. It prints as its `summary()`.

    Attributes:
        weights: One for each row of the data. They have the same total as the design's weights. A
            row that was dropped has 0.
        table: Each column's target, and its mean before and after.
        effective_size: Kish's `sum(w)^2 / sum(w^2)`.
        divergence: The divergence from the design's weights that was minimised.
        warnings: The warnings that were issued.

    >>> jel.balance([1.0, 2.0, 6.0], 4.0, divergence="euclidean").weights.round(2)
    array([0.57, 0.79, 1.64])
    """

    weights: np.ndarray
    table: Table
    effective_size: float
    divergence: str | float
    warnings: tuple[str, ...]

    def summary(self) -> Summary:
        """Each column before and after, the effective sample size and the largest weight."""
        used = self.weights[self.weights != 0]
        facts = [
            ("divergence", str(self.divergence)),
            ("rows", str(len(used))),
            ("effective sample size", f"{self.effective_size:.1f}"),
            (
                "largest weight",
                f"{used.max():.4g}, or {used.max() / used.mean():.3g} times the mean",
            ),
        ]
        return report("Balancing weights", facts, self.warnings, grid_of(self.table))


@eagerly()
def balance(
    x: Any,
    targets: Any,
    *,
    sampling_weights: Any = None,
    divergence: str | float = "tilting",
    missing: Missing = "raise",
) -> Balanced:
    """Find weights under which columns have known means and shares, as raking does.

    With d the design's weights and `v = lam'(x - targets)`, they are in proportion to `d exp(v)`
    for "tilting" (raking, or entropy balancing), `d (1 + v)` for "euclidean" (regression weights,
    which may be negative) and `d / (1 - v)` for "likelihood". The multiplier lam is chosen so that
    the targets are met.

    Pass the result's weights on as `sampling_weights`, not as `weights`, which count rows. An
    interval then takes them as fixed. It ignores that the targets are met exactly, so it is too
    wide for an outcome that the balanced columns predict.

    See Deville and Särndal (1992); Hainmueller (2012).

    Args:
        x: A data frame, a mapping of columns or an array.
        targets: A mapping from a column's name to its mean, or to `{level: share}`; or a mean for
            every column. Shares that sum to within 0.01 of 1 are divided by their sum, and
            margins that overlap may disagree by as much.
        sampling_weights: The design's weights, or their column's name. By default they are equal.
        divergence: One of the three above, or any other that `EL` takes.
        missing: "raise", or "drop" to give weight 0 to the rows that have a missing value.

    Returns:
        A `Balanced`.

    >>> anes = jel.datasets.load("anes")
    >>> weights = jel.balance(anes, {"age": 50, "vote": {0: 0.55, 1: 0.45}}).weights
    >>> jel.fit(jel.models.Mean(), anes["selfLR"], sampling_weights=weights).params.round(2)
    array([4.27])
    """
    member = EL(divergence=divergence).solved_divergence()
    margins, sample, total = read_margins(x, targets, sampling_weights, missing)
    columns, count = margins.columns, len(margins.names)
    require_memory(count**2, f"balancing {count:,} columns and levels", "merge some levels")
    before = columns.sums(sample.counts) / sample.counts.sum()
    is_excluded = columns.combined(1.0 * (columns.is_level & (margins.targets == 0))) > 0
    shares, targets = _shares(margins, sample.counts * ~is_excluded, member)

    notes = []
    if (negative := int((shares < 0).sum())) > 0:
        notes.append(
            f"{negative} weights are negative, so they cannot be sampling_weights. With "
            "divergence='tilting' none is"
        )
    warn(notes)
    means = np.column_stack([targets, before, columns.sums(shares)])
    return Balanced(
        weights=sample.in_users_rows(total * shares),
        table=Table("Means", margins.names, ["target", "before", "after"], means),
        effective_size=float(1 / (shares @ shares)),
        divergence=divergence,
        warnings=tuple(notes),
    )


def _shares(
    margins: Margins, base: np.ndarray, divergence: Divergence
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share of the weight, and the targets, once any rounded shares are put right."""
    if not base.any():
        raise ValueError("every row has a level whose share is 0")
    base, names, columns = base / base.sum(), margins.names, margins.columns
    means, (least, greatest) = columns.sums(base), columns.ranges()
    units = np.maximum(greatest - means, means - least)
    is_constant = units <= 1e-14 * abs(means)
    units[is_constant] = np.inf
    covariance = columns.rescaled(means, units).gram(base)
    kept, combinations = _spanning(covariance)

    targets = _reconciled(margins, combinations, means, units)
    gaps = (targets - means) / np.where(is_constant, abs(means) + abs(targets) + 1e-300, units)
    for column, slopes in combinations.items():
        if abs(gaps[column] - slopes @ gaps) > _MET * max(covariance[column, column], 1e-8) ** 0.5:
            implied = means[column] + np.nan_to_num(units[column]) * (slopes @ gaps)
            raise _contradiction(margins, column, slopes, implied)
    if not kept:
        return base, targets

    if divergence.needs_hull:
        is_beyond = np.maximum(least - targets, targets - greatest) > 1e-12 * units
        for j in np.array(kept)[is_beyond[kept]][:1]:
            raise ValueError(
                f"the target {targets[j]:g} for {names[j]!r} cannot be met: its values run only "
                f"from {least[j]:g} to {greatest[j]:g}"
            )
    moments = columns.only(kept).rescaled(targets[kept], units[kept])
    if (shares := balancing_shares(moments, base, divergence)) is None:
        _refuse(moments, base, divergence, [names[j] for j in kept])
    return shares, targets


def _spanning(covariance: np.ndarray) -> tuple[list[int], dict[int, np.ndarray]]:
    """The columns that are not combinations of earlier ones; and each other's slopes on those.

    It is Gram-Schmidt: each row of `axes` is a combination of the kept columns, of variance 1.
    """
    axes, variances = np.zeros_like(covariance), covariance.diagonal()
    kept: list[int] = []
    combinations = {}
    for j, own in enumerate(covariance):
        earlier = axes[: len(kept)]
        shares = earlier @ own
        slopes, left = shares @ earlier, variances[j] - shares @ shares
        rounding = _CANCELLED * (abs(slopes) @ abs(variances) ** 0.5) ** 2
        if left <= _DEPENDENT * variances[j] + rounding or variances[j] < 1e-28:
            combinations[j] = slopes
        else:
            axes[len(kept)] = (np.eye(1, len(own), j) - slopes) / left**0.5
            kept.append(j)
    return kept, combinations


def _reconciled(
    margins: Margins, combinations: dict[int, np.ndarray], means: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The targets, with shares that contradict each other only by rounding made to agree.

    Dummies that sum to 1 tie their shares together, and so do two margins with a variable in
    common. Each share is moved in proportion to its size, and as little as will do.
    """
    columns, targets, equations = margins.columns, margins.targets.copy(), []
    is_a_dummy = columns.is_level.copy()
    is_a_dummy[~is_a_dummy] = np.isin(columns.numbers, (0, 1)).all(axis=1)
    for column, slopes in combinations.items():
        whole = [*np.flatnonzero(abs(slopes) > _MET), column]
        if len(whole) == 1 or not is_a_dummy[whole].all():
            continue
        equation = np.zeros(len(targets))
        equation[whole] = np.append(-slopes[whole[:-1]], 1) * units[column] / units[whole]
        sum_to_one = abs(equation[whole] - 1).max() < _MET and abs(equation @ means - 1) < _MET
        if sum_to_one and not columns.is_level[column]:
            what = f"the targets for {_listed(margins.names, whole)}"
            targets[whole] = summing_to_one(targets[whole], what)
        equations.append(equation)
    ties = np.array([each for each in equations if abs(each @ (targets - means)) <= ROUNDING])
    if not len(ties) or (misses := ties @ (targets - means)).dot(misses) < 1e-24:
        return targets
    roots = np.sqrt(abs(targets))
    return targets - roots * np.linalg.lstsq(ties * roots, misses)[0]


def _contradiction(margins: Margins, column: int, slopes: np.ndarray, value: float) -> ValueError:
    """The error for a target that differs from the value which the earlier ones imply."""
    parts, cause = np.flatnonzero(abs(slopes) > _MET), "is constant"
    if len(parts):
        cause = f"is fixed by {_listed(margins.names, parts)}, whose targets make it {value:.6g}"
    others = [*dict.fromkeys(margins.sources[j] for j in [column, *parts])]
    if margins.columns.is_level[column] and len(others) > 1:
        cause += (
            f". The margins {_listed(others, range(len(others)))} overlap, and disagree by more "
            f"than the {ROUNDING} that is allowed for rounding"
        )
    return ValueError(
        f"the target for {margins.names[column]!r} cannot be met: that column {cause}"
    )


def _refuse(
    moments: MixedColumns, base: np.ndarray, divergence: Divergence, names: list[str]
) -> NoReturn:
    """Name the first target that cannot be met along with those before it."""

    def fails(last: int) -> bool:
        return balancing_shares(moments.only(range(last + 1)), base, divergence) is None

    first = bisect.bisect_left(range(len(names) - 1), True, key=fails)
    others = f" together with {_listed(names, range(first))}" if first else ""
    raise ValueError(
        f"the target for {names[first]!r} cannot be met{others}: too few rows lie on its far side. "
        "Drop or relax it, or allow negative weights with divergence='euclidean'"
    )


def _listed(names: list[str], places: Any) -> str:
    return ", ".join(repr(names[j]) for j in places[:5]) + (", ..." if len(places) > 5 else "")
