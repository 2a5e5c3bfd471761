"""What the ready-made models share."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.data.model_data import Layout
from jel.data.sample import Sample
from jel.estimation.equations import Differentiate, Equations
from jel.numerics.arrays import column_units
from jel.runtime.executors import Values, namespace, to_numpy
from jel.runtime.settings import Settings, drop_stale_shortcuts


class Setup(NamedTuple):
    """A model made ready for one data set.

    Attributes:
        moments: The model, with any setting that it left open filled in.
        init: Where the search starts.
        names: One for each parameter.
        hypothesis: The matrix of combinations that `Fit.test()` compares with zero.
        dispersion: For `Fit.dispersion`.
        coefficients: Whether zero is a value worth testing for every parameter.
        warnings: Doubts about the data.
        subtitle: For the summary's first line.
    """

    moments: Any
    init: np.ndarray
    names: list[str]
    hypothesis: np.ndarray | None = None
    dispersion: float | None = None
    coefficients: bool = False
    warnings: tuple[str, ...] = ()
    subtitle: str = ""


class Model(Settings, abc.ABC):
    """A moment function `model(params, data)` that can find its own start.

    To write one, subclass this as a frozen dataclass and define `moments` and `setup`. A class
    that replaces inherited moments loses `has_closed_form` unless it states it again.

    Attributes:
        layout: The data that `fit` reads: "table" for one array, "samples" for several of any
            lengths as `(values, groups)`, or the names of a tuple of arrays with the same rows.
        has_closed_form: Whether `moments` also takes NumPy arrays, with any leading axis of the
            parameters as a batch, and `derivatives_along` is defined. A fit then compiles nothing.
    """

    layout: ClassVar[Layout] = "table"
    has_closed_form: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for method in ("moments", "__call__"):
            drop_stale_shortcuts(cls, Model, method, ["has_closed_form"])

    def __call__(self, params: Array, data: Any) -> Array:
        """The (n, q) moments."""
        return self.moments(jnp.asarray(params).ravel(), data)

    @abc.abstractmethod
    def moments(self, params: Values, data: Any) -> Values:
        """The same, from a vector of parameters."""

    @abc.abstractmethod
    def setup(self, sample: Sample) -> Setup:
        """From the rows that count. Raise ValueError if the model cannot be fitted to them."""

    def derivatives_along(self, basis: np.ndarray, data: Any) -> Differentiate:
        """A function from a batch of parameters, multipliers and weights to `Derivatives`."""
        raise NotImplementedError(f"{type(self).__name__} has no derivatives in closed form")


class ModelEquations(Equations):
    """A ready-made model with its data. Nothing in it is compiled unless `traced` is called."""

    def __init__(self, model: Model, data: Any) -> None:
        self.model = to_numpy(model)
        self.data = jax.tree.map(lambda array: np.array(array, order="F"), data)

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return self.model.moments(theta, self.data)

    def derivatives_along(self, basis: np.ndarray) -> Differentiate:
        return self.model.derivatives_along(basis, self.data)

    def traced(self) -> Partial:
        return self._on_device

    @functools.cached_property
    def _on_device(self) -> Partial:
        return Partial(_called, self.model, jax.device_put(self.data))


def _called(model: Model, data: Any, params: Array) -> Array:
    return model(params, data)


def as_columns(*columns: Values) -> Values:
    """The columns side by side, each stored in one piece."""
    return namespace(*columns).stack(columns, axis=-2).mT


def require_independent(matrix: np.ndarray, names: Sequence[str], kind: str) -> None:
    """Refuse a matrix with a column that is a combination of earlier ones, and name both."""
    n, p = matrix.shape
    if p > n:
        raise ValueError(
            f"there are more columns in {kind} ({p}) than rows ({n}). To test given values, "
            "use coefficient_test"
        )
    scaled = matrix / column_units(matrix)
    left = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
    for column in np.flatnonzero(left <= 1e-10 * np.linalg.norm(scaled, axis=0))[:1].tolist():
        shares = np.linalg.lstsq(scaled[:, :column], scaled[:, column])[0]
        others = ", ".join(repr(names[j]) for j, share in enumerate(shares) if abs(share) > 1e-8)
        cause = f"is a linear combination of {others}" if others else "is zero in every row"
        raise ValueError(f"{kind} is rank-deficient: {names[column]!r} {cause}; drop it")


def least_squares(design: np.ndarray, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted least squares, unaffected by the units of the columns."""
    root, units = np.sqrt(weights), np.abs(design).max(axis=0)
    return np.linalg.lstsq(design / units * root[:, None], response * root, rcond=0)[0] / units
