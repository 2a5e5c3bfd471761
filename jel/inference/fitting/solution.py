"""A fit's null distributions, and the doubts about them.

A calibration's `in_fits` chooses among the chi-square limit, `linearised` and `refitted`.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jel.backend.batch import in_chunks
from jel.backend.compilation.editions import has_changed, is_users
from jel.backend.executors import concatenated, eagerly
from jel.backend.keys import as_numpy_key, fold_in
from jel.calibration.base import Calibration, is_chi_square
from jel.calibration.distributions import Null, SimulatedNull, chi_square_null
from jel.calibration.draws import resampled_counts
from jel.calibration.eager import nulls_for
from jel.data.sample import Sample
from jel.inference.diagnostics import advice, level
from jel.inference.diagnostics.guards import require_room
from jel.inference.diagnostics.rare import about_a_near_miss
from jel.inference.profiles.base import Profile
from jel.inference.profiles.parameters import Parameters
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Target
from jel.inference.search.restrictions import Restriction
from jel.kernels.linearised_null import Linearisation, null_rows
from jel.kernels.refitted_null import (
    PredictedRefits,
    Refit,
    Refits,
    has_an_exact_fit,
    is_refitted,
    nulls_from,
)
from jel.likelihoods.base import Likelihood, current_likelihood
from jel.likelihoods.largest import Largest
from jel.likelihoods.ratio import Ratio
from jel.solver.status import Status

_NORMAL_DRAWS = 199_999
_DRAWS_AT_ONCE = 2**20  # of rows, when weights make them far more than the moments' own


@dataclass(frozen=True)
class Nulls:
    """All that is known at a fit's estimate, from which its null distributions are made.

    Attributes:
        moments: (n, q), at the estimate.
        ratio: The ratio there.
        sample: For what it knows of the rows. The values are not kept.
        is_sorted: Whether the rows are sorted by one of the data's outcomes.
    """

    profile: Profile
    likelihood: Likelihood
    moments: np.ndarray
    ratio: Ratio
    sample: Sample
    linearisation: Linearisation
    is_sorted: bool = False
    _latest: list[Any] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": []}  # it may hold a user's function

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

    def doubts(self, calibration: Calibration, parameters: Parameters) -> Iterator[str]:
        """Reasons to doubt this calibration of tests of one parameter."""
        g, rows = self.moments, round(self.profile.rows)
        yield from advice.about_the_data(
            self.likelihood, calibration, g, rows, self._rank, self.sample, self.is_sorted
        )
        yield from calibration.doubts_about(self.likelihood, g, None)
        if self._level_is_open(calibration):
            influences = parameters.changes(g @ self.linearisation.influence)
            yield from level.about_each(self._leverages, influences, parameters.names)

    def doubts_about_a_test(self, calibration: Calibration, target: Target | None) -> Iterator[str]:
        """Reasons to doubt this calibration of a joint test. None is over-identification's."""
        if self._level_is_open(calibration):
            columns = (
                self.linearisation.surplus
                if target is None
                else self.linearisation.influence @ target.gradients.T
            )
            yield from level.about_a_test(self._leverages, self.moments @ columns)

    def about_the_status(self, status: Status, wald: float, df: int) -> Iterable[str]:
        """Why a test's statistic is infinite or missing, if it is, given Wald's statistic."""
        near = list(about_a_near_miss(wald, df)) if status == Status.OUTSIDE_HULL else []
        return near or advice.about_the_status(status, self.likelihood, searched=True)

    @property
    def _rank(self) -> int:
        return self.linearisation.whitening.shape[1]

    def _level_is_open(self, calibration: Calibration) -> bool:
        """Whether the test is by chi-square, on independent rows that are not plainly too few."""
        is_few = advice.are_few(round(self.profile.rows), self._rank)
        is_few |= advice.has_few_clusters(self.sample, self._rank) or self.sample.strata is not None
        return is_chi_square(calibration) and not (self.likelihood.time_series or is_few)

    @functools.cached_property
    def _leverages(self) -> level.Leverages:
        white = self.moments @ self.linearisation.whitening
        return level.Leverages.of(white, self.sample, self.likelihood)

    def of_target(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """The null distribution for the joint test of the target."""
        return self._of_parts(target, np.eye(len(target.labels))[None], calibration, key)[0]

    def of_each(self, target: Target, calibration: Calibration, key: Any) -> list[Null]:
        """A null distribution for each component alone. The latest are kept for `summary`."""
        question = as_numpy_key(key).tobytes(), target.gradients.tobytes(), target.function
        latest = self._latest[:]
        if not (latest and latest[0] is calibration and latest[1] == question):
            parts = np.eye(len(target.labels))[:, None]
            latest = [calibration, question, self._of_parts(target, parts, calibration, key)]
            self._latest[:] = latest
        return latest[2]

    def of_surplus(self, calibration: Calibration, key: Any) -> Null:
        """The null distribution for the test of over-identification."""
        if profile := self._to_refit(calibration):
            return self._refitted(profile, [], calibration, key)[-1]
        return self._linearised([self.linearisation.surplus], calibration, key)[0]

    def _of_parts(
        self, target: Target, parts: np.ndarray, calibration: Calibration, key: Any
    ) -> list[Null]:
        """A null distribution for the joint test of each `part @ target`."""
        if profile := self._to_refit(calibration):
            hypotheses = [profile.held_at_the_estimate(target, part[None]) for part in parts]
            return self._refitted(profile, hypotheses, calibration, key)[:-1]
        influences = [self.linearisation.influence @ (part @ target.gradients).T for part in parts]
        return self._linearised(influences, calibration, key)

    def of_largest(self, target: Target, calibration: Calibration, key: Any) -> Null:
        """The null distribution of the largest statistic, when each component is tested alone."""
        if calibration.simultaneous == "normal":
            factor = self.profile.directions(target)
            rng = np.random.default_rng(as_numpy_key(key))
            blocks = np.array_split(np.arange(_NORMAL_DRAWS), 20)
            draws = (rng.normal(size=(len(block), factor.shape[1])) @ factor.T for block in blocks)
            largest = np.concatenate([np.max(draw**2, axis=1) for draw in draws])
            return SimulatedNull(largest, np.zeros(len(largest), np.int8))
        if calibration.simultaneous is None:
            raise ValueError(
                f"{type(calibration).__name__} knows nothing of how the estimates are correlated, "
                "so it cannot be simultaneous. Use ChiSquare, or resampling if there are no strata"
            )
        calibration.check(self.likelihood, len(self.moments), len(target.labels))
        rows = self._rows(self.linearisation.influence @ target.gradients.T)
        return self._calibrated(calibration, Largest(self.likelihood), [rows], key)[0]

    def _linearised(
        self, combinations: list[np.ndarray], calibration: Calibration, key: Any
    ) -> list[Null]:
        df = combinations[0].shape[1]
        if is_chi_square(calibration):
            return [chi_square_null(df)] * len(combinations)
        if not calibration.allows_estimates and df < self._rank:
            raise ValueError(
                f"{type(calibration).__name__} does not allow for parameters that are estimated. "
                "Use Bootstrap"
            )
        return self._calibrated(
            calibration, self.likelihood, list(map(self._rows, combinations)), key
        )

    def _calibrated(
        self, calibration: Calibration, likelihood: Likelihood, moments: list[np.ndarray], key: Any
    ) -> list[Null]:
        def of_alike(calibration: Calibration, moments: list[np.ndarray]) -> list[Null]:
            calibration.check(likelihood, *moments[0].shape)
            require_room(likelihood, *moments[0].shape)
            return nulls_for(calibration, likelihood, moments, key)

        with eagerly():
            adapted = [calibration.adapted_to(likelihood, rows) for rows in moments]
            if all(each is calibration for each in adapted):
                return of_alike(calibration, moments)
            return [of_alike(each, [rows])[0] for each, rows in zip(adapted, moments, strict=True)]

    def _rows(self, combinations: np.ndarray) -> np.ndarray:
        return null_rows(self.moments, combinations, self.sample.owners(len(self.moments)))

    def _to_refit(self, calibration: Calibration) -> SmoothProfile | None:
        """The profile, if it is one that can be searched and the calibration refits."""
        if not isinstance(self.profile, SmoothProfile):
            return None
        return (
            self.profile if is_refitted(calibration, self.likelihood, *self.moments.shape) else None
        )

    def _refitted(
        self,
        profile: SmoothProfile,
        hypotheses: list[Restriction],
        calibration: Calibration,
        key: Any,
    ) -> list[Null]:
        """A null distribution for each hypothesis, and then that of over-identification."""
        (n, q), words = self.moments.shape, as_numpy_key(key)
        calibration.check(self.likelihood, n, q)
        owners = self.sample.owners(n)
        mean = self.moments[owners].mean(axis=0)
        centred = replace(profile.surface, offset=mean)
        is_regular = profile.identification is None
        is_exact = has_an_exact_fit(is_regular, self.likelihood, n, q, len(profile.theta))
        refits = Refits(centred, profile.theta, is_exact)
        # Spare moments, like few rows, can make other valleys that a prediction would not see.
        if q == len(profile.theta) and not profile.has_few_rows:
            influences = (self.moments - mean) @ self.linearisation.influence
            refits = PredictedRefits(centred, profile.theta, is_exact, influences)

        def of_group(indices: np.ndarray) -> Refit:
            chunks = in_chunks(len(indices), max(1, _DRAWS_AT_ONCE // len(owners)))
            keys = (fold_in(words, indices[chunk]) for chunk in chunks)
            counts = concatenated(resampled_counts(each, owners, n, float) for each in keys)
            in_each_lane = np.zeros(len(indices), int)
            return refits.refit(counts, [each.lanes(in_each_lane) for each in hypotheses])

        count = calibration.draw_count(self.likelihood, n, q)
        return nulls_from(centred.in_groups(count, "replicates", of_group))
