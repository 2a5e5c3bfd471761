"""A formula and a data frame, read into a regression's response, design and offset."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jel.data.inputs import (
    Columns,
    Missing,
    as_table,
    complete_rows,
    is_pandas,
    named_columns,
    require_same_order,
)
from jel.data.sample import Sample, read_sample
from jel.results.messages import did_you_mean


def read_formula(
    formula: str, data: Any, family: str, offset: Any, weights: Any, missing: Missing
) -> Sample:
    """The values are `(y, X, offset)`. The offset and the weights may be names of columns."""
    require_same_order(data=data, offset=offset, weights=weights)
    frame = _as_pandas(data)
    parsed, used = _parse(formula, frame)
    offset, weights = (
        frame[_known(x, frame)] if isinstance(x, str) else x for x in (offset, weights)
    )

    # The columns may be text, so only their gaps are read here.
    tables = [Columns("the data", np.where(frame[used].isna(), np.nan, 0.0), used)]
    if offset is not None:
        tables.append(as_table(offset, "offset"))
        if tables[1].values.shape[1] != 1:
            raise ValueError(f"offset must be a single column; got shape {tables[1].values.shape}")
    sample = read_sample(tables, missing, weights)
    y, x, names, total_offset = _design(parsed, frame.loc[sample.kept, used], family)
    if offset is not None:
        total_offset = total_offset + sample.values[1][:, 0]
    return replace(sample, values=(y, x, total_offset), names=names)


def _as_pandas(data: Any) -> Any:
    try:
        import formulaic  # noqa: F401
        import pandas
    except ImportError as error:
        raise ImportError("jel.glm needs formulaic: pip install formulaic") from error

    if not is_pandas(data, "DataFrame"):
        if (columns := named_columns(data)) is None:
            raise TypeError(
                f"data must be a data frame or a mapping of columns; got {type(data).__name__}"
            )
        if isinstance(data, Mapping):
            require_same_order(**{str(name): column for name, column in columns})
        frame = pandas.DataFrame(
            {name: getattr(column, "array", column) for name, column in columns}
        )
        for name, dtype in (
            getattr(data, "schema", {}).items() if hasattr(data, "get_columns") else ()
        ):
            if (
                hasattr(dtype, "categories") and type(dtype).__name__ == "Enum"
            ):  # keep polars' order
                frame[name] = pandas.Categorical(frame[name], list(dtype.categories))
        data = frame
    if data.empty:
        raise ValueError("the data are empty")
    return data.reset_index(drop=True)


def _known(name: str, frame: Any) -> str:
    if name not in frame.columns:
        known = list(map(str, frame.columns))
        hint = did_you_mean(name, known) or f"the columns are {', '.join(known[:20])}"
        raise ValueError(f"unknown column {name!r}; {hint}")
    if list(frame.columns).count(name) > 1:
        raise ValueError(f"two columns are both called {name!r}")
    return name


def _parse(formula: str, frame: Any) -> tuple[Any, list[str]]:
    """The parsed formula, and the columns that it uses."""
    import formulaic

    if not isinstance(formula, str) or "~" not in formula:
        raise ValueError(f"the formula must look like 'y ~ a + b'; got {formula!r}")
    try:
        available = {"__formulaic_variables_available__": list(frame.columns)}
        parsed = formulaic.Formula(formula, _context=available)
        if not all(isinstance(side, formulaic.SimpleFormula) for side in (parsed.lhs, parsed.rhs)):
            raise ValueError(f"the formula must have one part on each side of ~; got {formula!r}")
        variables = {str(name) for name in parsed.required_variables}
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"cannot read the formula {formula!r}: {str(error).splitlines()[0]}"
        ) from error
    # formulaic counts functions among the variables, and misses the arguments of its own.
    functions = set(re.findall(r"(\w+)\s*\(", formula))
    words = re.findall(r"`([^`]+)`|(?<![\w.'\"])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=[^=]))", formula)
    mentioned = {quoted or bare for quoted, bare in words} & set(frame.columns)
    return parsed, [_known(name, frame) for name in sorted(mentioned | (variables - functions))]


def _design(
    parsed: Any, frame: Any, family: str
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """The response, the design, its column names, and the sum of the offset terms."""
    import formulaic
    import pandas

    frame = frame.infer_objects()
    for name, column in frame.items():
        if isinstance(column.dtype, pandas.CategoricalDtype):
            frame[name] = column.cat.remove_unused_categories()
        elif pandas.api.types.infer_dtype(column) == "string":
            frame[name] = column.astype("category")
        elif pandas.api.types.is_bool_dtype(column):
            frame[name] = column.to_numpy(bool)
        elif not re.search(rf"\bC\(\s*`?{re.escape(name)}\b", str(parsed)):
            # Even integers, whose powers would overflow. A factor's levels keep their spelling.
            frame[name] = as_table(column, "the data").values[:, 0]
    try:
        with np.errstate(all="ignore"):
            left, right = parsed.get_model_matrix(
                frame, context={"offset": lambda x: x, "abs": np.abs}, na_action="ignore"
            )
    except formulaic.errors.FormulaicError as error:
        hint = ". For R's factor(x), write C(x)" if "factor(" in str(parsed) else ""
        raise ValueError(f"cannot evaluate the formula: {error}{hint}") from error
    if left.shape[1] == 2 and family == "binomial" and left.model_spec.factor_contrasts:
        left = left.iloc[:, 1:]  # a factor of two levels: the second is a success
    if left.shape[1] != 1:
        raise ValueError(
            f"the response must be one numeric column; it gives {', '.join(left.columns[:5])}"
        )
    tables = [
        Columns(what, np.asarray(part, float), list(part.columns))
        for what, part in (("the response", left), ("the design", right))
    ]
    y, x = complete_rows(tables, hint=False)
    is_offset = np.array([name.startswith("offset(") for name in right.columns], bool)
    if is_offset.all():
        raise ValueError("the formula has no coefficient to estimate")
    return y[:, 0], x[:, ~is_offset], list(right.columns[~is_offset]), x[:, is_offset].sum(axis=1)
