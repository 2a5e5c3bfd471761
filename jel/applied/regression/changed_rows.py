"""A fit's rows with one data column changed: the contrasts and steps of marginal effects."""

import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jel.applied.regression.formula_parts import is_constant_within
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


def changes_in(recipe: DesignRecipe, name: str, rows: np.ndarray) -> Iterator[Change]:
    """For these of the fit's rows, a column's contrasts or a small step in it.

    A column with one value, such as a column of ones, has none.
    """
    recipe.require_rows_apart()
    column, ones = recipe.frame[name], np.ones(rows.sum())

    def all_at(value: Any) -> Design:
        return recipe.with_column(name, column.where(column.isna(), value), rows)

    if column[rows].nunique() < 2:
        return
    if (levels := _levels(recipe, name, rows)) is not None:
        reference = all_at(levels[0])
        for level in levels[1:]:
            yield Change(f"{name}[T.{level}]", all_at(level), reference, ones)
        return
    values = as_table(column, name).values[:, 0]
    if np.isin(values[rows], (0, 1)).all():
        one, zero = (column[rows & (values == k)].iloc[0] for k in (1, 0))
        yield Change(name, all_at(one), all_at(zero), ones)
    elif _is_only_in_factors(recipe, name):  # as in C(year - 2000), where no step has a level
        unchanged = recipe.with_column(name, column, rows)
        yield Change(name, unchanged, unchanged, np.nan * ones)
    else:
        yield _small_step(recipe, name, values, rows)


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

    def by(steps: np.ndarray) -> Change:
        try:
            sides = [values + steps, values - steps]
            upper, lower = (recipe.with_column(name, side, rows) for side in sides)
            if np.isfinite(upper.x + lower.x).all():
                return Change(name, upper, lower, (sides[0] - sides[1])[rows])
        except ValueError:
            pass
        # A spline ends where the data do, as may a function's domain, so steps stay within them.
        sides = [side.clip(seen[0], seen[-1]) for side in sides]
        upper, lower = (recipe.with_column(name, side, rows) for side in sides)
        return Change(name, upper, lower, (sides[0] - sides[1])[rows])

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
