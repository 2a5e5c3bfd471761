"""A formula's terms, checked against its bracket of instruments and its absorbed effects."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jel.applied.regression.formula_code import LOOKS_AT_NEIGHBOURS
from jel.applied.regression.grammar import ALIAS, Parsed, factors_in

_MOST_FACTORS = 6  # in an interaction whose margins are looked at


def require_endogenous_apart(parsed: Parsed) -> None:
    """Refuse a term on the left of `[x ~ z]` that the rest of the formula takes as exogenous."""
    outside = [term for term in parsed.terms if term in parsed.exogenous]
    for term in parsed.endogenous:
        sources = _sources(parsed, [term])
        if term in parsed.instruments or (sources and sources <= _sources(parsed, outside)):
            written = parsed.aliases.written(str(term))
            raise ValueError(
                f"{written} is instrumented, but it is also used outside the left side of the "
                "bracket, where it would be its own instrument. Put every term that uses it on "
                "that side, as in 'y ~ w + [x + x:w ~ z + z:w]'"
            )


def _sources(parsed: Parsed, terms: Sequence[Any]) -> set[str]:
    """The columns that these terms are made from. A lag is not the column that it is taken of."""
    sources: set[str] = set()
    for code in (factor.expr for term in terms for factor in term.factors):
        columns = {parsed.aliases.names[alias] for alias in ALIAS.findall(code)}
        sources |= {code} if LOOKS_AT_NEIGHBOURS.search(code) else columns
    return sources


def absorbed_margins(terms: Sequence[Any], is_absorbed: Callable[[Any], bool]) -> list[Any]:
    """The parts of interactions that the effects absorb, as `a` and `C(b)` may be of `a:C(b)`.

    The interaction is coded as if they were terms, so a factor in it loses its reference level.
    """
    from formulaic.parser.types import Term

    margins = (
        Term(factors)
        for term in terms
        if len(term.factors) <= _MOST_FACTORS
        for size in range(1, len(term.factors))
        for factors in itertools.combinations(term.factors, size)
    )
    return list(filter(is_absorbed, dict.fromkeys(margins)))


def is_constant_within(column: Any, levels: np.ndarray) -> bool:
    """Whether a column has one value in each level. The levels are numbered from 0."""
    import pandas

    codes, of_level = pandas.factorize(column)[0], np.zeros(levels.max() + 1, int)
    of_level[levels] = codes
    return np.array_equal(of_level[levels], codes)


def about_lags(parsed: Parsed, unit: str | None) -> Iterator[str]:
    """A warning of a lag that runs down all the rows, when a column says that they are in units."""
    for code in (factor.expr for factor in factors_in(parsed)):
        if unit is not None and LOOKS_AT_NEIGHBOURS.search(code) and "groupby(" not in code:
            name = unit if unit.isidentifier() else f"`{unit}`"
            yield (
                f"{parsed.aliases.written(code)} runs down all the rows, so it takes values from "
                f"one level of {unit!r} into another. In a panel, keep it within each, as in "
                f"I(x.groupby({name}).shift())"
            )
            return
