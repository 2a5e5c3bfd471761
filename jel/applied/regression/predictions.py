"""A regression's predictions and average marginal effects, with EL intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jel.applied.regression.changed_rows import Change, changes_in, data_columns
from jel.applied.regression.new_rows import Design, DesignRecipe
from jel.backend.batch import in_chunks
from jel.backend.compilation.tracing import flattened, in_edition
from jel.backend.executors import Values, eagerly, namespace
from jel.backend.messages import progress, warn
from jel.backend.numerics.arrays import matvec, norm, vecmat
from jel.backend.numerics.products import WeightedProducts
from jel.calibration.base import Calibration, refits_resamples
from jel.calibration.time_series import refits_regressions
from jel.data.inputs import checked_level
from jel.data.libraries import is_pandas
from jel.data.sample import Sample
from jel.data.table import Table, TableWithNotes
from jel.inference.fitting import questions
from jel.inference.fitting.nulls import nulls_for_each
from jel.inference.fitting.problem import FitProblem
from jel.inference.fitting.smooth_moments import solve_smooth
from jel.inference.fitting.solution import Solution
from jel.inference.models.base import Basis, Model, Setup
from jel.inference.models.deletions import warn_of_a_wait
from jel.inference.models.equations import Derivatives, Differentiate
from jel.inference.models.index import LINKS
from jel.inference.profiles.restrictions import NumPyFunction
from jel.inference.profiles.smooth import SmoothProfile
from jel.inference.profiles.targets import Parameters, Target

_ROWS_AT_ONCE = 64
_SECONDS_FOR_AN_ENTRY = 1e-7  # in a search, roughly
_ALIKE = 1e-7  # effects that differ by less, relative to their size, are the same in every row
_NEGLIGIBLE = 1e-3  # the error from sampling the rows, as a share of that from the coefficients


def effects_at(link: str, upper: Design, lower: Design, width: Values, beta: Values) -> Values:
    """Each row's mean response under one design less that under the other, over the width."""
    high, low = (LINKS[link].inverse(matvec(x, beta) + offset) for x, offset in (upper, lower))
    return (high - low) / width


@dataclass(frozen=True)
class AverageOverTheseRows(NumPyFunction):
    """The average of `effects_at` as a function of beta alone, with each row's share fixed."""

    link: str
    upper: Design
    lower: Design
    width: np.ndarray
    shares: np.ndarray

    def derivative(self, basis: np.ndarray, theta: np.ndarray, order: int) -> np.ndarray:
        def of_one_side(x: np.ndarray, offset: np.ndarray) -> np.ndarray:
            terms = LINKS[self.link].inverse(theta @ x.T + offset, order) * (
                self.shares / self.width
            )
            terms = terms[..., None, :]  # for the one output
            if order == 0:
                return terms
            return (
                terms @ x @ basis
                if order == 1
                else basis.T @ (x.T * terms[..., None, :] @ x) @ basis
            )

        change = of_one_side(*self.upper) - of_one_side(*self.lower)
        return change.sum(axis=-1) if order == 0 else change


@dataclass(frozen=True)
class WithAverageEffect(Model):
    """The regression's moments, and then `effects_at` less the last parameter, for each trial.

    The data are `(the regression's data, upper, lower, width, trials)`.
    """

    regression: Model
    link: str
    has_closed_form = True

    @property
    def is_regular(self) -> bool:  # type: ignore[override]
        """Whether the regression is."""
        return self.regression.is_regular

    def moments(self, params: Values, data: Any) -> Values:
        own = self.regression.moments(params[..., :-1], data[0])
        effects = effects_at(self.link, data[1], data[2], data[3], params[..., :-1])
        effects = data[4] * (effects - params[..., -1:])
        return namespace(own).concatenate([own.mT, effects[..., None, :]], axis=-2).mT

    def setup(self, sample: Sample) -> Setup:
        raise NotImplementedError("it starts from the regression's own fit")

    def derivatives_along(self, basis: np.ndarray, data: Any) -> Differentiate:
        of_the_regression = self.regression.derivatives_along(basis[:-1], data[0])
        inverse = LINKS[self.link].inverse
        sides = [
            (design, design.x @ basis[:-1], sign * data[4] / data[3])
            for design, sign in [(data[1], 1), (data[2], -1)]
        ]
        products = [WeightedProducts(moves, moves) for _, moves, _ in sides]

        def differentiate(theta: np.ndarray, lam: np.ndarray, weights: np.ndarray) -> Derivatives:
            tilts, total, curvature = of_the_regression(theta[:, :-1], lam[:, :-1], weights)
            slopes, own = -np.outer(data[4], basis[-1]), lam[:, -1, None, None]
            for ((x, offset), moves, factor), summed in zip(sides, products, strict=True):
                eta = matvec(x, theta[:, :-1]) + offset
                slopes = slopes + (factor * inverse(eta, 1))[..., None] * moves
                curvature = curvature + own * summed(weights * factor * inverse(eta, 2))
            total = np.concatenate([total, vecmat(weights, slopes)[:, None]], axis=1)
            return Derivatives(tilts + own * slopes, total, curvature)

        return differentiate


