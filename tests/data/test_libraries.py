"""The same data give the same answer from every library, whatever the columns are called."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import jel
from tests.helpers import assert_close, quiet

pytestmark = quiet
N, LEVELS = 120, ["low", "mid", "high"]
NAMES = ["x", "offset(mm)", "cbind(a)", "1", "a:b", "C", "np", "_id", "a.b", "in", "µ g", "a~b", ""]
NAMES += ["Intercept", "it's", "a`b", "class", "offset", "x[1]", "(the response)", "-", "."]


def in_chunks(array):
    return pa.chunked_array([array[:50], array[50:]])


def encoded(values, nulls="mask"):
    return pa.chunked_array(
        pa.array(part).dictionary_encode(nulls) for part in np.split(np.array(values, object), 2)
    )


def ordered(values):
    return pd.Categorical(values, LEVELS, ordered=True)


# For each kind of column, the ways in which each library can hold a list that has None for a gap.
WAYS = {
    "number": {
        "pandas": [
            pd.Series,
            lambda v: pd.array(v, "Float64"),
            lambda v: pd.array(v, "double[pyarrow]"),
        ],
        "polars": [pl.Series],
        "arrow": [pa.array, lambda v: in_chunks(pa.array(v))],
    },
    "flag": {
        "pandas": [lambda v: pd.array(v, "boolean"), lambda v: pd.Series(v, dtype=object)],
        "polars": [pl.Series],
        "arrow": [pa.array],
    },
    "text": {
        "pandas": [pd.Series, pd.Categorical, lambda v: pd.arrays.ArrowExtensionArray(encoded(v))],
        "polars": [pl.Series, lambda v: pl.Series(v, dtype=pl.Categorical)],
        "arrow": [pa.array, encoded, lambda v: encoded(v, "encode")],
    },
    "ordered": {
        "pandas": [ordered, lambda v: pd.arrays.ArrowExtensionArray(pa.array(ordered(v)))],
        "polars": [lambda v: pl.Series(v, dtype=pl.Enum(LEVELS))],
        "arrow": [lambda v: in_chunks(pa.array(ordered(v)))],
    },
    "id": {
        "pandas": [
            *(lambda v, t=t: pd.array(v, t) for t in ("Int64", "UInt64", "int64[pyarrow]")),
            pd.Categorical,
        ],
        "polars": [pl.Series, lambda v: pl.Series(v, dtype=pl.UInt64)],
        "arrow": [pa.array, encoded],
    },
}
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}


def held_by(library, columns, rng):
    """The (kind, values) columns in one library's frame, or in a mapping of any libraries'."""
    held = {}
    for name, (kind, values) in columns.items():
        ways = WAYS[kind].get(library) or [*(way for each in WAYS[kind].values() for way in each)]
        ways = [*ways, list] if library == "mapping" and kind != "ordered" else ways
        held[name] = ways[rng.integers(len(ways))](values)
    return FRAMES.get(library, dict)(held)


@pytest.mark.parametrize("seed", range(12))
def test_a_regression_is_the_same_from_every_library(seed):
    rng = np.random.default_rng(seed)
    y, x = rng.normal(size=(2, N))
    flag, text, dose, site = (rng.integers(0, k, N) for k in (2, 3, 3, 2))
    firm, big = rng.permutation(N) % 40, 7 * 10**17
    whole = {
        "y": ("number", y.tolist()),
        "x": ("number", x.tolist()),
        "flag": ("flag", (flag == 1).tolist()),
        "text": ("text", np.array(["a", "b", "c"])[text].tolist()),
        "dose": ("ordered", np.array(LEVELS)[dose].tolist()),
        "site": ("id", (big + site).tolist()),
        "firm": ("id", (big + firm).tolist()) if seed % 2 else ("text", [f"f{k}" for k in firm]),
    }
    gaps = {name: rng.random(N) < 0.04 * (seed > 1) for name in whole}
    columns = {
        name: (kind, [None if is_gap else v for v, is_gap in zip(values, gaps[name], strict=True)])
        for name, (kind, values) in whole.items()
    }
    # The lag needs x in the row before, whatever else that row lacks, and not in its own.
    kept = ~np.any([*(gaps[k] for k in gaps if k != "x"), np.r_[True, gaps["x"][:-1]]], axis=0)
    design = np.c_[
        np.ones(N), np.roll(x, 1), flag, text == 1, text == 2, dose == 1, dose == 2, site
    ]
    options = {"groups": firm[kept], "use_correction": False}
    peer = sm.OLS(y[kept], design[kept]).fit(cov_type="cluster", cov_kwds=options)
    by_labels = jel.mean_test(
        y[~gaps["y"] & ~gaps["firm"]], clusters=firm[~gaps["y"] & ~gaps["firm"]]
    )

    for library in (*FRAMES, "mapping"):
        data, formula = held_by(library, columns, rng), "y ~ lag(x) + flag + text + dose + C(site)"
        fit = jel.glm(formula, data, clusters="firm", missing="drop")
        assert fit.names[3:] == [
            *("text[T.b]", "text[T.c]", "dose[T.mid]", "dose[T.high]", f"C(site)[T.{big + 1}]")
        ], library
        assert_close(fit.params, peer.params, rtol=1e-9, err_msg=library)
        assert_close(fit.standard_errors, peer.bse, rtol=1e-6, err_msg=library)
        assert set(fit.influence().index) <= set(whole["firm"][1])
        test = jel.mean_test(data["y"], clusters=data["firm"], missing="drop")
        assert (test.statistic, test.n) == (pytest.approx(by_labels.statistic), by_labels.n)
        for name in ("text", "dose", "flag", "site") if seed > 1 else ():
            if gaps[name].any():
                with pytest.raises(
                    ValueError, match=rf"'{name}' .* has {gaps[name].sum()} missing"
                ):
                    jel.glm(f"y ~ C({name})", {name: data[name], "y": y})


def test_an_arrow_table_keeps_the_baseline_that_was_chosen_in_pandas(rng):
    frame = pd.DataFrame({"y": rng.normal(size=N), "g": pd.Categorical(LEVELS * 40, LEVELS)})
    table = pa.Table.from_pandas(frame)
    for data in (table, table.to_batches()[0]):
        assert jel.glm("y ~ g", data).names == ["Intercept", "g[T.mid]", "g[T.high]"]


@pytest.mark.parametrize("name", NAMES)
def test_any_column_name(rng, name):
    y, z, other = rng.normal(size=(3, 60))
    expected = np.linalg.lstsq(np.c_[np.ones(60), z, other], y)[0]
    written = f"Q({name!r})" if "`" in name else f"`{name}`"
    for formula in ("y ~ .", f"y ~ {written} + w", f"y ~ I({written} + 0) + np.positive(w)"):
        fit = jel.glm(formula, {"y": y, name: z, "w": other})
        assert_close(fit.params, expected, err_msg=formula)
    shown = "`Intercept`" if name == "Intercept" else name
    assert jel.glm("y ~ .", {"y": y, name: z}).names == ["Intercept", shown]
    fit = jel.glm(f"{written} ~ . + offset(w) - w", {name: y + other, "z": z, "w": other})
    assert_close(fit.params, np.linalg.lstsq(np.c_[np.ones(60), z], y)[0])


@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("x.shift(2)", lambda f: f["x"].shift(2)),
        ("x.diff()", lambda f: f["x"].diff()),
        ("I(x.rolling(3).mean())", lambda f: f["x"].rolling(3).mean()),
        ("I(x.shift().fillna(0))", lambda f: f["x"].shift().fillna(0)),
        ("I(x.groupby(g).shift())", lambda f: f["x"].groupby(f["g"]).shift()),
        ("np.log(x)", lambda f: np.log(f["x"].where(f["x"] > 0))),
        ("g.map({'a': 1, 'b': 3})", lambda f: f["g"].map({"a": 1, "b": 3})),
        ("C(lag(g))", lambda f: f["g"].shift()),
        ("center(lag(x))", None),
        ("poly(lag(x), 2)", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The default of observed")  # from groupby in pandas 2
def test_what_a_formula_makes_missing_is_as_a_column_would_be(rng, term, made):
    frame = pd.DataFrame({"y": rng.normal(size=N), "x": rng.normal(1, size=N), "g": [*"abc"] * 40})
    frame.loc[[7, 30], "y"], frame.loc[50, "x"] = np.nan, np.nan
    frame["made"] = frame["x"].shift() if made is None else made(frame)
    by_column = "made" if made else term.replace("lag(x)", "made")
    found, expected = (jel.glm(f"y ~ {each}", frame, missing="drop") for each in (term, by_column))
    assert_close(found.params, expected.params)
    assert (found.n, found.names[1].startswith(term)) == (expected.n, True)


def test_labels_that_have_been_through_floats_are_doubted(rng):
    ids = (7e17 + 64 * np.arange(N)).astype(float)
    with pytest.warns(jel.JelWarning, match="too large to tell neighbouring ids apart"):
        jel.mean_test(rng.normal(size=N), clusters=ids)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ C(id)", r"limit of 10,000. The widest part, C\(id\), has 12,000 levels"),
        ("y ~ C(id % 200):C(id // 100)", "limit of 10,000"),
        ("y ~ poly(x, 10**8)", "limit of 10,000"),
        ("y ~ bs(x, df=10**8)", "limit of 10,000"),
        ("y ~ (x + id) ** 40", "limit of 100,000 terms"),
        ("y ~ " + " * ".join(f"I(x + {k})" for k in range(30)), "limit of 100,000 terms"),
        ("y ~ " + "I(" * 5000 + "x" + ")" * 5000, "nested|cannot read"),
        ("y ~ x:offset(id)", "an offset has no coefficient"),
    ],
    ids=lambda value: value[:20],
)
def test_a_formula_has_limits(formula, message):
    rows = np.arange(12_000)
    with pytest.raises(ValueError, match=message):
        jel.glm(formula, {"y": np.sin(rows), "x": np.cos(rows), "id": rows})
