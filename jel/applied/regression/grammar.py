"""Parsing a formula, whatever its columns are called.

formulaic would take a column called `offset(mm)` for a call, `1` for the intercept, and the dot in
`np.log(Petal.Width)` for Python's. So it sees each column only under an alias, and the names are
put back in whatever it returns.
"""

import ast
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jel.data.frames import Catalogue

MAX_TERMS = 100_000  # before like terms are merged
MAX_LENGTH = 2**20  # characters

ALIAS = re.compile(r"_jel\d+_")
_AVAILABLE = "__formulaic_variables_available__"
_MODULES = "np", "contr"
# A name in backticks or in Q(), a string, a word (and whether it is called or is a keyword), or a
# sign.
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<lookup>"[^"]*"|'[^']*')\s*\)|"[^"]*"|'[^']*'"""
    r"""|(?<![\w.%])(?P<word>[\w.]+)(?P<called>(?=\s*(?:\(|=[^=])))?|(?P<sign>[][(){}~|])"""
)
_NUMBER = re.compile(r"[\d.]+(e\d*)?")


@dataclass
class Aliases:
    """The identifiers that stand for columns in a formula.

    Attributes:
        names: For each alias, its column's name.
        spellings: For each alias, how it is written inside a call.
    """

    columns: Catalogue
    names: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    _given: dict[tuple[str, bool], str] = field(default_factory=dict)

    def of(self, name: str, spelling: str | None = None) -> str:
        """The alias of a column. An unknown name is an error."""
        if name not in self._known:
            self.columns.column(name)
        spelling = spelling or (name if name.isidentifier() else f"`{name}`")
        alias = self._given.setdefault((name, spelling[:2] == "Q("), f"_jel{len(self._given)}_")
        self.names[alias] = name
        self.spellings.setdefault(alias, spelling)
        return alias

    def in_formula(self, formula: str) -> str:
        """The formula with an alias for each column that it names."""
        return _TOKEN.sub(self._in_token, formula)

    def written(self, text: str) -> str:
        """Code or a message, with each alias as the user would write it."""
        return ALIAS.sub(lambda alias: self.spellings[alias[0]], text)

    def shown(self, factor: str) -> str:
        """A factor's part in a coefficient's name, where a column alone needs no backticks."""
        is_bare = self.spellings.get(factor, "").startswith("`")
        return self.names[factor] if is_bare else self.written(factor)

    @functools.cached_property
    def _known(self) -> set[str]:
        return set(self.columns.names)

    def _in_token(self, token: re.Match[str]) -> str:
        import pandas

        if token["quoted"] is not None:
            return self.of(token["quoted"], token[0])
        if token["lookup"]:
            name = ast.literal_eval(token["lookup"])
            return self.of(name, f"Q({name!r})")
        if not token["word"] or _NUMBER.fullmatch(token["word"]):
            return token[0]
        # The longest column name that the word starts with, as in Petal.Width.abs().
        parts = token["word"].split(".")
        for count in range(len(parts) - (token["called"] is not None), 0, -1):
            name, rest = ".".join(parts[:count]), parts[count:]
            is_method = name not in _MODULES and hasattr(pandas.Series, "".join(rest[:1]))
            if name in self._known and (is_method or not rest):
                return ".".join([self.of(name), *rest])
        return token[0]


class Parsed(NamedTuple):
    """formulaic's terms for each side of a formula, which name the columns by their aliases.

    Attributes:
        instruments: With `[x ~ z]`, the terms with z in the place of x.
        endogenous: The terms on the left of that bracket.
        exogenous: The terms outside it.
        effects: For each effect after a bar, the names of the columns whose levels it crosses.
    """

    response: Sequence[Any]
    terms: Sequence[Any]
    aliases: Aliases
    instruments: Sequence[Any] = ()
    endogenous: Sequence[Any] = ()
    exogenous: Sequence[Any] = ()
    effects: Sequence[Sequence[str]] = ()


def factors_in(parsed: Parsed) -> Sequence[Any]:
    """The factors of every term on both sides."""
    terms = *parsed.response, *parsed.terms, *parsed.instruments
    return [factor for term in terms for factor in term.factors]


def parse(formula: str, columns: Catalogue, not_in_dot: Sequence[str]) -> Parsed:
    """The parsed formula.

    A dot stands for the columns that are not in the response, nor named in `not_in_dot`.
    """
    import formulaic

    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"the formula must look like 'y ~ a + b'; got {formula!r}")
    if len(formula) > MAX_LENGTH:
        raise ValueError(f"the formula is longer than the limit of {MAX_LENGTH:,} characters")
    aliases = Aliases(columns)
    try:
        left, right = _sides(formula, aliases.in_formula(formula))
        right, after_the_bar = _split(right, "|")
        special, variants = after_the_bar or "", [right]
        if bracket := _bracket(formula, right):
            before, inside, after = bracket
            special += " ".join(inside)
            variants = [f"{before}({part}){after}" for part in inside]
            variants += [f"0 + {inside[0]}", f"{before}1{after}"]
        taken = {aliases.names[alias] for alias in ALIAS.findall(left + special)} | set(not_in_dot)
        in_dot = [aliases.of(name) for name in columns.names if name not in taken]
        response = _parsed(f"{left} ~ 1", []).lhs
        terms, *of_the_bracket = (_parsed(f"y ~ {each}", in_dot).rhs for each in variants)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = aliases.written(str(error).splitlines()[0])
        raise ValueError(f"cannot read the formula {formula!r}: {cause}{_hint(formula)}") from error
    except (RecursionError, MemoryError):
        raise ValueError("the formula is nested too deeply to be read") from None
    sides = response, terms, *of_the_bracket
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise _one_part_each(formula)
    for name in _unknown_names([*itertools.chain(*sides)]):
        if ALIAS.match(name):
            written = aliases.written(name)
            raise ValueError(f"{written} is Python code, so write it as I({written})")
        columns.column(name)
    if not ALIAS.search(left):
        raise ValueError(f"the response must use a column of the data; got {formula!r}")
    effects = [] if after_the_bar is None else [*_effects(after_the_bar, aliases)]
    instruments, endogenous, exogenous = of_the_bracket or ((), (), ())
    return Parsed(response, terms, aliases, instruments, endogenous, exogenous, effects)


