"""A formula's factors, with the columns that they are computed from.

Most factors are computed after incomplete rows are dropped, so that `center(x)` has mean zero among
the rows used. A lag must see its true neighbours, and it makes missing values of its own. So such
code is run first, on all the rows, and its result is treated as one more column of the data.
"""

import ast
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jel.applied.regression.formula_code import (
    FUNCTIONS,
    LOOKS_AT_NEIGHBOURS,
    OF_THE_ROWS_USED,
    absorbed_margins,
    is_constant_within,
    names_in,
    value_of,
    with_statistics_named,
)
from jel.applied.regression.grammar import ALIAS, Parsed, factors_in
from jel.backend.machine import require_memory
from jel.backend.messages import warn
from jel.data.frames import check_rounded_labels
from jel.data.inputs import Columns, as_table

MAX_COEFFICIENTS = 10_000

# The arguments that set how many columns a transform makes, in order after its data.
_WIDTHS = {"poly": ["degree"], "hashed": ["levels"], "bs": ["df", "knots", "degree"]}
_WIDTHS |= {spline: ["df"] for spline in ("cc", "cr", "cs")}
# Elsewhere whole numbers become floats, since their powers would overflow.
_AS_A_LABEL = re.compile(
    rf"(?:(?<=\bC\()|(?<=\bC\(lag\()|(?<=groupby\()){ALIAS.pattern}"
    rf"|{ALIAS.pattern}(?= [=!]=|\.isin\(|\.map\(|\.astype\()"
)
_EXACT = "exact"


class Origin(NamedTuple):
    """Where a column that code reads comes from: a column of the data, or else earlier code."""

    column: str | None = None
    is_label: bool = False
    code: str = ""


def columns_from(origins: dict[str, Origin], frame: Any, known: dict[str, Any]) -> dict[str, Any]:
    """The columns that code reads, by the names that it knows them by. Some may be `known`."""
    columns: dict[str, Any] = {}
    for name, (column, is_label, code) in origins.items():
        if name in known:
            columns[name] = known[name]
        elif column is None:
            columns[name] = _early_column(code, known | columns, len(frame))
            if columns[name] is None:
                raise ValueError("a lag or the like in the formula has no value on the new rows")
        else:
            columns[name] = _typed(frame[column], is_label)
    return columns


def complete_frame(columns: dict[str, Any], rows: np.ndarray) -> Any:
    """A data frame of these rows, in which the columns have no gaps."""
    import pandas

    frame = {name: _complete(column[rows]) for name, column in columns.items()}
    return pandas.DataFrame(frame, index=np.flatnonzero(rows))


def model_matrix(formula: Any, frame: Any, statistics: dict[str, Any], **options: Any) -> Any:
    """formulaic's matrices for a formula, or for the spec that it made of one, on complete rows."""
    with np.errstate(all="ignore"):
        return formula.get_model_matrix(frame, context=FUNCTIONS | statistics, **options)


def _early_column(code: str, columns: dict[str, Any], n: int) -> Any:
    """The code's result as a series, or None if it does not give a value for each of n rows."""
    import pandas

    result = value_of(code, columns)
    if getattr(result, "shape", None) != (n,):
        return None
    column = pandas.Series(getattr(result, "array", result))
    for each in _ranked_categoricals(code, columns):  # whose missing labels give -1 or False
        column = column.convert_dtypes().where(each.notna()) if each.hasnans else column
    return column


def _ranked_categoricals(code: str, columns: dict[str, Any]) -> list[Any]:
    """The categoricals whose codes or order the code uses. Those need the unused levels too."""
    used = (columns.get(name) for name in re.findall(r"(\w+)(?:\.cat\.codes| [<>])", code))
    return [each for each in used if str(getattr(each, "dtype", "")) == "category"]


