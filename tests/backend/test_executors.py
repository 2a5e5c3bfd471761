"""NumPy and the compiled kernels run one source, and must give the same answers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel.backend import launching
from jel.backend.compilation import effort
from jel.backend.executors import eagerly
from jel.backend.keys import fold_in, random_counts, random_normal, split
from tests import direct
from tests.helpers import assert_close, assert_equal, compilations, in_numpy, matrix, quiet, stacked
from tests.likelihoods.catalogue import each_likelihood, moments

FIELDS = "statistic", "log_ratio", "probabilities", "multiplier", "status", "rank", "ceiling"


def assert_same(found, expected):
    for field in FIELDS:
        first, second = np.broadcast_arrays(getattr(found, field), getattr(expected, field))
        is_solved = np.broadcast_to(expected.status, first.shape[:1]) == jel.Status.CONVERGED
        assert not np.isnan(first[is_solved]).any(), field
        assert_close(first, second, rtol=1e-8, atol=1e-11, err_msg=field, equal_nan=True)


@each_likelihood
def test_a_ratio_alone_and_in_lanes(likelihood):
    dependent, missing = moments(3)[:, :1] * [1, -2], np.full((32, 2), np.nan)
    batch = np.stack([moments(0), moments(1), moments(2) + 9, dependent, missing])
    expected = stacked(likelihood, batch)
    assert list(expected.status[[0, 4]]) == [jel.Status.CONVERGED, jel.Status.INVALID_INPUT]
    assert_same(stacked(lambda g: in_numpy(likelihood, g), batch), expected)
    assert_same(in_numpy(likelihood, batch), expected)


@pytest.mark.parametrize(
    "likelihood",
    [
        jel.EL(),
        jel.AdjustedEL(),
        jel.AdjustedEL("bartlett"),
        jel.BalancedEL(),
        jel.MahalanobisEL(),
        jel.PenalizedEL(),
    ],
    ids=repr,
)
def test_lanes_of_weights(rng, likelihood):
    g, counts = moments(0), rng.integers(0, 4, (9, 32)).astype(float)
    assert_same(in_numpy(likelihood, g, counts), stacked(lambda w: likelihood(g, w), counts))


PAIRS = [
    (jel.Bootstrap(23), jel.EL()),
    (jel.Bootstrap(23), jel.AdjustedEL("bartlett")),
    (jel.Bootstrap(23), jel.SplitEL(jax.random.key(3))),
    (jel.SignFlip(23), jel.SplitEL(3)),
    (jel.SignFlip(23), jel.PenalizedEL()),
    (jel.SignFlip(23), jel.PenalizedEL(cross_fit=True)),
    (jel.Subsampling(), jel.PenalizedEL()),
    (jel.BlockBootstrap(23), jel.ProgressiveBlockEL(0.5)),
    (jel.SieveBootstrap(23), jel.AdjustedBlockEL()),
    (jel.SieveBootstrap(23), jel.PenalizedEL()),
    (jel.WienerPaths(23), jel.ExpansiveBlockEL()),
]


@pytest.mark.quick_cases("Bootstrap-EL", "SignFlip", "Sieve")
@quiet
@pytest.mark.parametrize(("calibration", "likelihood"), PAIRS, ids=lambda x: type(x).__name__)
def test_replicates_are_the_same_once_compiled(rng, monkeypatch, calibration, likelihood):
    g = rng.exponential(size=(70, 3)) - 1
    at_once = jel.moment_test(g, likelihood, calibration, 5)
    monkeypatch.setattr(launching, "_in_numpy", lambda *_: pytest.fail("it ran in NumPy"))
    monkeypatch.setattr(effort, "LONG_JOB", 0)
    compiled = jel.moment_test(g, likelihood, calibration, 5)
    assert_close(at_once.null_distribution, compiled.null_distribution, rtol=1e-8)
    assert at_once.pvalue == compiled.pvalue


@quiet
@pytest.mark.parametrize(
    ("name", "likelihood", "calibration", "expected"),
    [
        ("growth", jel.EL(), jel.Bootstrap(3), [2.3389812463, 3.5912354879, 2.8171040221]),
        ("growth", jel.SplitEL(), jel.Bootstrap(3), [4.0139927008, 0.029570710072, 0.3598280617]),
        (
            "elnino",
            jel.PenalizedEL(),
            jel.SignFlip(3),
            [0.10338650929, 0.37124644399, 0.56262776595],
        ),
        (
            "growth",
            jel.AdjustedBlockEL(),
            jel.SieveBootstrap(3),
            [5.4846057501, 1.3110645432, 3.4395201785],
        ),
        (
            "nile",
            jel.AdjustedBlockEL(a="bartlett"),
            jel.BlockBootstrap(3),
            [1.8955599015, 0.011957719188, 4.2094070797],
        ),
        (
            "nile",
            jel.ExpansiveBlockEL(),
            jel.WienerPaths(3),
            [3.6484439446, 0.35300927267, 0.44326856099],
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_key_gives_the_replicates_that_it_gave_in_version_0_1(
    name, likelihood, calibration, expected
):
    x = matrix(name)
    result = jel.mean_test(x, np.median(x, axis=0), likelihood, calibration, 7)
    # Normal draws are float32, and their last bit depends on how hard XLA optimises.
    rtol = 1e-6 if isinstance(calibration, jel.WienerPaths) else 1e-9
    assert_close(result.null_distribution, expected, rtol=rtol)


@eagerly()
def test_numpy_draws_what_jax_draws():
    key = jax.random.key(11)
    words = np.asarray(jax.random.key_data(key))
    assert_equal(split(words), jax.random.key_data(jax.random.split(key)))
    found = random_normal(fold_in(words, np.arange(3)), (50, 2))
    expected = jax.jit(lambda key: random_normal(jax.random.fold_in(key, 2), (50, 2)))(key)
    assert_equal(found[2], expected)


@quiet
def test_a_key_of_another_generator_is_split_by_jax(rng):
    g, key = rng.normal(size=(40, 1)), jax.random.key(1, impl="unsafe_rbg")
    found = jel.moment_test(g, jel.BlockEL(2), jel.SieveBootstrap(5), key).null_distribution
    expected = jel.SieveBootstrap(5)(jel.BlockEL(2), g, key).null.statistics
    assert_close(found, expected, rtol=1e-8)


@quiet
def test_a_loop_of_small_jobs_comes_to_be_compiled_once(rng, monkeypatch):
    x, bootstrap = rng.normal(size=(41, 2)), jel.Bootstrap(100)
    monkeypatch.setattr(effort, "LONG_LOOP", 10_000)  # each job is 4,500 entries
    counts = []
    for _ in range(6):
        with compilations() as compiled:
            jel.mean_test(x, calibration=bootstrap)
        counts.append(len(compiled))
    assert counts == [0, 0, 0, 2, 0, 0]  # the ratio on the data, and its replicates


class Tripling:
    """Not a likelihood itself. It uses a method that only JAX's arrays have."""

    def ratio(self, g, weights):
        return super().ratio(g.at[0].multiply(3.0), weights)


