"""What is to be fitted: a model that is set up for its sample, a likelihood and a calibration."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jel.backend.compilation.tracing import flattened
from jel.calibration.base import Calibration, draws_from_a_process
from jel.calibration.time_series import check_in_a_fit
from jel.data.sample import Sample
from jel.inference.diagnostics import guards
from jel.inference.models.base import Setup, has_moments_to_draw
from jel.inference.models.glm import is_least_squares
from jel.inference.profiles.targets import Parameters
from jel.likelihoods.base import Likelihood, current_likelihood
from jel.likelihoods.plain import EL


@dataclass(frozen=True, kw_only=True)
class FitProblem:
    """All that a solver is given. Each solver is a function from this to a `Solution`.

    Attributes:
        parameters: The map from theta, the vector that the search works in, to the user's own.
        start: The theta that the search starts from.
        sample: Its values are the data that the moments take at theta.
        calibration: None leaves the choice to the solver.
        title: For the first line of the summary.
        may_move: Whether the estimate may be a better optimum than the start leads to.
    """

    setup: Setup
    parameters: Parameters
    start: np.ndarray
    sample: Sample
    likelihood: Likelihood
    calibration: Calibration | None
    title: str
    may_move: bool

    @classmethod
    def of(
        cls,
        setup: Setup,
        sample: Sample,
        likelihood: Likelihood | None,
        calibration: Calibration | None,
        title: str,
        may_move: bool = True,
    ) -> Self:
        """The problem, after all the refusals that need no moments."""
        likelihood, names = EL() if likelihood is None else likelihood, setup.names
        guards.require_likelihood(likelihood)
        require_theory_for_estimates(likelihood, None)
        guards.require_plain_series(likelihood, sample)
        calibration = guards.for_the_design(calibration, sample)
        if draws_from_a_process(calibration):
            guards.require_moments_to_draw(has_moments_to_draw(setup))
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"two parameters are both called {repeated!r}")
        init, unravel = flattened(setup.init)
        if init.size == 0 or not np.isfinite(init).all():
            raise ValueError(f"init must hold finite numbers; got {setup.init!r}")

        # Only a likelihood that ignores linear maps of the moments lets them be changed.
        basis = setup.basis if likelihood.affine_invariant else None
        parameters = Parameters(names, unravel, basis and basis.parameters, terms=setup.terms)
        values = sample.values if setup.values is None else setup.values
        return cls(
            setup=setup._replace(basis=basis),
            parameters=parameters,
            start=parameters.theta_at(init),
            sample=replace(sample, values=values if basis is None else basis.rewrite(values)),
            likelihood=likelihood,
            calibration=calibration,
            title=title,
            may_move=may_move,
        )

    @property
    def is_linear_regression(self) -> bool:
        """Whether it is least squares on the rows as they stand, each counted once."""
        is_plain = self.sample.weights is None and self.sample.units is None
        return is_least_squares(self.setup.moments) and is_plain and self.setup.deletions is None

    def adapted_to(self, g: np.ndarray) -> Self:
        """The problem with its methods checked, and completed from moments near the estimate."""
        (n, q), likelihood = g.shape, current_likelihood(self.likelihood.adapted_to(g), g)
        require_theory_for_estimates(likelihood, g.shape)
        guards.require_enough_rows(likelihood, n, q, unit=self.sample.unit_name, is_fit=True)
        calibration = guards.chosen_calibration(self.calibration, likelihood, n, q)
        check_in_a_fit(calibration, likelihood, n, q, self.is_linear_regression)
        if not calibration.allows_estimates and q > 1:
            raise ValueError(
                f"{type(calibration).__name__} does not allow for parameters that are profiled "
                "out, so it cannot be a fit's default. Use Bootstrap, or pass it to a test of all "
                "the parameters"
            )
        return replace(self, likelihood=likelihood, calibration=calibration)

    def solved_row_count(self, g: np.ndarray) -> float:
        """How many rows or blocks the likelihood makes of these moments, counted by weight."""
        weights = self.sample.weights
        return self.likelihood.traits(*g.shape).rows if weights is None else weights.sum()


def require_theory_for_estimates(likelihood: Likelihood, shape: tuple[int, ...] | None) -> None:
    """Refuse a likelihood that only tests given values. `shape` is the moments', if it is known."""
    if not likelihood.chi_square or (shape and not likelihood.traits(*shape).allows_estimates):
        raise ValueError(
            f"{type(likelihood).__name__} tests given values; it has no theory for estimated ones. "
            "Fit with a plain, adjusted or block likelihood, or use moment_test"
        )
