"""The null distribution that a process draws: in tests, kernels, fits and studies."""

import functools
import tomllib

import jax
import numpy as np
import pytest

import jel
from jel.studies.cells.shared_null import error_of_rate
from jel.studies.config import read_study
from tests import direct
from tests.helpers import assert_close, compilations, quiet


def skewed(key, n, p):
    return jax.random.exponential(key, (n, p)) - 1


SKEWED = jel.Simulated(skewed, 39)


@quiet
def test_replicates_are_the_statistic_on_the_processs_draws(rng):
    x = rng.exponential(size=25)
    test = jel.mean_test(x, 1, calibration=SKEWED, key=4)
    draws = [np.asarray(skewed(jax.random.fold_in(jax.random.key(4), k), 25, 1)) for k in range(39)]
    expected = np.array(list(map(direct.el, draws)))
    assert_close(test.null_distribution, expected, rtol=1e-7)
    assert test.pvalue == (1 + np.sum(expected >= test.statistic)) / 40
    with compilations() as compiled:
        fit = jel.fit(jel.models.Mean(), x, calibration=jel.Simulated(skewed, 39))
        assert fit.test(0, 1, key=4).pvalue == test.pvalue
    assert not compiled


@pytest.mark.slow
@quiet
def test_a_one_sided_fit_keeps_the_skewness_on_its_own_side(rng):
    x = rng.exponential(size=25)
    expected = jel.mean_test(x, 1, calibration=SKEWED, alternative="less").null_distribution
    fit = jel.fit(jel.models.Mean(), x, calibration=SKEWED)
    assert_close(fit.test(0, 1, alternative="less").null_distribution, expected)
    assert_close(fit.test([[-1.0]], -1, alternative="less").null_distribution, -expected)


@pytest.mark.slow
@quiet
def test_it_is_a_kernel_and_sees_a_variable_change(rng):
    x, power = rng.exponential(size=(2, 25, 1)) - 1, 1

    def process(key, n, p):
        return jax.random.normal(key, (n, p)) ** power

    calibration = jel.Simulated(process, 39)
    kernel = jax.jit(jax.vmap(lambda g: calibration(jel.AdjustedEL(), g, 2).null.statistics))
    found = kernel(x)
    before = jel.moment_test(x[1], jel.AdjustedEL(), calibration, 2).null_distribution
    assert_close(found[1], before, rtol=1e-7)
    power = 3
    after = jel.moment_test(x[1], jel.AdjustedEL(), calibration, 2).null_distribution
    assert abs(after - before).max() > 0.1


def test_a_process_by_name_or_with_bound_settings_is_the_same_one():
    named = jel.Simulated({"name": "autoregressive", "rho": 0.5})
    assert named == jel.Simulated(functools.partial(jel.simulate.autoregressive, rho=0.5))
    assert repr(named) == "Simulated(process=autoregressive(rho=0.5), replicates=999)"
    config = """
        n = 20
        [calibration]
        name = "simulated"
        process = { name = "autoregressive", rho = [0.2, 0.5] }
        replicates = [99, 999]
    """
    cells = read_study(tomllib.loads(config)).cells
    assert len(cells) == 4
    assert cells[3].methods()[1] == named


@quiet
def test_refusals(rng):
    x = rng.exponential(size=(30, 2))

    def tested_by(process, **settings):
        return lambda: jel.mean_test(x, 1, calibration=jel.Simulated(process), **settings)

    for message, call in (
        ("from its key alone", tested_by(lambda key, n, p: rng.normal(size=(n, p)))),
        ("from its key alone", tested_by(lambda key, n, p: skewed(jax.random.key(0), n, p))),
        (r"gives the shape \(30, 1\)", tested_by(lambda key, n, p: skewed(key, n, 1))),
        ("unknown process 'independant'", tested_by("independant")),
        ("takes one process", tested_by({"name": "autoregressive", "rho": [0.1, 0.2]})),
        ("weights, clusters or strata", tested_by("independent", clusters=np.arange(30) // 2)),
        ("about 1 of the 2", lambda: jel.fit(jel.models.Mean(), x).confint(calibration=SKEWED)),
        ("not its data", lambda: jel.fit(jel.models.Quantile(), x[:, 0], calibration=SKEWED)),
        ("not its data", lambda: jel.fit(jel.models.Gini(), x[:, 0]).confint(calibration=SKEWED)),
        ("needs the process", lambda: jel.run_study({"n": 20, "calibration": "Simulated"})),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_process_whose_mean_is_not_zero_is_warned_of():
    def notes(process):
        return "".join(jel.Simulated(process).doubts_about(jel.EL(), np.zeros((25, 1)), None))

    assert "mean of about 0.5 " in notes(
        lambda key, n, p: jax.random.uniform(key, (n, p)) / 9 + 4 / 9
    )
    assert not notes(skewed)
    repeated = np.arange(25.0).repeat(2).reshape(25, 2)
    assert "have rank 1, and" in "".join(SKEWED.doubts_about(jel.EL(), repeated, None))


@pytest.mark.slow
@quiet
def test_a_regressions_process_may_draw_its_controls_too():
    x, y, z = jel.simulate.regression(0, 40, 2, controls=3)
    calibration = jel.Simulated({"name": "regression", "controls": 3}, 9)
    test = jel.coefficient_test(x, y, 1, jel.EL(), calibration, controls=z)
    x, y, z = jel.simulate.regression(jax.random.fold_in(jax.random.key(0), 4), 40, 2, controls=3)
    drawn = jel.coefficient_test(x, y, 1, jel.EL(), controls=z)
    assert test.null_distribution[4] == pytest.approx(drawn.statistic, rel=1e-6)


@pytest.mark.slow
def test_a_study_simulates_once_for_a_cell_and_counts_that_error(tmp_path):
    drawn, power = [], 1

    def process(key, n, p):
        jax.debug.callback(lambda _: drawn.append(1), jax.random.key_data(key))
        return (jax.random.exponential(key, (n, p)) - 1) * power

    config = {"process": skewed, "n": 15, "runs": 3000, "keep_runs": True}
    config["calibration"] = jel.Simulated(process, 1999)
    results = jel.run_study(config, tmp_path)
    (row,), pvalues = results.rows, results.runs["pvalue"]
    assert 1999 <= len(drawn) < 3000
    assert (np.diff(pvalues[results.runs["statistic"].argsort()]) <= 0).all()
    assert row["standard_error"] == pytest.approx((0.0475 / 3000 + 0.0475 / 2000) ** 0.5, rel=0.1)
    assert row["rejection_rate"] == pytest.approx(0.05, abs=0.02)  # chi-square's is 0.11
    power = -1
    with pytest.raises(ValueError, match="holds a different study"):
        jel.run_study(config, tmp_path)


def test_the_error_that_a_shared_null_gives_a_power(rng):
    from scipy.stats import norm

    thresholds = np.sort(rng.normal(size=(2000, 999)))[:, -50]
    powers = norm.sf(thresholds - 1.5)
    assert error_of_rate(powers.mean(), 0.95, 999) == pytest.approx(powers.std(), rel=0.06)
