"""A quantile of one column."""

from dataclasses import dataclass, replace

import numpy as np

from jel.backend.executors import Values, namespace, special_functions
from jel.data.sample import Sample
from jel.inference.models.base import Setup
from jel.inference.models.descriptive import require_columns
from jel.inference.models.index import IndexModel

_FEWEST_BEYOND = 4  # rows expected on the thinner side


@dataclass(frozen=True)
class Quantile(IndexModel):
    """The "quantile" of one column: a t with `P(X < t) <= probability <= P(X <= t)`.

    If any value is repeated, as in counts, scores and ages, `fit` uses that definition as it
    stands, and an interval runs from one of the values to another. Otherwise it uses the smoothed
    EL of Chen and Hall (1993), whose moment is `logistic((t - x) / bandwidth) - probability`.

    Args:
        probability: Strictly between 0 and 1.
        bandwidth: In the units of the data. With None, `fit` takes half the quantile's standard
            error, so that the bias from smoothing is of order 1/n. With a number, the data are
            smoothed even if they have ties.

    >>> jel.fit(jel.models.Quantile(), jel.datasets.load("anes")["selfLR"]).confint()["quantile"]
    array([4., 5.])
    """

    probability: float = 0.5
    bandwidth: float | None = None
    continuous = ("probability", "bandwidth")

    def __post_init__(self) -> None:
        self.check_number("probability")
        self.check_number("bandwidth", choices=(None,))
        if isinstance(self.probability, float) and self.probability >= 1:
            raise ValueError(f"Quantile: probability must be below 1; got {self.probability}")

    def _design(self, data: Values, params: Values) -> tuple[Values, Values]:
        ones = namespace(params).ones((data.size, 1), params.dtype)
        return ones, ones

    def _residuals(self, index: Values, data: Values, order: int) -> Values:
        if self.bandwidth is None:
            raise ValueError("outside jel.fit, Quantile needs a bandwidth")
        below = special_functions(index).expit((index - data.reshape(-1)) / self.bandwidth)
        if order == 0:
            return below - self.probability
        density = below * (1 - below) / self.bandwidth
        return density if order == 1 else density * (1 - 2 * below) / self.bandwidth

    def setup(self, sample: Sample) -> Setup:
        require_columns(self, sample.values, sample.names, 1)
        x, weights, p = sample.values[:, 0], sample.counts, self.probability
        n, has_ties = weights.sum(), _has_ties(x, sample.weights)
        is_thin = n * min(p, 1 - p) < _FEWEST_BEYOND
        around = np.clip(p + 2 * np.sqrt(p * (1 - p) / n) * np.arange(-1, 2), 0, 1)
        low, start, high = np.quantile(x, around, weights=weights, method="inverted_cdf")
        setup = Setup(self, np.array([start]), ["quantile"])
        if has_ties and self.bandwidth is None:
            method = "method", "tie-aware EL, as the data have ties; intervals include their ends"
            notes = (_beyond_the_data(n, p),) if is_thin else ()
            return setup._replace(tied_quantile=p, facts=(method,), warnings=notes)
        if is_thin:
            raise ValueError(
                f"{n:g} rows cannot bound the {p:g} quantile: under {_FEWEST_BEYOND} are expected "
                "beyond it"
            )
        if self.bandwidth is None and low == high:
            raise ValueError(
                f"one row of {sample.names[0]!r} has so much weight at {start:g} that the data "
                "are not continuous there. Give Quantile a bandwidth"
            )
        if has_ties and weights[x == start].sum() > np.sqrt(n * p * (1 - p)):
            note = (
                f"many rows tie at {start:g}, so this is a quantile of the smoothed data, and its "
                "interval may miss that of the data. Leave the bandwidth out for the tie-aware EL"
            )
            setup = setup._replace(warnings=(note,))
        return setup._replace(moments=replace(self, bandwidth=self.bandwidth or (high - low) / 8))


def _has_ties(x: np.ndarray, weights: np.ndarray | None) -> bool:
    """Whether a value is repeated, in the rows or by a count."""
    is_counted = weights is not None and not (weights % 1).any() and weights.max() > 1
    return is_counted or len(np.unique(x)) < len(x)


def _beyond_the_data(n: float, p: float) -> str:
    return (
        f"{n:g} rows are too few for the {p:g} quantile. An interval stops at the last of them, "
        f"and the quantile lies beyond that with a probability of up to {max(p, 1 - p) ** n:.2f}"
    )
