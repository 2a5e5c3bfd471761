"""Tests of each of many columns, against their definitions written out slowly."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import minimize_scalar
from statsmodels.stats.multitest import multipletests

import jel
from jel.applied.column_tests.statistics import CentredColumns, chance_of_infinity
from jel.backend import launching
from jel.backend.compilation import effort
from jel.backend.keys import random_counts
from tests import direct
from tests.helpers import assert_close, assert_equal, matrix, quiet

FEW = jel.Bootstrap(39)


def signed(x, y=None):
    """The signed statistic for a mean of zero, or for equal means."""
    x = x[~np.isnan(x)]
    if y is None:
        return np.copysign(direct.el(x), x.mean())
    y = y[~np.isnan(y)]
    low, high, statistic = max(x.min(), y.min()), min(x.max(), y.max()), np.inf
    if low < high:
        total = lambda m: sum(map(el_of_a_column, (x - m, y - m)))  # noqa: E731
        statistic = minimize_scalar(total, bounds=(low, high), options={"xatol": 1e-9}).fun
    return np.copysign(statistic, x.mean() - y.mean())


def el_of_a_column(x):
    low, high = -1 / x.max(), -1 / x.min()
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.sum(x / (1 + middle * x)) > 0 else (low, middle)
    return 2 * np.log1p(middle * x).sum()


def resamples(samples, key):
    """The centred samples, with their rows repeated as in each of the key's resamples."""
    for index in range(FEW.replicates):
        own = jax.random.fold_in(jax.random.key(key), index)
        keys = jax.random.split(own) if len(samples) > 1 else [own]
        yield [
            np.repeat(x - np.nanmean(x, axis=0), random_counts(k, len(x), np.int32), axis=0)
            for x, k in zip(samples, keys, strict=True)
        ]


def by_the_definition(samples, key):
    def statistics(samples):
        return np.array([signed(*column) for column in zip(*(x.T for x in samples), strict=True)])

    observed, null = statistics(samples), np.array(list(map(statistics, resamples(samples, key))))

    def share(marks):
        return (marks.sum() + 1) / (marks.size + 1)

    def step_down(observed, null):
        raw = np.array([share(null[:, observed <= r].max(axis=1) >= r) for r in observed])
        return np.array([raw[observed >= r].max() for r in observed])

    own = np.array([share(abs(null[:, j]) >= abs(r)) for j, r in enumerate(observed)])
    tails = np.minimum(step_down(observed, null), step_down(-observed, -null))
    pooled = multipletests([share(abs(null) >= abs(r)) for r in observed], method="fdr_bh")[1]
    return np.column_stack([abs(observed), own, np.clip(2 * tails, own, 1), pooled])


@quiet
@pytest.mark.parametrize("sizes", [(25,), (14, 19)], ids=["one sample", "two samples"])
def test_every_number_follows_the_definition_on_both_executors(rng, monkeypatch, sizes):
    samples = [rng.gamma(4, 0.5, size=(n, 6)) - 2 for n in sizes]
    samples[0] += [0.9, -0.7, 0, 0, 0.3, 9]  # the last is outside the hull
    samples[0][[2, 5], 1] = samples[-1][3, 2] = np.nan
    expected = by_the_definition(samples, 7)
    found = jel.column_tests(*samples, calibration=FEW, key=7)
    means = [np.nanmean(x, axis=0) for x in samples]
    assert_close(found["estimate"], means[0] - sum(means[1:]))
    assert_close(found[:, 1:], expected, rtol=1e-7)
    assert len(set(found["familywise"])) > 2

    monkeypatch.setattr(effort, "LONG_JOB", 0)
    monkeypatch.setattr(launching, "_in_numpy", lambda *_: pytest.fail("it ran in NumPy"))
    in_blocks = jel.column_tests(*samples, calibration=jel.Bootstrap(39, chunk_size=16), key=7)
    assert_close(in_blocks, found, rtol=1e-9)


@quiet
def test_a_columns_own_pvalue_is_that_of_mean_test(rng):
    x = np.column_stack([rng.exponential(size=30), rng.integers(0, 3, (30, 2))])
    found = jel.column_tests(x, value=[1.2, 1.0, 2.0], key=4)
    for row, column, value in zip(found, x.T, [1.2, 1.0, 2.0], strict=True):
        test = jel.mean_test(column, value, calibration=jel.Bootstrap(), key=4)
        assert row[1:3] == pytest.approx([test.statistic, test.pvalue])


def test_the_limit_gives_the_reference_values_and_warns():
    months = pd.DataFrame(jel.datasets.load("elnino"))
    with pytest.warns(jel.JelWarning, match="far tail"):
        found = jel.column_tests(months[:20], months[20:], calibration=jel.ChiSquare())
    assert found["JAN"][[0, 1, 3]] == pytest.approx([-0.5968049, 9.732119, 0.0217291], abs=1e-6)
    for name, method in {"familywise": "holm", "discovery": "fdr_bh"}.items():
        assert_close(found[name], multipletests(found["pvalue"], method=method)[1])
    fit = jel.fit(jel.models.TwoSample(), (months["MAY"][:20], months["MAY"][20:]))
    assert found["MAY"][1] == pytest.approx(fit.test().statistic)


