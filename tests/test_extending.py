"""Likelihoods, calibrations and models written by users, and the guards that they get."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jel
from jel.extending import MonteCarlo, Replicates
from tests import direct
from tests.helpers import assert_close, quiet


@dataclass(frozen=True)
class Wrapped(jel.Likelihood):
    """It says nothing about itself."""

    inner: jel.Likelihood

    def ratio(self, g, weights):
        return self.inner(g, weights)


@dataclass(frozen=True)
class Same(jel.Likelihood):
    def ratio(self, g, weights):
        return jel.EL()(g, weights)


@dataclass(frozen=True)
class Subclassed(jel.EL):
    def ratio(self, g, weights):
        return super().ratio(2 * g, weights)


@pytest.mark.parametrize("likelihood", [Same(), Subclassed(), Wrapped(jel.AdjustedEL())], ids=repr)
def test_more_moments_than_rows_are_refused_as_el_refuses_them(rng, likelihood):
    with pytest.raises(ValueError, match=r"cannot test 9 moments.*no interior.*PenalizedEL"):
        jel.mean_test(rng.normal(size=(5, 9)), 0, likelihood)


def test_a_study_is_refused_too():
    with pytest.raises(ValueError, match="is impossible: Same cannot test 9 moments with 5 rows"):
        jel.run_study({"n": 5, "p": 9, "likelihood": Same()})


@quiet
@pytest.mark.parametrize("shape", [(20, 3), (7, 4)])
def test_few_rows_get_els_warnings(rng, shape):
    x = rng.normal(size=shape)
    expected = jel.mean_test(x).warnings
    assert expected
    found = jel.mean_test(x, 0, Same()).warnings
    assert [note.replace("Same", "EL") for note in found] == list(expected)


@pytest.mark.parametrize(
    ("inner", "calibration"),
    [(jel.PenalizedEL(), jel.SignFlip(19)), (jel.SplitEL(), jel.ChiSquare())],
)
def test_one_that_is_for_many_moments_is_not_refused(rng, inner, calibration):
    x = rng.normal(size=(60, 80))
    found, expected = (jel.mean_test(x, 0, each, calibration) for each in (Wrapped(inner), inner))
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-9)
    assert found.warnings == ()


def test_blocks_are_counted_from_what_the_ratio_returns(rng):
    @dataclass(frozen=True)
    class Blocks(Wrapped):
        time_series = True

    with pytest.raises(ValueError, match="cannot test 4 moments with 3 blocks"):
        jel.mean_test(rng.normal(size=(30, 4)), 0, Blocks(jel.BlockEL(10, 10)))


@dataclass(frozen=True)
class Grouped(jel.Likelihood):
    """EL of the means of pairs of rows."""

    uses_weights: bool = True

    def ratio(self, g, weights):
        return jel.EL()((g[::2] + g[1::2]) / 2, weights if self.uses_weights else None)


@quiet
def test_one_that_solves_on_fewer_rows_is_resampled_and_fitted_by_those(rng):
    x, bootstrap = rng.normal(size=(80, 1)), jel.Bootstrap(19)
    pairs = (x[::2] + x[1::2]) / 2
    found, expected = (
        jel.mean_test(x, 0, Grouped(), bootstrap),
        jel.mean_test(pairs, 0, None, bootstrap),
    )
    assert_close(found.null_distribution, expected.null_distribution, rtol=1e-8)
    fits = jel.fit(jel.models.Mean(), x, likelihood=Grouped()), jel.fit(jel.models.Mean(), pairs)
    for calibration in (None, bootstrap):
        assert_close(*(fit.confint(calibration=calibration) for fit in fits), rtol=1e-7)


def test_one_that_ignores_its_weights_is_caught_by_the_bootstrap(rng):
    with pytest.warns(jel.JelWarning, match="may ignore the weights"):
        jel.mean_test(rng.normal(size=80), 0, Grouped(uses_weights=False), jel.Bootstrap(19))


def test_fields_may_have_the_names_of_traits(rng):
    @dataclass(frozen=True)
    class Named(Same):
        rows: int
        size: int
        block_length: int

    x = rng.normal(size=(40, 1))
    assert jel.mean_test(x, 0, Named(1, 2, 3)).statistic == pytest.approx(direct.el(x))


def test_replacing_the_ratio_drops_the_shortcuts_that_are_not_stated_again():
    class Restated(Subclassed):
        affine_invariant = True

    class Renamed(jel.EL):
        pass

    def claims(cls):
        own_weights = cls.ratio_by_weights is not jel.Likelihood.ratio_by_weights
        return cls.affine_invariant, cls.runs_in_numpy, cls.has_closed_form, own_weights

    assert claims(Renamed) == (True, True, True, True)
    assert claims(Subclassed) == (False, False, False, False)
    assert claims(Restated) == (True, False, False, False)


@quiet
def test_a_trait_is_what_the_calibrations_go_by(rng):
    class Fussy(Same):
        def traits(self, n, q):
            return replace(super().traits(n, q), allows_repeats=False, is_plain=True)

    x = rng.normal(size=(40, 2))
    with pytest.raises(ValueError, match="Bootstrap cannot calibrate Fussy"):
        jel.mean_test(x, 0, Fussy(), jel.Bootstrap())
    found, expected = (jel.mean_test(x, 0, each, jel.Bartlett()) for each in (Fussy(), jel.EL()))
    assert found.pvalue == pytest.approx(expected.pvalue)


@quiet
@pytest.mark.parametrize(
    ("likelihood", "calibration"),
    [
        (jel.BlockEL(30), jel.BlockBootstrap(499)),
        (jel.AdjustedBlockEL(30), jel.SieveBootstrap(99)),
        (jel.BlockEL(5), jel.Subsampling(150)),
        (jel.AdjustedEL(), jel.SignFlip(99)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_one_simultaneous_interval_is_the_ordinary_one(likelihood, calibration):
    x = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=400))
    fit = jel.fit(jel.models.Mean(), x, likelihood=likelihood, calibration=calibration)
    assert np.isfinite(fit.confint()).all()
    assert_close(fit.confint(simultaneous=True), fit.confint(), rtol=1e-9)


def _reversed_signs(likelihood, g, key, index):
    signs = jnp.where(jnp.arange(len(g), dtype=index.dtype) <= index, -1.0, 1.0)
    ratio = likelihood(g * signs[:, None])
    return ratio.statistic, ratio.status


@dataclass(frozen=True)
class FirstRowsFlipped(MonteCarlo):
    def draw_count(self, likelihood, n, q):
        return n - 1

    def simulation(self, likelihood, g, key):
        assert isinstance(g, jax.Array)
        one = jax.tree_util.Partial(_reversed_signs, likelihood, g, key)
        return Replicates(one, len(g) - 1, g.size)

    def doubts_about(self, likelihood, g, null):
        yield f"only {len(g) - 1} patterns"


@quiet
def test_a_users_monte_carlo_runs_in_tests_kernels_and_fits(rng):
    x = rng.normal(size=30)
    expected = [direct.el(np.r_[-x[:k], x[k:]]) for k in range(1, 30)]
    result = jel.mean_test(x, 0, None, FirstRowsFlipped())
    assert_close(result.null_distribution, expected, rtol=1e-9)
    assert result.warnings == ("only 29 patterns",)
    assert FirstRowsFlipped()(jel.EL(), x).pvalue == pytest.approx(result.pvalue)
    fit = jel.fit(jel.models.Mean(), x, calibration=FirstRowsFlipped())
    assert "only 29 patterns" in fit.warnings
    centred = jel.mean_test(x, x.mean(), None, FirstRowsFlipped())
    assert direct.el(x - fit.confint(0.9)[0, 0]) == pytest.approx(centred.critical_value(0.9))


@quiet
def test_a_replaced_null_is_the_one_that_tests_and_fits_use(rng):
    class Hotelling(jel.Bootstrap):
        def null(self, likelihood, g, ratio, key):
            return jel.F()(likelihood, g).null

    x = rng.normal(size=30)
    assert jel.mean_test(x, 0, None, Hotelling()).pvalue == pytest.approx(
        jel.mean_test(x, 0, None, jel.F()).pvalue
    )
    fit = jel.fit(jel.models.Mean(), x)
    assert_close(*(fit.confint(calibration=each) for each in (Hotelling(), jel.F())))
