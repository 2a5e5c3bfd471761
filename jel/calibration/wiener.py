"""Fixed-b and expansive-block limits, by simulation."""

from dataclasses import dataclass, field

from jax.tree_util import Partial

from jel.backend.batch import MAX_REPLICATES, Replicates
from jel.backend.compilation.safeguards import safeguards
from jel.backend.executors import Values, namespace
from jel.backend.keys import random_normal
from jel.backend.memory import require_memory
from jel.backend.numerics.arrays import centre
from jel.backend.numerics.columns import independent_columns
from jel.calibration.base import OWN_ROWS, MonteCarlo, keyed_replicates
from jel.likelihoods.base import Likelihood, unchecked_ratio
from jel.likelihoods.ratio import Ratio


@dataclass(frozen=True)
class WienerPaths(MonteCarlo):
    """Compute the statistic on the increments of simulated Wiener paths.

    For block likelihoods this is the fixed-b limit (Zhang and Shao 2014), in which the block
    length stays a fixed share of n. It depends on the data only through their shape and rank.

    Args:
        paths: How many paths.
        steps: Increments in a path. None is n, and at most 2,000 for `ExpansiveBlockEL`. Only
            that likelihood and `BlockEL`, whose blocks are rescaled, take another number.
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(20), jel.WienerPaths(999)).pvalue:.3f}")
    0.393
    """

    paths: int = 9999
    steps: int | None = field(default=None, kw_only=True)
    simultaneous = None  # its columns are independent, whatever the data's are
    runs_in_numpy = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("paths", 1, MAX_REPLICATES)
        self.check_integer("steps", 2, 10**7, optional=True)

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if not (likelihood.affine_invariant or likelihood.time_series):
            self.refuse(
                likelihood,
                "its null distribution depends on how the columns are correlated. "
                "Use its default calibration",
            )
        if self.steps is not None and likelihood.for_path(self.steps, n, q) is None:
            self.refuse(likelihood, "its law changes with the number of rows. Leave steps as None")
        if self.steps is not None:
            what = f"a Wiener path of {self.steps:,} steps in {q} dimensions"
            require_memory(4 * self.steps * q, what, "use fewer steps", in_a_kernel=True)

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return self.paths

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        steps = self.steps or min(n, likelihood.traits(n, q).path_steps or n)
        likelihood = likelihood.for_path(steps, n, q) or likelihood
        with safeguards(True):  # nothing that follows would fail on dependent columns
            spread = independent_columns(centre(g)).astype(g.dtype)
        draw = Partial(_path_ratio, likelihood, spread, namespace(g).zeros((steps, 0)))
        return keyed_replicates(
            draw, key, self.paths, likelihood.traits(steps, q).entries, OWN_ROWS
        )


def _path_ratio(likelihood: Likelihood, spread: Values, like: Values, key: Values) -> Ratio:
    increments = random_normal(key, (len(like), len(spread)))
    return unchecked_ratio(likelihood, increments.astype(spread.dtype) * spread[None])
