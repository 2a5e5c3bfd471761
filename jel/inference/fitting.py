"""Fitting a model: the checks before the search, and the diagnosis after it."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jel.batch import require_memory
from jel.calibration.base import Calibration
from jel.calibration.chi_square import Bartlett
from jel.compiling import compiled, is_brief
from jel.estimation.approach import approach, mean_moments
from jel.estimation.estimate import as_parameters
from jel.estimation.problem import Frame, Problem
from jel.estimation.tracing import detached, on_flat_vector
from jel.inference import advice
from jel.inference.fitted import Fit
from jel.inference.inputs import Missing, complete_rows
from jel.inference.inversion import Profile
from jel.inference.messages import warn
from jel.inference.model_data import read_for_function, read_for_model, read_weights
from jel.inference.profile_null import Nulls
from jel.inference.profiler import Profiler
from jel.inference.running import chosen_calibration, observed_ratio, require_instance, to_numpy
from jel.likelihoods.base import Likelihood
from jel.likelihoods.plain import EL
from jel.likelihoods.split import SplitEL
from jel.models.base import Model, Setup
from jel.solver.arrays import column_units
from jel.solver.status import Status


class ConvergenceError(ValueError):
    """The search for an estimate failed. The message says how."""


def fit(
    moments: Callable[[Any, Any], Any],
    data: Any,
    init: Any = None,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    *,
    weights: Any = None,
    names: Sequence[str] | None = None,
    missing: Missing = "raise",
) -> Fit:
    """Estimate the parameters at which `moments(params, data)` has mean zero.

    Args:
        moments: A model from `jel.models`, or a JAX function that returns (n, q) or (n,) moments.
            It must be twice differentiable in the parameters.
        data: For a function: an array, a data frame (which it sees as a mapping of columns), or
            a tuple or mapping of those.
        init: Where to start: a number, a vector or a pytree. Models bring their own.
        likelihood: None is `EL()`. Plain, adjusted and block likelihoods can be used.
        calibration: The default for the fit's tests and intervals. None is the likelihood's.
        weights: How many times each row counts. They are frequencies, not survey weights.
        names: A name for each entry of a vector of parameters. A pytree's paths are its names,
            in JAX's order, which sorts a dictionary's keys.
        missing: For a ready-made model, "drop" leaves out rows that have a missing value.

    Raises:
        ConvergenceError: If no estimate was found.

    >>> fit = jel.fit(jel.models.Variance(), jel.datasets.load("anes")["age"])
    >>> fit.confint()["mean"].round(1)
    array([43.6, 48.8])
    """
    if isinstance(moments, type) and issubclass(moments, Model):
        raise TypeError(f"the model must be an object: write {moments.__name__}() with parentheses")
    if not callable(moments):
        way_out = "For a formula, use glm" if isinstance(moments, str) else "The data come second"
        raise TypeError(f"the first argument must be a model or a moment function. {way_out}")
    if isinstance(init, Likelihood):
        raise TypeError("the third argument is init; pass the likelihood as likelihood=...")
    with jax.enable_x64(True):
        if isinstance(moments, Model):
            data, columns, weights, kept = read_for_model(moments, data, weights, missing)
            setup, title = set_up(moments, data, columns, weights), type(moments).__name__
            title += f" ({setup.subtitle})" * bool(setup.subtitle)
            if init is not None:
                setup = setup._replace(init=np.asarray(init, float).reshape(setup.init.shape))
        else:
            if init is None:
                raise TypeError("a moment function needs init, the parameters to start from")
            if missing != "raise":
                raise ValueError("missing='drop' is for ready-made models; drop the rows yourself")
            data, title, kept = read_for_function(data), "Estimating equations", None
            weights = (
                None
                if weights is None
                else complete_rows([read_weights(weights)], hint=False)[0][:, 0]
            )
            init = as_parameters(init)
            setup = Setup(moments, init, _default_names(init), coefficients=True)
        if names is not None:
            if len(jax.tree.leaves(setup.init)) > 1:
                raise ValueError(
                    "names is for an init that is one vector; a pytree names its own parts"
                )
            if isinstance(names, str) or len(names) != len(setup.names):
                raise ValueError(
                    f"names must list one name for each of {len(setup.names)} parameters"
                )
            setup = setup._replace(names=list(map(str, names)))
        return fit_prepared(setup, data, weights, likelihood, calibration, title, kept)


def set_up(model: Model, data: Any, columns: Any, weights: np.ndarray | None) -> Setup:
    """The model's start and checks, from the rows that count."""
    weights = np.ones(len(jax.tree.leaves(data)[0])) if weights is None else weights
    counted = weights > 0
    return model._setup(jax.tree.map(lambda x: x[counted], data), columns, weights[counted])


