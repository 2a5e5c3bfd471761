"""The plain solver, by each of its routes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jel
from jel import Status
from jel.backend.numerics.arrays import log1p
from jel.solver import careful
from tests import direct
from tests.helpers import assert_close, in_numpy

ROWS = 12


def padded(g, weights=None):
    """One shape for many cases, by rows of weight zero."""
    g = np.asarray(g, float).reshape(len(g), -1)
    weights = np.ones(len(g)) if weights is None else np.asarray(weights, float)
    extra = max(ROWS - len(g), 0)
    return np.pad(g, ((0, extra), (0, 0)), constant_values=-7.0), np.pad(weights, (0, extra))


@jax.jit
def with_shared_rows(g, weights):
    return jax.tree.map(
        lambda x: x[0], jax.vmap(lambda w: jel.EL()(g, w))(jnp.stack([weights] * 2))
    )


@jax.jit
def with_own_rows(g, weights):
    return jax.tree.map(
        lambda x: x[0], jax.vmap(lambda x: jel.EL()(x, weights))(jnp.stack([g, -g]))
    )


def numpy_alone(g, weights):
    return in_numpy(jel.EL(), g, weights)


def numpy_shared(g, weights):
    return first_lane(in_numpy(jel.EL(), g, np.stack([weights] * 9)))


def numpy_own(g, weights):
    return first_lane(in_numpy(jel.EL(), np.stack([g, -g]), weights))


def first_lane(ratio):
    return jax.tree.map(lambda x: x[0] if x.ndim else x, ratio)


KERNELS = {"one": jel.EL(), "shared": with_shared_rows, "own": with_own_rows}
ROUTES = KERNELS | {route.__name__: route for route in (numpy_alone, numpy_shared, numpy_own)}


@pytest.fixture(params=ROUTES)
def solve(request):
    return lambda g, weights=None: ROUTES[request.param](*padded(g, weights))


@pytest.mark.parametrize(
    ("g", "weights", "expected"),
    [
        (np.arange(1, 6) - 6, None, np.inf),
        (np.arange(1, 6) - 5, None, np.inf),
        ([-1e-8, *range(1, 10)], None, 350.6742489463),
        ([-3, -2, -1, 1, 2, 1e12], None, 50.0399521077),
        ([-0.001, 1], [1, 999], 13787.8795378480),
        ([0, 0, 0], None, 0),
        ([2, 2, 2], None, np.inf),
        ([-1, 1, 2], [0, 1, 1], np.inf),
        # The multiplier tends to 1 as the weight vanishes.
        ([-1, 1, 2], [1e-12, 1, 1], 2 * math.log(6)),
        # Two points fix the probabilities.
        ([-1e-200, 1], None, -2 * math.log(4e-200)),
    ],
)
def test_hard_inputs(solve, g, weights, expected):
    ratio = solve(g, weights)
    assert ratio.status == (Status.OUTSIDE_HULL if expected == np.inf else Status.CONVERGED)
    assert ratio.statistic == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("scales", [(1e-9, 1, 1e9), (1e-150, 1e150, 1), (1e-300, 1e300, 1e300)])
def test_column_scales_change_nothing(solve, rng, scales):
    g = rng.normal(size=(ROWS, 3))
    assert solve(g * scales).statistic == pytest.approx(direct.el(g), rel=1e-11)


@pytest.mark.parametrize("third", [(1, 0), (1, 1), (0, 0), (0.3, -1e6)])
def test_dependent_columns_are_left_out(solve, rng, third):
    g = rng.normal(size=(ROWS, 2))
    ratio = solve(np.column_stack([g, g @ third]))
    assert ratio.statistic == pytest.approx(direct.el(g), rel=1e-9)
    assert ratio.rank == 2


def test_a_face_of_the_hull_is_outside(solve, rng):
    g = rng.normal(size=(ROWS, 3))
    g[:, 0] = np.arange(ROWS) < 3
    assert solve(g).status == Status.OUTSIDE_HULL
    assert solve(g @ rng.normal(size=(3, 3))).status == Status.OUTSIDE_HULL


@pytest.mark.parametrize(
    ("g", "weights"),
    [
        ([-1, np.nan, 2], None),
        ([-1, np.inf, 2], None),
        ([-1, 1, 2], [1, -1, 1]),
        ([-1, 1, 2], [1, np.nan, 1]),
        ([-1, 1, 2], [0, 0, 0]),
    ],
)
@pytest.mark.parametrize("route", KERNELS)
def test_invalid_input_has_no_value(route, g, weights):
    ratio = KERNELS[route](*padded(g, weights))
    assert ratio.status == Status.INVALID_INPUT
    assert np.isnan(ratio.statistic)
    assert np.isnan(ratio.probabilities).all()


def test_running_out_of_steps_gives_no_number(monkeypatch):
    monkeypatch.setattr(careful, "MAX_STEPS", 1)
    ratio = jel.EL()(np.array([-1e-8, *range(1, 37)]))  # a shape that nothing else compiles
    assert ratio.status == Status.NOT_CONVERGED
    assert np.isnan(ratio.statistic)
    with pytest.warns(jel.JelWarning, match="the solver failed"):
        assert np.isnan(
            jel.mean_test(np.random.default_rng(0).permutation([-1e-30, *range(1, 37)])).pvalue
        )


@pytest.mark.parametrize(("n", "q"), [(8, 3), (30, 6), (70, 26)])
def test_a_batch_agrees_with_a_linear_program_and_a_direct_solver(rng, n, q):
    shape = (20, n, q)
    discrete = rng.choice([-1.0, 0, 1], p=[0.2, 0.4, 0.4], size=shape)
    batch = np.concatenate([rng.normal(size=shape), rng.standard_cauchy(shape), discrete + 0])
    batch[:10] += 1
    expected = np.array([direct.el(g) for g in batch])
    assert 0 < np.isinf(expected).sum() < len(batch)
    assert_close(jax.jit(jax.vmap(jel.EL()))(batch).statistic, expected, rtol=1e-9)
    assert_close(in_numpy(jel.EL(), batch).statistic, expected, rtol=1e-9)


def test_counts_on_shared_rows_equal_repeated_rows(rng):
    g = rng.normal(size=(25, 9))
    counts = rng.multinomial(40, np.full(25, 1 / 25), size=30)
    expected = [direct.el(np.repeat(g, count, axis=0)) for count in counts]
    found = jax.jit(jax.vmap(lambda w: jel.EL()(g, w).statistic))(counts)
    assert_close(found, expected, rtol=1e-9)


def test_a_batch_too_large_for_the_cache_equals_its_parts(rng):
    batch, counts = rng.normal(size=(4100, 6, 2)), rng.integers(0, 3, (4100, 6))
    chosen = [0, 511, 512, 4095, 4099]
    found = jax.jit(jax.vmap(jel.EL()))(batch, counts).statistic[np.array(chosen)]
    expected = [direct.el(np.repeat(batch[k], counts[k], axis=0)) for k in chosen]
    assert np.isfinite(expected).any()
    assert_close(found, expected, rtol=1e-9)


def test_one_large_problem(rng):
    g = rng.exponential(size=(3000, 4)) - 1
    assert jel.EL()(g).statistic == pytest.approx(direct.el(g), rel=1e-10)
    assert jel.EL()(g * 1e200).statistic == pytest.approx(direct.el(g), rel=1e-10)  # the fallback


@pytest.mark.parametrize(("n", "q"), [(6, 2), (9, 4)])
def test_hull_frequency_is_wendels(rng, n, q):
    status = jax.jit(jax.vmap(jel.EL()))(rng.normal(size=(4000, n, q))).status
    expected = 1 - sum(math.comb(n - 1, j) for j in range(q)) / 2 ** (n - 1)
    assert np.mean(status == 0) == pytest.approx(expected, abs=4 * 0.5 / math.sqrt(4000))


def test_the_vectorised_logarithm(rng):
    x = np.concatenate([10 ** rng.uniform(-300, 300, 999), -(10 ** rng.uniform(-15, 0, 999)), [0]])
    x = np.concatenate([x, rng.uniform(-1, 2, 999)])
    assert_close(jax.jit(log1p)(x), np.log1p(x), rtol=1e-15)
    assert np.isnan(jax.jit(log1p)(np.array([-1, -2, np.nan, np.inf]))).all()
