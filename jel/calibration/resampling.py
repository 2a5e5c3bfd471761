"""Resampling for independent rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values
from jel.backend.keys import random_counts, random_signs
from jel.calibration.base import Resampling, keyed_replicates
from jel.calibration.distributions import Null
from jel.likelihoods.base import Likelihood
from jel.likelihoods.ratio import Ratio, Variants


@dataclass(frozen=True)
class Bootstrap(Resampling):
    """Resample the rows with replacement, after centring them so that the hypothesis is true.

    For `SplitEL` the pairs' two columns are centred and resampled.

    See Owen (1988).

    Args:
        replicates: How many resamples (B), up to 10^8.
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> age = jel.datasets.load("anes")["age"]
    >>> print(f"{jel.mean_test(age, 45, calibration=jel.Bootstrap()).pvalue:.3f}")
    0.416
    """

    in_fits = "refit"
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self.require_independent_rows(likelihood)
        if not likelihood.traits(n, q).allows_repeats:
            self.refuse(
                likelihood,
                "it does not allow repeated rows. With more columns than rows, or with "
                "cross-fitting, they inflate the statistic and the test almost never rejects. "
                "Use SignFlip",
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood.ratio_by_weights(g)
        draw = Partial(_resample, variants, g[:0, 0])
        found = keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)
        if variants.reuse is None:
            return found
        # Resamples that share their rows are mostly matrix products, which NumPy does well.
        return replace(found, slowness=0.16 + min(variants.reuse, 200) / 600)


@dataclass(frozen=True)
class SignFlip(Resampling):
    """Multiply each row by a random sign and recompute the statistic.

    Exact when the rows are independent and symmetric about zero, whatever their number, their
    dimension and the dependence between columns.

    See Lehmann and Romano (2005), on randomization tests.

    Args:
        replicates: How many vectors of signs (B).
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> x = jel.simulate.short_range(0, 200, 100)
    >>> print(f"{jel.mean_test(x, 0, jel.PenalizedEL(), jel.SignFlip(199)).pvalue:.3f}")
    0.980
    """

    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        self.require_independent_rows(likelihood)

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        if len(g) <= 5:
            yield (
                f"the test cannot reject at the 5% level: {len(g)} rows have only "
                f"{2 ** (len(g) - 1)} distinct patterns of signs"
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        variants = likelihood.ratio_by_signs(g)
        draw = Partial(_flip, variants, g[:0, 0])
        return keyed_replicates(draw, key, self.replicates, variants.size, variants.reuse)


def _resample(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_counts(key, variants.rows, like.dtype))


def _flip(variants: Variants, like: Values, key: Values) -> Ratio:
    return variants.ratio(random_signs(key, variants.rows, like.dtype))
