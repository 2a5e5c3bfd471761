"""Which likelihoods and calibrations a fit can use."""

from typing import NamedTuple

import numpy as np

from jel.calibration.base import Calibration
from jel.data.sample import Sample
from jel.inference.diagnostics import guards
from jel.likelihoods.base import Likelihood, current_likelihood


class Method(NamedTuple):
    """A likelihood and a calibration that suit the moments, and the rows that are solved on."""

    likelihood: Likelihood
    calibration: Calibration
    rows: float


def require_fitting(
    likelihood: Likelihood, calibration: Calibration | None, sample: Sample
) -> None:
    """Refuse a likelihood or calibration that a fit cannot use, before any moments are computed."""
    guards.require_likelihood(likelihood)
    require_theory_for_estimates(likelihood, None)
    guards.require_plain_series(likelihood, sample)
    guards.require_calibration(calibration)


def method_for(
    g: np.ndarray,
    sample: Sample,
    likelihood: Likelihood,
    calibration: Calibration | None,
) -> Method:
    """A fit's likelihood and calibration, checked, and completed from moments near the estimate."""
    (n, q), likelihood = g.shape, current_likelihood(likelihood.adapted_to(g), g)
    require_theory_for_estimates(likelihood, g.shape)
    rows = guards.require_enough_rows(likelihood, n, q, unit=sample.unit_name, is_fit=True)
    calibration = guards.chosen_calibration(calibration, likelihood, n, q)
    calibration.check(likelihood, n, q)
    if not calibration.allows_estimates and q > 1:
        raise ValueError(
            f"{type(calibration).__name__} does not allow for parameters that are profiled out, "
            "so it cannot be a fit's default. Use Bootstrap, or pass it to a test of all the "
            "parameters"
        )
    return Method(likelihood, calibration, rows if sample.weights is None else sample.weights.sum())


def require_theory_for_estimates(likelihood: Likelihood, shape: tuple[int, ...] | None) -> None:
    """Refuse a likelihood that only tests given values. `shape` is the moments', if it is known."""
    if not likelihood.chi_square or (shape and not likelihood.traits(*shape).allows_estimates):
        raise ValueError(
            f"{type(likelihood).__name__} tests given values; it has no theory for estimated ones. "
            "Fit with a plain, adjusted or block likelihood, or use moment_test"
        )
