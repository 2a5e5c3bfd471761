"""Owen's empirical likelihood."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from jax.tree_util import Partial

from jel.backend.executors import Values
from jel.backend.numerics.arrays import centre
from jel.backend.numerics.columns import drop_dependent_columns
from jel.likelihoods.base import Likelihood
from jel.likelihoods.dual_likelihood import AnyDivergence, empirical_ratio
from jel.likelihoods.ratio import Ratio, Traits, Variants
from jel.solver.cressie_read import Divergence
from jel.solver.row_sums import shares_rows


@dataclass(frozen=True, repr=False)
class EL(AnyDivergence):
    """Empirical likelihood for independent rows.

    R is the largest `prod(n p_i)` over probabilities with `sum(p_i g_i) = 0`, and the statistic
    is -2 log R. Columns that are combinations of others are left out.

    See Owen (1988, 2001); for the other divergences, Newey and Smith (2004) and Schennach (2007).

    Args:
        divergence: With a Cressie-Read power c, the statistic is the least
            `2 sum((n p_i)^(c + 1) - 1) / (c (c + 1))`. "likelihood" is -1, "hellinger" is -1/2,
            "tilting" is 0 and "euclidean" is 1, which alone allows negative probabilities. "etel"
            is `-2 sum(log(n p_i))` at the probabilities of tilting. All have the same limit.

    >>> ratio = jel.EL()([-1.0, 0.5, 2.0, 3.0])
    >>> print(f"{ratio.statistic:.3f}", jel.Status(ratio.status).name)
    2.331 CONVERGED
    >>> print(f"{jel.EL(divergence='euclidean')([1.0, 2.0, 3.0]).statistic:.1f}")
    18.0
    """

    def ratio(self, g: Values, weights: Values | None) -> Ratio:
        return empirical_ratio(g, weights, divergence=self.solved_divergence())

    def traits(self, n: int, q: int) -> Traits:
        return _traits(n, q, self.solved_divergence())

    def ratio_by_weights(self, g: Values) -> Variants:
        return variants_by_weights(_replicate, self, g)


def variants_by_weights(
    replicate: Callable[..., Ratio], likelihood: Likelihood, g: Values
) -> Variants:
    """The `Variants` of `replicate(likelihood, rows, weights)`, on one copy of centred rows."""
    n, q = g.shape
    size, reuse = (n + q * q, q * (q + 3) // 2) if shares_rows(n, q) else (n * q, None)
    return Variants(
        Partial(replicate, likelihood, drop_dependent_columns(centre(g))), n, size, reuse
    )


@functools.lru_cache(maxsize=64)  # the guards of one test ask several times
def _traits(n: int, q: int, divergence: Divergence) -> Traits:
    is_plain = divergence.is_likelihood
    return Traits(rows=n, columns=q, entries=n * q + q * q, needs_hull=True, is_plain=is_plain)


def _replicate(likelihood: EL, rows: Values, weights: Values) -> Ratio:
    return empirical_ratio(
        rows, weights, value_only=True, divergence=likelihood.solved_divergence()
    )
