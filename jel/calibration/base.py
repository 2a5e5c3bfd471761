"""The protocol that every calibration follows."""

import abc
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.calibration.null import Null, SimulatedNull
from jel.likelihoods.base import Likelihood, as_array, as_moments, finite_moments
from jel.likelihoods.ratio import Ratio
from jel.runtime.batch import MAX_REPLICATES, Replicates, map_replicates
from jel.runtime.executors import Values
from jel.runtime.keys import as_key, checked_key, fold_in
from jel.runtime.settings import Settings, is_users_own


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Calibrated:
    """A ratio beside its null distribution. A pytree, so `vmap` stacks each field.

    Attributes:
        ratio: The ratio on the data.
        null: Its null distribution, with `pvalue(statistic)` and `critical_value(level)`. A
            simulated one also has `statistics` and their `status`.
        pvalue: NaN if the ratio did not converge or its input was invalid.
    """

    ratio: Ratio
    null: Null
    pvalue: Array


class Calibration(Settings, abc.ABC):
    """Gives the null distribution of a likelihood's statistic.

    To write one, subclass this as a frozen dataclass and define `null`.
    """

    _time_series: ClassVar[bool] = False  # whether it allows for serial dependence by itself
    _runs_in_numpy: ClassVar[bool] = False  # whether `null` takes NumPy arrays

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_users_own(cls, "null"):
            cls._runs_in_numpy = False  # a user's own is promised JAX arrays

    def __call__(self, likelihood: Likelihood, g: ArrayLike, key: int | Array = 0) -> Calibrated:
        """Test that the rows of `g` have mean zero. A pure kernel: `vmap` it over data sets."""
        return _calibrate(self, likelihood, as_array(g), checked_key(key))

    @abc.abstractmethod
    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        """The null distribution, given a finite (n, q) float array and the ratio on it.

        If the likelihood ignores linear maps of the columns, `g` may have been through one.
        """

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        """Raise ValueError, with the reason, if this is invalid for the likelihood and shape."""

    def _adapted(self, likelihood: Likelihood, g: np.ndarray) -> Self:
        """This calibration with the settings it leaves open fixed from the data."""
        return self

    def _refuse(self, likelihood: Likelihood, reason: str) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} cannot calibrate {type(likelihood).__name__}: {reason}"
        )

    def _require_independent_rows(self, likelihood: Likelihood) -> None:
        if likelihood.time_series:
            self._refuse(
                likelihood,
                "it treats the rows as independent, and this likelihood is for time series. "
                "Use SieveBootstrap, BlockBootstrap or WienerPaths",
            )


@dataclass(frozen=True)
class MonteCarlo(Calibration):
    """A calibration by replicates of the statistic, with the p-value `(count + 1) / (B + 1)`.

    Args:
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.
    """

    chunk_size: int | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._set_integer("chunk_size", 1, optional=True)

    @abc.abstractmethod
    def _replicates(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        """A function from a replicate's index to its statistic and status, on either executor."""

    def null(self, likelihood: Likelihood, g: Array, ratio: Ratio, key: Array) -> Null:
        replicates = self._replicates(*lax.stop_gradient((likelihood, g)), key)
        return SimulatedNull(*map_replicates(replicates, self.chunk_size))


@dataclass(frozen=True)
class Resampling(MonteCarlo):
    """A Monte Carlo calibration whose number of replicates is the user's to choose."""

    replicates: int = 999

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_integer("replicates", 1, MAX_REPLICATES)


def keyed_replicates(
    draw: Partial, key: Values, count: int, size: int, reuse: int | None = None
) -> Replicates:
    """Replicates of `draw(key)`, which returns a ratio."""
    return Replicates(Partial(_draw_replicate, draw, key), count, size, reuse)


def _draw_replicate(draw: Partial, key: Values, index: Values) -> tuple[Values, Values]:
    ratio = draw(fold_in(key, index))
    return ratio.statistic, ratio.status


@jax.jit
def ratio_and_null(
    calibration: Calibration, likelihood: Likelihood, g: Any, key: Any
) -> tuple[Ratio, Null]:
    """The ratio on the data, and its null distribution."""
    g = as_moments(g)
    calibration.check(likelihood, *g.shape)
    ratio = likelihood(g)
    return ratio, null_given(calibration, likelihood, g, ratio, key)


@jax.jit
def null_given(
    calibration: Calibration, likelihood: Likelihood, g: Array, ratio: Ratio, key: Any
) -> Null:
    """The null distribution of a ratio that is already known."""
    g = likelihood._for_null(finite_moments(g)[0])
    return calibration.null(likelihood, g, ratio, as_key(key))


@jax.jit
def _calibrate(calibration: Calibration, likelihood: Likelihood, g: Any, key: Any) -> Calibrated:
    ratio, null = ratio_and_null(calibration, likelihood, g, key)
    # The density is not defined at a NaN or infinite statistic: keep it out of the gradient.
    finite = jnp.isfinite(ratio.statistic)
    pvalue = jnp.where(
        finite,
        null.pvalue(jnp.where(finite, ratio.statistic, 1)),
        lax.stop_gradient(null).pvalue(lax.stop_gradient(ratio.statistic)),
    )
    return Calibrated(ratio=ratio, null=null, pvalue=pvalue)