class Factors:
    """The factors of a parsed formula, as code for formulaic, and the columns that it reads.

    Attributes:
        origins: Where each of those columns comes from.
        statistics: The values of such parts of the code as `x.min()`, by the names that they get.
        absorbed: The terms that have no coefficients, since effects after a bar absorb them.
    """

    def __init__(self, parsed: Parsed, frame: Any) -> None:
        self._parsed, self._frame = parsed, frame
        self._columns: dict[str, Any] = {}  # by the name that code knows them by
        self._labels: dict[str, str] = {}
        self.origins: dict[str, Origin] = {}
        self.statistics: dict[str, Any] = {}
        self.absorbed: list[Any] = []
        self._code = {factor.expr: self._prepared(factor) for factor in factors_in(parsed)}
        read = names_in(" ".join(self._code.values()))
        self._columns = {name: column for name, column in self._columns.items() if name in read}

    def gaps(self) -> list[Columns]:
        """Tables with NaN wherever a value that the formula needs is missing."""
        tables: dict[str, dict[str, Any]] = {}
        for name in sorted(self._columns, key=lambda name: self._labels[name]):
            table = tables.setdefault("the data" if ALIAS.match(name) else "the design", {})
            table[self._labels[name]] = np.where(self._columns[name].isna(), np.nan, 0.0)
        return [Columns(k, np.column_stack([*v.values()]), list(v)) for k, v in tables.items()]

    def evaluated(self, rows: np.ndarray, effects: Sequence[np.ndarray]) -> Any:
        """formulaic's matrices from these rows: `lhs`, `rhs` and any `instruments`.

        `effects` has, for each absorbed effect, the level of each of these rows.
        """
        import formulaic

        frame, parsed = complete_frame(self._columns, rows), self._parsed
        self._require_few_columns(frame)
        columns = dict(frame.items())
        for factor in dict.fromkeys(factors_in(parsed)):
            if factor.eval_method.value == "python":
                code = with_statistics_named(self._code[factor.expr], columns, self.statistics)
                self._code[factor.expr] = code

        sides = {"lhs": parsed.response, "rhs": parsed.terms}
        sides |= {"instruments": parsed.instruments} if parsed.instruments else {}
        recoded = {side: [*map(self._recoded, terms)] for side, terms in sides.items()}
        if effects:
            self._absorb(recoded["rhs"], columns, effects)
            recoded["rhs"] = [*dict.fromkeys([*self.absorbed, *recoded["rhs"]])]
        formula = formulaic.Formula(**{k: formulaic.SimpleFormula(v) for k, v in recoded.items()})
        try:
            return model_matrix(formula, frame, self.statistics, na_action="ignore")
        except formulaic.errors.FormulaicError as error:
            cause = self._parsed.aliases.written(self._restored(str(error), str))
            hint = ". For R's factor(x), write C(x)" if "factor(" in cause else ""
            raise ValueError(f"cannot evaluate the formula: {cause}{hint}") from error

    def absorbed_columns(self, spec: Any) -> np.ndarray:
        """Marks the columns of formulaic's matrix that come from the `absorbed` terms."""
        marks = np.zeros(len(spec.column_names), bool)
        for term, places in spec.term_indices.items():
            marks[places] = term in self.absorbed
        return marks

    def names_of(self, term: Any) -> list[str]:
        """What the user may call one of formulaic's terms: as it is written, and `C(g)` also g."""
        written = ":".join(self.shown(factor.expr) for factor in term.factors)
        factor = re.fullmatch(rf"C\(({ALIAS.pattern})({_EXACT})?(,.*)?\)", term.factors[0].expr)
        if factor is None or len(term.factors) > 1:
            return [written]
        return [written, self._parsed.aliases.names[factor[1]]]

    def shown(self, name: str) -> str:
        """One of formulaic's names for a factor or a column, in the user's own words."""
        return self._restored(name, self._parsed.aliases.shown)

    def is_boolean(self, name: str, rows: np.ndarray) -> bool:
        """Whether one of formulaic's names is just that of a column of Booleans."""
        return name in self._columns and _complete(self._columns[name][rows]).dtype == bool

    def _absorb(
        self, terms: Sequence[Any], columns: dict[str, Any], effects: Sequence[np.ndarray]
    ) -> None:
        """Find the `absorbed` terms: the intercept, and margins of the interactions among these."""
        from formulaic.parser.types import Factor, Term

        def is_absorbed(term: Any) -> bool:
            read = columns.keys() & names_in(" ".join(factor.expr for factor in term.factors))
            return bool(read) and any(
                all(is_constant_within(columns[name], levels) for name in read)
                for levels in effects
            )

        intercept = Term([Factor("1", eval_method="literal")])
        self.absorbed = [intercept, *absorbed_margins(terms, is_absorbed)]

    def _restored(self, text: str, shown: Any) -> str:
        originals = {code: factor for factor, code in self._code.items() if code in text}
        if not originals:
            return text
        codes = "|".join(map(re.escape, sorted(originals, key=len, reverse=True)))
        return re.sub(codes, lambda code: shown(originals[code[0]]), text)

    def _recoded(self, term: Any) -> Any:
        from formulaic.parser.types import Factor, Term

        return Term(Factor(self._code[f.expr], eval_method=f.eval_method) for f in term.factors)

    def _prepared(self, factor: Any) -> str:
        """The factor's code, once the columns that it reads are ready."""
        code = _AS_A_LABEL.sub(rf"\g<0>{_EXACT}", factor.expr)
        for found in re.finditer(rf"({ALIAS.pattern})({_EXACT})?", code):
            if found[0] not in self._columns:
                name = self._labels[found[0]] = self._parsed.aliases.names[found[1]]
                self._columns[found[0]] = _typed(self._frame[name], is_label=bool(found[2]))
                self.origins[found[0]] = Origin(name, is_label=bool(found[2]))
        if factor.eval_method.value != "python":
            return code
        return ast.unparse(self._with_early_parts(ast.parse(code, mode="eval").body))

    def _with_early_parts(self, node: ast.expr) -> ast.expr:
        """The code, with a new column in place of each part that must be run on all the rows."""
        code = ast.unparse(node)
        if isinstance(node, ast.Name | ast.Constant):
            return node
        if OF_THE_ROWS_USED.search(code):
            for name, part in ast.iter_fields(node):
                if isinstance(part, ast.expr):
                    setattr(node, name, self._with_early_parts(part))
                elif name == "args" and isinstance(part, list):
                    part[:] = map(self._with_early_parts, part)
            return node
        if (column := _early_column(code, self._columns, len(self._frame))) is None:
            return node
        inputs = [self._columns[name] for name in self._columns.keys() & names_in(code)]
        has_inputs = np.all([each.notna() for each in inputs], axis=0)
        makes_gaps = (column.isna() & has_inputs).any() and column.notna().any()
        uses_levels = _ranked_categoricals(code, self._columns)
        if not (makes_gaps or uses_levels or LOOKS_AT_NEIGHBOURS.search(code)):
            return node
        name = f"_early{len(self._columns)}_"
        self.origins[name] = Origin(
            code=with_statistics_named(code, self._columns, self.statistics)
        )
        self._columns[name] = column
        self._labels[name] = self._parsed.aliases.written(code.replace(f"_{_EXACT}", "_"))
        return ast.Name(name)

    def _require_few_columns(self, frame: Any) -> None:
        """Refuse a design that is too wide, before it is made."""
        columns = dict(frame.items())
        widths = {factor: _width(code, columns) for factor, code in self._code.items()}
        total = max(
            sum(math.prod(widths[f.expr] for f in term.factors) for term in terms)
            for terms in (self._parsed.terms, self._parsed.instruments)
        )
        if total > MAX_COEFFICIENTS:
            widest = max(widths, key=lambda factor: widths[factor])
            raise ValueError(
                f"the formula has about {min(total, 10**18):,} coefficients, past the limit of "
                f"{MAX_COEFFICIENTS:,}. The widest part, {self._parsed.aliases.shown(widest)}, has "
                f"{min(widths[widest], 10**18):,} levels or columns"
            )
        what = f"a design of {len(frame):,} rows and {total:,} columns"
        require_memory(len(frame) * total, what, "use fewer terms or rows")


