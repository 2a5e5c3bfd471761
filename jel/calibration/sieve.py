"""The sieve bootstrap."""

from dataclasses import dataclass

from jax.tree_util import Partial

from jel.backend.batch import Replicates
from jel.backend.executors import Values
from jel.backend.keys import split
from jel.backend.numerics.arrays import centre, dot
from jel.backend.numerics.columns import standardizer
from jel.calibration.autoregression import (
    Autoregression,
    fit_autoregression,
    simulate_autoregression,
)
from jel.calibration.base import OWN_ROWS, Resampling, keyed_replicates
from jel.likelihoods.arguments import row_weights
from jel.likelihoods.base import Likelihood, evaluate
from jel.likelihoods.dual_likelihood import simulated_ratio
from jel.likelihoods.ratio import Ratio


@dataclass(frozen=True)
class SieveBootstrap(Resampling):
    """Fit a vector autoregression to the moments, and compute the statistic on its simulations.

    The order is chosen by AICc. The coefficients are corrected for their small-sample bias and
    kept stationary, and the shocks are resampled residuals.

    See Bühlmann (1997).

    Args:
        replicates: How many series (B).
        chunk_size: Replicates to run at once. It sets the memory and speed, not the answer.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> print(f"{jel.mean_test(flow, 870, jel.BlockEL(), jel.SieveBootstrap()).pvalue:.3f}")
    0.164
    """

    allows_dependence = True
    runs_in_numpy = True

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        if n < 2 * q + 4:
            self.refuse(
                likelihood,
                f"an autoregression in {q} columns needs at least {2 * q + 4} rows, and there "
                f"are {n}. Test fewer moments",
            )

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        n, q = g.shape
        for_fit, for_replicates = split(key)
        centred = centre(g)
        white = dot(centred, standardizer(centred, row_weights(g, None)))
        colour = None if likelihood.affine_invariant else dot(white.T, centred) / n
        model = fit_autoregression(white, for_fit)
        draw = Partial(_draw_ratio, likelihood, model, colour, g[:, :0])
        return keyed_replicates(
            draw, for_replicates, self.replicates, likelihood.traits(n, q).entries, OWN_ROWS
        )


def _draw_ratio(
    likelihood: Likelihood, model: Autoregression, colour: Values | None, like: Values, key: Values
) -> Ratio:
    series = simulate_autoregression(model, len(like), key)
    if colour is None:
        return simulated_ratio(likelihood, series)
    return evaluate(likelihood, dot(series, colour))
