"""Regression from a formula."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jel.calibration.base import Calibration
from jel.data.inputs import (
    Columns,
    Missing,
    as_table,
    complete_rows,
    is_pandas,
    kept_rows,
    named_columns,
    require_same_order,
)
from jel.data.model_data import read_weights
from jel.fitting.fit import fit_prepared, set_up
from jel.fitting.fitted import Fit
from jel.likelihoods.base import Likelihood
from jel.models.glm import FAMILIES, GLM
from jel.runtime.executors import eagerly


def glm(
    formula: str,
    data: Any,
    family: str = "gaussian",
    link: str | None = None,
    *,
    offset: Any = None,
    weights: Any = None,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    missing: Missing = "raise",
) -> Fit:
    """Fit a generalised linear model by empirical likelihood.

    The estimates are the usual ones. The tests and intervals need only the model for the mean to
    be right, not the family's variance.

    Args:
        formula: Such as "y ~ a + np.log(b) + C(group)", in formulaic's grammar. Text and
            categorical columns are factors. A term "offset(x)" adds x to the linear predictor.
            A formula is evaluated as Python code, so take none from a source you do not trust.
        data: A pandas or polars data frame, or a mapping of columns.
        family: "gaussian", "binomial", "poisson" or "quasipoisson".
        link: None is the first of the family's. Gaussian: "identity", "log", "inverse". Binomial:
            "logit", "probit", "cloglog", "log". Poisson: "log", "identity", "sqrt".
        offset: A column's name, or values, to add to the linear predictor.
        weights: A column's name, or values: how many times each row counts. For grouped binary
            data, give the successes and the failures as two rows, with their counts as weights.
        likelihood: As in `fit`.
        calibration: As in `fit`.
        missing: "raise", or "drop" to leave out rows with a missing value in a column that is used.

    >>> votes = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
    >>> votes.names
    ['Intercept', 'selfLR', 'age']
    """
    if not isinstance(family, str):
        raise TypeError(
            f"family must be a name, such as 'binomial'; got a {type(family).__name__}. "
            "The order is glm(formula, data, family)"
        )
    family = family.lower().replace("-", "").replace("_", "")
    model = GLM(family, FAMILIES.get(family, "-")[0] if link is None else link)
    require_same_order(data=data, offset=offset, weights=weights)
    frame = _as_pandas(data)
    parsed, used = _parse(formula, frame)
    extras = {}
    for name, given in (("offset", offset), ("weights", weights)):
        if given is not None:
            given = frame[_known(given, frame)] if isinstance(given, str) else given
            extras[name] = read_weights(given) if name == "weights" else as_table(given, name)
            if extras[name].values.shape[1] != 1:
                raise ValueError(
                    f"{name} must be a single column; got shape {extras[name].values.shape}"
                )

    gaps = Columns("the data", np.where(frame[used].isna(), np.nan, 0.0), used)
    (_, *columns), kept = kept_rows([gaps, *extras.values()], missing)
    extra = {name: column[:, 0] for name, column in zip(extras, columns, strict=True)}
    y, x, names, in_formula = _design(parsed, frame.loc[kept, used], family)
    if family == "binomial" and weights is not None and (y % 1).any():
        raise ValueError(
            "weights count copies of a row, not the trials behind a proportion. Give each group's "
            "successes (1) and failures (0) as two rows with their counts as weights, or leave "
            "the weights out to treat each proportion as one observation"
        )
    arrays = y, x, in_formula + extra.get("offset", 0)
    title = f"{formula} ({family} family, {model.link} link)"
    with eagerly():
        setup = set_up(model, arrays, names, extra.get("weights"))
        return fit_prepared(
            setup, arrays, extra.get("weights"), likelihood, calibration, title, kept
        )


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
        nearest = difflib.get_close_matches(name, known, n=1)
        hint = (
            f"did you mean {nearest[0]!r}?"
            if nearest
            else f"the columns are {', '.join(known[:20])}"
        )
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
        hint = ". For R's factor(x), write C(x)" * ("factor(" in str(parsed))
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