def test_names_pairs_and_units(rng):
    x, y = (pd.DataFrame(rng.normal(size=(30, 3)), columns=["c", "a", "b"]) for _ in range(2))
    values = {"a": 0.1, "b": 0.2, "c": 0.3}
    paired = jel.column_tests(x, pl.DataFrame(y)[["b", "c", "a"]], value=values, paired=True)
    assert list(paired.index) == ["c", "a", "b"]
    assert_equal(paired, jel.column_tests(x - y, value=[0.3, 0.1, 0.2]))
    units = np.array([1e200, 1e-200, 1])
    plain, scaled = jel.column_tests(x, y), jel.column_tests((x + 9) * units, (y + 9) * units)
    assert_close(scaled[:, 1:], plain[:, 1:], rtol=1e-9)


ODD = {
    "constant": (np.full(40, 0.1), "constant in column 20"),
    "all missing": (np.full(40, np.nan), "under 2 values in column 20"),
    "one value": (np.append(1.0, np.full(39, np.nan)), "under 2 values"),
    "nearly constant": (np.append(1.0, np.zeros(39)), "kept apart"),
    "nearly all missing": (np.append([1.0, 2, 4], np.full(37, np.nan)), "kept apart"),
}


@pytest.mark.parametrize("kind", ODD)
@pytest.mark.parametrize("count", [1, 2])
def test_an_odd_column_changes_no_other(rng, kind, count):
    samples, (column, words) = rng.normal(size=(count, 40, 20)), ODD[kind]
    samples[0, :, :2] += [1.5, -1.5]
    clean = jel.column_tests(*samples, calibration=jel.Bootstrap(199))
    assert (clean["familywise"][:2] < 0.05).all()
    with pytest.warns(jel.JelWarning) as caught:
        found = jel.column_tests(
            *(np.column_stack([x, column]) for x in samples), calibration=jel.Bootstrap(199)
        )
    assert any(words in str(each.message) for each in caught)
    assert_close(found[:20], clean, rtol=1e-9)
    assert not (found[20, 3:] <= 0.05).any()


def test_the_chance_of_an_infinite_resample_is_that_of_simulation(rng):
    x, y = rng.integers(0, 4, (5, 3)) + 0.0, rng.normal(size=(4, 3))
    x[0, 0] = np.nan
    for samples in [x], [x, y]:
        drawn = [(s - np.nanmean(s, 0))[rng.integers(0, len(s), (len(s), 10**5))] for s in samples]
        a, b = drawn if len(drawn) > 1 else (drawn[0], np.zeros((1, 1, 3)))
        sides = [~(np.fmax.reduce(u) > np.fmin.reduce(v)) for u, v in [(a, b), (b, a)]]
        found = chance_of_infinity(CentredColumns.of(samples, np.zeros(3)))
        assert_close(found, np.mean(sides, axis=1).max(axis=0), atol=0.004)


def test_a_tail_that_cannot_reject_is_named(rng):
    with pytest.warns(jel.JelWarning) as caught:
        jel.column_tests(rng.exponential(size=(20, 300)), value=1, calibration=jel.Bootstrap(199))
    tails = [str(each.message) for each in caught if "cannot reject" in str(each.message)]
    assert len(tails) == 1
    assert "below the value" in tails[0]


@quiet
def test_the_familywise_error_holds_where_t_tests_fail():
    rng, claims = np.random.default_rng(0), []
    for key in range(100):
        found = jel.column_tests(rng.exponential(size=(30, 60)), value=1, calibration=FEW, key=key)
        claims.append(found["familywise"].min() <= 0.05)
    assert sum(claims) <= 11  # passed with the chance 0.996 at 5%; t with Holm has about 35


def test_it_prints_the_leading_columns_as_text_and_plots_them(rng):
    x = pd.DataFrame(rng.normal(size=(30, 200)), columns=[f"<g{j}>" for j in range(200)])
    x["<g150>"] += 3
    found = jel.column_tests(x, calibration=jel.Bootstrap(199))
    lines = repr(found).splitlines()
    assert lines[2].startswith("<g150>")
    assert (len(lines), lines[-2]) == (24, "... 180 more rows")
    assert "&lt;g150&gt;" in found._repr_html_()
    assert found.to_frame().shape == (200, 5)
    marked = jel.plot.columns(found, positions=np.arange(200) / 2).lines[2]
    assert marked.get_xydata().tolist() == [[75, pytest.approx(x["<g150>"].mean())]]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (None, {"calibration": jel.SignFlip()}, "cannot use SignFlip"),
        (None, {"paired": True}, "needs y"),
        (0.5, {}, "give value=0.5"),
        (np.ones((9, 12)), {"paired": True}, "not pairs"),
        (np.ones((9, 3)), {}, "y has 3"),
        (np.full((9, 12), np.inf), {}, "column 0 of y has 9 infinite"),
        (None, {"value": [1, 2]}, "one for each of the 12"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        jel.column_tests(matrix("elnino"), y, **options)
