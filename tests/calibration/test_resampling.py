"""Replicates, rebuilt one at a time from the same draws and solved directly."""

import itertools

import jax
import numpy as np
import pytest

import jel
from jel.backend.keys import fold_in, random_counts, random_indices, random_signs, random_words
from jel.calibration.distributions import SimulatedNull
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

pytestmark = quiet
KEY = jax.random.key(7)


def draws(function, n, count):
    one = lambda i: function(jax.random.fold_in(KEY, i), n, np.int32)  # noqa: E731
    return np.asarray(jax.jit(jax.vmap(one))(np.arange(count)))


def test_the_generator_is_jaxs():
    expected = jax.random.fold_in(KEY, 123)
    assert jax.jit(fold_in)(KEY, 123) == expected
    found = jax.jit(random_words, static_argnums=1)(expected, 50)
    assert_equal(found, jax.random.bits(expected, (50,), np.uint32))


@pytest.mark.parametrize("n", [7, 65_537, 2**31 - 1])
def test_indices_are_the_high_half_of_a_product(n):
    words = np.asarray(jax.random.bits(KEY, (999,), np.uint32)).astype(np.uint64)
    found = jax.jit(random_indices, static_argnums=(1, 2))(KEY, 999, n)
    assert_equal(found, (words * np.uint64(n)) >> np.uint64(32))


def test_bootstrap_of_discrete_data_counts_its_infinite_replicates(rng):
    """Many resamples put the mean on a face of the hull, which takes the careful solver."""
    x = np.column_stack([rng.integers(-1, 2, 12), [-1, 1] + [0] * 10]).astype(float)
    result = jel.mean_test(x, [0.2, 0.05], calibration=jel.Bootstrap(60), key=7)
    centred = x - x.mean(axis=0)
    expected = [
        direct.el(np.repeat(centred, count, axis=0)) for count in draws(random_counts, 12, 60)
    ]
    assert_close(result.null_distribution, expected, rtol=1e-9, atol=1e-12)
    assert 0 < np.isinf(expected).sum() < 60
    assert result.unconverged == 0
    assert result.pvalue == (1 + np.sum(np.array(expected) >= result.statistic)) / 61


@pytest.mark.parametrize(
    ("likelihood", "rows", "statistic"),
    [
        (jel.AdjustedEL(1), lambda g: g, lambda rows: direct.adjusted(rows, 1)),
        (jel.SplitEL(), direct.split_rows, direct.el),
        (jel.PenalizedEL(), lambda g: g, direct.paper_k),
    ],
    ids=["adjusted", "split", "penalized"],
)
def test_bootstrap(rng, likelihood, rows, statistic):
    g = rng.normal(size=(30, 3))
    centred = rows(g) - rows(g).mean(axis=0)
    counts = draws(random_counts, len(centred), 10)
    found = jel.moment_test(g, likelihood, jel.Bootstrap(10), KEY).null_distribution
    assert_close(found, [statistic(np.repeat(centred, c, axis=0)) for c in counts])


@pytest.mark.parametrize(
    ("likelihood", "p", "statistic"),
    [
        (jel.EL(), 2, direct.el),
        (jel.PenalizedEL(), 30, direct.paper_k),
        (jel.PenalizedEL(cross_fit=True), 30, direct.cross_fitted_k),
    ],
    ids=["plain", "penalized", "cross-fitted"],
)
def test_sign_flips(rng, likelihood, p, statistic):
    g = rng.exponential(size=(10, p)) - 0.5
    found = jel.moment_test(g, likelihood, jel.SignFlip(12), KEY).null_distribution
    assert_close(found, [statistic(g * s[:, None]) for s in draws(random_signs, 10, 12)])


def test_flips_that_make_a_column_constant_or_change_nothing(rng):
    g = np.column_stack([[0.3, -0.3, 0.3, 0.3], rng.normal(size=4) + 50])
    result = jel.moment_test(g, jel.PenalizedEL(), jel.SignFlip(200), KEY)
    exact = {
        s: direct.paper_k(g * np.array(s)[:, None]) for s in itertools.product([-1, 1], repeat=4)
    }
    signs = draws(random_signs, 4, 200)
    assert_close(result.null_distribution, [exact[tuple(s)] for s in signs], rtol=1e-8)
    assert result.pvalue == (1 + np.sum(abs(signs.sum(axis=1)) == 4)) / 201
    assert any("cannot reject" in note for note in result.warnings)


