"""What a test or an interval is about: parameters by name, combinations, or a function."""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jel.data.inputs import as_table, as_vector, complete_rows, is_pandas
from jel.estimation.restrictions import expand
from jel.results.messages import did_you_mean
from jel.runtime.tracing import detached, on_flat_vector


@dataclass(frozen=True)
class Target:
    """k smooth functions of the parameters, with their values and gradients at the estimate."""

    function: Partial | None  # None if they are linear, and so are `gradients @ theta`
    labels: list[str]
    estimates: np.ndarray
    gradients: np.ndarray


def read_target(of: Any, names: Sequence[str], theta: np.ndarray, unravel: Any) -> Target:
    """From None (every parameter), names or positions, a vector or matrix, or a function."""
    if callable(of):
        function = detached(on_flat_vector(of, unravel, theta))
        values, gradients, _ = expand(function, np.eye(len(theta)), theta)
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            raise ValueError(
                "the function of the parameters is not finite and smooth at the estimate"
            )
        name = getattr(of, "__name__", "f").replace("<lambda>", "f")
        labels = [name] if len(values) == 1 else [f"{name}[{j}]" for j in range(len(values))]
        target = Target(function, labels, values, gradients)
    else:
        matrix = _matrix(of, names)
        target = Target(None, [_written(row, names) for row in matrix], matrix @ theta, matrix)
    for label, gradient in zip(target.labels, target.gradients, strict=True):
        if not gradient.any():
            raise ValueError(f"{label} does not change with the parameters at the estimate")
    return target


def read_hypothesis(
    of: Any, value: Any, names: Sequence[str], theta: np.ndarray, unravel: Any
) -> tuple[Target, np.ndarray]:
    """A target and the values that it is said to have. A mapping gives both."""
    if isinstance(of, numbers.Real) and value is None:
        raise ValueError(
            f"{of!r} alone could be a position or a value. Write value={of!r}, or give both, as in "
            f"test({names[0]!r}, {of!r})"
        )
    if isinstance(of, Mapping) or is_pandas(of, "Series"):
        if value is not None:
            raise ValueError("the hypothesis already gives its values, so leave value out")
        pairs = list(of.items())
        of, value = [names[_place(key, names)] for key, _ in pairs], [item for _, item in pairs]
    target = read_target(of, names, theta, unravel)
    return target, as_vector(
        0.0 if value is None else value, "value", target.labels, len(target.labels)
    )


def independent_part(
    target: Target, value: np.ndarray, basis: np.ndarray
) -> tuple[Target, np.ndarray]:
    """The hypothesis without equations that follow from earlier ones."""
    rows = target.gradients @ basis
    lengths = np.linalg.norm(rows, axis=1)
    rows, gaps, kept = rows / lengths[:, None], (value - target.estimates) / lengths, [0]
    for j in range(1, len(rows)):
        shares = np.linalg.lstsq(rows[kept].T, rows[j])[0]
        if np.linalg.norm(rows[j] - shares @ rows[kept]) > 1e-8:
            kept.append(j)
        elif target.function is not None:
            raise ValueError(
                f"{target.labels[j]} depends on the function's earlier values; drop it"
            )
        elif abs(gaps[j] - shares @ gaps[kept]) > 1e-6 * (1 + np.abs(gaps).max()):
            raise ValueError(f"the value for {target.labels[j]} contradicts the earlier equations")
    return part(target, kept), value[kept]


def part(target: Target, rows: list[int]) -> Target:
    """Some rows of a linear target, or all the rows of any."""
    labels = [target.labels[j] for j in rows]
    return replace(
        target, labels=labels, estimates=target.estimates[rows], gradients=target.gradients[rows]
    )


def _matrix(of: Any, names: Sequence[str]) -> np.ndarray:
    identity = np.eye(len(names))
    if of is None:
        return identity
    if isinstance(of, str | numbers.Integral):
        return identity[_places(of, names)]
    if isinstance(of, list | tuple) and of and all(isinstance(item, str) for item in of):
        return identity[[place for name in of for place in _places(name, names)]]
    if isinstance(of, Mapping) or (is_pandas(of, "Series") and list(of.index) != [*range(len(of))]):
        of = {name: [coefficient] for name, coefficient in of.items()}
    elif np.ndim(of) == 1 and np.asarray(of).dtype.kind in "iu" and sorted(of) == [*range(len(of))]:
        raise ValueError(
            f"{list(map(int, of))} could be positions or the coefficients of a combination. "
            "List names for the first, or give the second as a matrix of one row"
        )
    table = as_table(of, "the matrix of combinations")
    (matrix,) = complete_rows([table])
    if table.names is not None and np.ndim(of) != 1:
        return matrix @ identity[[_place(name, names) for name in table.names]]
    matrix = matrix.T if np.ndim(of) == 1 else matrix
    if matrix.shape[1] != len(names):
        raise ValueError(
            f"a combination needs a coefficient for each of the {len(names)} parameters; got "
            f"{matrix.shape[1]}. To pick several parameters, list their names"
        )
    return matrix


def _places(key: Any, names: Sequence[str]) -> list[int]:
    """One parameter, or all those of a factor or an array: "arm" for "arm[T.low]" and the rest."""
    pattern = re.compile(rf"(C\()?{re.escape(str(key))}(?(1)(,.*)?\))\[[^]]*\]")
    group = [place for place, name in enumerate(names) if pattern.fullmatch(name)]
    return group if group and key not in names else [_place(key, names)]


def _place(key: Any, names: Sequence[str]) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names):
        return int(key)
    hint = did_you_mean(key, names) or f"they are {', '.join(map(repr, names))}"
    raise ValueError(f"there is no parameter {key!r}; {hint}")


def _written(row: np.ndarray, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} '}{name}"
        for c, name in sorted(zip(row, names, strict=True), key=lambda term: term[0] < 0)
        if c
    ]
    return " ".join(terms).removeprefix("+ ") or "0"
