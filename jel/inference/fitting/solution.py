"""All that is known at a fit's estimate, and the warnings that follow from it."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np

from jel.backend.compilation.tracing import has_changed, is_users
from jel.backend.executors import eagerly
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.distributions import Null
from jel.data.sample import Sample
from jel.inference.diagnostics import advice, level
from jel.inference.diagnostics.advice import looks_sorted
from jel.inference.diagnostics.level import check_near_miss
from jel.inference.fitting.problem import FitProblem
from jel.inference.models.base import Model, Setup, has_moments_to_draw
from jel.inference.profiles.base import Profile
from jel.inference.profiles.targets import Parameters, Target, read_hypothesis, read_target
from jel.kernels.nulls import Linearisation
from jel.likelihoods.base import Likelihood, current_likelihood
from jel.likelihoods.ratio import Ratio
from jel.solver.status import Status


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A solved `FitProblem`. A `Fit` puts all its questions to one. Make it with `Solution.of`.

    Attributes:
        profile: The statistic as a function of any target.
        moments: (n, q), at the estimate.
        ratio: The ratio there.
        linearisation: How each row of the moments moves the estimate.
        setup: The problem's, without its moments and data. Its facts include the solver's.
        sample: For what it knows of the rows. The values are not kept.
        moment_basis: If the moments were changed by a `Basis`, its matrix for them.
        is_sorted: Whether the rows are sorted by one of the data's outcomes.
        warnings: About the estimate and, once they have been issued, about the whole fit.
        own_bootstrap: If the rows have no moments to resample, gives the null distribution for
            each of some matrices times theta, from a number of resamples, a key, and whether the
            replicates are to have signs.
        regression: If it is a linear regression, the response less any offset, and the design
            for theta.
        has_moments_to_draw: Whether a user's process could draw its moments.
        latest_nulls: The latest question to `nulls_for_each`, and its answer.
    """

    profile: Profile
    moments: np.ndarray
    ratio: Ratio
    linearisation: Linearisation
    title: str
    setup: Setup
    parameters: Parameters
    sample: Sample
    likelihood: Likelihood
    calibration: Calibration
    moment_basis: np.ndarray | None
    is_sorted: bool
    warnings: tuple[str, ...] = ()
    own_bootstrap: Callable[[list[np.ndarray], int, Any, bool], list[Null]] | None = None
    regression: tuple[np.ndarray, np.ndarray] | None = None
    has_moments_to_draw: bool = False
    latest_nulls: list[Any] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        problem: FitProblem,
        profile: Profile,
        facts: tuple[tuple[str, str], ...] = (),
        **found: Any,
    ) -> Self:
        """The solution of a problem that has its calibration, with the fields that were `found`."""
        setup, sample = problem.setup, problem.sample
        assert problem.calibration is not None
        # The outcome comes first. Sorted by a covariate, the rows may well be in order of time.
        has_outcome = isinstance(setup.moments, Model) and setup.moments.layout != "table"
        regression = None
        if problem.is_linear_regression:
            y, x, offset, *_ = sample.values
            regression = y - offset, x
        return cls(
            profile=replace(profile, bounds=setup.bounds),
            title=problem.title,
            setup=setup._replace(
                moments=None, basis=None, deletions=None, values=None, facts=(*setup.facts, *facts)
            ),
            parameters=problem.parameters,
            sample=replace(sample, values=None),
            likelihood=problem.likelihood,
            calibration=problem.calibration,
            moment_basis=setup.basis and setup.basis.moments,
            is_sorted=has_outcome and looks_sorted(np.ravel(jax.tree.leaves(sample.values)[0])),
            regression=regression,
            has_moments_to_draw=has_moments_to_draw(setup),
            **found,
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest_nulls": []}  # they may hold a user's function

    @eagerly()
    def target(self, of: Any) -> Target:
        """What `of` stands for, as `Fit` describes it."""
        return read_target(of, self.parameters, self.profile.theta, self.profile.factor)

    @eagerly()
    def hypothesis(self, of: Any, value: Any) -> tuple[Target, np.ndarray]:
        """A target and its hypothesised values. None is what the model is usually asked about."""
        of = self.setup.hypothesis if of is None else of
        return read_hypothesis(of, value, self.parameters, self.profile.theta, self.profile.factor)

    def influences(self) -> np.ndarray:
        """(n, p): each row's influence on the user's parameters."""
        return self.parameters.changes(self.moments @ self.linearisation.influence)

    def require_the_same_likelihood(self) -> None:
        """Refuse to go on if a user's likelihood reads a variable that changed since the fit."""
        if not is_users(self.likelihood):
            return
        with eagerly():
            if has_changed(self.likelihood, lambda own: current_likelihood(own, self.moments)):
                raise ValueError(
                    f"{type(self.likelihood).__name__} computes something else than when this fit "
                    "was made, as when a variable that it reads has changed. Fit again"
                )

    def warnings_for(self, calibration: Calibration) -> Iterator[str]:
        """Warnings about this calibration of tests of one parameter."""
        g, rows = self.moments, round(self.profile.rows)
        yield from advice.check_data(
            self.likelihood, calibration, g, rows, self.rank, self.sample, self.is_sorted
        )
        yield from calibration.doubts_about(self.likelihood, g, None)
        if self.regression is not None:
            yield from advice.check_regression_sieve(calibration, *self.regression)
        if self._level_is_open(calibration):
            yield from level.check_each_parameter(
                self._leverages, self.influences(), self.parameters.names
            )

    def warnings_for_a_test(self, calibration: Calibration, target: Target | None) -> Iterator[str]:
        """Warnings about this calibration of a joint test. None is over-identification's."""
        if self._level_is_open(calibration):
            columns = (
                self.linearisation.overidentifying
                if target is None
                else self.linearisation.influence @ target.gradients.T
            )
            yield from level.check_joint_test(self._leverages, self.moments @ columns)

    def check_status(self, status: Status, wald: float, df: int) -> Iterable[str]:
        """Why a test's statistic is infinite or missing, if it is, given Wald's statistic."""
        near = list(check_near_miss(wald, df)) if status == Status.OUTSIDE_HULL else []
        return near or advice.check_status(status, self.likelihood, searched=True)

    @property
    def rank(self) -> int:
        """How many of the moments vary independently."""
        return self.linearisation.whitening.shape[1]

    def _level_is_open(self, calibration: Calibration) -> bool:
        """Whether the test is by chi-square, on independent rows that are not plainly too few."""
        is_few = advice.are_few(round(self.profile.rows), self.rank)
        is_few |= advice.has_few_clusters(self.sample, self.rank) or self.sample.strata is not None
        return is_chi_square(calibration) and not (self.likelihood.time_series or is_few)

    @functools.cached_property
    def _leverages(self) -> level.Leverages:
        white = self.moments @ self.linearisation.whitening
        return level.Leverages.of(white, self.sample, self.likelihood)
