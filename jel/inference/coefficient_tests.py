"""Tests of all the coefficients of a linear regression, which may have very many covariates."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jel.backend.executors import eagerly, special_functions
from jel.backend.messages import eager_counterpart_of, warn
from jel.backend.numerics.arrays import column_units, norm
from jel.backend.numerics.columns import independent_columns
from jel.calibration.base import Calibration, draws_from_a_process
from jel.calibration.chi_square import ChiSquare
from jel.calibration.distributions import chi_square_null
from jel.data.inputs import Columns, Missing, as_one_column, as_table, as_vector, require_same_order
from jel.data.libraries import is_pandas, named_columns
from jel.data.sample import Sample, read_sample
from jel.inference.diagnostics import advice
from jel.inference.hotelling import hotelling_statistic
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.one_sample import refusing_overflow, sample_test, shown
from jel.kernels.controls import rotated_rows
from jel.likelihoods.base import Likelihood
from jel.likelihoods.split import SplitEL
from jel.likelihoods.wide_data import unequal_rows
from jel.solver.status import Status

_AS_DUMMIES = "Give a factor as a column of 0s and 1s for each level, as pandas.get_dummies makes"
_FEWEST_ROWS_LEFT = 6  # by the controls
# A mean is far from zero if its chance is below the first of these. Against covariates with such
# means, the test is mostly one of the intercept, and so the second is enough for the residuals.
_VERY_UNLIKELY, _UNLIKELY = 1e-4, 0.05
_CENTRED = 1e-5  # standard errors; a mean nearer to zero than this was taken off


@eager_counterpart_of("jel.Bootstrap()(jel.SplitEL(), X * (y - X @ beta)[:, None])")
def coefficient_test(
    X: Any,
    y: Any,
    beta: Any = 0.0,
    likelihood: Likelihood | None = None,
    calibration: Calibration | None = None,
    key: int | Array = 0,
    *,
    missing: Missing = "raise",
    controls: Any = None,
) -> HypothesisTest:
    """Test that X's coefficients in the linear model `y = X beta + Z gamma + error` equal `beta`.

    The moments are `X_i (y_i - X_i' beta)`, after X and y are rotated away from any controls Z by
    `without_controls`. No intercept is added: to allow for one, give a column of ones as a control.

    The default likelihood is `SplitEL()`, which takes any number of covariates and has most power
    against small shifts of one sign in many of them. If the signs are not known, use
    `PenalizedEL(cross_fit=True)`.

    See Peng, Qi and Wang (2014).

    Args:
        X: The covariates, in any form that `mean_test` takes.
        y: The response.
        beta: One number, one for each column, or a mapping from their names.
        likelihood: By default `SplitEL()`.
        calibration: How the null distribution is found. Each likelihood has its own default.
        key: Seeds the calibration.
        missing: "raise", or "drop" to leave out the rows that have a missing value.
        controls: The columns Z, whose coefficients are not tested. They should be far fewer than
            the rows. Each costs one row, unless it is a combination of the others. Give a
            factor as dummies.

    Returns:
        A `HypothesisTest`. With controls, its `n` and its ratio are those of the rotated rows.

    >>> X, y = jel.simulate.regression(0, 200, 500)
    >>> print(f"{jel.coefficient_test(X, y, 1.0).pvalue:.2f}")
    0.93
    >>> print(f"{jel.coefficient_test(X, y + 10, 1.0, controls=np.ones(200)).pvalue:.2f}")
    0.89
    """
    if controls is not None and getattr(likelihood, "time_series", False) is True:
        raise ValueError(
            f"{type(likelihood).__name__} is for time series, and allowing for controls mixes rows "
            "that are apart in time. Fit all the columns by glm, and use the fit's test"
        )
    regression = _regression(X, y, beta, controls, missing)
    covariates, residuals, control_count, hypothesis, notes = regression
    design = covariates.values
    with refusing_overflow():
        g = design * residuals[:, None]
    if np.any((np.abs(g).max(axis=0) < 1e-290) & (design[residuals != 0] != 0).any(axis=0)):
        raise ValueError("the products of X and the residuals underflow float64; rescale the data")
    likelihood = SplitEL() if likelihood is None else likelihood
    if control_count and draws_from_a_process(calibration):  # which may draw controls too
        calibration = cast(Any, calibration).for_data_of(
            len(g) + control_count, g.shape[1], g.shape
        )
    moments = replace(covariates, values=g)
    test = sample_test(moments, likelihood, calibration, key, hypothesis, warnings=notes)
    if not (control_count and likelihood.traits(*g.shape).is_penalized):
        return test
    replicates, c = test.null_distribution, float(getattr(likelihood, "c", 1))
    notes = tuple(unequal_rows(design, residuals, control_count, replicates, c))
    warn(notes)
    return replace(test, warnings=(*test.warnings, *notes))


@eager_counterpart_of("it has none, but jel.SplitEL() tests the same hypothesis")
def hotelling_coefficient_test(
    X: Any, y: Any, beta: Any = 0.0, *, missing: Missing = "raise", controls: Any = None
) -> HypothesisTest:
    """The classical counterpart of `coefficient_test`, which Peng, Qi and Wang compare with.

    The statistic is `(b - beta)' X'X (b - beta) / sigma^2`, with b the least squares estimate and
    `sigma^2` its mean squared residual, and is compared with chi-square. It supposes errors of
    equal variance, and many more rows than covariates.

    Args:
        X: The covariates: a list, array, mapping of columns or data frame. No intercept is added.
        y: The response.
        beta: The coefficients to test: one number, one for each column, or a mapping by name.
        missing: "raise", or "drop" to leave out the rows that have a missing value.
        controls: As in `coefficient_test`.

    Returns:
        A `HypothesisTest`.

    >>> X, y = jel.simulate.regression(0, 200, 5)
    >>> print(f"{jel.hotelling_coefficient_test(X, y, 1.0).pvalue:.2f}")
    0.51
    """
    covariates, residuals, _, hypothesis, notes = _regression(X, y, beta, controls, missing)
    design = covariates.values
    n, p = design.shape
    if p >= n:
        raise ValueError(
            f"Hotelling's test needs more rows ({n}) than covariates ({p}). Use coefficient_test"
        )
    with eagerly():
        statistic, rank = hotelling_statistic(design, residuals)
    null = chi_square_null(int(rank))
    notes += tuple(advice.check_dependence(design, int(rank)))
    if n < 20 * rank:
        notes += (
            f"with {n} rows for {rank} covariates this rejects too often. Use coefficient_test",
        )
    warn(notes)
    return HypothesisTest(
        statistic=float(statistic),
        pvalue=float(null.pvalue(statistic)),
        status=Status.CONVERGED,
        df=int(rank),
        n=n,
        hypothesis=f"{hypothesis} (Hotelling)",
        likelihood=None,
        calibration=ChiSquare(),
        ratio=None,
        warnings=notes,
        null=null,
    )


class _Regression(NamedTuple):
    """The covariates and the residuals under the hypothesis, both without any controls."""

    covariates: Sample
    residuals: np.ndarray
    control_count: int
    hypothesis: str
    warnings: tuple[str, ...]


def _regression(x: Any, y: Any, beta: Any, controls: Any, missing: Missing) -> _Regression:
    require_same_order(X=x, y=y, controls=controls)
    tables = [as_table(x, "X"), as_one_column(y, "y")]
    tables += [] if controls is None else _read_controls(controls)
    coefficients = as_vector(beta, "beta", tables[0].names, tables[0].values.shape[1])
    sample = read_sample(tables, missing)
    design, response, *given = sample.values
    covariates = replace(sample, values=design, names=tables[0].names, argument="X")
    residuals, ones = _residuals(design, response[:, 0], coefficients), np.ones((len(design), 1))
    hypothesis = f"the coefficients are {shown(coefficients)}"
    notes: tuple[str, ...] = ()
    with eagerly():
        if given:
            z = _independent_controls(given[0])
            design, residuals, ones = (rotated_rows(x, z) for x in (design, residuals, ones))
            notes = tuple(_check_explained(covariates, design, residuals))
            hypothesis += f", given {z.shape[1]} control{'s' * (z.shape[1] != 1)}"
        notes += tuple(_check_intercept(design, residuals, ones))
    covariates, count = replace(covariates, values=design), len(response) - len(design)
    return _Regression(covariates, residuals[:, 0], count, hypothesis, notes)


def _read_controls(controls: Any) -> list[Columns]:
    """The table of controls, or none if it has no columns. Categories are not numbers."""
    if getattr(controls, "shape", ())[1:] == (0,):
        return []
    for name, column in named_columns(controls) or ():
        if is_pandas(getattr(column, "dtype", None), "CategoricalDtype"):
            which = "controls" if name is None else f"column {name!r} of controls"
            raise TypeError(f"{which} is categorical. {_AS_DUMMIES}")
    try:
        table = as_table(controls, "controls")
    except TypeError as error:
        raise TypeError(f"{error}. {_AS_DUMMIES}") from None
    return [table]


def _residuals(design: np.ndarray, response: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The residuals under the hypothesis, as a column."""
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = response - design @ coefficients
    if not np.isfinite(residuals).all():
        raise ValueError("the residuals overflow float64; rescale the data")
    rounding = 8 * np.finfo(float).eps * (np.abs(design) @ np.abs(coefficients))
    if (np.abs(residuals) <= rounding).all():
        residuals = np.zeros_like(residuals)  # an exact fit, whose errors are not data
    return residuals[:, None]


