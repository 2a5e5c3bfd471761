"""Data as people hold it gives the same answer, or an error that names the cause."""

import datetime
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import jel
from tests import direct
from tests.helpers import assert_equal, quiet

pytestmark = quiet
X = np.column_stack([np.random.default_rng(0).integers(0, 9, 24), np.arange(24) % 3 == 0])
MEAN = [4.2, 0.4]
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1].astype(bool)}, index=np.arange(24)[::-1] * 7)


@pytest.mark.parametrize(
    "convert",
    [
        lambda: X.tolist(),
        lambda: X.astype(np.uint8),
        lambda: X.astype(np.float32),
        lambda: X.astype(">f8"),
        lambda: X.astype(object),
        lambda: [[decimal.Decimal(int(v)) for v in row] for row in X],
        lambda: jnp.asarray(X, jnp.bfloat16),
        lambda: np.ma.masked_array(X, mask=False),
        lambda: FRAME,
        lambda: FRAME.astype(float),
        lambda: FRAME.convert_dtypes(),
        lambda: FRAME.astype(object),
        lambda: FRAME.set_axis(["a", "a"], axis=1),
        lambda: FRAME.to_records(index=False),
        lambda: pl.DataFrame({"a": X[:, 0], "b": X[:, 1].astype(bool)}),
        lambda: {"a": X[:, 0].tolist(), "b": X[:, 1]},
    ],
)
def test_every_container_gives_the_same_answer(convert):
    assert jel.mean_test(convert(), MEAN).statistic == pytest.approx(direct.el(X - MEAN))


@pytest.mark.parametrize("x", [FRAME["a"], pl.Series(X[:, 0]), X[:, 0], tuple(X[:, 0])])
def test_one_column(x):
    assert jel.mean_test(x, 4.2).statistic == pytest.approx(direct.el(X[:, 0] - 4.2))


@pytest.mark.parametrize(
    "mean",
    [
        {"b": 0.4, "a": 4.2},
        pd.Series({"b": 0.4, "a": 4.2}),
        pd.Series(MEAN),
        pl.DataFrame({"b": [0.4], "a": [4.2]}),
    ],
)
def test_a_mean_by_name_is_matched_by_name(mean):
    assert jel.mean_test(FRAME, mean).statistic == pytest.approx(direct.el(X - MEAN))


def test_inputs_are_not_modified():
    x, mean = X.astype(float), np.array(MEAN)
    x.flags.writeable = mean.flags.writeable = False
    jel.moment_test(x, jel.PenalizedEL(), jel.Normal(kappa=1))
    jel.mean_test(x, mean)
    assert_equal(x, X)


def with_gap(frame):
    frame = frame.convert_dtypes()
    frame.iloc[[17, 20, 21], 0] = pd.NA
    return frame


@pytest.mark.parametrize(
    ("x", "mean", "error", "message"),
    [
        ([], 0, ValueError, "x is empty"),
        (pd.DataFrame(), 0, ValueError, "x is empty"),
        ([1.0], 0, ValueError, "at least 2 rows"),
        (3.0, 0, ValueError, "a row for each observation"),
        (None, 0, TypeError, "got a single NoneType"),
        ("data.csv", 0, TypeError, "got a single str"),
        ([[1, 2], [3]], 0, ValueError, "different lengths"),
        (np.ones((3, 2, 2)), 0, ValueError, r"shape \(n,\) or \(n, q\)"),
        ([1, "2", 3], 0, TypeError, r"text \('2' in row 1\)"),
        ([1j, 2], 0, TypeError, "complex"),
        ([1, None, 3], 0, ValueError, r"x has 1 missing value \(in row 1\)"),
        ([1, np.inf, 3], 0, ValueError, "1 infinite value"),
        ([1.7e308, -1, 1], -1.7e308, ValueError, "overflow"),
        (np.ma.masked_equal([1, 2, 3], 2), 0, ValueError, "1 missing value"),
        (
            with_gap(FRAME),
            0,
            ValueError,
            r"column 'a' of x has 3 missing values \(first in row 17\)",
        ),
        (pl.DataFrame({"k": [True, None]}), 0, ValueError, "column 'k' of x has 1 missing"),
        (FRAME.assign(city="Oslo"), 0, TypeError, "column 'city' of x holds text"),
        (FRAME.assign(day=pd.Timestamp(2020, 1, 1)), 0, TypeError, "column 'day' of x holds dates"),
        (
            pl.DataFrame({"day": [datetime.date(2020, 1, 1)]}),
            0,
            TypeError,
            "'day' of x holds dates",
        ),
        (pl.LazyFrame({"a": [1, 2]}), 0, TypeError, "collect"),
        (sparse.eye_array(3), 0, TypeError, "toarray"),
        ({"a": [1, 2], "b": [1]}, 0, ValueError, "column 'b' of x has 1 rows"),
        (X, [1, 2, 3], ValueError, "one for each of the 2 columns"),
        (X, np.nan, ValueError, "mean must be finite"),
        (X, "4", TypeError, "mean holds text"),
        (X, pd.Series({"b": 1, "a": 2}), ValueError, "columns have no names"),
        (X, jel.AdjustedEL(), TypeError, "order of the arguments"),
        (X[:, 0], X[:, 1], ValueError, "TwoSample"),
        (X, {"a": 1}, ValueError, "columns have no names"),
        (FRAME, {"a": 1, "c": 2}, ValueError, "mean names 'c', but the columns are 'a', 'b'"),
        (FRAME, {"a": 1}, ValueError, "no value for 'b'"),
        (np.ones((5, 9)), 0, ValueError, "cannot test 9 moments with 5 rows.*PenalizedEL"),
    ],
)
def test_bad_data_is_named(x, mean, error, message):
    with pytest.raises(error, match=message):
        jel.mean_test(x, mean)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"likelihood": jel.EL}, TypeError, r"write EL\(\) with parentheses"),
        ({"likelihood": "penalized"}, TypeError, "must be a jel.Likelihood"),
        ({"likelihood": jel.Bootstrap()}, TypeError, "calibration="),
        ({"calibration": jel.EL()}, TypeError, "must be a jel.Calibration"),
        ({"key": 0.5}, TypeError, "integer seed"),
        ({"key": -1}, ValueError, "seed must be between"),
        ({"missing": "omit"}, ValueError, "'raise' or 'drop'"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jel.mean_test(X, **arguments)


def test_tracing_an_inference_function_points_to_the_kernels():
    with pytest.raises(TypeError, match="call a kernel instead"):
        jax.jit(jel.mean_test)(X)


def test_missing_values_in_different_rows_of_x_and_y(rng):
    x, y = rng.normal(size=(26, 2)), rng.normal(size=26)
    x[3, 1] = y[8] = np.nan
    with pytest.raises(ValueError, match=r"column 1 of X .* row 3\); y has 1 .* row 8"):
        jel.coefficient_test(x, y, 0)
    result = jel.coefficient_test(x, y, 0, jel.EL(), missing="drop")
    assert result.n == 24
    assert result.statistic == pytest.approx(direct.el(np.delete(x * y[:, None], [3, 8], axis=0)))


def test_x_and_y_must_line_up():
    with pytest.raises(ValueError, match="X has 24 rows and y has 23"):
        jel.coefficient_test(X, X[1:, 0], 0)
    with pytest.raises(ValueError, match="y must be a single column"):
        jel.coefficient_test(X, X, 0)
    with pytest.raises(ValueError, match="same row labels in different orders"):
        jel.coefficient_test(FRAME, FRAME["a"].sort_index(), 0)
