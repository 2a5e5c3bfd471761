"""Running the Python code in a formula's factors."""

import ast
import contextlib
import re
from typing import Any

import numpy as np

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
