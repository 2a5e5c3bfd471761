"""The sieve bootstrap of a linear regression, which is fitted again to each simulated series.

The plain sieve simulates the moments, which are products of the covariates and the residuals. The
fit has taken some of their dependence away, so its intervals are too short. This one fits the
autoregression to the covariates and the residuals themselves, side by side.

The simulated residuals are correlated with the simulated covariates, if only by the chance of the
fitted coefficients. So their regression on the covariates, in the autoregression's stationary law,
is taken off. What is left are errors whose true coefficients are exactly zero.

A replicate tests that truth, for some combinations of the coefficients. Write the simulated design
as the columns T, whose coefficients are tested, and the other columns N. Regress both T and the
errors on N. The replicate is the likelihood's statistic on the products of those two residuals.
That is the profile statistic, with least squares in place of the search over N's coefficients.
"""

from typing import NamedTuple, Self

from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.compilation.effort import safeguards
from jel.backend.executors import Values, namespace, unfused
from jel.backend.keys import fold_in, split
from jel.backend.numerics.arrays import centre, divide, dot, thin_dot
from jel.backend.numerics.columns import standardizer
from jel.backend.numerics.linalg import solve_definite
from jel.backend.numerics.rotation import in_the_complement
from jel.calibration.autoregression import (
    Autoregression,
    fit_autoregression,
    simulate_autoregression,
    stationary_covariance,
)
from jel.calibration.base import OWN_ROWS
from jel.likelihoods.base import Likelihood
from jel.likelihoods.dual_likelihood import simulated_ratio
from jel.likelihoods.ratio import finite_moments, invalid_unless, row_weights


class RegressionSieve(NamedTuple):
    """An autoregression that simulates a regression's design and its errors.

    Attributes:
        model: Simulates the whitened series of whatever varies.
        design: (1 + series, p): maps a constant and those series to the design, whose columns are
            made orthonormal on the data.
        errors: (1 + series, 1): maps them to the errors.
        basis: (p, p): maps the given design to the orthonormal one.
        rows: (n, 0): holds the number of rows.
        key: Seeds the replicates.
        is_valid: Whether the data were finite, of full rank, and as `has_intercept` said.
    """

    model: Autoregression
    design: Values
    errors: Values
    basis: Values
    rows: Values
    key: Values
    is_valid: Values

    @classmethod
    def fitted(cls, y: Values, x: Values, has_intercept: bool, key: Values) -> Self:
        """The sieve for the regression of the vector y on the columns of x."""
        xp, (n, p), (for_fit, for_replicates) = namespace(y, x), x.shape, split(key)
        data, is_finite = finite_moments(xp.concatenate([x, y[:, None]], axis=1))
        x, y, ones = data[:, :p], data[:, p:], row_weights(data, None)
        with safeguards(True):  # a constant column is expected, and must be found
            basis = standardizer(x, ones)
            design = dot(x, basis)
            residuals = y - dot(design, dot(design.T, y) / n)
            centred = centre(xp.concatenate([x, residuals], axis=1))
            white = dot(centred, standardizer(centred, ones))
        varies, count = (white != 0).any(axis=0), p + 1 - has_intercept
        white = white[:, xp.argsort(~varies, stable=True)[:count]]
        model = fit_autoregression(white, for_fit)

        # A constant and the white series are orthonormal, so products with them are coefficients.
        sources = xp.concatenate([ones[:, None], white], axis=1)
        to_design, to_residuals = dot(sources.T, design) / n, dot(sources.T, residuals) / n
        squares = xp.pad(stationary_covariance(model, n), (1, 0))
        squares = xp.where(xp.arange(squares.size).reshape(squares.shape) == 0, 1, squares)
        is_valid = is_finite & (varies.sum() == count) & (basis != 0).any(axis=0).all()
        products = dot(to_design.T, squares)
        gram = xp.where(is_valid, dot(products, to_design), xp.eye(p, dtype=x.dtype))
        to_errors = to_residuals - dot(to_design, solve_definite(gram, dot(products, to_residuals)))
        return cls(model, to_design, to_errors, basis, x[:, :0], for_replicates, is_valid)

    def replicates(self, likelihood: Likelihood, gradients: Values, count: int) -> Replicates:
        """Replicates of the statistic that tests `gradients @ coefficients`, a vector of k.

        Whatever the (k, p) gradients, a replicate's index gives the same series.
        """
        xp, tested = namespace(self.design, gradients), dot(gradients, self.basis).T
        others = in_the_complement(self.design.T, tested).T
        tested = dot(self.design, tested / xp.sqrt((tested**2).sum(axis=0, keepdims=True)))
        to_columns = xp.concatenate([others, tested, self.errors], axis=1)
        replicate = Partial(_replicate, likelihood, self, to_columns, others[:0])
        n, entries = len(self.rows), likelihood.traits(len(self.rows), len(gradients)).entries
        return Replicates(replicate, count, max(entries, n * to_columns.shape[1]), OWN_ROWS)


def _replicate(
    likelihood: Likelihood,
    sieve: RegressionSieve,
    to_columns: Values,
    others: Values,
    index: Values,
) -> tuple[Values, Values]:
    """One statistic and status. The columns are N, which `others` counts, then T and the errors."""
    series = simulate_autoregression(sieve.model, len(sieve.rows), fold_in(sieve.key, index))
    # With each series and each column stored in one piece, 100 rows of 3 covariates are 1.7 times
    # as fast.
    columns = unfused(thin_dot(to_columns[1:].T, unfused(series.mT)) + to_columns[:1].T)
    for _ in range(others.shape[1]):  # Gram and Schmidt's steps
        first, rest = columns[..., :1, :], columns[..., 1:, :]
        overlaps = dot(columns, first.mT)
        columns = rest - divide(overlaps[..., 1:, :], overlaps[..., :1, :]) * first
    moments = (columns[..., :-1, :] * columns[..., -1:, :]).mT
    ratio = invalid_unless(sieve.is_valid, simulated_ratio(likelihood, moments))
    return ratio.statistic, ratio.status
