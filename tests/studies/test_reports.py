"""What is made of a study's results: its runs, size-adjusted power, LaTeX and a figure."""

import io
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jel
from jel.studies.latex import escaped
from jel.studies.size_adjustment import size_adjusted_rows
from tests.helpers import assert_close

CONFIG = {
    "title": r"50% of $x_1 & \y{}",
    "process": {"name": "independent", "innovations": "exponential"},
    "n": 15,
    "shift": [0, 0.5],
    "likelihood": ["EL", "AdjustedEL"],
    "levels": [0.9, 0.95],
    "runs": 400,
    "keep_runs": True,
}


@pytest.fixture(scope="module")
def results():
    return jel.run_study(CONFIG)


def adjusted(results, under_null, shifted):
    """The first method's two size-adjusted rows at 95%, had these been its p-values."""
    rows = [row for row in results.rows if row["cell"] in (1, 3) and row["level"] == 0.95]
    rows = [row | {"runs": len(x)} for row, x in zip(rows, (under_null, shifted), strict=True)]
    pvalues = np.concatenate([under_null, shifted])
    cells = np.repeat([1, 3], [len(under_null), len(shifted)])
    return size_adjusted_rows(rows, {"cell": cells, "pvalue": pvalues, "statistic": -pvalues}, {})


def test_the_runs_are_those_of_a_folder(results, tmp_path):
    stored = jel.run_study(CONFIG, tmp_path)
    frame = pd.read_csv(tmp_path / "runs.csv")
    (tmp_path / "runs.csv").unlink()
    for runs in results.runs, stored.runs:
        assert list(runs) == list(frame)
        assert_close(pd.DataFrame(runs), frame, 1e-12, equal_nan=True)


def test_size_adjusted_power_against_the_null_statistics_quantile(results):
    fair, runs = results.size_adjusted(), results.runs
    assert [list(row) for row in fair.rows] == [list(row) for row in results.rows]
    for row in fair.rows:
        under_null = runs["statistic"][runs["cell"] == 2 - row["cell"] % 2]
        threshold = np.sort(under_null)[round(400 * row["level"])]
        power = np.mean(runs["statistic"][runs["cell"] == row["cell"]] >= threshold)
        assert row["rejection_rate"] == pytest.approx(power)
        assert (row["standard_error"] == 0) == (row["shift"] == 0)


@pytest.mark.parametrize("are_paired", [True, False])
def test_its_standard_error_is_the_spread_over_studies(results, rng, are_paired):
    """The binomial error alone would be 0.016, where these are 0.026 and 0.030."""
    from scipy.stats import norm

    def study():
        z, other = rng.normal(size=(2, 1000))
        row = adjusted(results, norm.sf(z), norm.sf((z if are_paired else other) + 1.5))[1]
        return row["rejection_rate"], row["standard_error"]

    powers, errors = np.transpose([study() for _ in range(1000)])
    assert powers.mean() == pytest.approx(norm.sf(1.645 - 1.5), abs=0.005)
    assert errors.mean() == pytest.approx(powers.std(), rel=0.07)


def test_ties_count_in_part_and_failures_never_reject(results):
    under_null = np.repeat([0.01, 0.02, 0.5, np.nan], [3, 8, 85, 4])
    null, shifted = adjusted(results, under_null, np.repeat([0.01, 0.02, np.nan], [10, 20, 20]))
    assert (null["rejection_rate"], shifted["rejection_rate"]) == (0.05, (10 + 20 * 2 / 8) / 50)
    with pytest.raises(ValueError, match="at least 20"):
        adjusted(results, under_null[:19], under_null)


def test_a_power_that_ties_cap_is_marked(results):
    with pytest.warns(jel.JelWarning, match="cells 1, 3 stays well under 1"):
        _, row = adjusted(results, np.repeat([0.0, 0.5], [25, 75]), np.zeros(100))
    assert (row["rejection_rate"], row["cannot_reject"]) == (0.2, 100)


def test_what_cannot_be_adjusted_says_why(results):
    def with_only(is_kept):
        return replace(results, rows=list(filter(is_kept, results.rows)))

    for message, each in (
        ("were not kept", jel.StudyResults("", results.rows)),
        ("cell 4 .* has no null cell", with_only(lambda row: row["cell"] != 2)),
        ("no cell has a shift", with_only(lambda row: row["shift"] == 0)),
    ):
        with pytest.raises(ValueError, match=message):
            each.size_adjusted()


