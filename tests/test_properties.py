"""Identities that hold for any data."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jel
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet, stacked

N, Q = 32, 2
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
KINDS = [
    lambda rng: rng.normal(size=(N, Q)),
    lambda rng: rng.standard_t(2, size=(N, Q)),
    lambda rng: rng.lognormal(size=(N, Q)) - 1.6,
    lambda rng: rng.integers(-1, 2, size=(N, Q)).astype(float),
]
generators = st.integers(0, 2**32).map(np.random.default_rng)
moments = st.builds(
    lambda kind, rng, shift: kind(rng) + shift,
    st.sampled_from(KINDS),
    generators,
    st.sampled_from([0, 0.3, 1, 5]),
)
INDEPENDENT = [jel.EL(), jel.AdjustedEL(1.5), jel.BalancedEL(), jel.MahalanobisEL(0.4)]
PENALIZED = [jel.PenalizedEL(0.8), jel.PenalizedEL(1.2, cross_fit=True)]


def same(first, second):
    assert not np.isnan(first.statistic)
    assert_close(first.statistic, second.statistic, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("likelihood", [*INDEPENDENT, jel.AdjustedBlockEL(a=0.7)], ids=repr)
@quick
@given(moments, generators)
def test_invertible_linear_maps_change_nothing(likelihood, g, rng):
    mixing = np.linalg.qr(rng.normal(size=(Q, Q)))[0] * 10 ** rng.uniform(-100, 100, Q)
    same(likelihood(g), likelihood(g * 10 ** rng.uniform(-1, 1, Q) @ mixing))


@pytest.mark.parametrize("likelihood", INDEPENDENT + PENALIZED, ids=repr)
@quick
@given(moments, generators)
def test_row_order_and_units_change_nothing(likelihood, g, rng):
    same(likelihood(g), likelihood(rng.permutation(g) * 10 ** rng.uniform(-150, 150, Q)))


@quick
@given(moments, generators)
def test_integer_weights_equal_repeated_rows(g, rng):
    counts = rng.multinomial(N, rng.dirichlet(np.ones(N)))
    same(jel.EL()(g, counts), jel.EL()(np.repeat(g, counts, axis=0)))


@quick
@given(moments)
def test_probabilities_meet_the_constraint_and_the_primal_equals_the_dual(g):
    ratio = jax.tree.map(np.asarray, jel.EL()(g))
    assert (ratio.status == jel.Status.CONVERGED) == direct.inside_hull(g)
    if ratio.status == jel.Status.CONVERGED:
        p = ratio.probabilities
        assert p.min() > 0
        assert_close([p.sum(), *p @ g], [1, 0, 0], atol=1e-10)
        values = [np.log(N * p).sum(), -np.log1p(g @ ratio.multiplier).sum()]
        assert_close(values, ratio.log_ratio, rtol=1e-9, atol=1e-10)


BATCHED = jax.jit(jax.vmap(jel.EL()))


@quick
@given(st.lists(moments, min_size=4, max_size=4))
def test_a_batch_equals_a_loop(batch):
    found, expected = BATCHED(np.stack(batch)), stacked(jel.EL(), batch)
    assert_equal(found.status, expected.status)
    assert_close(found.statistic, expected.statistic, rtol=1e-9, atol=1e-12)


@quiet
@quick
@given(moments, st.floats(0.5, 0.9999))
def test_an_intervals_ends_sit_on_the_critical_value(g, level):
    for column, ends in zip(g.T, jel.fit(jel.models.Mean(), g).confint(level), strict=True):
        found = [direct.el(column - end) for end in ends]
        assert ends[0] < column.mean() < ends[1]
        assert_close(found, stats.chi2.ppf(level, 1), rtol=1e-7)
