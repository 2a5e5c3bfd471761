"""Every kernel as one function of (n, q) rows and their weights, which gives a value and a status.

The rows have at least two columns, and a mean near zero. The weights may be None.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

import jel


class Kernel(NamedTuple):
    call: Callable
    takes_weights: bool = True
    is_a_location: bool = False  # whether its value moves with the rows, as a mean does
    most_rows: int = 10**6
    is_an_average: bool = False  # whether it is a statistic over the sum of the weights

    def least(self, weights):
        """A value below this is judged as if it were this large. It is a statistic of 0.1."""
        return 0.1 / weights.sum() if self.is_an_average else 0.1


def of_a_likelihood(likelihood, **traits):
    def call(x, weights):
        ratio = likelihood(x, weights)
        return ratio.statistic, ratio.status

    return Kernel(call, **traits)


def of_a_number(function, **traits):
    """For a kernel that has no status, and gives NaN if it fails."""

    def call(x, weights):
        value = function(x, weights)
        return value, jnp.where(jnp.isnan(value), int(jel.Status.NOT_CONVERGED), 0)

    return Kernel(call, **traits)


def of_a_null(calibration, likelihood, **traits):
    def critical_value(x, _):
        found = calibration(likelihood, x)
        return found.null.critical_value(0.9), found.ratio.status

    return Kernel(critical_value, takes_weights=False, **traits)


def _with_a_known_mean(theta, x):
    """The first column's mean is theta, and the second's is zero."""
    return jnp.stack([x[:, 0] - theta, x[:, 1]], axis=1)


def _means(theta, x):
    return x[:, :2] - theta[None]


def _estimate(x, weights):
    found = jel.estimate(_with_a_known_mean, x, jnp.zeros((), x.dtype), weights=weights)
    return found.params, found.status


def _profile(x, weights):
    found = jel.profile(_means, x, jnp.zeros(2, x.dtype), lambda t: t[1], 0.0, weights=weights)
    return found.params[0], found.status


def _interval(x, weights):
    start = jnp.zeros((), x.dtype)
    found = jel.interval(_with_a_known_mean, x, start, lambda t: t, weights=weights, side="upper")
    return found.upper, found.status


def _mean_interval(x, weights, **settings):
    found = jel.mean_interval(x[:, 0], weights=weights, side="upper", **settings)
    return found.upper, found.status


def _with_a_support(x, weights):
    """The support goes as far again as the largest value is from the smallest."""
    lowest, highest = x[:, 0].min(), x[:, 0].max()
    return _mean_interval(x, weights, support=jnp.stack([lowest, 2 * highest - lowest]))


def _censored_ratio(x, weights):
    """The times are |x|, of which three in four are deaths, and their mean is put near its own."""
    times, is_a_death = abs(x[:, 0]), jnp.arange(len(x)) % 4 > 0
    counts = jnp.ones_like(times) if weights is None else weights
    mean = 1.3 * (counts * times).sum() / counts.sum()
    ratio = jel.censored_ratio(lambda t: t - mean, times, is_a_death, weights=weights)
    return ratio.statistic, ratio.status


KERNELS = {
    "EL": of_a_likelihood(jel.EL()),
    "tilting": of_a_likelihood(jel.EL(divergence="tilting")),
    "ETEL": of_a_likelihood(jel.EL(divergence="etel")),
    "Euclidean": of_a_likelihood(jel.EL(divergence="euclidean")),
    "AdjustedEL": of_a_likelihood(jel.AdjustedEL()),
    "AdjustedEL, Bartlett": of_a_likelihood(jel.AdjustedEL("bartlett")),
    "BalancedEL": of_a_likelihood(jel.BalancedEL()),
    "BlockEL": of_a_likelihood(jel.BlockEL(3), takes_weights=False),
    "AdjustedBlockEL": of_a_likelihood(jel.AdjustedBlockEL(3), takes_weights=False),
    "ProgressiveBlockEL": of_a_likelihood(jel.ProgressiveBlockEL(), takes_weights=False),
    "ExpansiveBlockEL": of_a_likelihood(jel.ExpansiveBlockEL(), takes_weights=False),
    "SplitEL": of_a_likelihood(jel.SplitEL(), takes_weights=False),
    "MahalanobisEL": of_a_likelihood(jel.MahalanobisEL()),
    "PenalizedEL": of_a_likelihood(jel.PenalizedEL()),
    "PenalizedEL, cross-fitted": of_a_likelihood(
        jel.PenalizedEL(cross_fit=True), takes_weights=False, most_rows=1000
    ),
    "loss": of_a_number(lambda x, weights: jel.loss(x, weights=weights), is_an_average=True),
    "loss with a scale": of_a_number(
        lambda x, weights: jel.loss(x, weights=weights, scale=1.0), is_an_average=True
    ),
    "log_likelihood": of_a_number(lambda x, weights: jel.log_likelihood(x, weights=weights)),
    "estimate": Kernel(_estimate, is_a_location=True),
    "profile": Kernel(_profile, is_a_location=True),
    "interval": Kernel(_interval, is_a_location=True),
    "mean_interval": Kernel(_mean_interval, is_a_location=True),
    "mean_interval, constrained": Kernel(
        lambda x, weights: _mean_interval(x, weights, constraints=x[:, 1]), is_a_location=True
    ),
    "mean_interval, with a support": Kernel(_with_a_support, is_a_location=True),
    "censored_ratio": Kernel(_censored_ratio),
    "F": of_a_number(lambda x, _: jel.F()(jel.EL(), x).pvalue, takes_weights=False),
    "Bartlett": of_a_null(jel.Bartlett(), jel.EL()),
    "Bootstrap": of_a_null(jel.Bootstrap(19), jel.EL(), most_rows=30_000),
    "BlockBootstrap": of_a_null(jel.BlockBootstrap(19), jel.BlockEL(3), most_rows=30_000),
    "SieveBootstrap": of_a_null(jel.SieveBootstrap(19), jel.BlockEL(3), most_rows=30_000),
    "SignFlip": of_a_null(jel.SignFlip(19), jel.PenalizedEL(), most_rows=30_000),
    "Subsampling": of_a_null(jel.Subsampling(), jel.PenalizedEL(), most_rows=1000),
}
