"""A formula and a data frame, read into a regression's response, design and offset."""

import collections
import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jel.applied.regression.factors import Factors
from jel.applied.regression.formula_code import check_lags, require_endogenous_apart
from jel.applied.regression.grammar import ALIAS, factors_in, parse
from jel.applied.regression.new_rows import (
    Design,
    DesignRecipe,
    coefficient_columns,
    offset_columns,
)
from jel.data.frames import catalogue, read_labels
from jel.data.inputs import (
    Columns,
    Missing,
    as_one_column,
    complete_rows,
    require_same_order,
)
from jel.data.sample import Sample, SamplingDesign, read_sample, without_rows

GROUPED = "For grouped binary data, write the response as cbind(successes, failures)"


class Response(NamedTuple):
    """A regression's left side.

    Attributes:
        trials: Each row's number of trials, for a `cbind` response. The values are then shares.
        success: For a binomial response, what was counted as one, if that needs saying.
    """

    values: np.ndarray
    trials: np.ndarray | None = None
    success: str | None = None


class Reading(NamedTuple):
    """All that a formula takes from its data.

    Attributes:
        sample: Its values are `(y, X, offset)` and any trials.
        instruments: With `[x ~ z]`, the matrix Z and the names of its columns.
        effects: For each effect after a bar, each row's level, numbered from 0.
        terms: For each name that a term goes by, the names of its coefficients.
        absorbed: The terms whose own coefficients the effects absorb.
    """

    sample: Sample
    response: Response
    recipe: DesignRecipe
    instruments: tuple[np.ndarray, list[str]] | None
    effects: dict[str, np.ndarray]
    terms: dict[str, list[str]]
    absorbed: list[str]
    warnings: tuple[str, ...]


def read_formula(
    formula: str,
    data: Any,
    is_binomial: bool,
    offset: Any,
    sampling: SamplingDesign,
    missing: Missing,
) -> Reading:
    """What a formula takes from the data. `offset` and `sampling` may hold names of columns."""
    try:
        import formulaic  # noqa: F401
    except ImportError as error:
        raise ImportError("jel.glm needs formulaic: pip install formulaic") from error

    require_same_order(data=data, offset=offset, **sampling._asdict())
    columns = catalogue(data)
    named = [name for name in (offset, *sampling) if isinstance(name, str)]
    designed = [name for name in sampling[1:] if isinstance(name, str)]
    parsed = parse(formula, columns, not_in_dot=designed)
    require_endogenous_apart(parsed)
    code = " ".join(factor.expr for factor in factors_in(parsed))
    used = {parsed.aliases.names[alias] for alias in ALIAS.findall(code)}
    absorbed = [*dict.fromkeys(itertools.chain(*parsed.effects))]
    frame = columns.to_pandas([*sorted(used), *named, *absorbed])
    offsets, *given = (frame[x] if isinstance(x, str) else x for x in (offset, *sampling))

    factors = Factors(parsed, frame)
    tables = [read_labels(frame[name], f"column {name!r}").places for name in absorbed]
    tables += factors.gaps()
    if offsets is not None:
        tables.append(as_one_column(offsets, "offset"))
    sample = read_sample(tables, missing, SamplingDesign(*given))
    assert sample.kept is not None
    places = dict(zip(absorbed, sample.values, strict=False))
    effects = {
        ":".join(names): _crossed([places[name] for name in names]) for names in parsed.effects
    }

    matrices = factors.evaluated(sample.kept, list(effects.values()))
    response = _response(matrices.lhs, factors, sample.kept, is_binomial)
    (x, total_offset), names, terms = _design(matrices.rhs, factors)
    instruments = None
    if parsed.instruments:
        (z, _), z_names, _ = _design(matrices.instruments, factors)
        instruments = z, z_names
    if offsets is not None:
        total_offset = total_offset + sample.values[-1][:, 0]
        offset = offset if isinstance(offset, str) else tables[-1].values[:, 0].copy()
    recipe = DesignRecipe.of(matrices.rhs.model_spec, factors, frame, sample.kept, offset)
    sample = replace(sample, values=(response.values, x, total_offset), names=names)
    if response.trials is not None:  # a row with no trial has no weight
        sample = replace(sample, values=(*sample.values, response.trials))
        sample = without_rows(sample, response.trials == 0)
    margins = [factors.names_of(term)[0] for term in factors.absorbed if term.degree]
    clusters = sampling.clusters if isinstance(sampling.clusters, str) else None
    is_the_unit = clusters is not None and (clusters in absorbed or not absorbed)
    notes = tuple(check_lags(parsed, clusters if is_the_unit else next(iter(absorbed), None)))
    return Reading(sample, response, recipe, instruments, effects, terms, margins, notes)