def _width(code: str, columns: dict[str, Any]) -> int:
    """About how many columns a factor has at most: its levels, or what a transform asks for."""
    import pandas

    node = ast.parse(code, mode="eval").body
    calls = [each for each in ast.walk(node) if isinstance(each, ast.Call)]
    for call in calls:
        if wanted := _WIDTHS.get(ast.unparse(call.func)):
            given = dict(zip(wanted, call.args[1:], strict=False))
            given |= {each.arg: each.value for each in call.keywords if each.arg in wanted}
            sizes = (value_of(ast.unparse(each), {}) for each in given.values())
            return max([1, *(int(size) for size in sizes if isinstance(size, int | float))])
    is_factor = isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args
    values = value_of(ast.unparse(calls[0].args[0]) if is_factor else code, columns)
    if getattr(values, "ndim", 0) != 1 or not (is_factor or values.dtype.kind in "OUS"):
        return 1
    return max(2, pandas.Series(values).nunique())


def _typed(column: Any, is_label: bool) -> Any:
    """A column with its gaps: as a factor, Booleans, floats, or else exactly if it is a label."""
    import pandas

    kind = pandas.api.types.infer_dtype(column)
    if kind == "string":
        return column.astype("category")
    if kind in ("categorical", "boolean"):
        return column
    if is_label:
        if isinstance(column.dtype, np.dtype):
            warn(check_rounded_labels(column.to_numpy(), f"column {column.name!r}"))
        if kind != "integer":
            return column
        # A lag would turn NumPy's integers into floats, and so does pandas' own conversion.
        is_long = column.dropna().abs().max() >= 2**53
        return column.astype(object) if is_long else column.convert_dtypes()
    values = as_table(column.infer_objects(), "the data").values[:, 0]
    return pandas.Series(values)


def _complete(column: Any) -> Any:
    """A column that has no gap left, in NumPy's own types and with no level that is not used."""
    import pandas

    if isinstance(column.dtype, pandas.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if hasattr(column.dtype, "numpy_dtype"):
        return column.astype(column.dtype.numpy_dtype)
    return column.infer_objects()
