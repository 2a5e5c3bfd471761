"""The circular block bootstrap."""

from dataclasses import dataclass, field

import numpy as np
from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values, namespace
from jel.backend.keys import random_indices
from jel.backend.numerics.arrays import centre
from jel.backend.numerics.columns import drop_dependent_columns
from jel.calibration.base import Resampling, keyed_replicates
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.ratio import Ratio


@dataclass(frozen=True)
class BlockBootstrap(Resampling):
    """Rebuild the centred series from random runs of its rows, wrapping round at the end.

    It fits no model, but cuts the dependence between runs. So under strong autocorrelation it
    rejects too often, where `SieveBootstrap` does not.

    See Politis and Romano (1992).

    Args:
        replicates: How many series (B).
        length: Rows in a run. None is `sqrt(n)`, or twice the likelihood's block if that is
            longer, and at most n/4.
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.BlockBootstrap()).pvalue:.3f}")
    0.174
    """

    length: int | None = field(default=None, kw_only=True)
    allows_dependence = True
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("length", 1, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if self.length is not None and 2 * self.length > n:
            self.refuse(likelihood, f"runs of {self.length} rows leave fewer than 2 in {n} rows")
        if not likelihood.traits(n, q).allows_repeats:
            self.refuse(
                likelihood, "repeated rows inflate the statistic, and it almost never rejects"
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        block = likelihood.traits(n, q).block_length
        length = self.length or max(1, min(max(round(n**0.5), 2 * block), n // 4))
        rows = drop_dependent_columns(centre(g)) if likelihood.affine_invariant else centre(g)
        draw = Partial(
            _resample_runs, likelihood, rows, namespace(g).arange(length, dtype=np.int32)
        )
        return keyed_replicates(draw, key, self.replicates, likelihood.traits(n, q).entries)


def _resample_runs(likelihood: Likelihood, rows: Values, offsets: Values, key: Values) -> Ratio:
    n = len(rows)
    starts = random_indices(key, -(-n // len(offsets)), n)
    chosen = (starts[..., None] + offsets[None]).reshape(*starts.shape[:-1], -1)
    return evaluate(likelihood, rows[chosen[..., :n] % n])