def _crossed(places: list[np.ndarray]) -> np.ndarray:
    """A number for each combination of these columns' levels."""
    numbers: np.ndarray = np.zeros(len(places[0]))
    for column in places:
        combined = numbers * (column.max() + 1) + column[:, 0]
        numbers = np.unique(combined, return_inverse=True)[1]
    return numbers


def _finite(matrix: Any, names: list[str], what: str) -> np.ndarray:
    return complete_rows([Columns(what, np.asarray(matrix, float), names)], hint=False)[0]


def _response(left: Any, factors: Factors, rows: np.ndarray, is_binomial: bool) -> Response:
    names = list(map(factors.shown, left.columns))
    values, contrasts = _finite(left, names, "the response"), left.model_spec.factor_contrasts
    if left.columns[0].startswith("cbind("):
        if not is_binomial or len(names) != 2:
            raise ValueError("cbind takes successes and failures, and needs family='binomial'")
        return _shares(values, names[0].removesuffix("[0]"))
    if is_binomial and len(names) == 2 and len(contrasts) == 1:
        ((factor, coding),) = contrasts.items()
        name, (failure, success) = factors.shown(factor.expr), map(str, coding.levels)
        return Response(values[:, 1], success=f"{name} is {success!r}, not {failure!r}")
    if len(names) != 1:
        hint = f". {GROUPED}" if is_binomial and not contrasts else ""
        raise ValueError(
            f"the response must be one numeric column; it gives {', '.join(names[:5])}{hint}"
        )
    is_flag = is_binomial and factors.is_boolean(left.columns[0], rows)
    return Response(values[:, 0], success=f"{names[0]} is True" if is_flag else None)


def _shares(counts: np.ndarray, written: str) -> Response:
    for row, column in np.argwhere((counts < 0) | (counts % 1 != 0))[:1]:
        raise ValueError(
            f"{written} needs counts, but of the rows used, row {row} has {counts[row, column]:g} "
            f"{('successes', 'failures')[column]}. The second column is the failures, not the total"
        )
    trials = counts.sum(axis=1)
    if not trials.any():
        raise ValueError(f"{written} has no trial in any row")
    success = f"the first of {written}; each row is one independent unit"
    return Response(counts[:, 0] / np.maximum(trials, 1), trials, success)


def _design(right: Any, factors: Factors) -> tuple[Design, list[str], dict[str, list[str]]]:
    """The design, the names of its columns, and each term's names."""
    names = [factors.shown(name) for name in right.columns]
    # A column may be called "Intercept" or "a:b", like one of the formula's own.
    counts = collections.Counter(names)
    names = [
        f"`{name}`" if counts[name] > 1 and ALIAS.fullmatch(own) else name
        for name, own in zip(names, right.columns, strict=True)
    ]
    x, is_offset = _finite(right, names, "the design"), offset_columns(right.model_spec)
    for term, places in right.model_spec.term_indices.items():
        if len(term.factors) > 1 and is_offset[places].any():
            raise ValueError(
                f"an offset has no coefficient, so it cannot interact: {names[places[0]]}"
            )
    has_coefficient = coefficient_columns(right.model_spec, factors)
    if not has_coefficient.any() and factors.absorbed:
        raise ValueError("the formula has no slope to estimate: the effects absorb its intercept")
    if not has_coefficient.any():
        raise ValueError("the formula has no coefficient to estimate")
    terms = {
        name: [names[place] for place in places]
        for term, places in right.model_spec.term_indices.items()
        if places and has_coefficient[places].all()
        for name in factors.names_of(term)
    }
    names = list(itertools.compress(names, has_coefficient))
    return Design.of(x, right.model_spec, has_coefficient), names, terms
