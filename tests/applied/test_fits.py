"""Tests, intervals and regions of a fit."""

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jel
from jel.backend.compilation.tracing import on_flat_vector
from jel.backend.keys import random_counts
from tests import direct
from tests.helpers import assert_close, assert_equal, compilations, matrix, quiet

pytestmark = quiet
NILE = matrix("nile")[:, 0]
CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def means():
    x = np.random.default_rng(0).exponential(size=(80, 3)) @ [[1, 0.8, 0], [0, 0.6, 0], [0, 0, 1]]
    with np.errstate(all="raise"):
        return x, jel.fit(jel.models.Mean(), pd.DataFrame(x, columns=["a", "b", "<c>"]))


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-12, 0), (1, 1e11), (1e150, 0)])
def test_the_nile_interval_in_any_units(scale, shift):
    """The values are those of melt and statsmodels."""
    ends = np.asarray(jel.fit(jel.models.Mean(), NILE * scale + shift).confint())
    assert_close((ends - shift) / scale, [[886.7753927, 953.2083993]], atol=5e-8 + 4e-16 * shift)


def test_estimates_errors_and_probabilities(means):
    x, fit = means
    assert_close(fit.params, x.mean(axis=0), rtol=1e-12)
    assert_close(fit.covariance, np.cov(x.T, bias=True) / 80, rtol=1e-8)
    assert_close(fit.probabilities, 1 / 80, rtol=1e-10)
    assert fit.overidentification is None


def test_every_way_to_state_a_hypothesis(means):
    x, fit = means
    difference = x[:, 0] - x[:, 1]
    with compilations() as compiled:
        for arguments, rows in [
            (({"b": 1.3},), x[:, 1] - 1.3),
            (("b", 1.3), x[:, 1] - 1.3),
            ((1, 1.3), x[:, 1] - 1.3),
            (({"<c>": 1, "a": 1.2},), x[:, [0, 2]] - [1.2, 1]),
            (([1, -1, 0], -0.2), difference + 0.2),
            (([[1, -1, 0], [-2, 2, 0]], [-0.2, 0.4]), difference + 0.2),
            ((pd.DataFrame({"b": [-1], "a": [1]}), -0.2), difference + 0.2),
            ((None, [1.2, 1.3, 1]), x - [1.2, 1.3, 1]),
            (("a", 4.5), x[:, 0] - 4.5),
            (("a", -1), x[:, 0] + 1),
        ]:
            result = fit.test(*arguments)
            df = np.reshape(rows, (80, -1)).shape[1]
            assert result.statistic == pytest.approx(direct.el(rows), rel=1e-8)
            assert result.pvalue == pytest.approx(stats.chi2.sf(direct.el(rows), df), rel=1e-6)
        fit.confint()
    assert compiled == []


def test_a_smooth_function_and_an_unbounded_interval(means):
    """The ratio of means r is the root of the moment `a - r b`, so its profile is plain EL."""
    x, fit = means
    quotient = lambda theta: theta[0] / theta[2]  # noqa: E731
    assert fit.test(quotient, 0.9).statistic == pytest.approx(direct.el(x[:, 0] - 0.9 * x[:, 2]))
    for end in fit.confint(0.95, of=quotient)[0]:
        assert direct.el(x[:, 0] - end * x[:, 2]) == pytest.approx(CRITICAL, rel=1e-8)

    weak = np.c_[x[:, :2], x[:, 2] - x[:, 2].mean() + 0.1]
    with pytest.warns(jel.JelWarning, match="only the piece"):
        lower, upper = jel.fit(jel.models.Mean(), weak).confint(0.95, of=quotient)[0]
    assert upper == np.inf
    assert direct.el(weak[:, 0] - lower * weak[:, 2]) == pytest.approx(CRITICAL, rel=1e-7)


def test_a_region_lies_on_the_critical_value(means):
    x, fit = means
    boundary = fit.region(0.9, of=["a", "b"], points=8)
    assert list(boundary.columns) == ["a", "b"]
    found = [direct.el(x[:, :2] - point) for point in boundary]
    assert_close(found, stats.chi2.ppf(0.9, 2), rtol=1e-8)


def test_simultaneous_intervals_and_tests(means):
    x, fit = means
    normal = stats.multivariate_normal(cov=np.corrcoef(x.T), seed=0)
    inside = lambda z: normal.cdf([z] * 3, lower_limit=[-z] * 3)  # noqa: E731
    critical = optimize.brentq(lambda z: inside(z) - 0.95, 1, 4, xtol=1e-3) ** 2
    ends = np.asarray(fit.confint(simultaneous=True))
    assert direct.el(x[:, 1] - ends[1, 0]) == pytest.approx(critical, rel=0.015)
    table = fit.simultaneous_test(None, ends[:, 1])
    assert_close(table["pvalue"], 0.05, atol=1e-4)