@dataclass(frozen=True, kw_only=True)
class Regression:
    """A formula's model and data.

    Attributes:
        model: None if effects were absorbed.
        basis: The model's, if its columns were badly conditioned.
        absorbed_columns: The data columns whose own effects cannot be told from absorbed ones.
    """

    recipe: DesignRecipe
    link: str
    model: Model | None
    sample: Sample
    basis: Basis | None
    absorbed_columns: list[str]
    is_least_squares: bool

    @property
    def trials(self) -> np.ndarray:
        """How many outcomes each row holds: with `cbind` its trials, and otherwise one."""
        values = self.sample.values
        return values[3] if len(values) > 3 else np.ones(len(values[0]))

    def values_in(self, parameters: Parameters) -> Any:
        """The model's data, for the theta that the fit works in."""
        if self.basis is None or parameters.basis is None:
            return self.sample.values
        return self.basis.rewrite(self.sample.values)


def _required(regression: Regression | None, what: str) -> Regression:
    if regression is None:
        raise ValueError(
            f"{what} is for a fit of a formula, by jel.glm. For any other, use confint(of=...)"
        )
    return regression


def _table(
    what: str, labels: Any, values: np.ndarray, level: float | None, calibration: Calibration
) -> Table:
    if level is None:
        return Table(what, labels, ["estimate"], values[:, :1])
    title = f"{what}, with {100 * level:.4g}% intervals, {calibration!r}"
    return Table(title, labels, ["estimate", "lower", "upper"], values)


def _ends(
    solution: Solution, target: Target, level: float, calibration: Calibration, key: Any
) -> np.ndarray:
    each = nulls_for_each(solution, target, calibration, key)
    return questions.interval_ends(solution.profile, target, each, level)[0]


def _linear(labels: list[str], gradients: np.ndarray, theta: np.ndarray) -> Target:
    return Target(None, labels, gradients @ theta, gradients, np.zeros(len(gradients)))


@eagerly()
def predict(
    solution: Solution,
    regression: Regression | None,
    new: Any,
    level: float | None,
    offset: Any,
    calibration: Calibration,
    key: Any,
) -> Table:
    """`Fit.predict`."""
    regression = _required(regression, "predict")
    level = None if level is None else checked_level(level)
    if regression.model is None:
        raise ValueError(
            "absorbed effects are not estimated, so the fit cannot predict. Use "
            "marginal_effects(), or write the effects as C(group)"
        )
    x, offsets = regression.recipe.at(new, offset)
    is_usable = np.isfinite(x).all(axis=1) & np.isfinite(offsets)
    if not is_usable.all():
        count, first = np.sum(~is_usable), np.argmin(is_usable)
        warn([f"{count} rows lack a finite value (the first is row {first}), so they get NaN"])
    gradients = solution.parameters.combinations(np.where(is_usable[:, None], x, 0))
    eta = np.repeat((gradients @ solution.profile.theta)[:, None], 3, axis=1)
    if level is not None:
        rows = np.flatnonzero(gradients.any(axis=1))
        eta[rows, 1:] = _ends_of_rows(solution, gradients, rows, level, calibration, key)
    eta = np.where(is_usable[:, None], eta + offsets[:, None], np.nan)
    labels = list(new.index) if is_pandas(new, "DataFrame") else range(len(x))
    return _table("The mean response", labels, _means(regression.link, eta), level, calibration)


def _ends_of_rows(
    solution: Solution,
    gradients: np.ndarray,
    rows: np.ndarray,
    level: float,
    calibration: Calibration,
    key: Any,
) -> np.ndarray:
    """The interval for each row's linear predictor. Equal rows share the work."""
    _, firsts, places = np.unique(gradients[rows], axis=0, return_index=True, return_inverse=True)
    places = places.ravel()  # NumPy 2.0.0 returns a column
    distinct, ends, (n, q) = rows[firsts], np.empty((len(firsts), 2)), solution.moments.shape
    is_refitted = refits_resamples(calibration) and isinstance(solution.profile, SmoothProfile)
    searches = len(distinct) * (2 + is_refitted * calibration.draw_count(solution.likelihood, n, q))
    way_out = "With level=None there are only estimates, at once"
    warn_of_a_wait(
        _SECONDS_FOR_AN_ENTRY * searches * n * q, f"{len(distinct):,} intervals", way_out
    )
    with progress(len(distinct), "rows") as advance:
        for chunk in in_chunks(len(distinct), _ROWS_AT_ONCE) if len(distinct) else ():
            labels = [f"row {row}" for row in distinct[chunk]]
            target = _linear(labels, gradients[distinct[chunk]], solution.profile.theta)
            ends[chunk] = _ends(solution, target, level, calibration, key)
            advance(len(chunk))
    return ends[places]


