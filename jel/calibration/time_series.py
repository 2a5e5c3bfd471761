"""Calibrations for time series: the sieve bootstrap, the block bootstrap, and Wiener paths."""

from dataclasses import dataclass, field
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.batch import MAX_REPLICATES, Replicates, map_replicates
from jel.backend.compilation.effort import safeguards
from jel.backend.compilation.program_cache import kernel
from jel.backend.executors import Values, namespace
from jel.backend.keys import as_key, checked_key, random_indices, random_normal, split
from jel.backend.machine import require_memory
from jel.backend.numerics.arrays import centre, dot
from jel.backend.numerics.columns import drop_dependent_columns, independent_columns, standardizer
from jel.backend.settings import repr_with_option
from jel.calibration.autoregression import (
    Autoregression,
    fit_autoregression,
    simulate_autoregression,
)
from jel.calibration.base import (
    OWN_ROWS,
    Calibration,
    InFits,
    MonteCarlo,
    Resampling,
    keyed_replicates,
)
from jel.calibration.distributions import Null, SimulatedNull
from jel.calibration.regression_sieve import RegressionSieve
from jel.likelihoods.base import (
    Likelihood,
    current_likelihood,
    evaluate,
    require_chi_square_limit,
    unchecked_ratio,
)
from jel.likelihoods.dual_likelihood import simulated_ratio
from jel.likelihoods.ratio import Ratio, as_array, as_moments, row_weights


@dataclass(frozen=True, repr=False)
class SieveBootstrap(Resampling):
    """Fit a vector autoregression to the moments, and compute the statistic on its simulations.

    The order is chosen by AICc. The coefficients are corrected for their small-sample bias and
    kept stationary, and the shocks are resampled residuals.

    See Bühlmann (1997).

    Args:
        replicates: How many series (B).
        refit: For a linear regression, fit the autoregression to the covariates and the residuals,
            and fit the regression again to each simulation. Without it, a slope's interval is too
            short when both are serially correlated. Other models refuse it.
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.SieveBootstrap()).pvalue:.3f}")
    0.164
    >>> y, X = jel.simulate.linear_model(0, 100, ar=[0.8])
    >>> methods = dict(likelihood=jel.AdjustedBlockEL(), calibration=jel.SieveBootstrap(refit=True))
    >>> jel.glm("y ~ x", {"y": y, "x": X[:, 1]}, **methods).confint()["x"].round(2)
    array([0.65, 1.32])
    """

    refit: bool = field(default=False, kw_only=True, repr=False)
    allows_dependence = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_choice("refit", [False, True])

    def __repr__(self) -> str:
        return repr_with_option(self, "refit")

    @property
    def in_fits(self) -> InFits:  # type: ignore[override]
        return "regression" if self.refit else "linearise"

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if self.refit:  # a linear regression is checked by `check_regression` instead
            raise ValueError(
                "SieveBootstrap(refit=True) simulates a design and its errors, and fits them again "
                "by least squares. So it is only for glm with the gaussian family and the identity "
                "link, with no instruments, absorbed effects, jackknife, weights or clusters. For "
                "other models, and for tests of given moments, leave refit out"
            )
        self._require_rows(likelihood, n, q, "Test fewer moments")

    def check_regression(self, likelihood: Likelihood, n: int, p: int) -> None:
        """`check`, for `refit=True` on a linear regression with p coefficients."""
        require_chi_square_limit(likelihood, "has no theory for estimated coefficients")
        self._require_rows(likelihood, n, p + 1, "Use fewer covariates")

    def _require_rows(self, likelihood: Likelihood, n: int, q: int, way_out: str) -> None:
        if n < 2 * q + 4:
            self.refuse(
                likelihood,
                f"an autoregression in {q} columns needs at least {2 * q + 4} rows, and there "
                f"are {n}. {way_out}",
            )

    def regression_null(
        self,
        likelihood: Likelihood,
        y: ArrayLike,
        X: ArrayLike,
        of: ArrayLike,
        key: int | Array = 0,
        *,
        has_intercept: bool = True,
    ) -> Null:
        """The null distribution that `refit=True` gives a fit, as a kernel.

        Args:
            likelihood: The likelihood of the moments `X_t (y_t - X_t' beta)`.
            y: The response, (n,).
            X: The design, (n, p). No intercept is added.
            of: The combination of the coefficients that is tested, (p,), or k of them, (k, p).
            key: An integer seed or a JAX key.
            has_intercept: Whether a column of X, or a combination of them, is constant. If this is
                wrong, or X is not finite and of full rank, every replicate is INVALID_INPUT.

        Returns:
            The null distribution of the profile statistic. Its `critical_value(level)` is the one
            that `jel.interval` needs.

        >>> y, X = jel.simulate.linear_model(0, 100, ar=[0.8])
        >>> null = jel.SieveBootstrap(refit=True).regression_null(jel.BlockEL(), y, X, [0, 1])
        >>> print(f"{null.critical_value(0.95):.1f}")
        7.2
        """
        if not refits_regressions(self):
            raise ValueError("regression_null is the kernel of SieveBootstrap(refit=True)")
        y, X, of = map(as_array, (y, X, of))
        likelihood = current_likelihood(likelihood, X)
        arguments = self, likelihood, (y, X, of), checked_key(key)
        return _regression_null(*arguments, has_intercept=bool(has_intercept))

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        for_fit, for_replicates = split(key)
        centred = centre(g)
        white = dot(centred, standardizer(centred, row_weights(g, None)))
        colour = None if likelihood.affine_invariant else dot(white.T, centred) / n
        model = fit_autoregression(white, for_fit)
        draw = Partial(_draw_ratio, likelihood, model, colour, g[:, :0])
        return keyed_replicates(
            draw, for_replicates, self.replicates, likelihood.traits(n, q).entries, OWN_ROWS
        )


