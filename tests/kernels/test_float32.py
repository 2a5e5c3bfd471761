"""Float32 is right, or says that it is not. `python -m tests.drawn.float32` draws many more."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jel
from jel import Status
from jel.calibration.distributions import HotellingNull
from tests import direct
from tests.drawn.common import AGREED
from tests.drawn.float32 import WRONG_VALUE, draw_problem, outcomes
from tests.drawn.kernels import KERNELS
from tests.helpers import assert_close


@pytest.mark.quick_cases("EL", "loss")
@pytest.mark.parametrize(
    ("name", "shape", "draws"),
    [("MahalanobisEL", (30_000, 3), 3), ("loss with a scale", (1000, 5), 20), ("EL", (40, 2), 60)],
)
def test_drawn_problems_beside_float64(name, shape, draws):
    words, lines = zip(*outcomes(name, shape, range(draws)), strict=True)
    assert WRONG_VALUE not in words, lines
    # Under a large offset, whether float32 has any digits left is decided by its last bit.
    assert words.count(AGREED) >= 0.85 * draws, lines
    plain = [word for word, line in zip(words, lines, strict=True) if "offset" not in line]
    assert plain.count(AGREED) >= 0.9 * len(plain), lines


@pytest.mark.parametrize(
    ("seconds", "status"), [(86_400, Status.CONVERGED), (3600, Status.NOT_CONVERGED)]
)
def test_time_stamps_beside_an_intercept_are_never_dropped_in_silence(rng, seconds, status):
    share = rng.random(1000)
    errors = rng.normal(size=1000) + (share - 0.5)
    g = (np.c_[np.ones(1000), 1.7e9 + seconds * share] * errors[:, None]).astype("f4")
    ratio = jel.EL()(g)
    assert ratio.status == status
    if status == Status.CONVERGED:
        apart = g.astype(float) @ [[1, -1.7e9 / seconds], [0, 1 / seconds]]
        assert float(ratio.statistic) == pytest.approx(direct.el(apart), rel=0.01)


@pytest.mark.slow
def test_a_million_skewed_rows_lose_nothing_in_long_sums(rng):
    g = rng.lognormal(0, 2, (10**6, 2))
    g = (g - g.mean(axis=0) + 0.2).astype("f4")
    single, double = (jel.MahalanobisEL()(x).statistic for x in (g, g.astype(float)))
    assert_close(single, double, rtol=0.001)


def test_blocks_of_nearly_dependent_columns_are_right_or_say_so(rng):
    for _ in range(30):
        g = rng.lognormal(0, 2, (1000, 5)) - np.exp(2)
        g[:, -1] += 10 ** rng.uniform(5, 6) * g[:, 0]
        single = g.astype("f4")
        found, expected = (jel.ExpansiveBlockEL()(x) for x in (single, single.astype(float)))
        if found.status == Status.CONVERGED:
            assert_close(found.statistic, expected.statistic, rtol=0.01)
        else:
            assert found.status in (Status.NOT_CONVERGED, expected.status)


def test_tilting_says_so_if_a_row_needs_more_mass_than_float32_holds():
    """In this draw a row of weight 2e-28 has a part in the answer, which is 0.081 and not 0.177."""
    problem = draw_problem(np.random.default_rng([3050, 40, 2]), (40, 2), KERNELS["tilting"])
    ratio = jel.EL(divergence="tilting")(problem.rows, problem.weights)
    assert ratio.status == Status.NOT_CONVERGED


def test_the_f_distribution_for_any_number_of_rows(rng):
    n, q = np.round(10 ** rng.uniform([[2], [0]], [[7], [1.9]], (2, 500)))
    pvalues = 10 ** rng.uniform(-4, 0, 500)
    statistics = q * (n - 1) / (n - q) * stats.f.isf(pvalues, q, n - q)
    found = jax.jit(lambda q, n, x: HotellingNull(q, n).pvalue(x))(*np.float32([q, n, statistics]))
    assert_close(found, pvalues, rtol=0.005)


def redundant_moments(rng, kind, n=1000):
    """Five columns of rank four, as float32 code computes them."""
    if kind == "softmax":
        logits = rng.uniform(1, 5) * rng.normal(size=(n, 5)).astype("f4")
        labels = (logits + rng.gumbel(size=(n, 5))).argmax(axis=1)
        return np.eye(5, dtype="f4")[labels] - special.softmax(logits, axis=1)
    if kind == "dummies":
        design = np.c_[np.ones(n), np.eye(4)[rng.integers(4, size=n)]]
        return design.astype("f4") * rng.normal(size=(n, 1)).astype("f4")
    means = rng.uniform(0, 30, 4).astype("f4")
    x = means + rng.normal(size=(n, 4)).astype("f4")
    return np.c_[x, x[:, 0] + x[:, 1]] - np.r_[means, means[0] + means[1]]


@pytest.mark.parametrize("kind", ["softmax", "dummies", "a total"])
def test_columns_that_are_dependent_to_rounding_are_left_out(rng, kind):
    for _ in range(20):
        g = redundant_moments(rng, kind)
        ratio, expected = jel.EL()(g), direct.el(g[:, :4].astype(float))
        assert (ratio.status, ratio.rank) == (Status.CONVERGED, 4)
        assert float(ratio.statistic) == pytest.approx(expected, rel=0.01)
        # Inside the hull the loss is the statistic over 2 n (1 + h^2), or near it.
        assert float(jel.loss(g)) == pytest.approx(expected / 2020, rel=0.01)


@pytest.mark.parametrize("scale", [None, 1.0])
def test_the_loss_and_its_gradient_are_finite_for_finite_input(rng, scale):
    function = jax.jit(jax.value_and_grad(lambda g, w: jel.loss(g, weights=w, scale=scale)))
    for _ in range(200):
        g = rng.standard_t(rng.choice([1, 30]), (30, 3)).clip(-1e4, 1e4)
        g += rng.choice([0, 1, 1e4]) * rng.normal(size=3)
        g *= 10 ** rng.uniform(-30, 33, rng.choice([1, 3]))
        weights = 10 ** (rng.uniform(-7, 37) - rng.uniform(0, rng.choice([0, 30]), 30))
        weights *= rng.random(30) < rng.choice([0.05, 0.5, 1])
        value, gradient = function(g.astype("f4"), weights.astype("f4"))
        assert 0 <= value < np.inf
        assert np.isfinite(gradient).all()


def test_a_users_products_are_at_full_precision_unless_they_ask_otherwise():
    def precisions():
        def estimate(y, x):
            return jel.estimate(
                lambda b, _: x * (y - x @ b)[:, None], None, np.zeros(2, "f4")
            ).params

        text = str(jax.make_jaxpr(estimate)(np.ones(9, "f4"), np.ones((9, 2), "f4")))
        return text.count("dot_general["), text.count("precision=(Precision.HIGHEST")

    products, at_full_precision = precisions()
    assert products == at_full_precision > 0
    with jax.default_matmul_precision("tensorfloat32"):
        products, at_full_precision = precisions()
    assert products > at_full_precision
