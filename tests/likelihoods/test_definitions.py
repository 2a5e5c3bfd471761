"""Each likelihood against its definition, solved directly."""

import itertools
import math

import jax
import numpy as np
import pytest

import jel
from jel.likelihoods.adjusted import bias_corrected_factor, dependent_factor, independent_factor
from jel.likelihoods.block import block_means
from tests import direct
from tests.helpers import assert_close

N = 45


@pytest.fixture
def g(rng):
    return rng.exponential(size=(N, 2)) - 0.9


def test_adjusted(g):
    assert jel.AdjustedEL()(g).statistic == pytest.approx(direct.adjusted(g, math.log(N) / 2))
    assert jel.AdjustedEL(2)(g + 5).statistic == pytest.approx(direct.adjusted(g + 5, 2))
    none = jel.AdjustedEL(0)(g)
    assert none.statistic == pytest.approx(direct.el(g))
    assert_close(none.probabilities[:-1], jel.EL()(g).probabilities)
    assert none.ceiling == np.inf


def test_bartlett_adjustment(g):
    expected = direct.adjusted(g, direct.bartlett_factor(g) / 2)
    assert jel.AdjustedEL("bartlett")(g).statistic == pytest.approx(expected)


def test_balanced(g):
    for shift in (0, 50):
        mean = g.mean(axis=0) + shift
        beyond = 1.9 * mean / np.sqrt(mean @ np.linalg.solve(np.cov(g.T), mean))
        ratio = jel.BalancedEL()(g + shift)
        assert ratio.statistic == pytest.approx(direct.el([*g + shift, -beyond, 2 * mean + beyond]))
    assert ratio.statistic > jel.AdjustedEL()(g).ceiling


@pytest.mark.parametrize(
    ("length", "step"), [(1, 1), (4, 4), (7, 1), (6, 4), (3, 5), (N, 1), (32, 2)]
)
def test_block_means(g, length, step):
    found = jax.jit(block_means, static_argnums=(1, 2))(g, length, step)
    assert_close(found, direct.blocks(g, length, step))


def test_blocks_with_gaps_are_not_scaled(g):
    assert jel.BlockEL(2, 3)(g).statistic == pytest.approx(direct.el(direct.blocks(g, 2, 3)))


def test_the_ceiling_is_the_printed_formula_and_is_approached(g):
    count, a = 9, 1.5
    bracket = count * math.log((count + 1) * a / (count * (1 + a))) + math.log(
        (count + 1) / (1 + a)
    )
    ratio = jel.AdjustedBlockEL(5, 5, a)(g + 1e4)
    assert ratio.ceiling == pytest.approx(-2 * bracket)
    assert ratio.ceiling * (1 - 1e-6) < ratio.statistic <= ratio.ceiling


def test_a_negative_estimate_takes_two_points(g):
    from jel.likelihoods.adjusted import adjusted_ratio, two_points
    from jel.solver.cressie_read import LIKELIHOOD

    solve = jax.jit(
        lambda g, weights, a: adjusted_ratio(g, weights, two_points(a), 1.0, LIKELIHOOD)
    )
    assert solve(g, np.ones(N), np.array(-0.7)).statistic == pytest.approx(
        direct.adjusted(g, -1.4, 0.7)
    )
    far = solve(g + 1e4, np.ones(N), np.array(-0.7))
    assert far.statistic == pytest.approx(float(far.ceiling), rel=1e-6)