def _independent_controls(controls: np.ndarray) -> np.ndarray:
    """The controls without those that are combinations of earlier ones, which would cost rows."""
    controls = controls[:, independent_columns(controls)]
    n, k = controls.shape
    if n - k < _FEWEST_ROWS_LEFT:
        raise ValueError(
            f"each of {k} independent controls costs a row, which leaves {n - k} rows. "
            f"A test needs at least {_FEWEST_ROWS_LEFT}: use fewer controls"
        )
    return controls


def _check_explained(given: Sample, design: np.ndarray, residuals: np.ndarray) -> Iterator[str]:
    """Warnings of covariates, or of a response, that the controls explain in full."""
    explained = np.flatnonzero(given.values.any(axis=0) & ~design.any(axis=0))
    if not design.any():
        raise ValueError("the controls explain every column of X, so none can be tested")
    if explained.size:
        more = f" (as are {explained.size - 1} more)" if explained.size > 1 else ""
        yield (
            f"{given.label(int(explained[0]))} is a combination of the controls{more}, so the "
            "test says nothing of its coefficient"
        )
    if not residuals.any():
        yield "the controls explain y exactly, so there is nothing to test. Is y among them?"


def _check_intercept(design: np.ndarray, residuals: np.ndarray, ones: np.ndarray) -> Iterator[str]:
    """A warning if the means suggest an intercept, and neither X nor the controls hold one.

    `ones` is what the controls leave of a column of ones.
    """
    if len(ones) < 3 or not (ones.any() and residuals.any()):
        return
    (of_residuals,), n = _t_statistics(residuals, ones), len(ones)
    is_centred, chance = of_residuals < _CENTRED, _chance_of(of_residuals, n)
    if not (is_centred or chance < _UNLIKELY):
        return
    of_covariates = _t_statistics(design, ones).max()
    if of_covariates > math.sqrt(n) / _CENTRED:  # a constant column, whose coefficient is tested
        return
    x_has_means = design.shape[1] * _chance_of(of_covariates, n) < _VERY_UNLIKELY
    way_out = "To allow for an intercept, add np.ones(len(y)) to controls"
    if is_centred and x_has_means:
        yield f"y is centred and X is not, so the p-value may be far too large. {way_out}"
    elif chance < _VERY_UNLIKELY or x_has_means:
        yield (
            f"the mean of y - X beta is {of_residuals:.3g} standard errors from zero, and no "
            f"intercept was added, so the p-value may be far too large or too small. {way_out}"
        )


def _t_statistics(columns: np.ndarray, ones: np.ndarray) -> np.ndarray:
    """How many standard errors each column's mean is from zero: infinite if it is constant."""
    columns, unit = columns / column_units(columns), ones[:, 0] / norm(ones[:, 0])
    along = unit @ columns
    left = np.maximum(np.vecdot(columns.T, columns.T) - along**2, 0)
    return np.where(along == 0, 0, abs(along) * np.sqrt((len(ones) - 1) / left))


def _chance_of(t_statistic: float, n: int) -> float:
    """The two-sided p-value of a mean of n rows."""
    return float(2 * special_functions().stdtr(n - 1, -t_statistic))
