"""The interval for a mean, against a fit's, direct solvers, formulas and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

import jel
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

X = np.random.default_rng(1).exponential(size=40)
KNOWN = np.log(X) + 0.5
COUNTS = np.arange(40) % 3 * 1.0
CRITICAL = stats.chi2.ppf(0.95, 1)


@quiet
@pytest.mark.parametrize(
    ("likelihood", "weights"),
    [
        (jel.EL(), COUNTS),
        (jel.AdjustedEL(divergence="etel"), None),
        (jel.EL(divergence="euclidean"), None),
        (jel.AdjustedBlockEL(3, 2), None),
        (jel.ProgressiveBlockEL(), None),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_means_interval_is_the_fits(likelihood, weights):
    fit = jel.fit(jel.models.Mean(), X, None, likelihood, jel.ChiSquare(), weights=weights)
    for level in (0.5, 0.99):
        found = jel.mean_interval(X, level, likelihood=likelihood, weights=weights)
        assert_close(found[:2], fit.confint(level)[0], rtol=1e-7)
        assert found.status == jel.Status.CONVERGED


def test_a_means_derivatives_sides_and_precision():
    def upper(x, weights, level):
        return jel.mean_interval(x, level, weights=weights, side="upper").upper

    check_grads(jax.jit(upper), (X, COUNTS + 1, 0.9), 2, ["rev"], eps=1e-4, rtol=1e-4, atol=1e-4)
    end = jel.mean_interval(X, critical_value=2.705543454095404, side="lower")
    assert (end.lower, end.upper) == (pytest.approx(float(jel.mean_interval(X, 0.9).lower)), np.inf)
    worst = jax.grad(lambda x: jel.mean_interval(x, 0.9).lower)(X)
    assert_close(worst, jel.EL()(X - end.lower).probabilities, rtol=1e-7)
    single = jel.mean_interval((X + 1000).astype("f4"), 0.9)
    assert (single.lower.dtype, single.lower - 1000) == (
        "f4",
        pytest.approx(float(end.lower), 3e-4),
    )


def test_points_edges_and_failures_spoil_no_gradient():
    batch = np.stack([X, np.full(40, 0.7), np.where(X > 2, np.nan, X), X, X, np.eye(40)[0]])
    heights = np.array([4, 4, 4, 400, -1, 4.0])

    def ends(scale, likelihood):
        each = lambda x, h: jel.mean_interval(x, likelihood=likelihood, critical_value=h)  # noqa: E731
        found = jax.vmap(each)(batch + scale, heights)
        return jnp.where(jnp.isfinite(found.upper), found.upper, 0).sum(), found

    gradient, found = jax.grad(ends, has_aux=True)(0.0, jel.AdjustedEL())
    assert gradient == pytest.approx(3)
    assert list(found.status) == [0, 0, jel.Status.INVALID_INPUT, 0, jel.Status.INVALID_INPUT, 0]
    assert_equal(found.lower[1:5], [0.7, np.nan, -np.inf, np.nan], equal_nan=True)
    gradient, found = jax.grad(ends, has_aux=True)(0.0, jel.EL(divergence="tilting"))
    assert (gradient, found.lower[5], found.upper[3]) == (
        pytest.approx(4),
        0,
        pytest.approx(X.max()),
    )


@quiet
def test_constraints():
    def lower(x, known):
        found = jel.mean_interval(x, constraints=known, side="lower")
        return found.lower, found.status

    evaluate = jax.jit(jax.value_and_grad(lower, (0, 1), has_aux=True))
    fit = jel.fit(lambda t, data: jnp.stack([data[0] - t, data[1]], 1), (X, KNOWN), 1.0)
    (value, _), gradients = evaluate(X, KNOWN)
    assert value == pytest.approx(fit.confint()[0][0], rel=1e-8)
    above, below = (evaluate(X + step * X**2, KNOWN + step * X)[0][0] for step in (1e-4, -1e-4))
    slope = gradients[0] @ X**2 + gradients[1] @ X
    assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-4)
    assert evaluate(3 * KNOWN + 2, KNOWN)[0] == (pytest.approx(2), jel.Status.CONVERGED)
    assert evaluate(X, 0 * X)[0][0] == pytest.approx(float(jel.mean_interval(X).lower), rel=1e-8)
    (value, status), gradients = evaluate(X, X)
    assert np.isnan(value)
    assert (status, np.abs(gradients).max()) == (jel.Status.OUTSIDE_HULL, 0)


def drawn(seed, n=20, k=2):
    """Rows that may be skewed, tied, constant or dependent; a box that holds them; and weights."""
    rng = np.random.default_rng(seed)
    kinds = np.array(
        [
            rng.normal(size=(k + 1, n)),
            rng.lognormal(sigma=2, size=(k + 1, n)),
            rng.integers(3, size=(k + 1, n)),
            rng.random((k + 1, n)) < 0.15,
            np.zeros((k + 1, n)),
        ]
    )
    rows = kinds[rng.integers(len(kinds), size=k + 1), np.arange(k + 1)].T
    rows[:, 1:] -= rows[:, 1:].mean(axis=0) * rng.uniform(0.5, 1.5, k)
    if k > 1 and rng.random() < 0.2:
        rows[:, 2] = 2 * rows[:, 1]
    margins = rng.choice([0, 1, 100], (2, k + 1))
    sides = zip(rows.min(axis=0) - margins[0], rows.max(axis=0) + margins[1], strict=True)
    weights = rng.exponential(size=n) if rng.random() < 0.5 else np.ones(n)
    return rows, np.array(list(itertools.product(*sides))), weights, rng.choice([0.01, 4, 4, 20])


def stack_of_draws(count, **shape):
    draws = [drawn(seed, **shape) for seed in range(count)]
    return [np.array(each) for each in zip(*draws, strict=True)]


def upper_end(rows, support, weights, critical):
    known = rows[:, 1:] if rows.shape[1] > 1 else None
    settings = {"weights": weights, "critical_value": critical, "support": support}
    found = jel.mean_interval(rows[:, 0], constraints=known, side="upper", **settings)
    return found.upper, found.status


@pytest.mark.parametrize(("k", "has_support"), [(0, True), (2, True), (2, False)])
def test_drawn_ends_are_where_a_direct_solver_finds_the_critical_value(k, has_support):
    rows, boxes, weights, critical = stack_of_draws(150, k=k)
    solve = jax.vmap(jax.value_and_grad(upper_end, (0, 1), has_aux=True))
    found = jax.jit(solve)(rows, boxes if has_support else None, weights, critical)
    (ends, statuses), slopes = jax.device_get(found)
    unseen = boxes if has_support else boxes[:, :0]
    probabilities = np.concatenate([each[..., 0] for each in slopes if each is not None], axis=1)
    assert set(statuses.tolist()) <= {jel.Status.CONVERGED, jel.Status.OUTSIDE_HULL}
    checked = 0
    for i in np.flatnonzero(statuses == jel.Status.CONVERGED):
        everything, p = np.vstack([rows[i], unseen[i]]), probabilities[i]
        if np.ptp(everything[:, 0]) == 0:
            assert ends[i] == everything[0, 0]
            continue
        assert_close(np.append(p @ everything, p.sum()), [ends[i], *[0] * k, 1], 1e-6, 1e-6)
        if direct.inside_hull(everything - np.eye(k + 1)[0] * (ends[i] + 1e-6)):
            shift = np.eye(k + 1)[0] * ends[i]
            least = direct.with_unseen_rows(rows[i, :, 1:], weights[i], unseen[i, :, 1:])
            there = direct.with_unseen_rows(rows[i] - shift, weights[i], unseen[i] - shift)
            assert there - least == pytest.approx(critical[i], rel=1e-5)
            checked += 1
    assert checked > 75
    for i in np.flatnonzero(statuses == jel.Status.OUTSIDE_HULL):
        assert not direct.inside_hull(np.vstack([rows[i], unseen[i]])[:, 1:])


def test_a_support_in_float32():
    draws = [each.astype("f4") for each in stack_of_draws(300, k=1)]
    solve = jax.jit(jax.vmap(upper_end))
    ends, statuses = jax.device_get(solve(*draws))
    exact, exact_statuses = jax.device_get(solve(*(each.astype("f8") for each in draws)))
    assert ends.dtype == "f4"
    assert_equal(statuses, exact_statuses)
    assert np.nanmax(abs(ends - exact) / (1 + abs(draws[1][..., 0]).max(axis=1))) < 1e-3


def test_a_support_of_zero_and_one_gives_the_binomial_interval():
    n, events = 30, np.arange(31)
    outcomes = 1.0 * (np.arange(n) < events[:, None])
    lower, upper, status = jax.vmap(lambda x: jel.mean_interval(x, support=[0, 1]))(outcomes)
    assert not status.any()
    assert (lower[0], upper[-1]) == (0, 1)
    assert_close(upper[0], 1 - np.exp(-CRITICAL / (2 * n)), 1e-9)
    assert_close(lower, 1 - upper[::-1], 1e-9, 1e-12)
    fall = stats.binom.logpmf(events, n, events / n) - stats.binom.logpmf(events, n, upper)
    assert_close(2 * fall[:-1], CRITICAL, 1e-8)


def test_a_support_covers_a_policys_value_when_large_weights_are_rare():
    sizes = np.array([0.0, 2.0, 1000.0])
    chances = np.linalg.solve([sizes**0, sizes, sizes**2], [1, 1, 100])
    ratio, reward, rng = np.repeat(sizes, 2), np.tile([0.0, 1.0], 3), np.random.default_rng(0)
    rates = rng.uniform(size=(1000, 3))
    cells = (chances[:, None] * np.stack([1 - rates, rates], axis=-1)).reshape(-1, 6)

    def bounds(counts):
        corners = [[0, -1], [0, 999], [1000, 999]]
        return jel.mean_interval(
            ratio * reward, constraints=ratio - 1, weights=counts, support=corners
        )

    lower, upper, _ = jax.vmap(bounds)(1.0 * rng.multinomial(10_000, cells))
    truth = rates @ (chances * sizes)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.95
    assert np.median(upper - lower) < 0.25


@pytest.mark.parametrize(("dtype", "weight"), [("f4", 1e-30), ("f8", 1e-200)])
def test_a_row_of_tiny_weight_acts_as_a_point_of_the_support(dtype, weight):
    x, weights = np.append(X, 50).astype(dtype), np.append(np.ones(40), weight).astype(dtype)
    upper = float(jel.mean_interval(x, weights=weights, side="upper").upper)
    unseen = np.array([[50 - upper]])
    assert direct.with_unseen_rows(X[:, None] - upper, np.ones(40), unseen) == pytest.approx(
        CRITICAL, rel=1e-4
    )
    neyman = jel.mean_interval(x, weights=weights, likelihood=jel.EL(divergence=-3.0))
    assert neyman.status == jel.Status.NOT_CONVERGED


def test_a_huge_support_in_float32_is_right_or_says_that_it_failed():
    def ends(size):
        corners = jnp.array([[0, -1], [0, size], [size, size]])
        w = (0.8 * X / X.mean()).astype(size.dtype)
        return jel.mean_interval(w * (COUNTS > 0), constraints=w - 1, support=corners)

    lower, upper, status = jax.vmap(ends)(np.float32([1e6, 1e9, 1e11, 1e15, 1e30]))
    assert_close(np.c_[lower, upper][:3], [ends(np.float64(1e9))[:2]] * 3, 1e-3)
    assert list(status) == [jel.Status.CONVERGED] * 3 + [jel.Status.NOT_CONVERGED] * 2


def test_an_infinite_critical_value_spoils_no_gradient_in_the_weights():
    def masked(weights):
        upper = jel.mean_interval(X, weights=weights, critical_value=np.inf).upper
        return jnp.where(jnp.isfinite(upper), upper, 0)

    assert_equal(jax.grad(masked)(COUNTS + 1), np.zeros(40))


def test_a_support_for_blocks_is_that_of_their_means():
    blocks = jel.mean_interval(X, likelihood=jel.BlockEL(4, 4), support=[0, 30])
    assert_close(blocks, jel.mean_interval(direct.blocks(X, 4, 4), support=[0, 30]), 1e-9)
    assert blocks.upper > 2 * jel.mean_interval(X, likelihood=jel.BlockEL(4, 4)).upper


@pytest.mark.parametrize("support", [None, np.array([[0, -4.0], [30, -4], [0, 3], [20, 2]])])
def test_second_derivatives_with_constraints(support):
    def upper(*arrays):
        return upper_end(*arrays)[0]

    arrays = np.c_[X, KNOWN], support, COUNTS + 1, 3.0
    check_grads(jax.jit(upper), arrays, 2, ["rev"], eps=1e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"support": [0, 9], "likelihood": jel.AdjustedEL()}, "support needs EL or BlockEL"),
        ({"support": [0, 9], "likelihood": jel.EL(divergence="tilting")}, "default divergence"),
        ({"support": [0, 9], "constraints": KNOWN}, r"shape \(m, 2\): a value and then its"),
        ({"support": [[0, 9]]}, r"shape \(m,\), for m values; got shape \(1, 2\)"),
        ({"support": 1.0}, r"support must have shape \(m,\)"),
        ({"support": []}, r"got shape \(0,\)"),
    ],
)
def test_a_support_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        jel.mean_interval(X, **settings)


def test_an_infinite_support_is_invalid_input():
    found = jel.mean_interval(X, support=[0, np.inf])
    assert_equal(found, [np.nan, np.nan, jel.Status.INVALID_INPUT], equal_nan=True)