def printed_factor(blocks):
    """Equation (17), with every alpha-tilde summed over its windows as printed."""
    y = blocks - blocks.mean(axis=0)
    y = y @ np.linalg.inv(np.linalg.cholesky(y.T @ y / len(y))).T

    def moment(*groups):
        total = 0
        for places in itertools.product(range(len(y)), repeat=len(groups)):
            if max(places) - min(places) <= sum(groups) - 2:
                product = np.array(1.0)
                for place in np.repeat(places, groups):
                    product = np.multiply.outer(product, y[place])
                total = total + product
        return total / len(y)

    a, b, e = moment(3), moment(2, 1), np.einsum
    t1a = e("rkl,ikl->ri", a, moment(1, 1, 1)) / 3
    t1b = 3 / 8 * e("rkl,lki->ri", b, b) - 5 / 6 * (e("rkl,ikl->ri", a, b) + e("rkl,kli->ri", a, b))
    t1b += 8 / 9 * e("rkl,ikl->ri", a, a)
    t1c = (
        e("rkl,ilk->ri", a, b) / 4 - 2 / 3 * e("rkl,ikl->ri", a, b) + 2 / 9 * e("rkl,ikl->ri", a, a)
    )
    t2a = 3 / 8 * e("rll,ikk->ri", b, b) - 5 / 12 * (
        e("irk,kll->ri", a, b) + e("kll,ikr->ri", a, b)
    )
    t2a += 4 / 9 * e("ril,lkk->ri", a, a)
    t2b = e("rkk,ill->ri", b, b) / 4 - e("rkk,ill->ri", a, b) / 3 + e("rkk,ill->ri", a, a) / 9
    pairs = moment(2, 2)
    t3a = -e("rkki->ri", pairs) / 2
    t3b = (
        3 / 8 * e("rkik->ri", pairs)
        + e("irll->ri", moment(3, 1))
        - 3 / 4 * e("rikk->ri", moment(4))
    )
    total = 2 * (t1a + t1b + t2a + t3a + t3b) + t1c + t2b + e("rkik->ri", pairs) / 4
    return np.trace(total) / y.shape[1]


def test_the_dependent_factor_term_by_term(rng):
    blocks = rng.exponential(size=(14, 2))
    assert jax.jit(dependent_factor)(blocks) == pytest.approx(printed_factor(blocks))


def test_the_block_factor_reduces_to_the_independent_one(rng):
    """Gaussian rows have b = 3/2, so a = 0.75; exponential ones have b = 9/2 - 4/3."""
    for rows, expected, error in [
        (rng.normal(size=(40_000, 1)), 1.5, 0.25),
        (rng.exponential(size=(40_000, 1)), 19 / 6, 0.6),
    ]:
        assert jax.jit(bias_corrected_factor)(rows) == pytest.approx(expected, abs=error)
        assert jax.jit(independent_factor)(rows, np.ones(40_000)) == pytest.approx(
            expected, abs=error
        )


def test_the_bootstrap_removes_most_of_the_bias(rng):
    samples = rng.normal(size=(600, 30, 1))
    plain, corrected = (
        float(jax.jit(jax.vmap(factor))(samples).mean())
        for factor in (dependent_factor, bias_corrected_factor)
    )
    assert abs(corrected - 1.5) < abs(plain - 1.5) / 2


def test_block_bartlett_is_the_printed_factor_less_its_bootstrap_bias(g):
    blocks = direct.blocks(g, 5, 5)
    keys = (jax.random.fold_in(jax.random.key(0), index) for index in range(64))
    draws = (np.asarray(jax.random.randint(key, (9,), 0, 9, np.int32)) for key in keys)
    bias = np.mean([printed_factor(blocks[rows]) for rows in draws]) - direct.bartlett_factor(
        blocks
    )
    a = (printed_factor(blocks) - bias) / 2
    expected = direct.adjusted(blocks, *([a] if a > 0 else [2 * a, -a]))
    assert jel.AdjustedBlockEL(5, 5, "bartlett")(g).statistic == pytest.approx(expected)


def test_progressive(g):
    sums = np.array([g[k * (k - 1) : k * (k + 1)].sum(axis=0) for k in range(1, 7)])
    assert jel.ProgressiveBlockEL()(g - 0.1).statistic == pytest.approx(
        direct.el(sums - 0.1 * np.arange(2, 14, 2)[:, None])
    )
    assert jel.ProgressiveBlockEL(1)(g).statistic == pytest.approx(direct.adjusted(sums, 1))


@pytest.mark.parametrize(
    ("weight", "w", "scans"),
    [
        ("constant", lambda t: 1, "both"),
        ("linear", lambda t: t, "forward"),
        ("cosine", lambda t: np.sin(np.pi * t) ** 2, "both"),
    ],
)
def test_expansive(g, weight, w, scans):
    g = g[:, :1] - g[:, 0].mean() + 0.02
    series = [g] if scans == "forward" else [g, g[::-1]]
    rows = [w(i / N) * x[:i].sum(axis=0) for x in series for i in range(1, N + 1)]
    assert np.isfinite(direct.el(rows))
    assert jel.ExpansiveBlockEL(weight, scans)(g).statistic == pytest.approx(
        direct.el(rows) / (2 * N)
    )


