"""A user's object runs as it is today: with all its fields, variables and replaced methods."""

import pickle
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jel
from jel.extending import ChiSquareNull, Model, MonteCarlo, Replicates, Setup
from tests import direct
from tests.helpers import compilations, quiet
from tests.studies.test_running import data_sets

READ = {"offset": 0.0}


@pytest.fixture(autouse=True)
def _no_offset():
    READ["offset"] = 0.0


@dataclass(frozen=True)
class Hidden(jel.Likelihood):
    centre: object = field(default=0.0, repr=False)

    def ratio(self, g, weights):
        return jel.EL()(g - jnp.reshape(jnp.asarray(self.centre), (1, -1)), weights)


def test_a_study_runs_the_fields_that_are_not_printed_and_tells_them_apart(tmp_path):
    centres = [0.0, 0.5, np.array([0.3]), [0.2]]
    config = {"n": 30, "runs": 40, "likelihood": list(map(Hidden, centres))}
    rows = jel.run_study(config, tmp_path).rows
    for centre, row in zip(centres, rows, strict=True):
        statistics = [direct.el(x - np.ravel(centre)) for x in np.asarray(data_sets(config)[0])]
        assert row["rejections"] == np.sum(np.array(statistics) > stats.chi2.ppf(0.95, 1))
    labels = ["Hidden", "Hidden(centre=0.5)", "Hidden(centre=[0.3])", "Hidden(centre=(0.2,))"]
    assert [row["likelihood"] for row in rows] == labels
    config["likelihood"][2] = Hidden(np.array([0.30001]))
    with pytest.raises(ValueError, match="differ in arrays"):
        jel.run_study(config, tmp_path)


@dataclass(frozen=True)
class Shifted(jel.Likelihood):
    def ratio(self, g, weights):
        return jel.EL()(g + READ["offset"], weights)


@dataclass(frozen=True)
class ShiftedMean(Model):
    def moments(self, params, data):
        return data + READ["offset"] - params[0]

    def setup(self, sample):
        return Setup(replace(self), np.zeros(1), ["mean"])


@dataclass(frozen=True)
class MoreDegrees(jel.Calibration):
    def null(self, likelihood, g, ratio, key):
        return ChiSquareNull(jnp.asarray(1 + 8 * READ["offset"], g.dtype), jnp.ones((), g.dtype))


def test_tests_and_kernels_read_todays_variables_and_compile_only_when_those_change(rng):
    x, likelihood = rng.normal(size=(40, 1)), Shifted()
    for offset in (0.0, 0.25):
        READ["offset"], expected = offset, direct.el(x + offset)
        test = jel.mean_test(x, 0, likelihood, MoreDegrees())
        assert (test.statistic, vars(test.likelihood)) == (pytest.approx(expected), {})
        assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 1 + 8 * offset))
        assert float(MoreDegrees()(likelihood, x).pvalue) == pytest.approx(test.pvalue)
        assert float(jel.log_likelihood(x, likelihood)) == pytest.approx(-expected / 2)
    READ["offset"] = 0.0
    with compilations() as seen:
        assert jel.mean_test(x, 0, likelihood).statistic == pytest.approx(direct.el(x))
    assert not seen


def test_a_fit_reads_todays_variables_and_an_earlier_one_refuses_to_mix_them(rng):
    x = rng.normal(size=40)
    earlier = jel.fit(jel.models.Mean(), x, likelihood=Shifted())
    READ["offset"] = 0.25
    fit = jel.fit(jel.models.Mean(), x, likelihood=Shifted())
    assert (earlier.params[0], fit.params[0]) == pytest.approx((x.mean(), x.mean() + 0.25))
    with pytest.raises(ValueError, match=r"Shifted computes something else .* Fit again"):
        earlier.confint()
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.test(0, 0.1).statistic == pytest.approx(direct.el(x[:, None] + 0.15))


def test_a_study_reads_todays_variables():
    interval = {"n": 30, "runs": 20, "measure": "interval", "truth": 0, "likelihood": "Sandwich"}
    test, found = {"n": 30, "runs": 20, "likelihood": Shifted()}, []
    for READ["offset"] in (0.0, 5.0):
        bias = jel.run_study(interval | {"model": ShiftedMean()}).rows[0]["bias"]
        found.append((bias, jel.run_study(test).rows[0]["outside_hull"]))
    assert (found[1][0] - found[0][0], found[0][1], found[1][1]) == (pytest.approx(5), 0, 20)