def test_a_resampled_simultaneous_interval_is_set_by_the_largest_statistic(means):
    x, fit = means
    largest = []
    for index in range(39):
        counts = random_counts(jax.random.fold_in(jax.random.key(0), index), 80, int)
        largest.append(max(map(direct.el, np.repeat(x - x.mean(axis=0), counts, axis=0).T)))
    ends = fit.confint(0.9, simultaneous=True, calibration=jel.Bootstrap(39))
    assert direct.el(x[:, 1] - ends["b"][0]) == pytest.approx(sorted(largest)[-4], rel=1e-7)


def test_the_bootstrap_estimates_again_in_each_replicate(means):
    x, fit = means
    result = fit.test("a", 1.0, calibration=jel.Bootstrap(19), key=5)
    for index in range(3):
        counts = random_counts(jax.random.fold_in(jax.random.key(5), index), 80, int)
        rows = np.repeat(x[:, 0] - x[:, 0].mean(), counts)
        assert result.null_distribution[index] == pytest.approx(direct.el(rows), rel=1e-7)
    end = fit.confint(0.9, of="a", calibration=jel.Bootstrap(19), key=5)[0, 0]
    table = fit.to_frame(level=0.9, calibration=jel.Bootstrap(19), key=5)
    assert table.loc["a", "lower"] == pytest.approx(end, rel=1e-8)
    assert direct.el(x[:, 0] - end) == pytest.approx(result.critical_value(0.9))
    with pytest.warns(jel.JelWarning, match="too few"):
        assert list(fit.confint(0.99, of="a", calibration=jel.Bootstrap(19))[0]) == [
            -np.inf,
            np.inf,
        ]


def test_integer_weights_equal_repeated_rows(means, rng):
    x, _ = means
    counts = rng.multinomial(80, np.full(80, 1 / 80))
    weighted = jel.fit(jel.models.Mean(), x, weights=counts)
    repeated = jel.fit(jel.models.Mean(), np.repeat(x, counts, axis=0))
    assert_close(weighted.covariance, repeated.covariance, rtol=1e-8)
    for calibration in (jel.ChiSquare(), jel.Bootstrap(19)):
        ends = [fit.confint(0.9, of=0, calibration=calibration) for fit in (weighted, repeated)]
        assert_close(*ends, rtol=1e-8)


def test_influence_is_the_change_from_leaving_a_row_out(means):
    x, fit = means
    changes = [x.mean(axis=0) - np.delete(x, row, axis=0).mean(axis=0) for row in range(80)]
    assert_close(fit.influence()[:, :3], np.array(changes) * 79 / 80, atol=1e-10)


def test_frames_and_html(means):
    _, fit = means
    assert_close(fit.confint(of=pd.Series({"b": 1, "a": 0})), fit.confint(of="b"))
    assert fit.to_frame().loc["<c>", "lower"] == fit.confint()["<c>"][0]
    assert fit.confint().to_frame("polars")["name"].to_list() == fit.names == ["a", "b", "<c>"]
    for page in (fit._repr_html_(), fit.confint()._repr_html_()):
        assert "&lt;c&gt;" in page
        assert "<c>" not in page


def test_plots_show_what_the_methods_return(means):
    x, fit = means
    new = lambda: matplotlib.figure.Figure().subplots()  # noqa: E731
    values, statistics = jel.plot.profile(fit, "a", ax=new()).lines[0].get_data()
    assert statistics[5] == pytest.approx(direct.el(x[:, 0] - values[5]))
    drawn = jel.plot.region(fit, ["a", "b"], level=0.9, ax=new()).lines[0].get_xydata()
    assert_close(drawn[:-1], fit.region(0.9, of=["a", "b"]))
    grid, density = (
        jel.plot.null_distribution(fit.test(["a", "b"], 1), ax=new()).lines[0].get_data()
    )
    assert_close(density, stats.chi2.pdf(grid, 2), rtol=1e-3)
    assert_close(jel.plot.weights(fit, ax=new()).lines[0].get_ydata(), fit.probabilities)


def test_an_over_identified_fit_with_pytree_parameters():
    def moments(params, data):
        deviation = data["volume"] / 100 - params["centre"]
        return jnp.stack([deviation, deviation**3], axis=1)

    fit = jel.fit(moments, pd.DataFrame({"volume": NILE}), {"centre": 0.0})
    assert fit.names == ["centre"]
    assert fit.params["centre"] == pytest.approx(9.20636, abs=5e-6)
    assert fit.overidentification.statistic == pytest.approx(1.7667536, abs=5e-8)
    assert fit.overidentification.pvalue == pytest.approx(stats.chi2.sf(1.7667536, 1))
    deviation = NILE / 100 - fit.confint()[0, 1]
    assert direct.el(np.c_[deviation, deviation**3]) == pytest.approx(1.7667536 + CRITICAL)
    assert "over-identification" in fit.summary()