def refits_regressions(calibration: Calibration) -> TypeGuard[SieveBootstrap]:
    """Whether, in a fit, the calibration is `SieveBootstrap(refit=True)`."""
    return calibration.in_fits == "regression"


def check_in_a_fit(
    calibration: Calibration, likelihood: Likelihood, n: int, q: int, is_linear_regression: bool
) -> None:
    """The calibration's `check`, for a fit that may be a linear regression of the plain kind."""
    if is_linear_regression and refits_regressions(calibration):
        calibration.check_regression(likelihood, n, q)
    else:
        calibration.check(likelihood, n, q)


@kernel
def _regression_null(
    calibration: SieveBootstrap,
    likelihood: Likelihood,
    arrays: tuple[Array, Array, Array],
    key: Any,
    has_intercept: bool,
) -> Null:
    y, x = map(as_moments, arrays[:2])
    (n, p), gradients = x.shape, jnp.atleast_2d(arrays[2]).astype(x.dtype)
    if y.shape != (n, 1) or gradients.shape[1:] != (p,) or len(gradients) > p:
        raise ValueError(
            f"X has shape {x.shape}, so y must have shape ({n},), and of ({p},) or up to {p} such "
            f"rows; got {arrays[0].shape} and {arrays[2].shape}"
        )
    calibration.check_regression(likelihood, n, p)
    sieve = RegressionSieve.fitted(y[:, 0].astype(x.dtype), x, has_intercept, as_key(key))
    replicates = sieve.replicates(likelihood, gradients, calibration.replicates)
    return SimulatedNull(*map_replicates(replicates, calibration.chunk_size))


def _draw_ratio(
    likelihood: Likelihood, model: Autoregression, colour: Values | None, like: Values, key: Values
) -> Ratio:
    series = simulate_autoregression(model, len(like), key)
    if colour is None:
        return simulated_ratio(likelihood, series)
    return evaluate(likelihood, dot(series, colour))


