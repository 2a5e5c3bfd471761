"""Refusing, before any work, a method that cannot work."""

from typing import Any

import numpy as np

from jel.backend.machine import require_memory
from jel.calibration.base import Calibration, draws_from_a_process
from jel.calibration.chi_square import F
from jel.calibration.eager import default_calibration
from jel.data.sample import Sample
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import BROADCAST
from jel.solver.status import OUTSIDE_HULL

FOR_MANY_MOMENTS = "PenalizedEL(cross_fit=True) or SplitEL()"
NO_UNITS_TO_DRAW = (
    "Simulated draws rows that each count once, and knows nothing of weights, clusters or strata. "
    "Use Bootstrap, or give moment_test one row of moments for each unit that the process draws"
)


def require_likelihood(value: Any) -> None:
    """Refuse anything but a likelihood object, with the likely fix."""
    _require_instance(value, Likelihood, "jel.EL()")


def require_calibration(value: Any) -> None:
    """Refuse anything but a calibration object or None, with the likely fix."""
    if value is not None:
        _require_instance(value, Calibration, "jel.Bootstrap()")


def _require_instance(value: Any, kind: type, example: str) -> None:
    argument = kind.__name__.lower()
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{argument} must be an object: write {value.__name__}() with parentheses")
    if not isinstance(value, kind):
        hint = ". Pass that as calibration=..." if isinstance(value, Calibration) else ""
        raise TypeError(
            f"{argument} must be a jel.{kind.__name__}, such as {example}; got {value!r}{hint}"
        )


def chosen_calibration(
    calibration: Calibration | None, likelihood: Likelihood, n: int, q: int
) -> Calibration:
    """The user's calibration, checked, or else the likelihood's default."""
    require_calibration(calibration)
    return default_calibration(likelihood, n, q) if calibration is None else calibration


def for_the_design(calibration: Calibration | None, sample: Sample) -> Calibration | None:
    """With strata, the calibration that allows for them, which by default is F."""
    require_calibration(calibration)
    if draws_from_a_process(calibration) and not (sample.units is None and sample.weights is None):
        raise ValueError(NO_UNITS_TO_DRAW)
    if sample.strata is None:
        return calibration
    df, count = sample.strata.degrees_of_freedom, len(sample.strata.present)
    if count < 2:
        raise ValueError(
            f"only one of the {sample.unit_name} has any weight, so there are no degrees of "
            "freedom, and nothing shows how much the estimate varies"
        )
    if not sample.strata.scales[sample.strata.of_unit[sample.strata.present]].any():
        raise ValueError(
            "every row that has weight is in a stratum that was sampled in full, so nothing is "
            "uncertain"
        )
    if df < 1 and calibration in (None, F()):
        raise ValueError(
            f"the {count} {sample.unit_name} that have weight are each in a stratum of their own, "
            "which leaves no degrees of freedom. Merge similar strata, or choose a number "
            f"yourself, as with calibration=F(df={count - 1})"
        )
    return (F() if calibration is None else calibration).in_strata(df)


def require_moments_to_draw(has_moments_to_draw: bool) -> None:
    """Refuse `Simulated` for a model whose moments the user's process could not draw."""
    if not has_moments_to_draw:
        raise ValueError(
            "Simulated needs a process that draws the moments at the true parameters, and this "
            "model's moments are not its data. In a fit it is only for models.Mean, or for your "
            "own moment function. Use Bootstrap"
        )


def require_plain_series(likelihood: Likelihood, sample: Sample) -> None:
    """Refuse weights and clusters with a likelihood for time series."""
    if likelihood.time_series and sample.weights is not None:
        raise ValueError(
            "weights repeat rows, which has no meaning in a time series; leave them out"
        )
    if likelihood.time_series and sample.units is not None:
        raise ValueError(
            f"{type(likelihood).__name__} makes blocks of one time series, so it takes no clusters "
            "or sampling_weights, nor strata. Use EL(): it allows any dependence within a cluster"
        )


def require_enough_rows(
    likelihood: Likelihood, n: int, q: int, *, unit: str = "rows", is_fit: bool = False
) -> int:
    """The number of rows solved on, or an error if the ratio would not depend on the data."""
    if n < 2:
        raise ValueError(f"a test needs at least 2 {unit}; got {n}")
    name, traits = type(likelihood).__name__, likelihood.traits(n, q)
    if n < traits.fewest_rows:
        raise ValueError(f"{name} needs at least {traits.fewest_rows} {unit}; got {n}")
    if traits.columns >= traits.rows and needs_hull(likelihood, n, q):
        unit = "blocks" if likelihood.time_series else unit
        has_blocks = likelihood.time_series and traits.rows < n
        way_out = "shorter blocks or fewer moments" if has_blocks else FOR_MANY_MOMENTS
        if is_fit and not has_blocks:  # a fit would refuse those two
            way_out = f"fewer moments, or test given values by moment_test with {way_out}"
        if traits.rows < n and not likelihood.time_series:
            unit += f" (which it makes from {n})"
        if n == q:
            way_out += f". {BROADCAST}"
        raise ValueError(
            f"{name} cannot test {traits.columns} moments with {traits.rows} {unit}: their "
            f"convex hull has no interior. Use {way_out}"
        )
    return traits.rows


def needs_hull(likelihood: Likelihood, n: int, q: int) -> bool:
    """Whether the likelihood needs zero in the convex hull: by its traits, or else by a trial."""
    if (stated := likelihood.traits(n, q).needs_hull) is not None:
        return stated
    ratio = likelihood(np.random.default_rng(0).uniform(0.1, 1, (n, q)))
    return bool(np.asarray(ratio.status) == OUTSIDE_HULL or np.isfinite(ratio.ceiling))


def require_room(likelihood: Likelihood, n: int, q: int) -> None:
    """Refuse a ratio that would not fit in memory."""
    entries = likelihood.traits(n, q).entries
    way_out = "fewer rows or fewer columns"
    if entries > 2 * n * q:
        way_out = f"a plainer likelihood (no cross_fit, no a='bartlett'), {way_out}"
    require_memory(
        entries, f"{likelihood!r} on {n:,} rows of {q:,}", f"use {way_out}", in_a_kernel=True
    )
