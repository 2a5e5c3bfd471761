"""What a cell fits to each data set, and which parameter it is about."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.compilation.tracing import flattened, in_edition
from jel.backend.executors import eagerly, namespace, on_numpy
from jel.backend.numerics.columns import spans_a_constant
from jel.data.sample import Sample, SamplingDesign
from jel.data.sampling_units import SamplingUnits
from jel.inference.fitting.model_data import read_for_model
from jel.inference.models.base import (
    Censored,
    Model,
    Setup,
    default_names,
    has_moments_to_draw,
    setup_of,
)
from jel.inference.models.glm import is_least_squares
from jel.inference.profiles.targets import places_of
from jel.kernels.estimate import as_parameters
from jel.kernels.search.jax_surface import require_enough_moments
from jel.likelihoods.ratio import as_moments
from jel.studies.catalogue import CensoredTimes, Choice
from jel.studies.generator import DataGenerator
from jel.studies.storage.fingerprints import Fingerprint, SampledValues

_PILOTS = 8  # data sets that are tried for a start, since one may be separated or degenerate


class Fitting(NamedTuple):
    """A cell's model, made ready to fit to the data sets of one generator.

    Attributes:
        moments: A JAX function of the process's data and a vector of parameters.
        of: The quantity studied, as a JAX function of the vector of parameters.
        shape: The shape of the moments, after any clusters are summed.
        censored: What is estimated, if the data are censored times, which have no moments.
        is_linear_regression: Whether it is least squares of `(y, X)`, with no clusters.
        has_intercept: Whether it is, and the pilot's X has a constant among its combinations.
        has_moments_to_draw: Whether a user's process could draw its moments.
    """

    moments: Partial
    of: Partial
    init: np.ndarray
    shape: tuple[int, int]
    censored: Censored | None
    is_regular: bool
    is_linear_regression: bool
    has_intercept: bool
    has_moments_to_draw: bool


@dataclass(frozen=True)
class Estimand:
    """The model that a cell fits, and the quantity that it studies, with its true value.

    `of` is a parameter's position or name, or a `Choice` of function.
    """

    model: Choice
    of: int | str | Choice
    truth: float
    init: tuple[float, ...] | None
    cluster_size: int

    def __str__(self) -> str:
        clusters = f" in clusters of {self.cluster_size}" if self.cluster_size > 1 else ""
        return f"{self.model}{clusters}, parameter {self.of} = {self.truth:g}"

    @functools.lru_cache(maxsize=1024)  # noqa: B019
    @eagerly()
    def fitting(self, generator: DataGenerator) -> Fitting:
        """The model made ready for these data. Runs start from `init`, or a pilot's estimate."""
        if self.model.is_function:
            if self.init is None:
                raise ValueError("a moment function needs init, the parameters to start from")
            init = as_parameters(list(self.init), np)
            setup = Setup(self.model.bound(), init, default_names(init))
            arrange = _as_it_is
        else:
            model = self.model.made()
            if not isinstance(model, Model):
                raise ValueError(f"model must be a model or a moment function; got {model!r}")
            setup, arrange = _on_a_pilot(model, generator), _arranger(model)
            if self.init is not None:
                setup = setup._replace(init=np.reshape(self.init, setup.init.shape).astype(float))
        init, size = flattened(setup.init)[0], self.cluster_size
        # A model is a pytree, so the cells that differ only in its constants share a kernel.
        function = in_edition(setup.moments, self.model.edition)
        function = function if isinstance(function, Model) else Partial(function)
        moments = Partial(_arranged(arrange, size), function)
        if setup.censored is None:
            shape = jax.eval_shape(moments, generator.pilot(0), init).shape
            require_enough_moments(shape[1], len(init))
        elif size > 1 or isinstance(self.of, Choice):
            raise ValueError("a study of censored times takes no clusters, and a parameter as `of`")
        else:
            shape = len(generator.pilot(0)[0]), len(init)
        of = _function_of(self.of, setup.names)
        is_regular = isinstance(setup.moments, Model) and setup.moments.is_regular
        is_linear = is_least_squares(setup.moments) and size == 1
        has_intercept = is_linear and spans_a_constant(as_regression(generator.pilot(0))[1])
        return Fitting(
            *(moments, of, init, shape, setup.censored),
            is_regular=is_regular,
            is_linear_regression=is_linear,
            has_intercept=has_intercept,
            has_moments_to_draw=has_moments_to_draw(setup),
        )

    def sampled_values(self, generator: DataGenerator) -> SampledValues:
        """The values of the user's own functions on the pilot."""
        fitting = self.fitting(generator)
        theta = jnp.asarray(fitting.init + np.sin(1 + np.arange(len(fitting.init))) / 8)
        moments = [] if fitting.censored else [fitting.moments(generator.pilot(0), theta)]
        return SampledValues(*moments, fitting.of(theta))

    def fingerprint_of_setup(self, generator: DataGenerator) -> Fingerprint:
        """Where the searches start, and whether the model is taken to be regular."""
        fitting = self.fitting(generator)
        # A start that is computed from the pilot has the rounding error of its largest value.
        largest = max(np.abs(leaf).max() for leaf in jax.tree.leaves(generator.pilot(0)))
        return Fingerprint.of([str(fitting.is_regular), np.append(fitting.init, largest)])

    def program(self, generator: DataGenerator) -> Any:
        """The traced program of the moments and of the quantity that is studied."""
        fitting = self.fitting(generator)

        def both(data: Any, theta: Array) -> Any:
            return None if fitting.censored else fitting.moments(data, theta), fitting.of(theta)

        return jax.make_jaxpr(both)(generator.shapes(), fitting.init)