@dataclass(frozen=True)
class BlockBootstrap(Resampling):
    """Rebuild the centred series from random runs of its rows, wrapping round at the end.

    It fits no model, but cuts the dependence between runs. So under strong autocorrelation it
    rejects too often, where `SieveBootstrap` does not.

    See Politis and Romano (1992).

    Args:
        replicates: How many series (B).
        length: The number of rows in a run. By default it is `sqrt(n)`, or twice the likelihood's
            block if that is longer, and at most n/4.
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.BlockBootstrap()).pvalue:.3f}")
    0.174
    """

    length: int | None = field(default=None, kw_only=True)
    allows_dependence = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("length", 1, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if self.length is not None and 2 * self.length > n:
            self.refuse(likelihood, f"runs of {self.length} rows leave fewer than 2 in {n} rows")
        if not likelihood.traits(n, q).allows_repeats:
            self.refuse(
                likelihood, "repeated rows inflate the statistic, and it almost never rejects"
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        block = likelihood.traits(n, q).block_length
        length = self.length or max(1, min(max(round(n**0.5), 2 * block), n // 4))
        rows = drop_dependent_columns(centre(g)) if likelihood.affine_invariant else centre(g)
        draw = Partial(
            _resample_runs, likelihood, rows, namespace(g).arange(length, dtype=np.int32)
        )
        return keyed_replicates(draw, key, self.replicates, likelihood.traits(n, q).entries)


def _resample_runs(likelihood: Likelihood, rows: Values, offsets: Values, key: Values) -> Ratio:
    n = len(rows)
    starts = random_indices(key, -(-n // len(offsets)), n)
    chosen = (starts[..., None] + offsets[None]).reshape(*starts.shape[:-1], -1)
    return evaluate(likelihood, rows[chosen[..., :n] % n])


@dataclass(frozen=True)
class WienerPaths(MonteCarlo):
    """Compute the statistic on the increments of simulated Wiener paths.

    For block likelihoods this is the fixed-b limit (Zhang and Shao 2014), in which the block
    length stays a fixed share of n. It depends on the data only through their shape and rank.

    Args:
        paths: How many paths.
        steps: Increments in a path. By default n, but at most 2,000 for `ExpansiveBlockEL`. Only
            that likelihood and `BlockEL`, whose blocks are rescaled, take another number.
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(20), jel.WienerPaths(999)).pvalue:.3f}")
    0.393
    """

    paths: int = 9999
    steps: int | None = field(default=None, kw_only=True)
    simultaneous = None  # its columns are independent, whatever the data's are
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("paths", 1, MAX_REPLICATES)
        self.check_integer("steps", 2, 10**7, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if not (likelihood.affine_invariant or likelihood.time_series):
            self.refuse(
                likelihood,
                "its null distribution depends on how the columns are correlated. "
                "Use its default calibration",
            )
        if self.steps is not None and likelihood.for_path(self.steps, n, q) is None:
            self.refuse(likelihood, "its law changes with the number of rows. Leave steps as None")
        if self.steps is not None:
            what = f"a Wiener path of {self.steps:,} steps in {q} dimensions"
            require_memory(4 * self.steps * q, what, "use fewer steps", in_a_kernel=True)

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return self.paths

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        steps = self.steps or min(n, likelihood.traits(n, q).path_steps or n)
        likelihood = likelihood.for_path(steps, n, q) or likelihood
        with safeguards(True):  # nothing that follows would fail on dependent columns
            spread = independent_columns(centre(g)).astype(g.dtype)
        draw = Partial(_path_ratio, likelihood, spread, namespace(g).zeros((steps, 0)))
        return keyed_replicates(
            draw, key, self.paths, likelihood.traits(steps, q).entries, OWN_ROWS
        )


def _path_ratio(likelihood: Likelihood, spread: Values, like: Values, key: Values) -> Ratio:
    increments = random_normal(key, (len(like), len(spread)))
    return unchecked_ratio(likelihood, increments.astype(spread.dtype) * spread[None])