def _hint(formula: str) -> str:
    """The likely way out for a formula that cannot be read."""
    if re.search(r"\([^()]*\|", formula):
        return " For rows in groups, give clusters=... and no random effect"
    if re.search(r"[])]\.\w", formula):
        return ". A chain of methods goes inside I(...), as in I(x.groupby(firm).shift())"
    return ""


def _signs(text: str) -> Iterator[tuple[str, int, int]]:
    """Each bracket, tilde and bar outside strings, with its place and the depth after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        if sign := token["sign"]:
            depth += (sign in "([{") - (sign in ")]}")
            yield sign, token.start(), depth


def _split(text: str, wanted: str) -> tuple[str, str | None]:
    """The text before and after this sign, where it is in no brackets. None if it is not there."""
    for sign, place, depth in _signs(text):
        if sign == wanted and depth == 0 and text[:place].strip():
            return text[:place], text[place + 1 :]
    return text, None


def _bracket(formula: str, right: str) -> tuple[str, tuple[str, str], str] | None:
    """The text before any `[x ~ z]`, its two sides, and the text after it."""
    ends = [
        (sign, place)
        for sign, place, depth in _signs(right)
        if (sign, depth) in (("[", 1), ("]", 0))
    ]
    found = []
    for (sign, start), (_, stop) in itertools.pairwise(ends):
        regressors, instruments = _split(right[start + 1 : stop], "~")
        if sign == "[" and instruments is not None:
            found.append((right[:start], (regressors, instruments), right[stop + 1 :]))
    for before, _, after in found:
        if len(found) > 1 or before.strip()[-1:] not in "+" or after.strip()[:1] not in "+-":
            raise ValueError(
                "instruments go in one term of their own, as in 'y ~ w + [x1 + x2 ~ z1 + z2]'; "
                f"got {formula!r}"
            )
    return found[0] if found else None


def _effects(text: str, aliases: Aliases) -> Iterator[list[str]]:
    """The columns of each effect, from text such as `firm + industry:year`."""
    for term in text.split("+"):
        parts = [re.sub(r"^C\((.*)\)$", r"\1", part.strip()) for part in re.split("[:^]", term)]
        for part in (part for part in parts if not ALIAS.fullmatch(part)):
            if part.isidentifier():
                aliases.columns.column(part)
            raise ValueError(
                "the effects after | must be columns, as in 'y ~ x | firm + industry:year'; got "
                f"{aliases.written(term).strip()!r}"
            )
        yield [aliases.names[part] for part in parts]


def _parsed(formula: str, in_dot: list[str]) -> Any:
    import formulaic

    context = {_AVAILABLE: in_dot}
    tree = formulaic.parser.DefaultFormulaParser().get_ast(formula, context=context)
    if _term_count(tree, len(in_dot)) > MAX_TERMS:
        raise ValueError(
            f"the formula's products and powers expand to more than the limit of {MAX_TERMS:,} "
            "terms. Write out the interactions that are wanted"
        )
    return formulaic.Formula(formula, _context=context)


def _term_count(tree: Any, in_dot: int) -> float:
    """How many terms formulaic would form from its syntax tree, found without forming them."""
    nodes, counts = [tree], dict[int, float]()
    for node in nodes:  # not by recursion, since a long sum is a deep tree
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        parts = [counts[id(part)] for part in getattr(node, "args", ())]
        if not hasattr(node, "operator"):
            count = 1.0
        elif (symbol := node.operator.symbol) in ("**", "^"):
            power = float(text) if (text := str(node.args[1])).isdecimal() else 1
            count = max(parts[0] ** min(power, 32), power)
        else:
            products = {":": math.prod(parts), "*": math.prod(parts) + sum(parts), ".": in_dot}
            count = products.get(symbol, sum(parts))
        counts[id(node)] = min(count, 2.0 * MAX_TERMS)
    return counts[id(tree)]


def _one_part_each(formula: str) -> ValueError:
    return ValueError(f"the formula must have one part on each side of ~; got {formula!r}")


def _sides(formula: str, aliased: str) -> tuple[str, str]:
    left, right = _split(aliased, "~")
    if right is None:
        raise _one_part_each(formula)
    return left, right


def _unknown_names(terms: Sequence[Any]) -> Iterator[str]:
    """What the terms use as columns, but is neither an alias nor one of formulaic's own names."""
    from formulaic.transforms import TRANSFORMS

    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup" and not ALIAS.fullmatch(factor.expr):
            yield factor.expr
        if factor.eval_method.value != "python" or re.search(r"\b(lambda|for)\b", factor.expr):
            continue
        known = {*TRANSFORMS, "float", "int", "str", "bool"}
        nodes = list(ast.walk(ast.parse(factor.expr)))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in nodes:
            is_value = isinstance(node, ast.Name | ast.Attribute) and node not in called
            if is_value and re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
                root = name.partition(".")[0]
                if root not in known and not ALIAS.fullmatch(root):
                    yield name