def test_a_fit_reads_todays_variables_and_keeps_its_own_copies():
    income, weights, powers = np.arange(20_000, 200_000, 2000), np.ones(90), np.ones(1)
    frame = pd.DataFrame({"income": income, "town": "Oslo", "gaps": np.nan})

    def moments(theta, data):
        return data["income"] ** 4 * powers / 1e20 - theta

    first = jel.fit(moments, frame, 1.0, weights=weights)
    assert first.params == pytest.approx(np.mean(income**4.0) / 1e20)
    ends = np.asarray(first.confint())
    powers *= 3
    weights *= 4
    with compilations() as compiled:
        assert jel.fit(moments, frame, 1.0).params == pytest.approx(3 * first.params)
    assert compiled == []
    assert_equal(first.confint(), ends)
    with pytest.raises(TypeError, match=r"^column 'town' of data holds text"):
        jel.fit(lambda theta, data: data["town"] - theta, frame, 1.0)


def test_a_changed_number_is_a_different_program():
    def traced(level):
        scale = np.full(2, level)
        functions = (lambda t: t * level, lambda t: jax.jit(lambda t: t * scale)(t))
        return [jax.tree.structure(on_flat_vector(f, lambda t: t, jnp.ones(2))) for f in functions]

    assert traced(0.1)[0] == traced(0.1)[0] != traced(np.nextafter(0.1, 1))[0]
    assert traced(0.1)[1] != traced(0.2)[1]


def test_a_time_series_interval_is_where_its_test_turns():
    likelihood, sieve = jel.AdjustedBlockEL(a=2.0), jel.SieveBootstrap(99)
    fit = jel.fit(jel.models.Mean(), NILE, likelihood=likelihood, calibration=sieve)
    ends = fit.confint()[0]
    test = fit.test(0, ends[0])
    assert test.statistic == pytest.approx(test.critical_value(0.95), rel=1e-8)
    assert test.statistic == pytest.approx(
        100 / 480 * direct.adjusted(direct.blocks(NILE[:, None] - ends[0], 5, 1), 2)
    )
    assert ends[1] - ends[0] > 1.5 * (953.2 - 886.8)

    capped = jel.fit(jel.models.Mean(), NILE, likelihood=jel.AdjustedBlockEL(a=40.0))
    assert capped.calibration == jel.SieveBootstrap()
    with pytest.warns(jel.JelWarning, match="ceiling"):
        assert list(capped.confint(0.9999, calibration=jel.ChiSquare())[0]) == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.test({"aa": 0}), "no parameter 'aa'; did you mean 'a'"),
        (lambda fit: fit.test([1.0, 2.0]), "a coefficient for each of the 3 parameters"),
        (lambda fit: fit.test([[1, 0, 0], [2, 0, 0]], [1, 1]), "contradicts"),
        (lambda fit: fit.test([0, 0, 0]), "does not change"),
        (lambda fit: fit.test("a", calibration=jel.Bartlett()), "does not allow for parameters"),
        (lambda fit: fit.test(1), "could be a position or a value"),
        (lambda fit: fit.confint(95), "level must be between"),
        (lambda fit: fit.confint(simultaneous=True, calibration=jel.F()), "cannot be simultaneous"),
        (lambda fit: fit.region(), "two distinct quantities"),
    ],
)
def test_bad_questions_are_named(means, call, message):
    with pytest.raises(ValueError, match=message):
        call(means[1])


@pytest.mark.parametrize(
    ("moments", "init", "error", "message"),
    [
        (lambda t, d: d["x"] - t.sum(), [0.0, 0.0], ValueError, "1 moments cannot identify 2"),
        (lambda t, d: jnp.log(d["x"] - t), 1000.0, ValueError, r"returns nan \(row 2, moment 0\)"),
        (lambda t, d: jnp.mean(d["x"] - t), 0.0, ValueError, "not their mean"),
        (lambda t, d: jnp.stack([d["x"] - t] * 2), 0.0, ValueError, "Stack the moments on axis 1"),
        (lambda t, d: d["xx"] - t, 0.0, ValueError, "unknown column 'xx'; did you mean 'x'"),
        (lambda t, d: np.asarray(d["x"]) - t, 0.0, TypeError, "written in jax.numpy"),
        (
            lambda t, d: jnp.where(d["x"] < t, 0.5, -0.5),
            900.0,
            jel.ConvergenceError,
            "step function",
        ),
        (lambda t, d: d["x"] - t, None, TypeError, "needs init"),
        (lambda t, d: d["x"] - t, np.nan, ValueError, "init must hold finite numbers"),
    ],
)
def test_bad_moment_functions_are_named(moments, init, error, message):
    with pytest.raises(error, match=message):
        jel.fit(moments, {"x": NILE}, init)
