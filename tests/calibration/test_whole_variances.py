"""Subsamples of `PenalizedEL` that are scaled by the whole sample's variances."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jel
from tests import direct
from tests.calibration.test_time_series import ar
from tests.helpers import assert_close, quiet


def whole(size=None):
    return jel.Subsampling(size, variances="whole")


def each_run(products, size, strength):
    squares = (products[k : k + size, k : k + size] for k in range(len(products) - size + 1))
    return [direct.penalized(strength * size * square) for square in squares]


@quiet
@pytest.mark.parametrize("shift", [0, 5])
@pytest.mark.parametrize(("p", "size"), [(3, 9), (10, 14), (40, 7)])  # each solved in its own way
def test_each_subsample_against_a_dense_solver(rng, p, size, shift):
    g = rng.exponential(size=(30, p)) - 1 + shift
    scaled = g / g.std(axis=0)
    scaled[:, 0], g[:, 0] = 0, 2.5  # a constant column has no weight
    test = jel.moment_test(g * np.logspace(-150, 150, p), jel.PenalizedEL(0.7), whole(size))
    assert_close(test.null_distribution, each_run(scaled @ scaled.T, size, 0.7 / p), 1e-7)


@quiet
def test_cross_fitted_subsamples_share_the_whole_samples_products(rng):
    g = rng.exponential(size=(20, 30)) - 1
    test = jel.moment_test(g, jel.PenalizedEL(1.3, cross_fit=True), whole(6))
    assert_close(
        test.null_distribution, each_run(direct.cross_fitted_products(g), 6, 1.3 / 30), 1e-7
    )


@pytest.mark.slow
@quiet
def test_the_kernel_is_batched_and_differentiable(rng):
    x = rng.normal(size=(30, 12))

    def critical(t):
        return whole(8)(jel.PenalizedEL(), x + t * x[:, :1] ** 2).null.critical_value(0.75)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(critical)))(0.1 + 1e-4 * np.arange(-1, 2))
    eager = jel.moment_test(x + 0.1 * x[:, :1] ** 2, jel.PenalizedEL(), whole(8))
    assert values[1] == pytest.approx(eager.critical_value(0.75), rel=1e-8)
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-4, rel=1e-3)


def test_likelihoods_with_no_such_variances_are_refused(rng):
    @dataclass(frozen=True)
    class Doubled(jel.PenalizedEL):
        def ratio(self, g, weights):
            return super().ratio(2 * g + 1, weights)

    for likelihood in jel.EL(), jel.MahalanobisEL(), Doubled():
        with pytest.raises(ValueError, match="is for the ratio of PenalizedEL"):
            jel.mean_test(rng.normal(size=(60, 2)), 0, likelihood, whole(20))
    with pytest.raises(ValueError, match="variances must be one of 'subsample', 'whole'"):
        jel.Subsampling(variances="all")
    assert repr(jel.Subsampling(5)) == "Subsampling(size=5, alpha=inf)"
    assert repr(whole(5)) == "Subsampling(size=5, alpha=inf, variances='whole')"


@quiet
def test_serial_correlation_that_adds_up_over_the_columns_is_warned_of(rng):
    def warnings(g, calibration):
        return " ".join(jel.mean_test(g, 0, jel.PenalizedEL(), calibration).warnings)

    slight, strong = (ar(rng, [rho], (200, 400)) for rho in (0.05, 0.6))
    assert "adds up over the columns" in warnings(slight, jel.SignFlip(19))
    assert not warnings(slight[:, :100], whole())
    assert "too strongly dependent" in warnings(strong, whole())
    assert "shuffles the rows" in jel.two_sample_test(slight, strong, 0, None, whole()).warnings[1]
    assert "error in the variances" in warnings(rng.normal(size=(60, 2000)), whole())
    independent = rng.normal(size=(200, 400)) + 0.2 * rng.normal(size=(200, 1))
    assert not warnings(independent[independent.sum(axis=1).argsort()], jel.SignFlip(19))
