"""The protocol that every calibration follows."""

import abc
import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.batch import MAX_REPLICATES, Replicates, map_replicates
from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import up_to_date
from jel.backend.executors import Values
from jel.backend.keys import as_key, checked_key, fold_in
from jel.backend.settings import Settings, drop_stale_shortcuts
from jel.calibration.distributions import Null, SimulatedNull
from jel.likelihoods.base import Likelihood, current_likelihood, for_a_null
from jel.likelihoods.ratio import Ratio, as_array, as_moments, finite_moments

InFits = Literal["linearise", "chi-square", "refit", "regression", "process"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Calibrated:
    """A ratio with its null distribution and p-value. A pytree, so `vmap` stacks each field.

    Attributes:
        ratio: The ratio on the data.
        null: Its null distribution, with `pvalue(statistic)` and `critical_value(level)`. A
            simulated one also has `statistics` and their `status`.
        pvalue: The p-value, or NaN if the ratio did not converge or its input was invalid.

    >>> age = jel.datasets.load("anes")["age"]
    >>> found = jel.ChiSquare()(jel.EL(), age - 45)
    >>> print(f"{found.ratio.statistic:.3f} {found.pvalue:.3f}")
    0.745 0.388
    """

    ratio: Ratio
    null: Null
    pvalue: Array


class Calibration(Settings, abc.ABC):
    """The base class of calibrations, which find the null distribution of a statistic.

    To write one, subclass this as a frozen dataclass and define `null`. Also define `check`, or it
    will accept every likelihood, even one for time series. A subclass that overrides `null` or
    `simulation` does not inherit `in_fits`, `runs_in_numpy` or a `simultaneous` of "normal", since
    they may no longer be true of it. It must state them again.

    Attributes:
        continuous: Names of the fields that are traced, and so can be differentiated.
        allows_dependence: Whether it allows for serial dependence by itself.
        allows_estimates: Whether it is valid when parameters are estimated or profiled out.
        simultaneous: How it finds the distribution of the largest of several statistics. "resample"
            runs it on that largest statistic, which is right if it keeps the columns' correlation.
            "normal" draws correlated normal estimates. With None, simultaneous tests are refused.
        in_fits: What it does about estimated parameters. "linearise" runs it on the combinations of
            the moments that the statistic depends on to first order. "chi-square" takes their
            number as the degrees of freedom. "refit" resamples the rows with replacement, and
            estimates again in each resample. "regression" and "process" are those of
            `SieveBootstrap(refit=True)` and `Simulated`.
        is_simulated: Whether it is a `MonteCarlo` whose `null` is just its `simulation`.
        runs_in_numpy: Whether `null`, or `simulation`, also takes NumPy arrays.

    >>> isinstance(jel.Bootstrap(), jel.Calibration), jel.Bootstrap().in_fits
    (True, 'refit')
    """

    allows_dependence: ClassVar[bool] = False
    allows_estimates: ClassVar[bool] = True
    simultaneous: ClassVar[Literal["resample", "normal"] | None] = None
    in_fits: ClassVar[InFits] = "linearise"
    is_simulated: ClassVar[bool] = False
    runs_in_numpy: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        shortcuts = ["in_fits", "runs_in_numpy"] + ["simultaneous"] * (cls.simultaneous == "normal")
        drop_stale_shortcuts(cls, Calibration, ["null", "simulation"], shortcuts)
        drop_stale_shortcuts(cls, Calibration, ["null"], ["is_simulated"])

    def __call__(self, likelihood: Likelihood, g: ArrayLike, key: int | Array = 0) -> Calibrated:
        """Test that the rows of `g` have mean zero. A pure kernel: `vmap` it over data sets."""
        g, key = as_array(g), checked_key(key)
        likelihood = current_likelihood(likelihood, g)
        return _calibrate(current_calibration(self, likelihood, g), likelihood, g, key)

    @abc.abstractmethod
    def null(self, likelihood: Likelihood, g: Values, ratio: Ratio, key: Values) -> Null:
        """The null distribution, given a finite (n, q) float array and the ratio on it.

        If the likelihood is affine invariant, `g` may be a linear transformation of the moments.
        """

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        """Raise ValueError, with the reason, if this is invalid for the likelihood and shape."""

    def adapted_to(self, likelihood: Likelihood, g: np.ndarray) -> Self:
        """A copy of this calibration, with any automatic settings chosen from the data."""
        return self

    def in_strata(self, df: int) -> Self:
        """The calibration for a stratified sample. `df` is the number of units less strata."""
        raise ValueError(
            f"{type(self).__name__} takes the units to be drawn from one infinite population, so "
            "it does not respect strata or population_sizes. Leave the calibration out, for F"
        )

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterable[str]:
        """Warnings for these moments. `null` is None in a fit, where each test has its own."""
        return ()

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        """How many values the calibration simulates for one null distribution, if any."""
        return 0

    def replicate_rows(self, likelihood: Likelihood, n: int, q: int) -> int:
        """How many rows one replicate has, which limits an adjusted likelihood's statistic."""
        return n

    def refuse(self, likelihood: Likelihood, reason: str) -> NoReturn:
        """Raise the ValueError that this calibration cannot calibrate the likelihood, and why."""
        raise ValueError(
            f"{type(self).__name__} cannot calibrate {type(likelihood).__name__}: {reason}"
        )

    def require_independent_rows(self, likelihood: Likelihood) -> None:
        """Refuse a likelihood for time series. A subclass calls this from `check`."""
        if likelihood.time_series:
            self.refuse(
                likelihood,
                "it treats the rows as independent, and this likelihood is for time series. "
                "Use SieveBootstrap, BlockBootstrap or WienerPaths",
            )


@dataclass(frozen=True)
class MonteCarlo(Calibration):
    """A calibration by replicates of the statistic, with the p-value `(count + 1) / (B + 1)`.

    To write one, define `simulation` and `draw_count`. Its replicates then run in chunks on every
    core, with a progress bar, and a study stops them once its decision is settled.

    Args:
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> jel.SignFlip(199).draw_count(jel.EL(), 50, 2)
    199
    """

    chunk_size: int | None = field(default=None, kw_only=True, repr=False)
    simultaneous: ClassVar[Literal["resample", "normal"] | None] = "resample"
    is_simulated = True

    def __post_init__(self) -> None:
        self.check_integer("chunk_size", 1, optional=True)

    @abc.abstractmethod
    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        """A function from a replicate's index to its statistic and status."""

    def null(self, likelihood: Likelihood, g: Array, ratio: Ratio, key: Array) -> Null:
        replicates = self.simulation(likelihood, g, key)
        return SimulatedNull(*map_replicates(replicates, self.chunk_size))


@dataclass(frozen=True)
class Resampling(MonteCarlo):
    """A Monte Carlo calibration whose number of replicates is the user's to choose."""

    replicates: int = 999

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("replicates", 1, MAX_REPLICATES)

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return self.replicates


def is_chi_square(calibration: Calibration | None) -> bool:
    """Whether the calibration only counts degrees of freedom, and does not look at the rows."""
    return calibration is not None and calibration.in_fits == "chi-square"


def refits_resamples(calibration: Calibration) -> bool:
    """Whether, in a fit, the calibration estimates the parameters again in each resample."""
    return calibration.in_fits == "refit"


def draws_from_a_process(calibration: Calibration | None) -> bool:
    """Whether the calibration draws moments of its own, and looks only at the data's shape."""
    return getattr(calibration, "in_fits", None) == "process"


def as_monte_carlo(calibration: Calibration) -> MonteCarlo | None:
    """The calibration, if its replicates may be run in place of its `null`."""
    return calibration if calibration.is_simulated and isinstance(calibration, MonteCarlo) else None


def one_draw(calibration: Calibration, likelihood: Likelihood, g: Array) -> Any:
    """All that the calibration computes, in brief: its null, or one replicate and their number."""
    g, key = as_moments(g), as_key(0)
    if monte_carlo := as_monte_carlo(calibration):
        replicates = monte_carlo.simulation(likelihood, g, key)
        return replicates.function(jnp.int32(0)), replicates.count
    ratio = likelihood(g)
    null = calibration.null(likelihood, g, ratio, key)
    uses = []
    if not type(null).__module__.startswith("jel."):
        with contextlib.suppress(Exception):  # one that only eager tests use may be in SciPy
            uses.append(null.pvalue(ratio.statistic))
            uses.append(null.critical_value(0.95))
    return null, uses


def current_calibration(calibration: Calibration, likelihood: Likelihood, g: Any) -> Calibration:
    """The calibration, `up_to_date` for this likelihood and moments of this shape and type."""
    return up_to_date(calibration, one_draw, likelihood, g)


# As the `reuse` of lanes that share no rows. A chunk of them waits for its slowest, and must fit
# in the cache, so when they are large it is best this small.
OWN_ROWS = 16


def keyed_replicates(
    draw: Partial, key: Values, count: int, size: int, reuse: int | None = None
) -> Replicates:
    """Replicates of `draw(key)`, which returns a ratio."""
    return Replicates(Partial(_draw_replicate, draw, key), count, size, reuse)


def _draw_replicate(draw: Partial, key: Values, index: Values) -> tuple[Values, Values]:
    ratio = draw(fold_in(key, index))
    return ratio.statistic, ratio.status


@kernel
def ratio_and_null(
    calibration: Calibration, likelihood: Likelihood, g: Any, key: Any
) -> tuple[Ratio, Null]:
    """The ratio on the data, and its null distribution."""
    g = as_moments(g)
    calibration.check(likelihood, *g.shape)
    ratio = likelihood(g)
    return ratio, null_given(calibration, likelihood, g, ratio, key)


@kernel
def null_given(
    calibration: Calibration, likelihood: Likelihood, g: Array, ratio: Ratio, key: Any
) -> Null:
    """The null distribution of a ratio that is already known."""
    g = for_a_null(likelihood, finite_moments(g)[0])
    return calibration.null(likelihood, g, ratio, as_key(key))


@kernel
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
