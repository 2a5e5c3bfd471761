"""The protocol that every model follows."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.compilation.tracing import is_users
from jel.backend.executors import Values, namespace, to_numpy
from jel.backend.settings import Settings, drop_stale_shortcuts, is_replaced
from jel.data.sample import Sample
from jel.inference.models.deletions import Deletions, Influences
from jel.inference.models.equations import Derivatives, Differentiate, Equations

# One table, samples of any lengths, censored times, or named tables with the same rows. The data
# of a "regression" are read from a formula, or in a study are `(y, X)`.
Layout = Literal["table", "samples", "censored", "regression"] | tuple[str, ...]
_DEFINITION = "moments", "__call__"


class Basis(NamedTuple):
    """A linear change of a model's parameters and moments, which reduces rounding error.

    With `data` rewritten, the moments at phi are those of the original data at
    `parameters @ phi`, times `moments`. Both matrices are upper triangular.

    >>> halved = jel.extending.Basis(2 * np.eye(1), np.eye(1) / 2, lambda x: x / 2)  # for a mean
    >>> halved.rewrite(np.array([4.0]))
    array([2.])
    """

    parameters: np.ndarray
    moments: np.ndarray
    rewrite: Callable[[Any], Any]


class Censored(NamedTuple):
    """What is estimated from each sample of censored times. Give `means_of` or `quantile`.

    Attributes:
        means_of: A function from (samples, n) times to (samples, k, n) values, in NumPy or JAX.
        quantile: The probability of the quantile to estimate.
        jumps: The times at which those values jump. Mass may lie at one if no death lies between
            it and the one before, and just after the last if nobody outlasts that.
        horizon: In place of `jumps`, the time up to which the values rise. Mass may lie at time 0
            if no death comes before it.

    >>> jel.extending.Censored(quantile=0.5).quantile
    0.5
    """

    means_of: Callable[[Values], Values] | None = None
    quantile: float | None = None
    jumps: tuple[float, ...] = ()
    horizon: float | None = None


class Setup(NamedTuple):
    """A model made ready for one data set.

    Attributes:
        moments: The model, with any automatic setting filled in.
        init: Where the search starts.
        names: A name for each parameter.
        hypothesis: The matrix of combinations that `Fit.test()` compares with zero.
        dispersion: The estimated dispersion of a regression family, which `Fit.dispersion` gives.
        coefficients: Whether zero is a value worth testing for every parameter.
        warnings: Warnings about the data.
        subtitle: Words to follow the model's name in the summary's first line.
        facts: Labelled lines for the summary.
        basis: The `Basis` to work in, if the data's own is badly conditioned.
        tied_quantile: The quantile's probability, if the parameter is a quantile of tied data.
            Such a fit has no derivatives, and counts rows.
        censored: What the parameters are, if the layout is "censored".
        deletions: For EL of pseudo-values, what takes the place of the moments. It is internal.
        bounds: The least and the greatest that each parameter can be. Intervals are cut to them.
        terms: For a formula, the names of the coefficients that each term's name stands for.
        values: The data that the moments take, if they are not the sample's own.

    >>> sample = jel.extending.Sample(values=np.array([[1.0], [5.0]]), names=["x"])
    >>> jel.models.Mean().setup(sample).init
    array([3.])
    """

    moments: Any
    init: np.ndarray
    names: list[str]
    hypothesis: np.ndarray | None = None
    dispersion: float | None = None
    coefficients: bool = False
    warnings: tuple[str, ...] = ()
    subtitle: str = ""
    facts: tuple[tuple[str, str], ...] = ()
    basis: Basis | None = None
    tied_quantile: float | None = None
    censored: Censored | None = None
    deletions: Deletions | Influences | None = None
    bounds: tuple[Any, Any] | None = None
    terms: dict[str, list[str]] | None = None
    values: Any = None


class Model(Settings, abc.ABC):
    """A moment function `model(params, data)` that can find its own start.

    To write one, subclass this as a frozen dataclass and define `moments` and `setup`. A subclass
    that overrides `moments` does not inherit `has_closed_form` or `is_regular`, and must state them
    again.

    Attributes:
        layout: The data that `fit` reads: "table" for one array, "samples" for several of any
            lengths as `(values, groups)`, "censored" for `(time, event)` and perhaps a group, or
            the names of a tuple of arrays with the same rows.
        has_closed_form: Whether `moments` also takes NumPy arrays, with any leading axis of the
            parameters as a batch, and `derivatives_along` is defined. A fit then compiles nothing.
        is_regular: Whether the moments have one root for any weights on the rows, which moves
            smoothly with them. A fit then looks for no other optimum and no weak identification.

    >>> print(jel.models.Mean()([2.0], jnp.array([[1.0], [5.0]])).ravel())
    [-1.  3.]
    """

    layout: ClassVar[Layout] = "table"
    has_closed_form: ClassVar[bool] = False
    is_regular: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_stale_shortcuts(cls, Model, _DEFINITION, ["has_closed_form", "is_regular"])

    def __call__(self, params: Array, data: Any) -> Array:
        """The (n, q) moments."""
        return self.moments(jnp.asarray(params).ravel(), data)

    @abc.abstractmethod
    def moments(self, params: Values, data: Any) -> Values:
        """The (n, q) moments of the data at a flat vector of parameters."""

    @abc.abstractmethod
    def setup(self, sample: Sample) -> Setup:
        """The model's start and names for this sample. Raise ValueError if it cannot be fitted."""

    def derivatives_along(self, basis: np.ndarray, data: Any) -> Differentiate:
        """A function from a batch of parameters, multipliers and weights to `Derivatives`."""
        raise NotImplementedError(f"{type(self).__name__} has no derivatives in closed form")