def test_subsampling(rng):
    g = rng.normal(size=(20, 30))
    result = jel.moment_test(g, jel.PenalizedEL(), jel.Subsampling(6))
    assert_close(result.null_distribution, [direct.paper_k(g[i : i + 6]) for i in range(15)])


@pytest.mark.parametrize(
    ("size", "alpha", "expected"),
    [
        (None, np.inf, 43),  # (200 * 400)^(1/3) = 43.1
        ("m1", 0.8, 22),
        ("m3", np.inf, 86),
        ("m3", 0.1, 12),  # 2 * 200^(1/3) = 11.7
        ("m1", 0, 6),
        ("m2", 0, 14),
        ("m3", 0, 28),
        ("balanced", 0.25, 10),  # (200 * 400)^(1/5) = 9.6
    ],
)
def test_the_papers_rules_for_the_subsample_size(size, alpha, expected):
    rule = jel.Subsampling(size, alpha=alpha).adapted_to(jel.PenalizedEL(), np.empty((200, 400)))
    assert rule.size == expected


def test_the_rule_can_use_an_estimated_alpha():
    x = np.asarray(jax.jit(lambda: jel.simulate.long_range(0, 200, 400, alpha=0.25))())
    assert jel.Subsampling(alpha="hurst").adapted_to(jel.PenalizedEL(), x).size in (9, 10, 11)


def test_the_answer_does_not_depend_on_chunks_layer_or_float64_flag(rng):
    g = rng.normal(size=(40, 2))
    reference = jel.moment_test(g, calibration=jel.Bootstrap(70), key=KEY)
    with jax.enable_x64(False):
        small = jel.moment_test(g, calibration=jel.Bootstrap(70, chunk_size=3), key=7)
    kernel = jel.Bootstrap(70, chunk_size=32)(jel.EL(), g, jax.random.PRNGKey(7))
    for found, pvalue in [
        (small.null_distribution, small.pvalue),
        (kernel.null.statistics, kernel.pvalue),
    ]:
        assert_close(found, reference.null_distribution, rtol=1e-11)
        assert pvalue == pytest.approx(reference.pvalue, rel=1e-15)
    other = jel.moment_test(g, calibration=jel.Bootstrap(70), key=8)
    assert not np.isin(other.null_distribution, reference.null_distribution).any()


def test_memory_is_bounded_by_the_chunk():
    def temporary(replicates):
        function = jax.jit(lambda g: jel.SignFlip(replicates)(jel.PenalizedEL(), g).pvalue)
        return function.lower(np.zeros((500, 3))).compile().memory_analysis().temp_size_in_bytes

    assert temporary(100_000) - temporary(10_000) < 90_000 * 32


def test_pvalues_and_critical_values_tell_the_same_story():
    statistics = np.array([*range(1, 17), np.inf, np.nan, 17.0])
    null = SimulatedNull(statistics, np.zeros(19))
    assert [null.pvalue(s) for s in (0.0, 17.0, 17.5, np.inf)] == [1, 4 / 20, 3 / 20, 3 / 20]
    assert np.isnan(null.pvalue(np.nan))
    for level in (0.5, 0.8, 0.85, 0.9, 0.99):
        for s in np.arange(0, 20, 0.5):
            assert (null.pvalue(s) <= 1 - level + 1e-12) == (s > null.critical_value(level))


def test_a_subclass_of_a_built_in_likelihood_is_resampled_by_its_own_definition(rng):
    class Clipped(jel.EL):
        def ratio(self, g, weights):
            return super().ratio(g.clip(-1, 1), weights)

    x = rng.normal(size=30)
    counts = random_counts(jax.random.fold_in(jax.random.key(0), 0), 30, int)
    expected = direct.el(np.repeat((x - x.mean()).clip(-1, 1), counts))
    assert jel.Bootstrap(3)(Clipped(), x).null.statistics[0] == pytest.approx(expected, rel=1e-9)
