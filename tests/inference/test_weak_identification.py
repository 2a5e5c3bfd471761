"""Weak identification, sets in pieces, and other optima, against direct solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jel
from tests import direct
from tests.helpers import assert_close, assert_equal, quiet

CRITICAL = stats.chi2.ppf(0.95, 1)
IV = jel.models.InstrumentalVariables()


def instruments(seed, strength=1.0, n=200):
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(n, 3)), rng.normal(size=n)
    x = strength * z @ [0.08, 0.05, 0] + 0.8 * error + 0.6 * rng.normal(size=n)
    return x + error, x, z


def by_angle(y, x, z):
    """The statistic at the slope `tan(angle)`, in which infinity is an ordinary point."""
    return lambda angle: direct.el(z * (y * np.cos(angle) - x * np.sin(angle))[:, None])


def direct_answer(y, x, z, points=120):
    """The best slope, and the finite ends of the 95% set in order."""
    statistic, angles = by_angle(y, x, z), np.linspace(-np.pi / 2, np.pi / 2, points + 1)
    values = np.array(list(map(statistic, angles)))
    around = angles[values.argmin()] + np.pi / points * np.array([-1, 1])
    best = optimize.minimize_scalar(statistic, bounds=around, options={"xatol": 1e-10})
    height = best.fun + CRITICAL
    ends = [
        optimize.brentq(lambda angle: statistic(angle) - height, *angles[k : k + 2], xtol=1e-13)
        for k in np.flatnonzero(np.diff(values > height))
    ]
    return np.tan(best.x), np.tan(ends)


@pytest.mark.parametrize("seed", [10, 4])
def test_the_estimate_is_the_optimum_and_the_set_has_both_half_lines(seed):
    data = instruments(seed)
    slope, (first, second) = direct_answer(*data)
    with pytest.warns(jel.JelWarning) as caught:
        fit = jel.fit(IV, data)
    assert "identify 'x' only weakly" in str(caught[0].message)
    assert fit.params[0] == pytest.approx(slope, rel=1e-5)
    pieces = [[-np.inf, first], [second, np.inf]]
    assert_close(fit.confidence_set(), pieces, rtol=1e-7)
    with pytest.warns(jel.JelWarning, match="only the piece round the estimate"):
        assert_close(fit.confint()[0], pieces[int(slope > first)], rtol=1e-7)
    with pytest.warns(jel.JelWarning, match="confidence_set"):
        assert "only the piece round" in fit.summary()


@quiet
@pytest.mark.parametrize(("seed", "strength"), [(0, 0), (1, 0), (2, 1), (3, 1), (5, 2), (6, 3)])
def test_every_end_is_found_whatever_the_shape_of_the_set(seed, strength):
    data = instruments(seed, strength)
    slope, ends = direct_answer(*data)
    fit = jel.fit(IV, data)
    assert fit.params[0] == pytest.approx(slope, rel=1e-5)
    found = np.ravel(fit.confidence_set())
    assert_close(found[np.isfinite(found)], ends, rtol=1e-7)


@quiet
def test_with_other_parameters_the_set_is_what_the_test_accepts():
    y, x, z = instruments(4)
    ones = np.ones(len(y))
    fit = jel.fit(IV, (y, np.c_[ones, x], np.c_[ones, z]))
    pieces = fit.confidence_set(of=1).values
    assert len(pieces) == 2
    for value in (-1e4, -3, 0.5, 1.4, 1.6, 1.8, 2, 2.5, 9, 1e4):
        is_inside = ((pieces[:, 0] <= value) & (value <= pieces[:, 1])).any()
        assert is_inside == (fit.test(1, value).pvalue >= 0.05), value
    for end in pieces[np.isfinite(pieces)]:
        rows = lambda a, b=end: np.c_[ones, z] * (y - a - b * x)[:, None]  # noqa: E731
        excess = direct.profile(rows, [0.0]).fun - fit.overidentification.statistic
        assert excess == pytest.approx(CRITICAL, abs=1e-6)


def linear(slope, data):
    y, x, z = data
    return z * (y - slope * x)[:, None]


@quiet
def test_a_users_function_and_the_kernel_go_through_infinity_too():
    data = instruments(10)
    slope, _ = direct_answer(*data)
    assert slope < -20
    assert jel.fit(linear, data, 1.0).params == pytest.approx(slope, rel=1e-5)
    assert jel.estimate(linear, data, 1.0).params == pytest.approx(slope, rel=1e-5)


def test_a_runaway_with_no_other_side_is_not_an_estimate():
    """The optimum is negative, and the slope is held above zero."""
    positive = lambda t, data: linear(jnp.sqrt(1 + t**2), data)  # noqa: E731
    with pytest.raises(jel.ConvergenceError, match="estimate may be infinite"):
        jel.fit(positive, instruments(10), 3.0)


def test_strong_instruments_get_no_warning_and_one_piece():
    fit = jel.fit(IV, instruments(0, strength=10, n=400))
    assert_equal(fit.confidence_set(), fit.confint())


@quiet
def test_the_strength_is_near_the_first_stage_f():
    y, x, z = instruments(1, strength=1.5, n=1000)
    residual = np.linalg.lstsq(z, x)[1][0]
    f = (x @ x - residual) / 3 / (residual / 997)
    note = jel.fit(IV, (y, x, z)).warnings[0]
    assert float(note.split("strength ")[1].split()[0]) == pytest.approx(f, abs=1.2)


@quiet
def test_a_ratio_has_fiellers_two_half_lines(rng):
    x = rng.normal(size=(80, 2))
    x += [1, 0.1] - x.mean(axis=0)
    fit, ratio = jel.fit(jel.models.Mean(), x), lambda means: means[0] / means[1]
    excess = lambda value: direct.el(x[:, 0] - value * x[:, 1]) - CRITICAL  # noqa: E731
    ends = optimize.brentq(excess, -100, 0), optimize.brentq(excess, 0, 10)
    expected = [[-np.inf, ends[0]], [ends[1], np.inf]]
    assert_close(fit.confidence_set(of=ratio), expected, rtol=1e-7)
    assert fit.test(ratio, -30).statistic == pytest.approx(excess(-30) + CRITICAL)
    with pytest.warns(jel.JelWarning, match="from -inf to"):
        assert_close(fit.confint(of=ratio), expected[1:], rtol=1e-7)


def test_both_roots_of_a_square_are_in_the_set(rng):
    x = rng.normal(4, 1, 200)
    fit = jel.fit(lambda t, x: x - t**2, x, 1.0)
    lower, upper = np.sqrt(jel.fit(jel.models.Mean(), x).confint()[0])
    assert_close(fit.confidence_set(), [[-upper, -lower], [lower, upper]], rtol=1e-8)
    with pytest.warns(jel.JelWarning, match="only the piece round the estimate"):
        fit.confint()


def test_a_better_optimum_from_another_start_is_named(rng):
    x = rng.normal([4, 0.6], [1, 3], (300, 2))
    moments = lambda t, x: x - jnp.stack([t**2, 0.3 * t])[None]  # noqa: E731
    right = jel.fit(moments, x, 1.0)
    with pytest.warns(jel.JelWarning) as caught:
        wrong = jel.fit(moments, x, -1.0)
    assert wrong.params < 0 < right.params
    assert f"at theta = {right.params:.4g}" in str(caught[0].message)


def test_a_set_is_of_one_quantity(rng):
    with pytest.raises(ValueError, match="of one quantity; choose from x0, x1"):
        jel.fit(jel.models.Mean(), rng.normal(size=(200, 2))).confidence_set()


X = np.random.default_rng(13).normal(size=200) + 3


def mean_is_median(below):
    return lambda t, x: jnp.stack([x - t, below(t, x) - 0.5], axis=1)


@pytest.mark.parametrize(
    "below",
    [
        lambda t, x: (x <= t).astype(x.dtype),
        lambda t, x: (1 + jnp.sign(t - x)) / 2,
        lambda t, x: jax.nn.sigmoid((t - x) / 1e-6),
    ],
    ids=["comparison", "sign", "too sharp"],
)
def test_a_moment_that_jumps_is_named(below):
    with pytest.warns(jel.JelWarning) as caught:
        jel.fit(mean_is_median(below), X, 3.0)
    assert "moment 1 changes" in str(caught[0].message)
    assert "jax.nn.sigmoid" in str(caught[0].message)


def test_smoothing_as_advised_gives_the_answer_of_the_unsmoothed_moments():
    fit = jel.fit(mean_is_median(lambda t, x: jax.nn.sigmoid((t - x) / 0.035)), X, 3.0)
    grid = np.linspace(2.85, 3.3, 91)
    exact = np.array([direct.el(np.c_[X - t, (t >= X) - 0.5]) for t in grid])
    assert_close(
        fit.confint()[0],
        grid[exact - exact.min() < CRITICAL][[0, -1]],
        atol=0.035,  # the bandwidth
    )
    assert fit.standard_errors[0] == pytest.approx(X.std() / 200**0.5, rel=0.15)


def test_a_kink_or_a_curve_is_not_a_jump():
    jel.fit(lambda t, x: jnp.clip(x - t, -1, 1), X, 3.0)
    jel.fit(lambda t, x: x - jnp.exp(t**3), X, 1.0)


def test_a_step_alone_is_refused_with_the_way_to_smooth_it():
    with pytest.raises(jel.ConvergenceError, match=r"moment 0 changes.*sigmoid"):
        jel.fit(lambda t, x: (x <= t).astype(x.dtype) - 0.5, X, 3.0)