def _on_a_pilot(model: Model, generator: DataGenerator) -> Setup:
    errors = []
    for index in range(_PILOTS):
        try:
            setup = setup_of(model, _sample(model, generator.pilot(index)))
        except ValueError as error:
            errors.append(error)
            continue
        if setup.tied_quantile is not None:
            raise ValueError("the data have ties, so a study needs Quantile to have a bandwidth")
        return setup
    raise errors[0]


def _sample(model: Model, data: Any) -> Sample:
    name = type(model).__name__
    if model.layout == "regression":
        y, x, offset = as_regression(data)
        return Sample(values=(y, x, offset), names=[f"x{j}" for j in range(x.shape[1])])
    if model.layout == "table" and isinstance(data, tuple):
        raise ValueError(f"{name} takes one array, and the process returns {len(data)}")
    if model.layout == "censored":
        return CensoredTimes.read(name, data, SamplingDesign(), "raise")
    return read_for_model(name, model.layout, data, SamplingDesign(), "raise")


def _arranger(model: Model) -> Callable[[Any], Any]:
    """The function that turns what a process returns into what the model's moments take."""
    special = {"samples": _as_samples, "regression": as_regression}
    return special.get(str(model.layout), _as_matrices)


def _as_it_is(data: Any, /) -> Any:
    return data


def _as_matrices(data: Any) -> Any:
    def as_matrix(array: Any) -> Any:
        is_ready = on_numpy(array) and array.ndim in (1, 2) and array.size and np.isrealobj(array)
        return (array.reshape(len(array), -1) if is_ready else as_moments(array)).astype(float)

    return jax.tree.map(as_matrix, data)


def _as_samples(samples: Any) -> tuple[Array, Array]:
    groups = np.repeat(np.arange(len(samples)), list(map(len, samples)))
    return jnp.concatenate([each.ravel() for each in _as_matrices(samples)]), jnp.asarray(groups)


def as_regression(data: Any) -> tuple[Array, Array, Array]:
    """The response, the design and an offset of zero, from a process's `(y, X)`."""
    if not isinstance(data, tuple) or len(data) != 2 or data[0].size != len(data[1]):
        raise ValueError("a regression family needs a process that returns (y, X)")
    y, x = _as_matrices(data)
    return y[:, 0], x, namespace(x).zeros(len(x))


@functools.lru_cache(maxsize=64)
def _arranged(arrange: Any, size: int) -> Callable[..., Array]:
    return functools.partial(_moments_by_cluster, arrange, size)


def _moments_by_cluster(arrange: Any, size: int, function: Any, data: Any, theta: Array) -> Array:
    rows = as_moments(function(theta, arrange(data)))
    if len(rows) % size:
        raise ValueError(f"{len(rows)} rows do not divide into clusters of {size}")
    return rows if size == 1 else SamplingUnits.of(np.arange(len(rows)) // size).moments(rows)


def _function_of(of: int | str | Choice, names: list[str]) -> Partial:
    if isinstance(of, Choice):
        return Partial(of.factory)
    place, *others = places_of(of, names)
    if others:
        raise ValueError(f"of must be one parameter, and {of!r} is {1 + len(others)}")
    return Partial(_entry, np.int32(place % len(names)))


def _entry(place: Array, theta: Array) -> Array:
    return theta[place]
