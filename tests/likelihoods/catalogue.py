"""One of every likelihood, and data that all of them can solve."""

import numpy as np
import pytest

import jel

LIKELIHOODS = [
    jel.EL(),
    jel.EL(divergence="etel"),
    jel.AdjustedEL(1.5),
    jel.AdjustedEL("bartlett"),
    jel.BalancedEL(),
    jel.BlockEL(3, 2),
    jel.AdjustedBlockEL(a=0.7),
    jel.AdjustedBlockEL(2, 2, "bartlett"),
    jel.ProgressiveBlockEL(0.5),
    jel.ExpansiveBlockEL(),
    jel.PenalizedEL(0.8),
    jel.PenalizedEL(1.2, cross_fit=True),
    jel.MahalanobisEL(0.4),
    jel.SplitEL(),
]
each_likelihood = pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=repr)


def moments(seed):
    g = np.random.default_rng(seed).normal(size=(32, 2))
    return g - 0.7 * g.mean(axis=0)