def _wild(likelihood, centred, key, index):
    factors = jax.random.normal(jax.random.fold_in(key, index), (len(centred), 1), centred.dtype)
    ratio = likelihood(factors * centred)
    return ratio.statistic, ratio.status


def wild_simulation(self, likelihood, g, key):
    return Replicates(Partial(_wild, likelihood, g - g.mean(axis=0)[None], key), 99, size=g.size)


@quiet
def test_a_replaced_simulation_is_the_one_that_tests_and_fits_use(rng):
    class OfBootstrap(jel.Bootstrap):
        simulation = wild_simulation

    class Alone(MonteCarlo):
        simulation, draw_count = wild_simulation, lambda *_: 99

    x = rng.exponential(size=40)
    fit = jel.fit(jel.models.Mean(), x)
    found, expected, plain = (
        (*fit.confint(calibration=each)[0], jel.mean_test(x, 1, calibration=each).critical_value())
        for each in (OfBootstrap(99), Alone(), jel.Bootstrap(99))
    )
    assert found == pytest.approx(expected)
    assert found != pytest.approx(plain, rel=1e-3)


def test_normal_draws_do_not_stand_in_for_a_replaced_null(rng):
    class Cautious(jel.ChiSquare):
        null = MoreDegrees.null

    fit = jel.fit(jel.models.Mean(), rng.normal(size=(40, 2)))
    with pytest.raises(ValueError, match="Cautious"):
        fit.confint(simultaneous=True, calibration=Cautious())


class Doubled(jel.EL):
    def __call__(self, g, weights=None):
        ratio = super().__call__(g, weights)
        return replace(ratio, statistic=2 * ratio.statistic)


@pytest.mark.parametrize("calibration", [jel.Bootstrap(19), jel.WienerPaths(19)], ids=repr)
@quiet
def test_a_replaced_call_makes_the_replicates_too(rng, calibration):
    class StillInvariant(Doubled):
        affine_invariant = True

    x = rng.normal(size=30)
    plain, doubled = (jel.mean_test(x, 0, own, calibration) for own in (jel.EL(), StillInvariant()))
    assert doubled.null.statistics == pytest.approx(2 * plain.null.statistics)


def test_a_replaced_part_drops_the_shortcuts_of_a_class_that_was_complete():
    class Rescaled(jel.BlockEL):
        def statistic_scale(self, n, q):
            return 1.0

    class OwnPairs(jel.SplitEL):
        def solved_rows(self, g):
            return jnp.tanh(super().solved_rows(g))

    assert (jel.BlockEL.has_closed_form, jel.SplitEL.runs_in_numpy) == (True, True)
    assert not any([Rescaled.has_closed_form, Rescaled.runs_in_numpy, OwnPairs.runs_in_numpy])


def test_censored_fits_refuse_what_they_would_ignore(rng):
    class OwnMoments(jel.models.RestrictedMean):
        def moments(self, params, data):
            return data[0] - params

    data = rng.exponential(size=30), np.ones(30)
    with pytest.raises(ValueError, match="leave the likelihood out"):
        jel.fit(jel.models.RestrictedMean(1.0), data, likelihood=Doubled())
    with pytest.raises(ValueError, match="OwnMoments replaces its parent's moments"):
        jel.fit(OwnMoments(1.0), data)


@quiet
def test_replaced_moments_are_not_given_data_in_their_parents_basis(rng):
    class Shrunk(jel.models.InstrumentalVariables):
        def moments(self, params, data):
            return super().moments(params, data) - 0.1 * params[None]

    x = np.column_stack([np.ones(60), 1000 + rng.normal(size=60)])
    y = x[:, 1] + rng.normal(size=60)
    expected = np.linalg.solve(x.T @ x / 60 + 0.1 * np.eye(2), x.T @ y / 60)
    assert jel.fit(Shrunk(), (y, x, x)).params == pytest.approx(expected, rel=1e-5)
