"""Fitting a model: the checks before the search, and the diagnosis after it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import jax
import numpy as np

from jel.calibration.base import Calibration
from jel.data.inputs import Missing
from jel.data.model_data import read_for_function, read_for_model
from jel.data.sample import Sample
from jel.diagnostics import advice, guards
from jel.estimation.approach import approach
from jel.estimation.eager import EagerSurface
from jel.estimation.estimate import as_parameters
from jel.estimation.problem import Frame
from jel.estimation.search import Point
from jel.fitting.fitted import Fit
from jel.fitting.inversion import Profile
from jel.fitting.moment_function import checked_problem
from jel.fitting.profile_null import Nulls
from jel.fitting.profiler import search_from
from jel.inference.running import observed_ratio
from jel.likelihoods.base import Likelihood
from jel.likelihoods.plain import EL
from jel.models.base import Model, Setup
from jel.numerics.arrays import column_units
from jel.results.messages import warn
from jel.runtime.executors import eagerly, take_lanes
from jel.runtime.tracing import flattened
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
    with eagerly():
        if isinstance(moments, Model):
            title = type(moments).__name__
            sample = read_for_model(title, moments.layout, data, weights, missing)
            setup = moments.setup(sample.counted())
            if setup.subtitle:
                title += f" ({setup.subtitle})"
            if init is not None:
                setup = setup._replace(init=np.asarray(init, float).reshape(setup.init.shape))
        else:
            if init is None:
                raise TypeError("a moment function needs init, the parameters to start from")
            if missing != "raise":
                raise ValueError("missing='drop' is for ready-made models; drop the rows yourself")
            sample, title = read_for_function(data, weights), "Estimating equations"
            init = as_parameters(init, np)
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
        return fit_prepared(setup, sample, likelihood, calibration, title)


def _default_names(init: Any) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(init):
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
        stem = f"theta.{stem}" if stem[0].isdigit() else stem
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return names


def fit_prepared(
    setup: Setup,
    sample: Sample,
    likelihood: Likelihood | None,
    calibration: Calibration | None,
    title: str,
) -> Fit:
    """Fit a sample that has been read. Call it `eagerly`."""
    likelihood = EL() if likelihood is None else likelihood
    names, weights = setup.names, sample.weights
    _check_likelihood(likelihood, weights)
    guards.require_calibration(calibration)
    if len(set(names)) < len(names):
        raise ValueError(
            f"two parameters are both called {next(n for n in names if names.count(n) > 1)!r}"
        )
    theta, unravel = flattened(setup.init)
    if theta.size == 0 or not np.isfinite(theta).all():
        raise ValueError(f"init must hold finite numbers; got {setup.init!r}")
    problem = checked_problem(setup.moments, unravel, theta, sample)
    n, q = problem.shape

    near = approach(problem, theta)
    _require_identified(near.frame, names, near.theta)
    likelihood = likelihood.adapted_to(problem.rows(near.theta))
    if not likelihood.traits(n, q).allows_estimates:
        _refuse_estimates(likelihood)
    rows = guards.require_enough_rows(likelihood, n, q)
    calibration = guards.chosen_calibration(calibration, likelihood, n, q)
    calibration.check(likelihood, n, q)
    if not calibration.allows_estimates and q > 1:
        raise ValueError(
            f"{type(calibration).__name__} does not allow for parameters that are profiled out, "
            "so it cannot be a fit's default. Use Bootstrap, or pass it to a test of all the "
            "parameters"
        )
    surface = problem.surface(likelihood, near.frame)
    point = _converged_search(surface, near.theta, names)
    point = _converged_search(surface, point.theta, names)  # for the curvature where that ended

    theta, basis = point.theta, near.frame.basis
    covariance = basis @ np.linalg.solve(surface.curvature_at(point) / 2, basis.T)
    covariance = (covariance + covariance.T) / 2
    g = problem.rows(theta)
    ratio = observed_ratio(likelihood, g, weights)
    rank, count = int(ratio.rank), rows if weights is None else weights.sum()
    if rank < len(theta):
        raise ValueError(
            f"at the estimate only {rank} moments vary independently, which cannot identify "
            f"{len(theta)} parameters. Some moment is constant, or a combination of the others"
        )
    slopes = problem.mean_slopes(theta) @ basis
    influence, surplus = _combinations(_solved_rows(likelihood, g), weights, slopes, basis, rank)
    notes = (
        *setup.warnings,
        *advice.about_the_data(likelihood, calibration, g, round(count), rank),
        *advice.about_gaps(likelihood, calibration, sample),
        *calibration.doubts_about(likelihood, g, None),
        *advice.about_influence(g @ influence, weights, names),
    )
    warn(notes)
    least, surface = float(point.statistic), replace(surface, value_only=True)
    profile = Profile(
        surface, theta, point.hint, covariance, least, float(ratio.ceiling) - least, count
    )
    return Fit(
        params=unravel(theta.copy()),
        names=names,
        covariance=covariance,
        ratio=ratio,
        n=n,
        likelihood=likelihood,
        calibration=calibration,
        dispersion=setup.dispersion,
        warnings=notes,
        _title=title,
        _nulls=Nulls(profile, likelihood, g, replace(sample, values=None), influence, surplus),
        _unravel=unravel,
        _setup=setup,
    )


def _converged_search(surface: EagerSurface, start: np.ndarray, names: list[str]) -> Point:
    point = take_lanes(search_from(surface, start[None]), 0)
    _require_converged(Status(point.status), point.theta, names, surface.shape[1])
    return point


def _solved_rows(likelihood: Likelihood, g: np.ndarray) -> np.ndarray:
    return np.asarray(likelihood.solved_rows(g)) if likelihood.time_series else g


def _combinations(
    rows: np.ndarray, weights: np.ndarray | None, slopes: np.ndarray, basis: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """The maps from a row of moments to its influence on theta, and to what is left over."""
    units = column_units(rows)
    scaled = rows / units * (1 if weights is None else np.sqrt(weights)[:, None])
    _, spreads, axes = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    whitening = axes[:rank].T / spreads[:rank] / units[:, None]
    white, p = whitening.T @ slopes, len(basis)
    spare = np.linalg.svd(white)[0][:, p:]
    return -whitening @ np.linalg.pinv(white).T @ basis.T, whitening @ spare


def _check_likelihood(likelihood: Likelihood, weights: np.ndarray | None) -> None:
    guards.require_likelihood(likelihood)
    if not likelihood.chi_square:
        _refuse_estimates(likelihood)
    if likelihood.time_series and weights is not None:
        raise ValueError(
            "weights repeat rows, which has no meaning in a time series; leave them out"
        )


def _refuse_estimates(likelihood: Likelihood) -> NoReturn:
    raise ValueError(
        f"{type(likelihood).__name__} tests given values; it has no theory for estimated ones. "
        "Fit with a plain, adjusted or block likelihood, or use moment_test"
    )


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
