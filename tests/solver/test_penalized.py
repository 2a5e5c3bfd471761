"""The penalized solver, near the null and far from it."""

import jax
import numpy as np
import pytest

import jel
from tests import direct
from tests.helpers import assert_close


@pytest.mark.parametrize(("n", "p"), [(2, 5), (15, 1), (15, 4), (15, 60)])
def test_against_dense_newton(rng, n, p):
    for shift in (0, 0.5, 5, 100):
        for c in (0.01, 1, 30):
            g = rng.standard_t(3, size=(n, p)) + shift
            ratio = jel.PenalizedEL(c)(g)
            assert ratio.statistic == pytest.approx(direct.paper_k(g, c), rel=1e-8)


@pytest.mark.parametrize("shift", [1e3, 1e6, 1e9])
def test_very_far_from_the_null_the_nearest_row_takes_everything(rng, shift):
    g = rng.normal(size=(15, 60)) + shift
    ratio = jel.PenalizedEL()(g)
    nearest = np.sum((g / g.std(axis=0)) ** 2, axis=1)
    assert ratio.status == jel.Status.CONVERGED
    assert ratio.statistic == pytest.approx(15 / 60 * nearest.min(), rel=100 / shift**2 + 1e-12)
    assert np.argmax(ratio.probabilities) == np.argmin(nearest)


def test_the_solution_meets_the_papers_equation_6_3(rng):
    g = rng.exponential(size=(15, 60))
    ratio = jax.tree.map(np.asarray, jel.PenalizedEL()(g))
    mean = ratio.probabilities @ g
    assert_close(ratio.multiplier, 2 / 60 * mean / g.var(axis=0), rtol=1e-9)
    expected = 1 / (15 * (1 + (g - mean) @ ratio.multiplier))
    assert_close(ratio.probabilities, expected, rtol=1e-8)


def test_column_scales_and_constant_columns(rng):
    g = rng.normal(size=(15, 60))
    g[:, 0] = 0.1
    scaled = g * 10 ** rng.uniform(-200, 200, 60)
    assert jel.PenalizedEL()(scaled).statistic == pytest.approx(
        direct.paper_k(g * (np.arange(60) > 0))
    )


def test_many_columns_need_no_p_by_p_array():
    g = jax.ShapeDtypeStruct((100, 100_000), np.float64)
    compiled = jax.jit(lambda g: jel.SignFlip()(jel.PenalizedEL(), g).pvalue).lower(g).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * g.size * 10


def test_flips_of_many_columns_run_in_blocks(rng):
    g, signs = rng.normal(size=(40, 3301)), rng.choice([-1.0, 1.0], (3, 40))
    flips = jax.jit(
        lambda g, signs: jax.vmap(jel.PenalizedEL().ratio_by_signs(g).ratio)(signs).statistic
    )
    expected = [direct.paper_k(g * sign[:, None]) for sign in signs]
    assert_close(flips(g, signs), expected, rtol=1e-9)