def setup_of(model: Model, sample: Sample) -> Setup:
    """The model's setup, without any part that was written for moments that it has replaced."""
    setup = model.setup(sample)
    if not any(is_replaced(type(model), name) for name in _DEFINITION):
        return setup
    if any(x is not None for x in (setup.censored, setup.deletions, setup.tied_quantile)):
        raise ValueError(
            f"{type(model).__name__} replaces its parent's moments, but a fit of censored times, "
            "of pairs or of a tied quantile does not use them. Subclass Model instead"
        )
    return setup._replace(basis=None)


def has_moments_to_draw(setup: Setup) -> bool:
    """Whether the user knows what the moments are, and so could write a process that draws them.

    That is so of the user's own moments, and of a mean's, which are the data less their mean.
    """
    if any(x is not None for x in (setup.censored, setup.deletions, setup.tied_quantile)):
        return False
    is_ready_made = isinstance(setup.moments, Model) and not is_users(setup.moments)
    return not is_ready_made or getattr(setup.moments, "centres_the_data", False)


def default_names(init: Any) -> list[str]:
    """A name for each entry of the parameters, from its path in the pytree."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(init):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
        stem = f"theta.{stem}" if stem[0].isdigit() else stem
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return names


class ModelEquations(Equations):
    """A ready-made model with its data. Nothing in it is compiled unless `traced` is called."""

    def __init__(self, model: Model, data: Any) -> None:
        self.model = to_numpy(model)
        self.data = jax.tree.map(lambda array: np.array(array, order="F"), data)
        self._along: tuple[np.ndarray, Differentiate] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.data)  # and no closure, nor an array on a device

    def rows(self, theta: np.ndarray) -> np.ndarray:
        return self.model.moments(theta, self.data)

    def derivatives(
        self, basis: np.ndarray, theta: np.ndarray, lam: np.ndarray, weights: np.ndarray
    ) -> Derivatives:
        # A model does some work once for each basis, and a search keeps to one.
        along = self._along
        if along is None or not np.array_equal(along[0], basis):
            along = self._along = basis, self.model.derivatives_along(basis, self.data)
        return along[1](theta, lam, weights)

    def traced(self) -> Partial:
        return self._on_device

    def retraceable(self) -> Callable[[Array], Array]:
        return Partial(_called, self.model, jax.tree.map(jnp.asarray, self.data))

    @functools.cached_property
    def _on_device(self) -> Partial:
        return Partial(_called, self.model, jax.device_put(self.data))


def _called(model: Model, data: Any, params: Array) -> Array:
    return model(params, data)


def as_columns(*columns: Values) -> Values:
    """The columns side by side, each stored in one piece."""
    return namespace(*columns).stack(columns, axis=-2).mT
