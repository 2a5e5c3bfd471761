"""Resampling for independent rows."""

from dataclasses import dataclass

from jax.tree_util import Partial

from jel.calibration.base import Resampling, keyed_replicates
from jel.calibration.draws import random_counts, random_signs
from jel.likelihoods.base import Likelihood, Variants
from jel.likelihoods.penalized import PenalizedEL
from jel.likelihoods.ratio import Ratio
from jel.runtime.batch import Replicates
from jel.runtime.executors import Values


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """Resample the rows with replacement, after centring them so that the hypothesis is true.

    For `SplitEL` the pairs' two columns are centred and resampled.

    Args:
        replicates: How many resamples (B).
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.
    """

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self._require_independent_rows(likelihood)
        if isinstance(likelihood, PenalizedEL) and (q > n or likelihood.cross_fit):
            self._refuse(
                likelihood,
                "with more columns than rows, or with cross-fitting, repeated rows inflate the "
                "statistic and the test almost never rejects. Use SignFlip",
            )

    def _replicates(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood._reweighted(g)
        draw = Partial(_resample, variants, g[:0, 0])
        return keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)


@dataclass(frozen=True)
class SignFlip(Resampling):
    """Multiply each row by a random sign and recompute the statistic.

    Exact when the rows are independent and symmetric about zero, whatever their number, their
    dimension and the dependence between columns.

    Args:
        replicates: How many vectors of signs (B).
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.
    """

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self._require_independent_rows(likelihood)

    def _replicates(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood._flipped(g)
        draw = Partial(_flip, variants, g[:0, 0])
        return keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)


def _resample(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_counts(key, variants.rows, like.dtype))


def _flip(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_signs(key, variants.rows, like.dtype))
