"""A fit's rows with one data column changed: the contrasts and steps of marginal effects."""

import contextlib
import functools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jel.applied.regression.formula_code import is_constant_within
from jel.applied.regression.new_rows import Design, DesignRecipe, origins_of
from jel.data.inputs import as_table

_STEPS = 1e-4, 1e-6, 1e-8, 1e-10  # of a central difference, as shares of a column's spread
_LEAST_SCALE = 1e-8  # for that spread, as a share of the value itself
# Each is how far a row's slopes may change when the step is doubled, relative to their size.
_RESOLVED, _SMOOTH = 1e-6, 0.05


class Change(NamedTuple):
    """Two versions of the rows that differ in one data column, and the width between them."""

    label: str
    upper: Design
    lower: Design
    width: np.ndarray


def data_columns(recipe: DesignRecipe) -> list[str]:
    """The data's columns that are in a term other than an offset."""
    codes = " ".join(code for code in recipe.written if not code.startswith("offset("))
    origins = origins_of(codes, recipe.origins).values()
    return list(dict.fromkeys(each.column for each in origins if each.column is not None))


def absorbed_columns(recipe: DesignRecipe, effects: Collection[np.ndarray]) -> list[str]:
    """The data columns that are constant within the levels of an effect, which hides their own."""
    return [
        name
        for name in data_columns(recipe)
        if any(is_constant_within(recipe.frame[name][recipe.kept], levels) for levels in effects)
    ]


def changes_in(recipe: DesignRecipe, name: str, rows: np.ndarray) -> Iterable[Change]:
    """For these of the fit's rows, a column's contrasts or a small step in it.

    A column with one value, such as a column of ones, has none.
    """
    recipe.require_rows_apart()
    column = recipe.frame[name]
    if column[rows].nunique() < 2:
        return []
    if (levels := _levels(recipe, name, rows)) is not None:
        return _against_the_reference(recipe, name, levels, rows)
    values = as_table(column, name).values[:, 0]
    if np.isin(values[rows], (0, 1)).all():
        return [_one_against_zero(recipe, name, values, rows)]
    if _is_only_in_factors(recipe, name):  # as in C(year - 2000), where no step has a level
        unchanged = recipe.with_column(name, column, rows)
        return [Change(name, unchanged, unchanged, np.full(rows.sum(), np.nan))]
    return [_small_step(recipe, name, values, rows)]


def _against_the_reference(
    recipe: DesignRecipe, name: str, levels: list[Any], rows: np.ndarray
) -> Iterator[Change]:
    """Each of a factor's levels against the first. A design is large, so they come one by one."""
    reference, width = _with_value(recipe, name, levels[0], rows), np.ones(rows.sum())
    for level in levels[1:]:
        yield Change(f"{name}[T.{level}]", _with_value(recipe, name, level, rows), reference, width)


def _one_against_zero(
    recipe: DesignRecipe, name: str, values: np.ndarray, rows: np.ndarray
) -> Change:
    """The contrast of a column of 0s and 1s. Each is taken from the column, to keep its type."""
    one, zero = (recipe.frame[name][rows & (values == k)].iloc[0] for k in (1, 0))
    upper, lower = _with_value(recipe, name, one, rows), _with_value(recipe, name, zero, rows)
    return Change(name, upper, lower, np.ones(rows.sum()))


def _with_value(recipe: DesignRecipe, name: str, value: Any, rows: np.ndarray) -> Design:
    """The design when the column has this value wherever it is not missing."""
    column = recipe.frame[name]
    return recipe.with_column(name, column.where(column.isna(), value), rows)


def _levels(recipe: DesignRecipe, name: str, rows: np.ndarray) -> list[Any] | None:
    """The column's levels with the reference first, if it is a factor."""
    own = "|".join(alias for alias, origin in recipe.origins.items() if origin.column == name)
    for factor, coding in recipe.spec.factor_contrasts.items():
        if re.fullmatch(rf"({own})|C\(({own})(,.*)?\)", factor.expr):
            base = getattr(coding.contrasts, "base", None)
            return sorted(coding.levels, key=lambda level: level != base)
    values = recipe.frame[name][rows].dropna().drop_duplicates()
    is_a_factor = values.dtype == "category" or any(isinstance(each, str) for each in values)
    return list(values.sort_values()) if is_a_factor else None


def _is_only_in_factors(recipe: DesignRecipe, name: str) -> bool:
    """Whether the column is used by nothing but factors."""
    factors = {factor.expr for factor in recipe.spec.factor_contrasts}
    others = origins_of(" ".join(recipe.written.keys() - factors), recipe.origins)
    return all(origin.column != name for origin in others.values())


def _small_step(recipe: DesignRecipe, name: str, values: np.ndarray, rows: np.ndarray) -> Change:
    """A central difference. Its width is NaN if the design jumps, and so has no derivative.

    Each row takes the longest step that resolves its slopes: `log1p(income)` needs a far shorter
    one at 0 than at 50,000. With a lag, which brings in other rows' steps, all must take the same.
    """
    seen = np.unique(values[rows & ~np.isnan(values)])
    scale = np.median(abs(seen - np.median(seen)))  # which an outlier does not move
    has_lags = bool(recipe.lags)
    if not has_lags:  # a step must keep within a logarithm's domain, and must move an outlier
        scale = np.minimum(scale, values) if seen[0] > 0 else scale
        scale = np.maximum(scale, _LEAST_SCALE * abs(values))

    by = functools.partial(_central_difference, recipe, name, values, rows, (seen[0], seen[-1]))
    best_steps, least = np.full(len(values), _STEPS[0]) * scale, np.full(rows.sum(), np.inf)
    for share in _STEPS:
        change = by(share * scale)
        roughness = _roughness(change, by(2 * share * scale))
        roughness = np.full_like(least, roughness.max()) if has_lags else roughness
        is_better = (roughness < least) & (least > _RESOLVED)
        least[is_better] = roughness[is_better]
        is_taken = np.full(len(values), is_better.all())
        is_taken[rows] = is_better
        best_steps = np.where(is_taken, share * scale, best_steps)
        if least.max() <= _RESOLVED:
            break
    change = change if is_better.all() else by(best_steps)
    is_smooth = least.max() <= _SMOOTH and (change.upper.x != change.lower.x).any()
    return change if is_smooth else change._replace(width=np.nan * change.width)


def _central_difference(
    recipe: DesignRecipe,
    name: str,
    values: np.ndarray,
    rows: np.ndarray,
    extremes: tuple[float, float],
    steps: np.ndarray,
) -> Change:
    """The change from a step below the values to a step above them."""

    def between(above: np.ndarray, below: np.ndarray) -> Change:
        upper, lower = recipe.with_column(name, above, rows), recipe.with_column(name, below, rows)
        return Change(name, upper, lower, (above - below)[rows])

    with contextlib.suppress(ValueError):
        change = between(values + steps, values - steps)
        if np.isfinite(change.upper.x + change.lower.x).all():
            return change
    # A spline ends where the data do, as may a function's domain, so steps stay within them.
    return between((values + steps).clip(*extremes), (values - steps).clip(*extremes))


@np.errstate(all="ignore")
def _roughness(change: Change, longer: Change) -> np.ndarray:
    """For each row, how far its slopes differ between two steps, relative to their size."""
    short, long = (
        (np.column_stack(each.upper) - np.column_stack(each.lower)) / each.width[:, None]
        for each in (change, longer)
    )
    sizes = abs(short) + np.nanmean(abs(short), axis=0)
    shares = np.where(short == long, 0, abs(short - long) / sizes)
    return np.nan_to_num(shares, nan=np.inf).max(axis=1)
