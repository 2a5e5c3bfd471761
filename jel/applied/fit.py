"""A fitted model, and the inference that it offers."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jax import Array

from jel.applied import summaries
from jel.applied.jackknife.refits import jackknifed
from jel.applied.regression import predictions
from jel.applied.regression.predictions import Regression
from jel.backend.compilation.tracing import in_edition
from jel.backend.executors import eagerly
from jel.backend.keys import checked_key
from jel.backend.messages import eager_counterpart_of, warn
from jel.backend.settings import whole_number
from jel.calibration.base import Calibration, draws_from_a_process
from jel.calibration.one_sided import Alternative
from jel.data.inputs import checked_level
from jel.data.sample import with_padding
from jel.data.table import Summary, Table
from jel.inference.diagnostics import advice, guards
from jel.inference.fitting import questions
from jel.inference.fitting.nulls import null_for_largest, null_for_target, nulls_for_each
from jel.inference.fitting.posterior import floored_log_likelihood
from jel.inference.fitting.selection import Selection, selected
from jel.inference.fitting.solution import Solution
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.profiles.targets import Target
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio

Key = int | Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """A fitted model with its tests, intervals and regions, as `fit` and `glm` return it.

    Its methods say what they are about by `of`, which is one of:

    - None, for every parameter; a name or a position; or a list of names. A term's name, such as a
      factor's, stands for all its coefficients;
    - a vector or matrix, whose rows are linear combinations of the parameters in the order of
      `names`; or a data frame of them, matched by name;
    - a smooth JAX function of the parameters, in the structure of `init`. The results carry
      its name; or give a mapping from names to functions.

    The other parameters are profiled out: the statistic is minimised over them. A method uses the
    fit's calibration unless it is given another, and `key` seeds any resampling. Tests and
    intervals agree: `confidence_set` holds the values that the test does not reject, and an
    interval is the piece of that set that contains the estimate.

    The fit of a formula or a ready-made model can be pickled, for the same version of jel.

    Attributes:
        params: The estimate: a vector, or in the structure of `init`.
        names: A name for each entry of the flattened parameters.
        covariance: The flattened estimate's covariance, from the curvature of the statistic.
        ratio: The `Ratio` at the estimate, holding NumPy arrays.
        n: The number of rows used, or of clusters.
        likelihood: The likelihood used, with any automatic setting filled in.
        calibration: The default for tests and intervals.
        dispersion: Pearson's estimate, for the quasi and Gamma families; otherwise None.
        warnings: The warnings that were issued.

    >>> age = jel.datasets.load("anes")["age"]
    >>> fit = jel.fit(jel.models.Variance(), age)
    >>> fit.names, fit.params.round(1)
    (['mean', 'variance'], array([ 46.1, 271.2]))
    >>> print(f"{fit.test('mean', 45).pvalue:.3f}")
    0.388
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
    _solution: Solution
    _regression: Regression | None

    @property
    def standard_errors(self) -> np.ndarray:
        """The standard error of each parameter, in the order of `names`.

        Like sandwich errors, they need no model for the variance.
        """
        return self._solution.profile.errors(self._solution.target(None))

    @property
    def probabilities(self) -> np.ndarray:
        """The probability of each row or block, and then of any rows that the likelihood adds."""
        return np.asarray(self.ratio.probabilities)

    @functools.cached_property
    def overidentification(self) -> HypothesisTest | None:
        """The test that all the moments can hold at once. None if the fit is just identified."""
        return self._issued(
            questions.overidentification_test(self._solution, *self._method(None, 0))
        )

    def overidentification_tests(self) -> Table:
        """The over-identification test in three forms, all chi-square: rows "ratio", "LM", "J".

        With W the mean of `g g'` at the estimate, LM is `n lambda' W lambda` and J is
        `n mean(g)' W^-1 mean(g)`. The columns are statistic, df and pvalue.
        """
        return questions.three_overidentification_tests(self._solution)

    @eager_counterpart_of("jel.profile")
    def test(
        self,
        of: Any = None,
        value: Any = None,
        *,
        calibration: Calibration | None = None,
        key: Key = 0,
        alternative: Alternative = "two-sided",
    ) -> HypothesisTest:
        """Test jointly that `of` equals `value`, which defaults to 0.

        `of` may also be a mapping from names to values. With None, this tests what the model is
        usually asked about, such as a regression's slopes or the differences between means.

        For one quantity, the alternative "less" or "greater" looks only for a true value on that
        side of `value`. The statistic is then the square root of the usual one, and is negative if
        the estimate is below `value`.

        >>> fit = jel.fit(jel.models.Variance(), jel.datasets.load("anes")["age"])
        >>> print(f"{fit.test('mean', 45, alternative='greater').pvalue:.3f}")
        0.194
        """
        calibration, key = self._method(calibration, key)
        test = self._issued(
            questions.joint_test(self._solution, of, value, calibration, key, alternative)
        )
        assert test is not None
        return test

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
        target, values = self._solution.hypothesis(of, value)
        null = null_for_largest(self._solution, target, calibration, key)
        statistics = questions.each_statistic(self._solution.profile, target, values)
        warn(advice.check_null(null, self._solution.profile.ceiling, 0.95))
        numbers = np.column_stack([target.estimates, values, statistics, null.pvalue(statistics)])
        columns = ["estimate", "value", "statistic", "pvalue"]
        return Table(f"Simultaneous tests, {calibration!r}", target.labels, columns, numbers)

    @eager_counterpart_of("jel.interval or jel.mean_interval")
    def confint(
        self,
        level: float = 0.95,
        *,
        of: Any = None,
        simultaneous: bool = False,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """A confidence interval for each component of `of`, in the columns lower and upper.

        An unbounded end is infinite. An end that could not be found is NaN, with a warning. With
        `simultaneous`, all the intervals hold their true values at once with this probability. If
        the test also accepts some values outside an interval, a warning lists them.
        """
        level, (calibration, key) = checked_level(level), self._method(calibration, key)
        target = self._solution.target(of)
        if simultaneous:
            nulls = [null_for_largest(self._solution, target, calibration, key)]
        else:
            nulls = nulls_for_each(self._solution, target, calibration, key)
        ends, _ = questions.interval_ends(self._solution.profile, target, nulls, level)
        kind = "simultaneous intervals" if simultaneous else "intervals"
        title = f"{100 * level:.4g}% {kind}, {calibration!r}"
        return summaries.with_estimates(
            Table(title, target.labels, ["lower", "upper"], ends), target
        )

    def confidence_set(
        self,
        level: float = 0.95,
        *,
        of: Any = None,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """All the values of one quantity that the test does not reject: a row for each piece.

        The columns are lower and upper, and the pieces are in order. Usually there is one, which
        is the interval of `confint`. With a weak instrument, or for a ratio whose denominator may
        be zero, there are often two half-lines. The pieces are found by a scan of the whole line.

        >>> fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
        >>> fit.confidence_set(of=lambda b: b[1] / b[2]).values.round()
        array([[-inf, -44.],
               [ 48.,  inf]])
        """
        level, (calibration, key) = checked_level(level), self._method(calibration, key)
        target = self._one_target(of, "a confidence set")
        (null,) = nulls_for_each(self._solution, target, calibration, key)
        pieces = questions.all_pieces(self._solution.profile, target, null, level)
        title = f"{100 * level:.4g}% confidence set for {target.labels[0]}, {calibration!r}"
        table = Table(title, range(len(pieces)), ["lower", "upper"], pieces)
        return summaries.with_estimates(table, target)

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

        Each point is found along a straight line from the estimate. If that line never leaves the
        region, the point is infinite.
        """
        level, (calibration, key) = checked_level(level), self._method(calibration, key)
        target, points = self._solution.target(of), whole_number("points", points, 3, 10_000)
        questions.require_a_plane(self._solution.profile, target)
        null = null_for_target(self._solution, target, calibration, key)
        boundary = questions.region_boundary(self._solution.profile, target, null, level, points)
        title = f"{100 * level:.4g}% region, {calibration!r}"
        return summaries.with_estimates(
            Table(title, range(points), target.labels, boundary), target
        )

    def influence(self) -> Table:
        """Each row's influence: the estimate, less the estimate without that row, to first order.

        The last column, displacement, is that change's squared length in standard errors. Rows
        are numbered as in the data, and one that was dropped has no influence. With clusters, there
        is a row for each, under its label.
        """
        return summaries.influences(self._solution)

    def jackknife(self, *, calibration: Calibration | None = None) -> "Fit":
        """The same estimates, with tests and intervals by jackknife EL, as in `jel.jackknife`.

        Each row or cluster is deleted in turn, and the model fitted again. That allows for high
        leverage, as HC3 errors do. The default calibration is `Bootstrap()`.

        >>> fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
        >>> fit.jackknife().confint(of="selfLR")[0].round(1)
        array([0.6, 1.4])
        """

        return fit_from(jackknifed(self._solution, self._regression, calibration), self._regression)

    def predict(
        self,
        new: Any = None,
        level: float | None = 0.95,
        *,
        offset: Any = None,
        calibration: Calibration | None = None,
        key: Key = 0,
    ) -> Table:
        """A regression's mean response at each row of `new`: columns estimate, lower and upper.

        The interval is for the mean, and not for a new response. It is found for the linear
        predictor, and then transformed by the inverse link. A row with a missing value gets NaN.

        Args:
            new: A data frame or a mapping of columns. By default, the fit's own data.
            level: The confidence level. None gives only the estimates, which is much quicker.
            offset: For each new row, if the fit's offset was given as values.
            calibration: By default, the fit's own.
            key: Seeds the calibration.

        >>> fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
        >>> fit.predict({"selfLR": 4, "age": 50})[0].round(3)
        array([0.322, 0.237, 0.413])
        """
        return predictions.predict(
            self._solution, self._regression, new, level, offset, *self._method(calibration, key)
        )

    def marginal_effects(
        self, level: float | None = 0.95, *, calibration: Calibration | None = None, key: Key = 0
    ) -> Table:
        """The average effect of each of a regression's data columns: estimate, lower and upper.

        For a numeric column that is the mean response's derivative, through every term that uses
        it. For a column of 0s and 1s, it is the mean response at 1 less that at 0. For a factor,
        each level is compared with the reference level in the same way. The average is over the
        rows, and the interval allows for the sampling of those rows. `level=None` gives only the
        estimates.

        >>> fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
        >>> fit.marginal_effects()["selfLR"].round(3)
        array([0.178, 0.144, 0.208])
        """
        return predictions.marginal_effects(
            self._solution, self._regression, level, *self._method(calibration, key)
        )

    def select(self, penalty: float | None = None, *, keep: Any = ()) -> Selection:
        """Set some parameters to exactly zero, by SCAD-penalized EL.

        It finds a local minimum of `-log R + n sum(scad(|b_j|))`, as in Lahiri and Mukhopadhyay's
        (2.4). Each `b_j` is a parameter divided by `sqrt(n)` times its standard error, so the
        parameters' units do not matter. No moment is dropped when a parameter is.

        Args:
            penalty: SCAD's slope at zero. By default, the one with the least BIC. That is
                `-2 log R + k max(1, log log p) log(n)`, where k of the p parameters are not zero.
            keep: Names of parameters that are not to be penalized. An "Intercept" never is.

        >>> jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial").select().selected
        ['Intercept', 'selfLR']
        """
        self._solution.require_the_same_likelihood()
        return selected(self._solution, keep, penalty)

    def log_likelihood(self, params: Any) -> Array:
        """The log likelihood to sample from, as a JAX function that is finite everywhere.

        Add a log prior, or hand it to `numpyro.factor`. NUTS and variational inference then work
        from any start.

        EL is zero far from the estimate, which would strand a sampler. So this adds a tiny positive
        term to the likelihood, which keeps the log finite and makes its gradient point back to the
        estimate. Near the estimate, that term is e^-20 times the normal approximation. Beyond
        `6 + sqrt(p)` standard errors, for p parameters, its log falls linearly. So the posterior is
        that of EL, unless the prior holds it about that far from the estimate.

        Args:
            params: The parameters to evaluate at, in the structure of `Fit.params`.

        >>> fit = jel.fit(jel.models.Mean(), jel.datasets.load("anes")["age"])
        >>> print(f"{fit.log_likelihood(45.0):.3f}", jax.grad(fit.log_likelihood)(0.0) > 0)
        -0.373 True
        """
        self._solution.require_the_same_likelihood()
        return floored_log_likelihood(self._solution, params)

    def to_frame(
        self,
        library: Literal["pandas", "polars"] = "pandas",
        *,
        level: float = 0.95,
        calibration: Calibration | None = None,
        key: Key = 0,
        of: Any = None,
    ) -> Any:
        """The table of `summary` as a data frame."""
        method = self._method(calibration, key)
        return summaries.table_of(self._solution, of, checked_level(level), *method)[0].to_frame(
            library
        )

    def summary(
        self,
        level: float = 0.95,
        *,
        calibration: Calibration | None = None,
        key: Key = 0,
        of: Any = None,
    ) -> Summary:
        """The estimate, standard error and interval of each parameter, or each component of `of`.

        Coefficients are also tested against zero one by one. The summary also has the model's usual
        test, which for a regression is that all the slopes are zero. With more moments than
        parameters, it has the over-identification test too.
        """
        return summaries.in_full(
            self._solution, of, checked_level(level), *self._method(calibration, key)
        )

    def __repr__(self) -> str:
        return str(summaries.in_brief(self._solution))

    def _repr_html_(self) -> str:
        return summaries.in_brief(self._solution).html

    def _issued(self, test: HypothesisTest | None) -> HypothesisTest | None:
        """The test, with its own warnings issued and the whole fit's listed after them."""
        if test is None:
            return None
        warn(test.warnings)
        return replace(test, warnings=(*test.warnings, *self._warnings_for(test.calibration)))

    def _method(self, calibration: Calibration | None, key: Key) -> tuple[Calibration, Any]:
        self._solution.require_the_same_likelihood()
        if calibration is None:
            return self.calibration, checked_key(key)
        calibration = guards.for_the_design(calibration, self._solution.sample) or calibration
        if draws_from_a_process(calibration):
            guards.require_moments_to_draw(self._solution.has_moments_to_draw)
        warn(note for note in self._warnings_for(calibration) if note not in self.warnings)
        return calibration, checked_key(key)

    def _warnings_for(self, calibration: Calibration) -> list[str]:
        with eagerly():
            return list(self._solution.warnings_for(calibration))

    def _one_target(self, of: Any, what: str) -> Target:
        target = self._solution.target(of)
        if len(target.labels) != 1:
            raise ValueError(f"{what} is of one quantity; choose from {', '.join(target.labels)}")
        return target


def fit_from(solution: Solution, regression: Regression | None = None) -> Fit:
    """The `Fit` that shows a solution in the user's own parameters, moments and rows."""
    parameters, profile, ratio = solution.parameters, solution.profile, solution.ratio
    if solution.moment_basis is not None:
        ratio = replace(ratio, multiplier=solution.moment_basis @ ratio.multiplier)
    factor = parameters.changes(profile.factor.T).T
    return Fit(
        params=parameters.structured(profile.theta.copy()),
        names=parameters.names,
        covariance=factor @ factor.T,
        ratio=replace(ratio, probabilities=with_padding(solution.sample, ratio.probabilities)),
        n=len(solution.moments),
        likelihood=in_edition(solution.likelihood, None),
        calibration=solution.calibration,
        dispersion=solution.setup.dispersion,
        warnings=solution.warnings,
        _solution=solution,
        _regression=regression,
    )


def profile_curve(
    fit: Fit, of: Any, level: float, calibration: Calibration | None, key: Key
) -> questions.ProfileCurve:
    """One quantity's profile, for a plot."""
    target = fit._one_target(of, "a profile")
    (null,) = nulls_for_each(fit._solution, target, *fit._method(calibration, key))
    return questions.profile_curve(fit._solution.profile, target, null, level)


def estimates_of(fit: Fit, of: Any) -> np.ndarray:
    """The estimate of each component of `of`."""
    return fit._solution.target(of).estimates