def test_split(rng):
    g = rng.normal(size=(N, 70))
    rows = direct.split_rows(g)
    ratio = jel.SplitEL()(g)
    assert ratio.statistic == pytest.approx(direct.el(rows))
    assert_close(ratio.probabilities, 1 / (22 * (1 + rows @ ratio.multiplier)))
    assert jel.SplitEL()(g * 1e200).statistic == pytest.approx(direct.el(rows))
    shuffled = g[np.asarray(jax.random.permutation(jax.random.key(3), N))]
    for shuffle in (3, jax.random.key(3)):
        assert jel.SplitEL(shuffle)(g).statistic == pytest.approx(
            direct.el(direct.split_rows(shuffled))
        )


def test_cross_fitted(rng):
    g = rng.exponential(size=(12, 20)) - 1
    sparse = g * (rng.random(g.shape) < 0.2)
    outlying = g.copy()
    outlying[3, 4] = 1e4
    for data in (g, g + 3, sparse, outlying):
        ratio = jel.PenalizedEL(2, cross_fit=True)(data)
        assert ratio.statistic == pytest.approx(direct.cross_fitted_k(data, 2), rel=1e-8)


def test_mahalanobis(g):
    matrix = N / (2 * 0.3**2) * (g + 2) @ np.linalg.solve(np.cov(g.T, bias=True), (g + 2).T)
    assert jel.MahalanobisEL(0.3)(g + 2).statistic == pytest.approx(2 * direct.penalized(matrix))
    assert jel.MahalanobisEL(1e-4)(g).statistic == pytest.approx(direct.el(g), rel=1e-5)
    off_the_line = np.column_stack([g[:, 0], g[:, 0] + 1])
    assert jel.MahalanobisEL(0.3)(off_the_line).status == jel.Status.OUTSIDE_HULL


@pytest.mark.parametrize(
    "likelihood",
    [
        jel.EL(),
        jel.AdjustedEL(),
        jel.AdjustedEL("bartlett"),
        jel.BalancedEL(),
        jel.PenalizedEL(),
        jel.MahalanobisEL(),
    ],
    ids=repr,
)
def test_integer_weights_equal_repeated_rows(rng, g, likelihood):
    counts = rng.multinomial(N, np.full(N, 1 / N))
    repeated = likelihood(np.repeat(g, counts, axis=0))
    assert likelihood(g, counts).statistic == pytest.approx(float(repeated.statistic), rel=1e-9)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jel.AdjustedEL(-1), ValueError, "a must be a finite number, at least 0"),
        (lambda: jel.AdjustedEL("Bartlet"), ValueError, "'bartlett'"),
        (lambda: jel.BlockEL(0), ValueError, "length must be at least 1"),
        (lambda: jel.BlockEL(2.5), TypeError, "length must be a whole number"),
        (lambda: jel.BlockEL(9)(np.ones(5)), ValueError, "9 is longer than the series"),
        (lambda: jel.PenalizedEL(0), ValueError, "c must be a finite positive number"),
        (lambda: jel.PenalizedEL(cross_fit="no"), ValueError, "cross_fit must be one of"),
        (lambda: jel.PenalizedEL(1, True)(np.ones(5), np.ones(5)), ValueError, "takes no weights"),
        (lambda: jel.ExpansiveBlockEL("flat"), ValueError, "'constant', 'linear', 'cosine'"),
        (lambda: jel.SplitEL("yes"), TypeError, "integer seed"),
        (lambda: jel.EL()(np.ones((2, 2, 2))), ValueError, "use jax.vmap"),
        (lambda: jel.EL()(np.ones(5), np.ones(4)), ValueError, r"must have shape \(5,\)"),
    ],
)
def test_bad_settings_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_traced_constant_out_of_range_is_invalid(g):
    status = jax.jit(lambda a: (jel.AdjustedEL(a)(g).status, jel.PenalizedEL(a)(g).status))(-1.0)
    assert status == (jel.Status.INVALID_INPUT,) * 2