def _default_names(init: Any) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(init):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
        stem = f"theta.{stem}" if stem[0].isdigit() else stem
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return names


def fit_prepared(
    setup: Setup,
    data: Any,
    weights: np.ndarray | None,
    likelihood: Likelihood | None,
    calibration: Calibration | None,
    title: str,
    kept: np.ndarray | None,
) -> Fit:
    """Fit checked data. JAX's float64 flag must be on. `kept` marks the rows not dropped."""
    likelihood = EL() if likelihood is None else likelihood
    _check_likelihood(likelihood, weights)
    calibration, names = chosen_calibration(calibration, likelihood), setup.names
    if len(set(names)) < len(names):
        raise ValueError(
            f"two parameters are both called {next(n for n in names if names.count(n) > 1)!r}"
        )
    theta, unravel = ravel_pytree(jax.tree.map(lambda x: np.asarray(x, float), setup.init))
    if theta.size == 0 or not np.isfinite(np.asarray(theta)).all():
        raise ValueError(f"init must hold finite numbers; got {setup.init!r}")
    weights = None if weights is None else weights.copy()
    moments, n, q = _checked_moments(setup.moments, unravel, theta, data, weights)

    require_memory(
        n * q * theta.size,
        f"a fit of {theta.size:,} parameters to {n:,} rows",
        "use fewer parameters or rows",
    )

    # Weights of one let bootstrap replicates share the compiled search.
    shared = None if likelihood.time_series else np.ones(n) if weights is None else weights
    brief = is_brief(16 * n * q * theta.size)
    near = to_numpy(compiled(approach, brief)(Problem(moments, EL(), shared), theta))
    _require_identified(near.frame, names, near.theta)
    likelihood = likelihood._adapted(_linear_terms(moments, near.theta, shared, brief)[0])
    rows = advice.require_enough_rows(likelihood, n, q)
    calibration.check(likelihood, n, q)
    if isinstance(calibration, Bartlett) and q > 1:
        raise ValueError(
            "Bartlett's factor does not allow for parameters that are profiled out, so it cannot "
            "be a fit's default. Use Bootstrap, or pass it to a test of all the parameters"
        )
    profiler = Profiler(Problem(moments, likelihood, shared), near.frame, np.zeros(q), n)
    point = profiler.search(near.theta[None])
    _require_converged(Status(point.status[0]), point.theta[0], names, q)
    point = profiler.search(point.theta)  # for the curvature at the polished estimate
    _require_converged(Status(point.status[0]), point.theta[0], names, q)

    theta, basis = point.theta[0], near.frame.basis
    covariance = basis @ np.linalg.solve(point.hessian[0] / 2, basis.T)
    covariance = (covariance + covariance.T) / 2
    g, slopes, solved_on = _linear_terms(moments, theta, shared, brief, likelihood)
    ratio = observed_ratio(likelihood, g, weights)
    rank, count = int(ratio.rank), rows if weights is None else weights.sum()
    if rank < len(theta):
        raise ValueError(
            f"at the estimate only {rank} moments vary independently, which cannot identify "
            f"{len(theta)} parameters. Some moment is constant, or a combination of the others"
        )
    pull, surplus = _combinations(solved_on, shared, slopes @ basis, basis, rank)
    kept = np.ones(n, bool) if kept is None else kept
    notes = (
        *setup.warnings,
        *advice.about_the_data(likelihood, calibration, g, round(count), rank),
        *advice.about_gaps(likelihood, calibration, kept),
        *advice.about_influence(g @ pull, weights, names),
    )
    warn(notes)
    least = float(point.statistic[0])
    profile = Profile(profiler, theta, covariance, least, float(ratio.ceiling) - least, count)
    return Fit(
        params=to_numpy(unravel(theta)),
        names=names,
        covariance=covariance,
        ratio=ratio,
        n=n,
        likelihood=likelihood,
        calibration=calibration,
        dispersion=setup.dispersion,
        warnings=notes,
        _title=title,
        _nulls=Nulls(profile, g, weights, pull, surplus),
        _unravel=unravel,
        _setup=setup,
        _kept=kept,
    )


_call = jax.jit(lambda function, theta: function(theta))


def _terms(problem: Problem, theta: Array) -> tuple[Array, Array]:
    return problem.rows(theta), jax.jacfwd(mean_moments, 1)(problem, theta)


_solved_rows = jax.jit(lambda likelihood, g: likelihood._rows(g))