@dataclass(frozen=True)
class Mixed(Tripling, jel.EL):
    pass


@quiet
def test_a_users_ratio_gets_jax_arrays_and_is_the_one_that_a_fit_uses(rng):
    x = rng.normal(size=30)
    tripled = np.r_[3, np.ones(29)]
    assert jel.mean_test(x, 0.2, Mixed()).statistic == pytest.approx(direct.el(tripled * (x - 0.2)))
    fit = jel.fit(jel.models.Mean(), x, likelihood=Mixed())
    assert fit.params[0] == pytest.approx(np.average(x, weights=tripled))
    assert direct.el(tripled * (x - fit.confint()[0, 1])) == pytest.approx(3.841458821)


@quiet
def test_a_users_null_and_a_users_model_get_jax_arrays(rng):
    class Doubled(jel.ChiSquare):
        def null(self, likelihood, g, ratio, key):
            assert jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
            return jel.ChiSquare()(likelihood, jnp.column_stack([g, g.at[0].add(1.0)])).null

    class LogMean(jel.models.Mean):
        def __call__(self, params, data):
            return jnp.log(data) - params[None]

    x = rng.exponential(size=30)
    assert jel.mean_test(x, 1, None, Doubled()).critical_value() == pytest.approx(5.991464547)
    assert jel.fit(LogMean(), x).params[0] == pytest.approx(np.log(x).mean())


@pytest.mark.parametrize("likelihood", [jel.EL(), jel.AdjustedEL()], ids=repr)
def test_a_start_in_float32_changes_no_replicate(rng, likelihood):
    """Wide enough for one, with resamples outside the hull and columns that float32 cannot hold."""
    plain = rng.lognormal(size=(40, 14))
    alike = np.c_[plain[:, :-1], plain[:, 0] + 1e-6 * plain[:, -1]]
    calibration = jel.Bootstrap(30)
    counts = [random_counts(jax.random.fold_in(jax.random.key(0), i), 40, int) for i in range(30)]
    resamples = [(plain - plain.mean(axis=0)).repeat(each, axis=0) for each in counts]
    is_plain = likelihood == jel.EL()
    expected = [direct.el(g) if is_plain else direct.adjusted(g, np.log(40) / 2) for g in resamples]
    assert np.isinf(expected).any() == is_plain
    for g, tolerance in (plain, 1e-10), (plain * 1e60, 1e-10), (alike, 1e-6):
        found = calibration(likelihood, g).null.statistics
        assert_close(found, expected, rtol=tolerance)


def test_columns_in_very_different_units():
    rows = np.array([[0, -3, -18], [0, 3, 2], [-4, -8, 2], [2, 1, 4], [0, -3, -18]]) / 10
    scaled = rows * 2.0 ** np.array([-98, -177, 110])
    for g in (scaled, np.stack([scaled, scaled])):
        assert_close(in_numpy(jel.EL(), g).statistic, direct.el(rows), rtol=1e-12)