def _means(link: str, eta: np.ndarray) -> np.ndarray:
    """The estimate and the ends for the mean, from those for the linear predictor."""
    if link in ("inverse", "sqrt"):  # which are monotone only on the estimate's side of zero
        eta = np.where(eta * eta[:, :1] < 0, 0 * eta[:, :1], eta)
    means = LINKS[link].inverse(eta)
    return means[:, [0, 2, 1]] if link == "inverse" else means


@eagerly()
def marginal_effects(
    solution: Solution,
    regression: Regression | None,
    level: float | None,
    calibration: Calibration,
    key: Any,
) -> Table:
    """`Fit.marginal_effects`."""
    regression = _required(regression, "marginal_effects")
    level, sample, found = None if level is None else checked_level(level), regression.sample, {}
    assert sample.kept is not None
    names = [x for x in data_columns(regression.recipe) if x not in regression.absorbed_columns]
    for change in (each for x in names for each in changes_in(regression.recipe, x, sample.kept)):
        change = _in_theta(change, solution)
        effects = effects_at(regression.link, *change[1:], solution.profile.theta)
        average = np.average(effects, weights=sample.counts * regression.trials)
        found[change.label] = [average, np.nan, np.nan]
        if not np.isfinite(effects).all():
            note = f"the mean has no derivative in {change.label!r}, so its effect is NaN"
            warn([f"{note}. For a step, make it a factor or a column of 0s and 1s"])
        elif level is not None:
            with_effect, target = _as_a_target(solution, regression, change, effects, calibration)
            found[change.label] = [
                target.estimates[0],
                *_ends(with_effect, target, level, calibration, key)[0],
            ]
    values = np.reshape(list(found.values()), (-1, 3))
    table = _table("Average marginal effects", list(found), values, level, calibration)
    if not regression.absorbed_columns:
        return table
    left_out = ", ".join(map(repr, regression.absorbed_columns))
    note = f"Left out, since their own effects are absorbed: {left_out}"
    return TableWithNotes(table.title, table.index, table.columns, table.values, footnotes=(note,))


def _in_theta(change: Change, solution: Solution) -> Change:
    """The change with designs for theta."""

    def converted(design: Design) -> Design:
        return design._replace(x=solution.parameters.combinations(design.x))

    return change._replace(upper=converted(change.upper), lower=converted(change.lower))


def _as_a_target(
    solution: Solution,
    regression: Regression,
    change: Change,
    effects: np.ndarray,
    calibration: Calibration,
) -> tuple[Solution, Target]:
    """A fit that has the average effect among its targets, and that target."""
    (label, upper, lower, width), profile, sample = change, solution.profile, regression.sample
    counts = sample.counts * regression.trials
    theta, shares = profile.theta, counts / counts.sum()
    function = AverageOverTheseRows(regression.link, upper, lower, width, shares)
    average, gradient = (function.derivative(np.eye(len(theta)), theta, order) for order in (0, 1))
    is_alike = np.ptp(effects) <= _ALIKE * abs(effects).max()  # so sampling the rows adds nothing
    if regression.link == "identity" and is_alike:
        return solution, Target(None, [label], average, gradient, average - gradient @ theta)
    # A moment that hardly varies would confine the search to a narrow, curved path.
    of_sampling = np.sqrt(shares @ (effects - average) ** 2 / profile.rows)
    is_negligible = of_sampling <= _NEGLIGIBLE * norm(gradient[0] @ profile.factor)
    if regression.link != "identity" and (is_alike or is_negligible):
        return solution, Target(function, [label], average, gradient, np.zeros(1))

    if regression.model is None or not (isinstance(profile, SmoothProfile) or sample.strata):
        raise ValueError(
            f"the effect of {label!r} differs between rows, and a fit by the jackknife has no "
            "interval for its average. Give level=None for the estimates, or ask confint for a "
            "combination"
        )
    if refits_regressions(calibration):
        raise ValueError(
            f"the effect of {label!r} differs between rows, so its average is not a combination of "
            "the coefficients, as SieveBootstrap(refit=True) needs. Give "
            "calibration=SieveBootstrap(), or level=None for the estimates"
        )
    start = np.append(theta, average)
    names = [*solution.parameters.names, label]
    values = regression.values_in(solution.parameters), upper, lower, width, regression.trials
    problem = FitProblem(
        setup=Setup(WithAverageEffect(regression.model, regression.link), start, names),
        parameters=Parameters(names, flattened(start)[1]),
        start=start,
        sample=replace(sample, values=values),
        likelihood=in_edition(solution.likelihood, None),
        calibration=calibration,
        title=label,
        may_move=False,
    )
    stacked = solve_smooth(problem)
    return stacked, _linear([label], np.eye(len(start))[-1:], stacked.profile.theta)
