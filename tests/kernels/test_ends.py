"""The search for an end: on profiles whose ends are known exactly, and in the hard real cases."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jel
from jel.backend.executors import eagerly
from jel.inference.profiles.identification import Identification
from jel.kernels.intervals import profile_path
from jel.kernels.intervals.ends import ProfileValue, exact_value, find_end
from tests import direct
from tests.helpers import assert_close, quiet

TILTING = jel.EL(divergence="tilting")


def parabola(t):
    return t**2 / 9


# Each is a profile and its first crossing of 4.
PROFILES = {
    "parabola": (parabola, 6),
    "steep": (lambda t: -2 * jnp.log1p(-(jnp.minimum(t, 1) ** 2)), (1 - np.exp(-2)) ** 0.5),
    "a narrow peak": (lambda t: 0.1 * t**2 * jnp.exp(-t) + 5 * bump((t - 3) / 0.6), None),
    "very steep": (
        lambda t: -0.35 * jnp.log1p(-(jnp.minimum(t, 1) ** 2)),
        (1 - np.exp(-4 / 0.35)) ** 0.5,
    ),
    "a peak that is stepped over": (lambda t: t**2 / 100 + 5 * bump((t - 3.6) / 0.3), None),
    "fails in a patch": (lambda t: jnp.where(abs(t - 2) < 0.1, np.nan, t**2 / 2), 8**0.5),
    "a low peak": (lambda t: t**2 / 100 + 3 * bump((t - 3) / 0.6), 20),
    "two valleys": (lambda t: t**2 / 400 + 5 * bump((t - 7) / 2), None),
    "levels off": (lambda t: 3.9 * t**2 / (1 + t**2), np.inf),
    "rises late": (lambda t: 3 * t**2 / (1 + t**2) + t / 5e4, 5e4 * (1 + 3 / 25e8)),
    "nearly levels off": (lambda t: 4.001 * t**2 / (1 + t**2), 4000**0.5),
    "an edge": (lambda t: jnp.where(t <= 1.25, t**2, np.inf), 1.25),
    "fails beyond its end": (lambda t: jnp.where(t < 1.01, 4 * t**2, np.nan), 1),
    "fails before its end": (lambda t: jnp.where(t < 1.5, t**2, np.nan), np.nan),
    "fails far out": (lambda t: jnp.where(t < 3e3, jnp.log1p(t**2) / 9, np.nan), np.inf),
    "overflows once flat": (lambda t: jnp.where(t < 900, 3 * jnp.tanh(t) ** 2, np.nan), np.inf),
}


def bump(x):
    return jnp.exp(-(x**2))


@jax.jit
def value_and_slope(which, t):
    branches = [jax.value_and_grad(profile) for profile, _ in PROFILES.values()]
    return jax.lax.switch(which, branches, t)


class Known(NamedTuple):
    which: np.ndarray

    def lanes(self, chosen):
        return Known(self.which[chosen])

    def value_at(self, distance, near, slack):
        if isinstance(distance, jax.Array):
            return exact_value(distance, *value_and_slope(self.which, distance))
        return exact_value(
            distance, *np.transpose(list(map(value_and_slope, self.which, distance)))
        )


def first_crossing(profile):
    grid = np.linspace(0, 30, 3001)
    k = np.argmax(profile(grid) > 4)
    return optimize.brentq(lambda t: profile(t) - 4, grid[k - 1], grid[k], xtol=1e-14)


def test_both_executors_find_the_first_crossing():
    def search(which, zero):
        return find_end(Known(which), exact_value(zero, zero, zero), zero + 4)

    lanes = np.arange(len(PROFILES)), np.zeros(len(PROFILES))
    with eagerly():
        in_numpy = search(*lanes)
    expected = [first_crossing(f) if end is None else end for f, end in PROFILES.values()]
    for end in (in_numpy, jax.jit(jax.vmap(search))(*lanes)):
        found = dict(zip(PROFILES, np.asarray(end.distance), strict=True))
        assert found == pytest.approx(dict(zip(PROFILES, expected, strict=True)), 3e-8, nan_ok=True)
        assert end.status.tolist() == [jel.Status.NOT_CONVERGED * np.isnan(x) for x in expected]
        assert list(end.edge_within > 0) == [name == "an edge" for name in PROFILES]


class Shortsighted(NamedTuple):
    """A parabola that is seen rightly only from near by, and from farther off as this value."""

    mirage: float
    trials: list

    def value_at(self, distance, near, slack):
        self.trials.append(distance)
        if abs(distance - near.distance) > 1:
            return exact_value(distance, np.float64(self.mirage), np.float64(np.nan))
        return exact_value(distance, parabola(distance), 2 * distance / 9)


@pytest.mark.parametrize("mirage", [np.nan, np.inf, 50.0])
def test_a_barrier_seen_from_far_off_is_tried_again(mirage):
    ray, zero = Shortsighted(mirage, []), np.float64(0)
    with eagerly():
        end = find_end(ray, exact_value(zero, zero, zero), zero + 4)
    assert end.distance == pytest.approx(6, rel=1e-9)
    assert len(ray.trials) < 50


class Rough(NamedTuple):
    """A parabola that is as wrong as it is allowed to be."""

    sign: float

    def value_at(self, distance, near, slack):
        return ProfileValue(
            distance, distance**2 + self.sign * slack, 2 * distance, None, slack, None
        )


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_rough_probe_decides_nothing(sign):
    zero = np.float64(0)
    with eagerly():
        end = find_end(
            Rough(sign), ProfileValue(zero, zero, zero, None, zero, None), zero + 4, zero + 2.1
        )
    assert end.distance == pytest.approx(2, rel=2e-8)


@quiet
def test_an_ordinary_end_takes_three_steps_and_is_right_to_rounding(rng, monkeypatch):
    x = rng.normal(size=(500, 3))
    frame = {"y": x.sum(axis=1) + rng.exponential(size=500), "a": x[:, 0], "b": x[:, 1]}
    fit, steps, advance = jel.glm("y ~ a + b", frame), [], jel.kernels.search.newton.advance
    monkeypatch.setattr(
        jel.kernels.search.newton, "advance", lambda *a: steps.append(1) or advance(*a)
    )
    ends = fit.confint()
    assert len(steps) <= 3
    found = [fit.test(j, end).statistic for j in range(3) for end in ends[j]]
    assert_close(found, 3.841458820694124, rtol=1e-10)


@quiet
def test_a_rough_probe_is_right_to_second_order(rng):
    x = rng.exponential(size=60)
    fit = jel.fit(jel.models.Variance(), x)
    rays = fit._solution.profile.rays(
        fit._solution.target(0), np.ones((1, 1, 1)), fit.standard_errors[None, :1]
    )
    origin, ray = (
        rays._inside(np.zeros(1), rays.estimate, rays.tangents),
        rays._smooth_rays([0], np.zeros(1)),
    )
    with eagerly():
        exact = ray.value_at(np.ones(1), origin, 0.0)
        aside = exact.place._replace(theta=exact.place.theta + fit.standard_errors * [0, 0.01])
        rough = ray.value_at(np.ones(1), exact._replace(place=aside), 1.0)
    assert 1e-5 < rough.error[0] < 1e-2
    assert rough.statistic == pytest.approx(exact.statistic, abs=rough.error[0] / 10)
    assert rough.slope == pytest.approx(exact.slope, abs=10 * rough.error[0])


@quiet
def test_a_piece_between_two_scanned_values_is_found(rng, monkeypatch):
    def mean(t):
        return (t + t**2 / 100) * (1 - 0.96 * bump((t - 1.8) / 0.35))

    x = stats.zscore(rng.normal(size=100))
    monkeypatch.setattr(Identification, "_other_starts", lambda _: iter(()))
    pieces = jel.fit(lambda t, x: x - mean(t), x, 0.0).confidence_set().values
    upper = jel.fit(jel.models.Mean(), x).confint()[0, 1]
    expected = [
        optimize.brentq(lambda t: mean(t) - upper, *span) for span in ((1.3, 1.8), (1.8, 3))
    ]
    assert_close(pieces[-1], expected, rtol=1e-8)


@quiet
def test_a_ratios_search_does_not_step_over_its_pole(rng, monkeypatch):
    x = rng.normal(size=(60, 2))
    x += [1, 0.3] - x.mean(axis=0)
    fit, denominators, minimise = jel.fit(jel.models.Mean(), x), [], profile_path.minimise

    def watched(surface, constraint, start, *others, **options):
        denominators.extend(start[:, 1])
        return minimise(surface, constraint, start, *others, **options)

    monkeypatch.setattr(profile_path, "minimise", watched)
    ends = fit.confint(of=lambda means: means[0] / means[1])[0]
    assert [direct.el(x @ [1, -end]) for end in ends] == pytest.approx([3.841458820694] * 2, 1e-9)
    assert min(denominators) > 0


@quiet
def test_with_tilting_a_rare_events_interval_reaches_the_edge_and_moves_with_it():
    x = np.eye(40)[0]
    upper = optimize.brentq(
        lambda m: 80 * special.rel_entr([m, 1 - m], [0.025, 0.975]).sum() - 4, 0.03, 1
    )

    def lower(x, critical_value):
        settings = {"likelihood": TILTING, "critical_value": critical_value}
        found = jel.interval(lambda t, x: x - t, x, 0.02, lambda t: 2 * t, **settings)
        return found.lower / 2, found

    evaluate = jax.jit(jax.value_and_grad(lower, (0, 1), has_aux=True))
    (_, found), (by_row, by_level) = evaluate(x, 4.0)
    assert found == (0, pytest.approx(2 * upper, rel=1e-9), jel.Status.CONVERGED)
    assert_close([*by_row, by_level], [*(1 - x) / 39, 0], atol=1e-7)
    # With a critical value of zero, an end is the estimate.
    (end, _), (by_row, _) = evaluate(x, 0.0)
    assert_close([end, *by_row], 1 / 40, rtol=1e-9)

    fit = jel.fit(jel.models.Mean(), np.c_[x, np.arange(40) % 7], likelihood=TILTING)
    assert list(fit.confint(special.erf(2**0.5), of=0)[0]) == [0, pytest.approx(upper, rel=1e-9)]
    shifted = jel.fit(jel.models.Mean(), x + np.pi, likelihood=TILTING).confint()
    assert shifted[0, 0] == pytest.approx(np.pi, abs=1e-10)


@quiet
def test_a_bootstrap_interval_follows_the_lowest_of_several_valleys():
    rng = np.random.default_rng(4)
    x = rng.normal(size=15)
    y = rng.random(15) < special.expit(x)

    def profile(slope, intercepts):
        def statistic(intercept):
            index = intercept + slope * x
            residuals = np.where(y, special.expit(-index), -special.expit(index))
            return direct.el(np.c_[residuals, residuals * x])

        return optimize.minimize_scalar(statistic, bounds=intercepts).fun

    fit = jel.glm("y ~ x", {"x": x, "y": y}, "binomial", calibration=jel.Bootstrap(199))
    lower, inside = fit.confint(of="x")[0, 0], fit.test("x", -10)
    assert inside.statistic == pytest.approx(profile(-10, (-17, -14)), rel=1e-6)
    assert inside.pvalue > 0.05 >= fit.test("x", lower - 0.1).pvalue
    assert fit.test("x", lower).statistic == pytest.approx(inside.critical_value(), rel=1e-7)


def test_a_kernel_has_one_solver_for_its_estimate_and_both_ends():
    def solvers(kernel):
        """Calls of the solver that are left once unused ones are dropped."""
        return len(re.findall(r"call @solve_carefully", jax.jit(kernel).lower(x).as_text()))

    x = np.arange(30.0)
    moments = lambda t, x: jnp.stack([x - t[0], (x - t[0]) ** 2 - t[1]], axis=1)  # noqa: E731
    assert solvers(lambda x: jel.EL()(x).statistic) == 1
    assert solvers(lambda x: jel.interval(moments, x, [9.0, 3.0], jnp.prod)) == 1
    assert solvers(lambda x: jel.mean_interval(x, likelihood=jel.AdjustedEL())) == 1
