"""Owen's empirical likelihood."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jel.likelihoods.base import Likelihood, Variants, row_weights
from jel.likelihoods.ratio import Ratio, marked
from jel.solver.arrays import centre, divide
from jel.solver.columns import drop_dependent_columns
from jel.solver.design import shares_rows
from jel.solver.dual import solve_dual


@dataclass(frozen=True)
class EL(Likelihood):
    """Empirical likelihood for independent rows.

    R is the largest `prod(n p_i)` over probabilities with `sum(p_i g_i) = 0`, and the statistic
    is -2 log R. Columns that are combinations of others are left out.

    >>> ratio = jel.EL()([-1.0, 0.5, 2.0, 3.0])
    >>> print(f"{ratio.statistic:.3f}", jel.Status(ratio.status).name)
    2.331 CONVERGED
    """

    _affine_invariant = True

    def ratio(self, g: Array, weights: Array | None) -> Ratio:
        return empirical_ratio(g, weights)

    def _reweighted(self, g: Array) -> Variants:
        n, q = g.shape
        rows = drop_dependent_columns(centre(g))
        size, reuse = (n + q * q, q * (q + 3) // 2) if shares_rows(n, q) else (n * q, None)
        return Variants(Partial(_replicate, rows), n, size, reuse)


def _replicate(rows: Array, weights: Array) -> Ratio:
    return empirical_ratio(rows, weights, value_only=True)


def empirical_ratio(
    rows: Array, weights: Array | None, scale: float = 1.0, value_only: bool = False
) -> Ratio:
    """Plain EL of the rows, with the statistic `-2 * scale * log R`."""
    weights = row_weights(rows, weights)
    solution = solve_dual(rows, weights, value_only)
    ratio = Ratio(
        statistic=2 * scale * solution.value,
        log_ratio=-solution.value,
        probabilities=divide(weights / weights.sum(), solution.denominators),
        multiplier=solution.multiplier,
        status=solution.status,
        rank=solution.independent.sum(dtype=jnp.int32),
    )
    return marked(ratio, solution.status)
