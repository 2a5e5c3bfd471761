"""The penalized likelihoods behind `loss`, which are never infinite."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from jel.backend.executors import Values
from jel.backend.numerics import tolerances
from jel.backend.numerics.arrays import (
    inverse_root,
    power_of_two,
    rescale_columns,
    variances,
    weighted_mean,
)
from jel.backend.numerics.columns import (
    clip_unweighted_rows,
    independent_columns,
    soft_standardizer,
)
from jel.likelihoods.arguments import row_weights, tuning
from jel.likelihoods.base import Likelihood
from jel.likelihoods.penalized import as_ratio
from jel.likelihoods.ratio import Ratio, invalid_unless
from jel.solver.penalized_mean import solve_for_mean
from jel.solver.status import CONVERGED

# Of the largest float. Moments beyond this many times `h * scale` are scaled down to it.
_LARGEST_POWER = 0.35


@dataclass(frozen=True)
class SoftEL(Likelihood):
    """`MahalanobisEL` with a floor under each variance."""

    h: Values | None
    continuous = ("h",)
    chi_square = False

    def __post_init__(self) -> None:
        self.check_number("h", choices=(None,))

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        (n, q), counts = g.shape, row_weights(g, weights)
        g = rescale_columns(g if weights is None else clip_unweighted_rows(g, counts))
        if q >= n and q > 1:
            basis = _inverse_spreads(g, counts)[None]
        else:
            basis = soft_standardizer(
                _without_redundant(g, counts), counts, tolerances.LOSS_FLOOR(g)
            )
            if weights is not None:  # only they tell whether there are more rows than moments
                alone = jnp.diag(_inverse_spreads(g, counts))
                basis = jnp.where((counts > 0).sum() <= q, alone, basis)
        h, valid = tuning(counts.sum() ** -0.5 if self.h is None else self.h, g)
        return invalid_unless(valid, _ratio_for_a_loss(g, counts, basis, h))


def _without_redundant(g: Values, weights: Values) -> Values:
    """In float32 a redundant column's floor would be near its rounding error, and magnify that."""
    if g.dtype != jnp.float32:
        return g
    return jnp.where(independent_columns(jnp.where(weights[:, None] > 0, g, 0))[None], g, 0)


def _inverse_spreads(g: Values, weights: Values) -> Values:
    """Units for rows too few to have a covariance to invert. Each column's spread is unit-free."""
    floors = (tolerances.LOSS_FLOOR(g) * weighted_mean(g, weights)) ** 2
    return inverse_root(variances(g, weights) + floors)


@dataclass(frozen=True)
class ScaledEL(Likelihood):
    """The penalty `n |M / scale|^2 / (2 h^2)` in place of the constraint `M = 0`."""

    h: Values
    scale: Values
    continuous = ("h", "scale")
    chi_square = False

    def __post_init__(self) -> None:
        self.check_number("h")

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        if self.scale.shape not in ((), (1,), g.shape[1:]):
            raise ValueError(
                f"scale must be one number, or one for each of the {g.shape[1]} columns; got shape "
                f"{self.scale.shape}"
            )
        scale, is_a_scale = tuning(jnp.broadcast_to(self.scale, g.shape[1:]), g)
        (h, valid), counts = tuning(self.h, g), row_weights(g, weights)
        g = g if weights is None else clip_unweighted_rows(g, counts)
        units = power_of_two(abs(g).max(axis=0))
        most = lax.stop_gradient(h) * float(jnp.finfo(g.dtype).max) ** _LARGEST_POWER
        factors = units / jnp.maximum(scale, units / most)
        ratio = _ratio_for_a_loss(g / units[None], counts, factors[None], h)
        return invalid_unless(valid & is_a_scale.all(), ratio)


def _ratio_for_a_loss(g: Values, weights: Values, basis: Values, h: Values) -> Ratio:
    """A ratio of which only the value is used. If the steps ran out, it is that of the last one."""
    solution = solve_for_mean(g, weights, basis, 1 / (2 * h**2))
    solution = solution._replace(status=jnp.full_like(solution.status, CONVERGED))
    return as_ratio(solution.value, solution, solution.multiplier, basis[0] != 0, factor=2)
