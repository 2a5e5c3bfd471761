"""Owen's empirical likelihood."""

import functools
from dataclasses import dataclass

from jax.tree_util import Partial

from jel.likelihoods.dual import DualLikelihood, empirical_ratio
from jel.likelihoods.ratio import Ratio
from jel.likelihoods.traits import Traits, Variants
from jel.numerics.arrays import centre
from jel.numerics.columns import drop_dependent_columns
from jel.runtime.executors import Values
from jel.solver.design import shares_rows


@dataclass(frozen=True)
class EL(DualLikelihood):
    """Empirical likelihood for independent rows.

    R is the largest `prod(n p_i)` over probabilities with `sum(p_i g_i) = 0`, and the statistic
    is -2 log R. Columns that are combinations of others are left out.

    >>> ratio = jel.EL()([-1.0, 0.5, 2.0, 3.0])
    >>> print(f"{ratio.statistic:.3f}", jel.Status(ratio.status).name)
    2.331 CONVERGED
    """

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        return empirical_ratio(g, weights)

    def traits(self, n: int, q: int) -> Traits:
        return _traits(n, q)

    def ratio_by_weights(self, g: Values) -> Variants:
        n, q = g.shape
        rows = drop_dependent_columns(centre(g))
        size, reuse = (n + q * q, q * (q + 3) // 2) if shares_rows(n, q) else (n * q, None)
        return Variants(Partial(_replicate, rows), n, size, reuse)


@functools.lru_cache(maxsize=64)  # the guards of one test ask several times
def _traits(n: int, q: int) -> Traits:
    return Traits(rows=n, columns=q, entries=n * q + q * q, needs_hull=True, is_plain=True)


def _replicate(rows: Values, weights: Values) -> Ratio:
    return empirical_ratio(rows, weights, value_only=True)
