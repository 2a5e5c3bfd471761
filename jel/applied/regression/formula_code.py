"""A formula's terms: running their code, and checking them against instruments and effects."""

import ast
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jel.applied.regression.grammar import ALIAS, Parsed, factors_in

FUNCTIONS = {
    "offset": lambda x: x,
    "abs": np.abs,
    "cbind": lambda *columns: dict(enumerate(columns)),
}
LOOKS_AT_NEIGHBOURS = re.compile(
    r"\b(lag|shift|diff|pct_change|roll|rolling|expanding|ewm|[fb]fill|interpolate"
    r"|cum(sum|prod|min|max|count))\("
)
# These depend on which rows are used, or do not give one column of numbers.
OF_THE_ROWS_USED = re.compile(
    r"(?<![\w.])(C|offset|cbind|center|scale|standardize|poly|bs|cc|cr|cs|hashed)\("
)

_MOST_FACTORS = 6  # in an interaction whose margins are looked at


def names_in(code: str) -> set[str]:
    """Every word of some code, and so every name that it could read."""
    return set(re.findall(r"\w+", code))


def value_of(code: str, columns: dict[str, Any]) -> Any:
    """The value of some code, or None if it fails. formulaic meets that failure and reports it."""
    from formulaic.transforms import TRANSFORMS

    if code in columns:
        return columns[code]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return eval(code, TRANSFORMS | FUNCTIONS | columns)
    return None


def with_statistics_named(code: str, columns: dict[str, Any], statistics: dict[str, Any]) -> str:
    """The code with a name in place of each statistic of these columns, such as `x.min()`.

    The values are added to `statistics`. So on other rows the code keeps these rows' statistics.
    """

    class Naming(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
                value = _statistic(ast.unparse(node), columns)
                if value is not None:
                    name = f"_statistic{len(statistics)}_"
                    statistics[name] = value
                    return ast.Name(name)
            return self.generic_visit(node)

    return ast.unparse(Naming().visit(ast.parse(code, mode="eval")))


def _statistic(code: str, columns: dict[str, Any]) -> Any:
    """The code's value if that is a number or a table made from the rows, and otherwise None."""
    read = columns.keys() & names_in(code)
    if not read or re.fullmatch(r"I\(.*\)", code) or OF_THE_ROWS_USED.match(code):
        return None
    value = value_of(code, columns)
    if np.isscalar(value):
        return value
    is_a_table = hasattr(value, "__array__") and isinstance(getattr(value, "shape", None), tuple)
    return value if is_a_table and value.shape[:1] != (len(columns[read.pop()]),) else None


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


def check_lags(parsed: Parsed, unit: str | None) -> Iterator[str]:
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