def test_a_setting_of_the_process_may_be_the_effect(results):
    rows = [row | {"effect": row["shift"], "shift": 0} for row in results.rows]
    fair = replace(results, rows=rows).size_adjusted(null={"effect": 0})
    expected = results.size_adjusted().rows
    assert_close(*([row["rejection_rate"] for row in each] for each in (fair.rows, expected)))
    assert "power" in str(fair)


def test_a_shifted_rate_is_printed_as_a_power(results):
    header, first, *_, last = str(results).splitlines()[2:]
    assert "coverage" not in header
    for line, name, row in (first, "size", results.rows[0]), (last, "power", results.rows[-1]):
        assert line[: header.index(name) + len(name)].endswith(f"{row['rejection_rate']:.3f}")
    assert "coverage" in results.rows[-1]


def test_a_latex_table_has_each_cell_in_its_place(results):
    table = results.to_latex(rows=["likelihood", "shift"], columns="level")
    body = table.split("\\midrule\n")[1].split("\\bottomrule\n")[0].replace("\\addlinespace\n", "")
    body = body.replace(r"\phantom{0}", "")
    cells = [line.removesuffix(r" \\").split(" & ") for line in body.splitlines()]
    assert [line[:2] for line in cells] == [
        ["EL", "0"],
        ["", "0.5"],
        ["AdjustedEL", "0"],
        ["", "0.5"],
    ]
    rates = np.reshape([row["rejection_rate"] for row in results.rows], (4, 2))[[0, 2, 1, 3]]
    assert [line[2:] for line in cells] == [[f"{x:.2f}" for x in pair] for pair in rates]
    bound = float(re.search(r"at most (0\.\d+)", table)[1])
    assert 0 <= bound - max(row["standard_error"] for row in results.rows) < 0.001
    assert r"50\% of \$x\_1 \& \textbackslash{}y\{\}" in table

    assert f"{rates[0, 0]:.4f}" in results.to_latex(decimals=4)
    finer = [row | {"standard_error": row["standard_error"] / 10} for row in results.rows]
    assert f"{rates[0, 0]:.3f}" in replace(results, rows=finer).to_latex()
    for message, arguments in (
        ("differ in level", ("shift", "likelihood")),
        ("no setting 'shifts'", ("shifts", None)),
        ("named twice", ("shift", "shift")),
    ):
        with pytest.raises(ValueError, match=message):
            results.to_latex(*arguments)


def test_text_that_latex_would_act_on():
    found = escaped("[a]\n*--\N{GREEK SMALL LETTER LAMDA}~^")
    assert found == r"{[}a] {*}-{}-$\lambda$\textasciitilde{}\textasciicircum{}"


def test_the_figure_shows_the_rows(results):
    figure = results.size_adjusted().plot()
    figure.savefig(io.BytesIO(), format="pdf")
    plt.close(figure)
    panel, rows = figure.axes[0], results.size_adjusted().rows
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("shift", "power")
    assert_close(
        np.float64(panel.lines[0].get_ydata()), [rows[k]["rejection_rate"] for k in (0, 4)]
    )


@pytest.mark.parametrize("cells", [slice(None), slice(2)], ids=["curves", "points"])
def test_the_figure_rings_a_cell_with_failed_runs(results, cells):
    rows = [results.rows[0] | {"unconverged": 100}, *results.rows[1:]][cells]
    figure = replace(results, rows=rows).plot()
    plt.close(figure)
    lines = [line for panel in figure.axes for line in panel.lines]
    (ring,) = np.vstack([line.get_xydata() for line in lines if line.get_fillstyle() == "none"])
    assert rows[0]["rejection_rate"] in ring
    assert "runs failed (up to 25%)" in figure.get_suptitle()


def test_the_figure_keeps_its_labels_apart_and_a_rate_in_range(results):
    wide = results.rows[0] | {"standard_error": 0.5}
    figure = replace(results, rows=[wide | {"shift": x} for x in (0, 0.1, 0.2, 30)]).plot()
    plt.close(figure)
    assert np.diff(figure.axes[0].get_xticks()).min() > 1
    assert figure.axes[0].get_ylim() == (-0.05, 1.05)
