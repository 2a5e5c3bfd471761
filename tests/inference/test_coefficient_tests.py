"""Tests of many coefficients: controls, the intercept and the direction of `SplitEL`."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jel
from jel.studies.config import read_study
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

CHI_SQUARE = {"calibration": jel.ChiSquare()}


@pytest.fixture
def data(rng):
    z = np.column_stack([np.ones(64), rng.normal(size=(64, 2)), np.arange(64) > 40])
    x = rng.normal(size=(64, 80)) + z @ rng.normal(size=(4, 80))
    return x, rng.exponential(size=64) + z @ [5, 1, -2, 3], z


def complement_of(z):
    return np.asarray(jel.without_controls(np.eye(len(z)), z)).T


def test_the_rotation_is_orthonormal_and_depends_only_on_the_span(rng, data):
    _, y, z = data
    complement = complement_of(z)
    assert_close(complement.T @ complement, np.eye(60), atol=1e-12)
    assert_close(complement.T @ z, 0, atol=1e-12)
    assert_close(complement_of(z @ rng.normal(size=(4, 4))), complement, atol=1e-11)
    groups = np.eye(4)[np.arange(64) // 16]
    assert ((abs(complement_of(groups).T) @ groups > 1e-12).sum(axis=1) == 1).all()

    batch = jax.vmap(jel.without_controls, (None, 0))(y, np.stack([z * 1e200, z * np.nan]))
    assert_close(batch[0], complement.T @ y, atol=1e-12)
    assert np.isnan(batch[1]).all()
    gradient = jax.grad(lambda z: (jel.without_controls(y, z) ** 2).sum())(z)
    fit = sm.OLS(y, z).fit()
    assert_close(gradient, -2 * np.outer(fit.resid, fit.params), atol=1e-10)


def test_controls_leave_a_test_of_the_rotated_rows(data):
    x, y, z = data
    complement = complement_of(z)
    expected = direct.el(direct.split_rows((complement.T @ x) * (complement.T @ y)[:, None]))
    repeated = np.column_stack([z, 1 - z[:, 3], np.zeros(64)])
    for controls, response in (z, y), (repeated, y + 1e4 * z[:, 1]):
        test = jel.coefficient_test(x, response, controls=controls, calibration=jel.Bootstrap(99))
        assert (test.n, test.hypothesis) == (60, "the coefficients are 0, given 4 controls")
        assert test.statistic == pytest.approx(expected, rel=1e-8)


@quiet
def test_hotellings_test_with_controls_is_the_partial_f_test(data):
    x, y, z = data
    partial_f = sm.OLS(y, np.hstack([x[:, :3], z])).fit().compare_f_test(sm.OLS(y, z).fit())[0]
    found = jel.hotelling_coefficient_test(x[:, :3], y, controls=z).statistic
    assert found == pytest.approx(3 * partial_f * 60 / 57)


@pytest.mark.slow
@quiet
def test_a_study_with_controls_runs_the_same_test():
    config = {"process": {"name": "regression", "controls": 3}, "n": 40, "p": 50}
    (cell,) = read_study(config | {"likelihood": "SplitEL"}).cells
    x, residuals = cell.generator.draw(jax.random.key(5))
    *arguments, z = jel.simulate.regression(5, 40, 50, controls=3)
    expected = jel.coefficient_test(*arguments, 1, controls=z, **CHI_SQUARE).statistic
    assert direct.el(direct.split_rows(np.asarray(x * residuals[:, None]))) == pytest.approx(
        expected
    )


@quiet
def test_missing_controls_and_columns_that_the_controls_explain(data):
    x, y, z = data
    holed = pd.DataFrame(z).mask(np.eye(64, 4, dtype=bool))
    with pytest.raises(ValueError, match="controls"):
        jel.coefficient_test(x, y, controls=holed)
    dropped = jel.coefficient_test(x, y, controls=holed, missing="drop", **CHI_SQUARE)
    expected = jel.coefficient_test(x[4:], y[4:], controls=z[4:], **CHI_SQUARE)
    assert dropped.statistic == pytest.approx(expected.statistic)

    def penalized(last):  # which would scale a column of rounding errors up
        covariates = np.column_stack([x, last])
        return jel.coefficient_test(
            covariates, y, 0, jel.PenalizedEL(), jel.SignFlip(9), controls=z
        )

    explained = penalized(z @ [0.1, 3, 7, -1])
    assert explained.statistic == pytest.approx(penalized(np.zeros(64)).statistic)
    assert "is a combination of the controls" in explained.warnings[0]
    for message, covariates, settings in (
        ("explain every column", z[:, 1:], {"controls": z}),
        ("leaves 4 rows", x, {"controls": x[:, :60]}),
        ("mixes rows", x[:, :2], {"controls": z, "likelihood": jel.BlockEL()}),
    ):
        with pytest.raises(ValueError, match=message):
            jel.coefficient_test(covariates, y, **settings)


def test_a_factor_among_the_controls_is_not_taken_for_a_number(data):
    x, y, _ = data
    for batch in pd.Categorical(np.arange(64) % 3), ["a", "b"] * 32:
        with pytest.raises(TypeError, match=r"'batch'.*get_dummies"):
            jel.coefficient_test(x, y, controls=pd.DataFrame({"one": 1, "batch": batch}))


@quiet
def test_rows_of_unequal_scale_are_warned_of_until_they_are_divided_by_it(rng):
    z = np.column_stack([np.ones(100), rng.normal(size=(100, 9))])
    scaled = np.column_stack([rng.normal(size=(100, 501)) * np.exp(z[:, 1:2] / 2), z])

    def notes(rows):
        methods = jel.PenalizedEL(cross_fit=True), jel.SignFlip(39)
        x, y, controls = np.split(rows, [500, 501], axis=1)
        return " ".join(jel.coefficient_test(x, y, 0, *methods, controls=controls).warnings)

    assert "Divide each row" in notes(scaled)
    assert not notes(scaled / scaled[:, :500].std(axis=1, keepdims=True))


@quiet
def test_a_missing_intercept_is_warned_of(rng):
    x, y, z = rng.normal(size=(100, 30)), rng.normal(size=100), rng.normal(size=100)

    def is_warned(x, y, controls=None):
        notes = jel.coefficient_test(x, y, controls=controls, **CHI_SQUARE).warnings
        return any("To allow for an intercept" in note for note in notes)

    assert is_warned(x, y + 1)
    assert is_warned(x, y + 1, z)
    assert is_warned(x + 1, y - y.mean())
    assert is_warned(x + 1, y - y.mean() + 0.25)
    assert not is_warned(x, y - y.mean() + 0.25)
    assert not is_warned(x + 1, y - y.mean() + 0.1)
    assert not is_warned(x, y - y.mean())
    assert not is_warned(sm.add_constant(x), y + 1)
    assert not is_warned(x + 1, y + 1, np.column_stack([z > 0, z <= 0]))


@quiet
def test_a_direction_weights_the_linear_equation_alone(rng):
    g, direction = rng.normal(size=(41, 7)) + 0.1, rng.normal(size=7)
    rows = direct.split_rows(g)
    rows[:, 1] = (g[:20] + g[20:40]) @ direction
    test = jel.moment_test(g, jel.SplitEL(direction=list(direction)), jel.Bootstrap(19))
    assert test.statistic == pytest.approx(direct.el(rows))
    assert_close(
        test.null_distribution,
        jel.moment_test(rows, None, jel.Bootstrap(19)).null_distribution,
        1e-5,
    )
    traced = jax.vmap(lambda each: jel.SplitEL(direction=each)(g))
    ratios = traced(np.stack([1e6 * direction, direction * np.nan]))
    assert ratios.statistic[0] == pytest.approx(test.statistic)
    assert_equal(ratios.status, [jel.Status.CONVERGED, jel.Status.INVALID_INPUT])


def test_bad_directions(rng):
    for error, message, direction in (
        (ValueError, "each of the 3 columns; got 2", [1, -1]),
        (ValueError, "not all zero", [0, 0, 0]),
        (ValueError, "finite", [1, np.nan, 1]),
        (ValueError, "must be a vector", 1),
        (ValueError, "such as 1 or -1", [True, False, True]),
        (ValueError, "must be a vector", ["+", "-", "+"]),
        (TypeError, "not by their names", pd.Series({"b": 1, "a": -1, "c": 1})),
    ):
        with pytest.raises(error, match=message):
            jel.moment_test(rng.normal(size=(20, 3)), jel.SplitEL(direction=direction))