def _linear_terms(
    moments: Partial, theta: np.ndarray, weights: Any, brief: bool, likelihood: Likelihood = EL()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments, the derivative of their mean, and the rows that the likelihood solves on."""
    g, slopes = to_numpy(compiled(_terms, brief)(Problem(moments, EL(), weights), theta))
    return g, slopes, np.asarray(_solved_rows(likelihood, g)) if likelihood.time_series else g


def _combinations(
    rows: np.ndarray, weights: np.ndarray | None, slopes: np.ndarray, basis: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The maps from a row of moments to its pull on theta, and to what theta cannot explain."""
    units = column_units(rows)
    scaled = rows / units * (1 if weights is None else np.sqrt(weights)[:, None])
    _, spreads, axes = np.linalg.svd(scaled, full_matrices=False)
    whitening = axes[:rank].T / spreads[:rank] / units[:, None]
    white, p = whitening.T @ slopes, len(basis)
    spare = np.linalg.svd(white)[0][:, p:]
    return -whitening @ np.linalg.pinv(white).T @ basis.T, whitening @ spare


def _check_likelihood(likelihood: Likelihood, weights: np.ndarray | None) -> None:
    require_instance(likelihood, Likelihood, "likelihood", "jel.EL()")
    if not likelihood.chi_square or isinstance(likelihood, SplitEL):
        raise ValueError(
            f"{type(likelihood).__name__} tests given values; it has no theory for estimated ones. "
            "Fit with a plain, adjusted or block likelihood, or use moment_test"
        )
    if likelihood.time_series and weights is not None:
        raise ValueError(
            "weights repeat rows, which has no meaning in a time series; leave them out"
        )


def _checked_moments(
    function: Any, unravel: Any, theta: Array, data: Any, weights: Any
) -> tuple[Partial, int, int]:
    try:
        moments = detached(on_flat_vector(function, unravel, theta, data))
        g = np.asarray(_call(moments, theta))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "the moment function must be written in jax.numpy, with no NumPy call or Python "
            "branch on its arguments, so that it can be compiled and differentiated"
        ) from error
    except KeyError as error:
        if not isinstance(data, Mapping) or not error.args:
            raise
        nearest = difflib.get_close_matches(str(error.args[0]), list(map(str, data)), n=1)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"the data have {list(data)}"
        raise ValueError(
            f"the moment function asks for the unknown column {error}; {hint}"
        ) from error
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if np.ndim(leaf)}
    transposed = g.ndim == 2 and g.shape[1] in lengths and len(g) < g.shape[1]
    if g.ndim not in (1, 2) or g.size == 0 or len(g) < 2 or transposed:
        raise ValueError(
            "the moment function must return shape (n, q) or (n,), a row for each observation and "
            f"not their mean; got shape {g.shape}" + transposed * ". Stack the moments on axis 1"
        )
    n, q = (g := g.reshape(len(g), -1)).shape
    if q < theta.size:
        raise ValueError(f"{q} moments cannot identify {theta.size} parameters; add moments")
    if not np.isfinite(g).all():
        row, column = np.argwhere(~np.isfinite(g))[0]
        raise ValueError(
            f"at init the moment function returns {g[row, column]} (row {row}, moment {column}); "
            "start where it is finite"
        )
    if weights is not None and len(weights) != n:
        raise ValueError(f"there are {len(weights)} weights for {n} rows of moments")
    return moments, n, q


def _shown(theta: np.ndarray, names: list[str]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names[:8], theta, strict=False))


def _require_identified(frame: Frame, names: list[str], theta: np.ndarray) -> None:
    if not np.isfinite(frame.basis).all():
        raise ConvergenceError(f"the moments have no finite derivative at {_shown(theta, names)}")
    for column in np.flatnonzero(~frame.basis.any(axis=0))[:1]:
        raise ConvergenceError(
            f"{names[column]!r} is not identified at {_shown(theta, names)}: the moments' mean "
            "does not change with it, or changes as with earlier parameters. The design may be "
            "rank-deficient, the data separated, init too far off, a moment a step function, or "
            "the function's arguments not in the order (params, data)"
        )


def _require_converged(status: Status, theta: np.ndarray, names: list[str], q: int) -> None:
    if status == Status.OUTSIDE_HULL:
        cause = (
            "The moments may contradict each other"
            if q > len(theta)
            else "The data may be separated"
        )
        raise ConvergenceError(
            f"no parameters were found that put zero inside the convex hull of the moments (the "
            f"search ended at {_shown(theta, names)}). {cause}; or try another init"
        )
    if status != Status.CONVERGED:
        raise ConvergenceError(
            f"the search did not converge ({status.name}); it ended at {_shown(theta, names)}. The "
            "estimate may be infinite, as with separated data, or the moments not smooth. "
            "Try another init"
        )
