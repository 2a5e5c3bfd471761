"""The user's parameters, and what a test is about: names, combinations or a function of them."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jel.backend.compilation.tracing import detached, on_flat_vector
from jel.backend.executors import Values, eagerly
from jel.backend.messages import did_you_mean
from jel.backend.numerics.arrays import matvec, norm
from jel.backend.numerics.columns import without_cancelled
from jel.backend.numerics.products import accurate_product
from jel.data.inputs import as_table, as_vector, complete_rows
from jel.data.libraries import is_pandas
from jel.inference.profiles.restrictions import Function, expand

_ALIKE = 1e-4  # equations that differ by less, in standard errors, are rewritten for a joint test


@dataclass(frozen=True)
class Parameters:
    """The map from theta to the user's parameters: the identity, unless a model chose a `basis`.

    If exact equations hold the parameters to a plane, the basis spans that, from an `origin`.
    `terms` is as in `Setup`.
    """

    names: list[str]
    unravel: Callable[[Values], Any]
    basis: np.ndarray | None = None
    origin: np.ndarray | None = None
    terms: dict[str, list[str]] | None = None

    def changes(self, steps: Values) -> Values:
        """What changes in theta come to in the user's parameters. They may have lanes."""
        return steps if self.basis is None else matvec(self.basis, steps)

    def flat(self, theta: Values) -> Values:
        """The user's parameters in the order of `names`."""
        return self.changes(theta) if self.origin is None else self.origin + self.changes(theta)

    def require_free(self, what: str) -> None:
        """Refuse something that needs to move each parameter on its own."""
        if self.origin is not None:
            raise ValueError(
                f"{what} needs parameters that can each vary alone, and these satisfy an exact "
                "equation, as shares that sum to one do. Fit without one of them"
            )

    def structured(self, theta: Values) -> Any:
        """The user's parameters, in the structure of `init`."""
        return self.unravel(self.flat(theta))

    def theta_at(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flat`, for parameters that are free."""
        return flat if self.basis is None else np.linalg.solve(self.basis, flat)

    def combinations(self, matrix: np.ndarray) -> np.ndarray:
        """Linear combinations of the user's parameters, as combinations of theta."""
        if self.basis is None:
            return matrix
        product = accurate_product(matrix, self.basis)
        if self.origin is not None:  # one that is constant on the plane must come out as zero
            product = without_cancelled(product.T, (abs(matrix) @ abs(self.basis)).max(axis=1)).T
        return product

    def size_in_basis(self, theta: np.ndarray, errors: np.ndarray) -> float | None:
        """Theta's size in standard errors, as seen by a function of the user's parameters."""
        if self.basis is None or self.origin is not None:
            return None
        terms = np.abs(np.linalg.inv(self.basis)) @ np.abs(self.flat(theta))
        return float(np.linalg.norm(terms / errors))

    def shown(self, theta: np.ndarray) -> str:
        """The first few parameters with their values, for a message."""
        pairs = zip(self.names[:8], self.flat(theta), strict=False)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)


@dataclass(frozen=True)
class Target:
    """k smooth functions of theta, with their values and gradients at the estimate.

    Attributes:
        function: None if they are linear, and so are `constants + gradients @ theta`.
        written: The gradients in the user's own parameters, if they are linear.
        size: For a function, its `size_in_basis`, which sets how much rounding to allow for.
    """

    function: Function | None
    labels: list[str]
    estimates: np.ndarray
    gradients: np.ndarray
    constants: np.ndarray
    written: np.ndarray | None = None
    size: float | None = None

    def at(self, thetas: np.ndarray) -> np.ndarray:
        """The target's values at each row of thetas."""
        if self.function is None or not len(thetas):
            return self.constants + thetas @ self.gradients.T
        with eagerly():
            return expand(self.function, np.eye(thetas.shape[1]), thetas)[0]


def read_target(of: Any, parameters: Parameters, theta: np.ndarray, factor: np.ndarray) -> Target:
    """The target that `of` names: None for all, names or positions, a matrix, or a function."""
    if _names_functions(of):
        of = functools.partial(_each_of, dict(of))
    if callable(of):
        function, labels = _traced(of, parameters, theta)
        values, gradients, _ = expand(function, np.eye(len(theta)), theta)
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            raise ValueError(
                "the function of the parameters is not finite and smooth at the estimate"
            )
        size = parameters.size_in_basis(theta, norm(factor))
        target = Target(function, labels, values, gradients, np.zeros(len(values)), size=size)
    else:
        matrix = _matrix(of, parameters)
        labels = [_written(row, parameters.names) for row in matrix]
        gradients = parameters.combinations(matrix)
        constants = matrix @ parameters.flat(0 * theta)
        target = Target(None, labels, constants + gradients @ theta, gradients, constants, matrix)
    for label, gradient in zip(target.labels, target.gradients, strict=True):
        if not gradient.any():
            raise ValueError(f"{label} does not change with the parameters at the estimate")
    return target


def name_of(function: Any, default: str) -> str:
    """A function's own name, if it has one."""
    name = getattr(getattr(function, "func", function), "__name__", default)
    return default if name == "<lambda>" else name


def _names_functions(of: Any) -> bool:
    return isinstance(of, Mapping) and bool(of) and all(map(callable, of.values()))


def _each_of(functions: dict[Any, Any], params: Any) -> dict[Any, Any]:
    return {name: function(params) for name, function in functions.items()}


def _traced(of: Any, parameters: Parameters, theta: np.ndarray) -> tuple[Partial, list[str]]:
    """The function of theta, and a label for each of its values. A mapping's keys name them."""
    labels: list[str] = []

    def as_one_vector(params: Any) -> Any:
        result = of(params)
        parts = result if isinstance(result, Mapping) else {name_of(of, "f"): result}
        vectors = {str(name): jnp.ravel(jnp.asarray(part)) for name, part in parts.items()}
        labels[:] = [
            name if len(vector) == 1 else f"{name}[{j}]"
            for name, vector in vectors.items()
            for j in range(len(vector))
        ]
        return jnp.concatenate([*vectors.values()])

    try:
        return detached(on_flat_vector(as_one_vector, parameters.structured, theta)), labels
    except TypeError as error:
        if "string indexing" in str(error):
            places = ", ".join(f"{name} is t[{j}]" for j, name in enumerate(parameters.names[:4]))
            raise TypeError(
                f"a function of the parameters gets them by position: {places}"
            ) from error
        if isinstance(error, jax.errors.JAXTypeError):
            raise TypeError(
                "a function of the parameters must be written in jax.numpy, as in jnp.exp(t[0]), "
                "with no NumPy or math call and no Python branch on them"
            ) from error
        raise


def read_hypothesis(
    of: Any, value: Any, parameters: Parameters, theta: np.ndarray, factor: np.ndarray
) -> tuple[Target, np.ndarray]:
    """A target and the values that it is said to have. A mapping gives both."""
    names = parameters.names
    if isinstance(of, numbers.Real) and value is None:
        raise ValueError(
            f"{of!r} alone could be a position or a value. Write value={of!r}, or give both, as in "
            f"test({names[0]!r}, {of!r})"
        )
    if (isinstance(of, Mapping) and not _names_functions(of)) or is_pandas(of, "Series"):
        if value is not None:
            raise ValueError("the hypothesis already gives its values, so leave value out")
        pairs = list(of.items())
        of, value = [names[_place(key, names)] for key, _ in pairs], [item for _, item in pairs]
    target = read_target(of, parameters, theta, factor)
    return target, as_vector(
        0.0 if value is None else value, "value", target.labels, len(target.labels)
    )


def independent_part(
    target: Target, value: np.ndarray, factor: np.ndarray, errors: np.ndarray
) -> tuple[Target, np.ndarray]:
    """The hypothesis without equations that follow from earlier ones.

    `factor` is that of theta's covariance, and `errors` are those of the user's parameters. The
    coefficients of a year's powers look alike by the first, and predictions from them by the
    second. Equations that really are dependent look so by both.
    """
    rows, lengths = _unit_rows(target.gradients @ factor)
    is_free = target.written is not None and target.written.shape[1] == len(factor)
    views = [rows, _unit_rows(target.written * errors)[0]] if is_free else [rows]
    gaps, kept = (value - target.estimates) / lengths, [0]
    for j in range(1, len(rows)):
        shares = [np.linalg.lstsq(view[kept].T, view[j])[0] for view in views]
        if any(norm(v[j] - s @ v[kept]) > 1e-8 for v, s in zip(views, shares, strict=True)):
            kept.append(j)
        elif target.function is not None:
            raise ValueError(
                f"{target.labels[j]} depends on the function's earlier values; drop it"
            )
        elif abs(gaps[j] - shares[0] @ gaps[kept]) > 1e-6 * (1 + np.abs(gaps).max()):
            raise ValueError(f"the value for {target.labels[j]} contradicts the earlier equations")
    labels = [target.labels[j] for j in kept]
    parts = {name: getattr(target, name)[kept] for name in ("estimates", "gradients", "constants")}
    return replace(target, labels=labels, written=None, **parts), value[kept]


def well_posed(
    target: Target, value: np.ndarray, theta: np.ndarray, factor: np.ndarray
) -> tuple[Target, np.ndarray]:
    """A joint hypothesis, rewritten by orthogonal equations if its own are nearly alike."""
    rows, lengths = _unit_rows(target.gradients @ factor)
    triangle = np.linalg.qr(rows.T, mode="r")
    if target.function is not None or np.linalg.svd(triangle, compute_uv=False)[-1] > _ALIKE:
        return target, value
    mixing = np.linalg.inv(triangle).T / lengths
    mixed = accurate_product(mixing, np.column_stack([target.gradients, value - target.constants]))
    gradients, value = mixed[:, :-1], mixed[:, -1]
    return replace(
        target, estimates=gradients @ theta, gradients=gradients, constants=0 * value
    ), value


def _unit_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.hypot.reduce(matrix, axis=1, initial=0)
    return matrix / lengths[:, None], lengths


def _matrix(of: Any, parameters: Parameters) -> np.ndarray:
    names, terms = parameters.names, parameters.terms
    identity = np.eye(len(names))
    if of is None:
        return identity
    if isinstance(of, str | numbers.Integral):
        return identity[places_of(of, names, terms)]
    if isinstance(of, list | tuple) and of and all(isinstance(item, str) for item in of):
        return identity[[place for name in of for place in places_of(name, names, terms)]]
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


def places_of(
    key: Any, names: Sequence[str], terms: Mapping[str, list[str]] | None = None
) -> list[int]:
    """The place of a parameter, or of all those of a formula's term or of an array.

    "arm" stands for "arm[T.low]" and "arm[T.high]", and "theta" for "theta[0]" and "theta[1]".
    """
    if terms is None:
        group = [place for place, name in enumerate(names) if name.startswith(f"{key}[")]
    else:
        group = [names.index(name) for name in terms.get(key, ())]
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
