"""Hotelling's statistic for regression coefficients: the baseline of Peng, Qi and Wang."""

import numpy as np

from jel.backend.executors import Values, iterate, namespace
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import centre, dot, rescale_columns
from jel.backend.numerics.columns import independent_columns, is_spanned, standardizer, whitener
from jel.backend.numerics.linalg import orthogonalize, solve_lanes


def hotelling_statistic(x: Values, residuals: Values) -> tuple[Values, Values]:
    """`(b - beta)' X'X (b - beta) / sigma^2` from `residuals = y - X beta`, and the rank of X.

    b is the least squares estimate and `sigma^2` its mean squared residual, with divisor n.
    """
    xp = namespace(x, residuals)
    residuals = rescale_columns(residuals[:, None])[:, 0]
    gram = dot(x.T, x)
    shift, pivot = solve_lanes(gram[..., None], dot(residuals, x)[:, None])
    explained = dot(x, shift[:, 0])
    statistic = len(x) * dot(explained, explained) / ((residuals - explained) ** 2).sum()
    safe = float(np.finfo(x.dtype).tiny) ** 0.5
    in_range = ((gram.diagonal() > safe) & (gram.diagonal() < 1 / safe)).all()
    in_doubt = ~(in_range & (pivot[0] > tolerances.SOUND_PIVOT(x))) | xp.isnan(statistic)

    def again(state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        # Reading the state keeps XLA from moving the work out of the loop.
        return *_by_projection(xp.where(state[2], x, 0), residuals), ~state[2]

    # Under `vmap` a loop runs only if some lane needs it, where `cond` would always run.
    start = statistic, xp.int32(x.shape[1]), in_doubt
    return iterate(lambda state: state[2], again, start, x, residuals)[:2]


def _by_projection(x: Values, residuals: Values) -> tuple[Values, Values]:
    """`hotelling_statistic` without the normal equations, and in any units."""
    xp, x = namespace(x, residuals), rescale_columns(x)
    keep = independent_columns(x)
    design = dot(x, whitener(x, keep))
    orthogonal, _, norms = orthogonalize(xp.concatenate([design.T, residuals[None]]))
    explained = residuals - orthogonal[-1]
    statistic = len(x) * dot(explained, explained) / norms[-1]
    return xp.where((residuals == 0).all(), 0, statistic), keep.sum(dtype=np.int32)


def t_squared(g: Values) -> tuple[Values, Values]:
    """Hotelling's statistic for a mean of zero, and the rank of the rows' covariance."""
    xp, ones = namespace(g), namespace(g).ones(len(g), g.dtype)
    basis = standardizer(centre(g), ones)
    statistic = (len(g) - 1) * (dot(g.mean(axis=0), basis) ** 2).sum()
    statistic = xp.where(is_spanned(g, ones, basis), statistic, np.inf)
    return xp.where(xp.isfinite(g).all(), statistic, np.nan), (basis != 0).any(axis=0).sum()
