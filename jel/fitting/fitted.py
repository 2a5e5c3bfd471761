"""A fitted model, and the inference that it offers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jax import Array

from jel.calibration.base import Calibration
from jel.calibration.null import Null
from jel.data.inputs import checked_level
from jel.diagnostics import advice, guards
from jel.fitting import intervals
from jel.fitting.inversion import Profile
from jel.fitting.profile_null import Nulls
from jel.fitting.targets import Target, independent_part, read_hypothesis, read_target
from jel.inference.result import HypothesisTest
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio
from jel.models.base import Setup
from jel.results.messages import warn
from jel.results.report import html_report, text_report
from jel.results.table import Table, whole_table
from jel.runtime.executors import eagerly, to_numpy
from jel.runtime.keys import checked_key
from jel.runtime.settings import whole_number
from jel.solver.status import Status

Key = int | Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """What `fit` and `glm` return.

    Its methods say what they are about by `of`, which is one of:

    - None, for every parameter; a name or a position; or a list of names. A factor's name stands
      for all its coefficients;
    - a vector or matrix, whose rows are linear combinations of the parameters in the order of
      `names`; or a data frame of them, matched by name;
    - a smooth JAX function of the parameters, in the structure of `init`.

    Everything else is profiled out. `calibration=None` is the fit's calibration, and `key` seeds
    it. Tests and intervals agree: an interval holds the values near the estimate that the test
    does not reject.

    Attributes:
        params: The estimate: a vector, or in the structure of `init`.
        names: A name for each entry of the flattened parameters.
        covariance: Of the flattened estimate, from the curvature of the statistic.
        ratio: The `Ratio` at the estimate, holding NumPy arrays.
        n: The number of rows used.
        likelihood: With any setting that was left open filled in.
        calibration: The default for tests and intervals.
        dispersion: Pearson's estimate, for the quasi-Poisson family; otherwise None.
        warnings: The warnings that were issued.
    """

    params: Any
    names: list[str]
    covariance: np.ndarray
    ratio: Ratio
    n: int
    likelihood: Likelihood
    calibration: Calibration
    dispersion: float | None
    warnings: tuple[str, ...]
    _title: str
    _nulls: Nulls
    _unravel: Callable[[Any], Any]
    _setup: Setup

    @property
    def standard_errors(self) -> np.ndarray:
        """In the order of `names`. They need no model for the variance, like sandwich errors."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def probabilities(self) -> np.ndarray:
        """The implied probability of each row or block, then of any pseudo-rows."""
        return np.asarray(self.ratio.probabilities)

    @functools.cached_property
    def overidentification(self) -> HypothesisTest | None:
        """The test that all the moments can hold at once. None if there are none to spare."""
        return self._overidentification(self.calibration, checked_key(0))

    def test(
        self,
        of: Any = None,
        value: Any = None,
        *,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> HypothesisTest:
        """Test jointly that `of` equals `value`, which defaults to 0.

        `of` may also be a mapping from names to values. With None, this tests what the model is
        usually asked about, such as a regression's slopes or the differences between means.
        """
        calibration, key = self._method(calibration, key)
        target, values = self._read(of, value)
        target, values = independent_part(target, values, np.linalg.cholesky(self.covariance))
        everything = np.eye(len(values))
        null = self._nulls.of_target(target, calibration, key)
        found = self._profile.rays(
            target, everything[None], (values - target.estimates)[None]
        ).at_ends()
        words = ", ".join(f"{a} = {b:.6g}" for a, b in zip(target.labels, values, strict=True))
        least, status = self._profile.least, Status(found.status[0])
        return self._result(
            words, found.statistic[0], status, len(values), calibration, null, least
        )

    def simultaneous_test(
        self,
        of: Any = None,
        value: Any = None,
        *,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """Test each component of `of` on its own, with p-values that control the family-wise error.

        Each statistic is compared with the null distribution of the largest of them.
        """
        calibration, key = self._method(calibration, key)
        target, values = self._read(of, value)
        null = self._nulls.of_largest(target, calibration, key)
        statistics = intervals.each_statistic(self._profile, target, values)
        warn(advice.about_the_null(null, self._profile.headroom, 0.95))
        numbers = np.column_stack([target.estimates, values, statistics, null.pvalue(statistics)])
        columns = ["estimate", "value", "statistic", "pvalue"]
        return Table(f"Simultaneous tests, {calibration!r}", target.labels, columns, numbers)

    def confint(
        self,
        level: float = 0.95,
        *,
        of: Any = None,
        simultaneous: bool = False,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """An interval for each component of `of`, by inverting the ratio: columns lower and upper.

        An unbounded end is infinite. An end that could not be found is NaN, with a warning. With
        `simultaneous`, all the intervals hold their true values at once with this probability.
        """
        level, (calibration, key) = checked_level(level), self._method(calibration, key)
        target = self._target(of)
        if simultaneous:
            nulls = [self._nulls.of_largest(target, calibration, key)]
        else:
            nulls = self._nulls.of_each(target, calibration, key)
        ends = intervals.interval_ends(self._profile, target, nulls, level)
        kind = "simultaneous intervals" if simultaneous else "intervals"
        title = f"{100 * level:.4g}% {kind}, {calibration!r}"
        return Table(title, target.labels, ["lower", "upper"], ends)

    def region(
        self,
        level: float = 0.95,
        *,
        of: Any = None,
        points: int = 64,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """The boundary of the joint region for the two components of `of`, as points in order.

        They lie on rays from the estimate. A ray that never leaves the region gives infinity.
        """
        level, (calibration, key) = checked_level(level), self._method(calibration, key)
        target, points = self._target(of), whole_number("points", points, 3, 10_000)
        intervals.require_a_plane(self._profile, target)
        null = self._nulls.of_target(target, calibration, key)
        boundary = intervals.region_boundary(self._profile, target, null, level, points)
        title = f"{100 * level:.4g}% region, {calibration!r}"
        return Table(title, range(points), target.labels, boundary)

    def influence(self) -> Table:
        """To first order, the estimate less the estimate without each row.

        The last column, displacement, is that change's squared length in standard errors. Rows
        are numbered as in the data, and one that was dropped has no influence.
        """
        sample = self._nulls.sample
        weights = np.ones(self.n) if sample.weights is None else sample.weights
        changes = self._nulls.moments @ self._nulls.influence * (weights / weights.sum())[:, None]
        white = np.linalg.solve(np.linalg.cholesky(self.covariance), changes.T)
        values = sample.in_users_rows(np.column_stack([changes, np.sum(white**2, axis=0)]))
        return Table(
            "Influence of each row", range(len(values)), [*self.names, "displacement"], values
        )

    def to_frame(
        self,
        library: Literal["pandas", "polars"] = "pandas",
        *,
        level: float = 0.95,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Any:
        """The table of `summary` as a data frame."""
        return self._table(checked_level(level), *self._method(calibration, key)).to_frame(library)

    def summary(
        self, level: float = 0.95, *, calibration: Calibration | None = None, key: Key = 0
    ) -> str:
        """Each parameter's estimate, standard error and interval.

        Coefficients are also tested against zero one by one. Other models get their usual test,
        and spare moments the test of over-identification.
        """
        level, (chosen, key) = checked_level(level), self._method(calibration, key)
        facts = [("calibration", repr(chosen)), ("intervals", f"{100 * level:.4g}%")]
        if test := self._overidentification(chosen, key):
            words = f"statistic {test.statistic:.4g} on {test.df} df, p-value {test.pvalue:.4g}"
            facts.append(("over-identification", words))
        if self._setup.hypothesis is not None and not self._setup.coefficients:
            test = self.test(calibration=calibration, key=key)
            words = f"statistic {test.statistic:.4g}, p-value {test.pvalue:.4g}"
            facts.append(("test", f"{test.hypothesis}: {words}"))
        return self._report(facts, self._table(level, chosen, key))

    def __repr__(self) -> str:
        values = np.column_stack([self._profile.theta, self.standard_errors])
        return self._report([], Table("", self.names, ["estimate", "standard_error"], values))

    def _repr_html_(self) -> str:
        return html_report(repr(self))

    def _report(self, more: list[tuple[str, str]], table: Table) -> str:
        facts = [("likelihood", repr(self.likelihood)), ("rows", str(self.n)), *more]
        if self.dispersion is not None:
            facts.append(("dispersion", f"{self.dispersion:.6g}"))
        return text_report(self._title, facts, self.warnings, whole_table(table))

    def _table(self, level: float, calibration: Calibration, key: Any) -> Table:
        target = self._target(None)
        nulls = self._nulls.of_each(target, calibration, key)
        ends = intervals.interval_ends(self._profile, target, nulls, level)
        numbers = [target.estimates, self.standard_errors, ends]
        columns = ["estimate", "standard_error", "lower", "upper"]
        if self._setup.coefficients:
            statistics = intervals.each_statistic(self._profile, target, np.zeros(len(nulls)))
            pvalues = [null.pvalue(value) for null, value in zip(nulls, statistics, strict=True)]
            numbers += [statistics, np.array(pvalues)]
            columns += ["statistic", "pvalue"]
        return Table(self._title, self.names, columns, np.column_stack(numbers))

    def _overidentification(self, calibration: Calibration, key: Any) -> HypothesisTest | None:
        df = self._nulls.surplus.shape[1]
        if df == 0:
            return None
        null, words = self._nulls.of_surplus(calibration, key), "all the moment conditions hold"
        return self._result(words, self._profile.least, Status.CONVERGED, df, calibration, null, 0)

    @property
    def _profile(self) -> Profile:
        return self._nulls.profile

    def _method(self, calibration: Calibration | None, key: Key) -> tuple[Calibration, Any]:
        if calibration is None:
            return self.calibration, checked_key(key)
        guards.require_calibration(calibration)
        warn(note for note in self._doubts(calibration) if note not in self.warnings)
        return calibration, checked_key(key)

    def _doubts(self, calibration: Calibration) -> list[str]:
        rows, rank = round(self._profile.rows), int(self.ratio.rank)
        g = self._nulls.moments
        with eagerly():
            return [
                *advice.about_the_data(self.likelihood, calibration, g, rows, rank),
                *calibration.doubts_about(self.likelihood, g, None),
            ]

    def _target(self, of: Any) -> Target:
        with eagerly():
            return read_target(of, self.names, self._profile.theta, self._unravel)

    def _read(self, of: Any, value: Any) -> tuple[Target, np.ndarray]:
        of = self._setup.hypothesis if of is None else of
        with eagerly():
            return read_hypothesis(of, value, self.names, self._profile.theta, self._unravel)

    def _result(
        self,
        words: str,
        statistic: float,
        status: Status,
        df: int,
        calibration: Calibration,
        null: Null,
        least: float,
    ) -> HypothesisTest:
        ceiling = float(self.ratio.ceiling) - least
        notes = [
            *advice.about_the_status(status, searched=True),
            *advice.about_the_null(null, ceiling, 0.95),
        ]
        if statistic < -1e-6:
            notes.append(
                "the hypothesis fits better than the estimate, which is only a local optimum; "
                "refit from another init"
            )
        warn(notes)
        statistic = float(np.maximum(statistic, 0))
        return HypothesisTest(
            statistic=statistic,
            pvalue=float(null.pvalue(statistic)),
            status=status,
            df=df,
            n=self.n,
            hypothesis=words,
            likelihood=self.likelihood,
            calibration=calibration,
            ratio=None,
            warnings=(*notes, *self._doubts(calibration)),
            null=to_numpy(null),
            ceiling=ceiling,
        )


def profile_curve(
    fit: Fit, of: Any, level: float, calibration: Calibration | None, key: Key
) -> intervals.Curve:
    """One quantity's profile, for a plot."""
    target = fit._target(of)
    if len(target.labels) != 1:
        raise ValueError(f"a profile is of one quantity; choose from {', '.join(target.labels)}")
    (null,) = fit._nulls.of_each(target, *fit._method(calibration, key))
    return intervals.profile_curve(fit._profile, target, null, level)


def estimates_of(fit: Fit, of: Any) -> np.ndarray:
    """The estimate of each component of `of`."""
    return fit._target(of).estimates
