"""Independent samples, which may differ in size, variance and shape.

`fit` takes a sequence of samples, or a mapping from their names. As moment functions, models take
`(values, groups)`: all the values, and the number of each one's sample.
"""

from dataclasses import dataclass

import numpy as np

from jel.backend.executors import Values, namespace
from jel.data.sample import Sample
from jel.inference.models.base import Setup, as_columns
from jel.inference.models.index import IndexModel, difference

Stacked = tuple[Values, Values]


class _Groups(IndexModel):
    """A model of group means: each value less its sample's mean, in that sample's column."""

    layout = "samples"

    def _design(self, data: Stacked, params: Values) -> tuple[Values, Values]:
        _, groups = data
        numbers = namespace(params).arange(params.shape[-1], dtype=params.dtype)
        members = (numbers[:, None] == groups[None].astype(params.dtype)).astype(params.dtype).T
        return members, members

    def _residuals(self, index: Values, data: Stacked, order: int) -> Values:
        return difference(data[0], index, order)


def _group_means(
    data: tuple[np.ndarray, np.ndarray], names: list[str], weights: np.ndarray
) -> np.ndarray:
    values, groups = data
    for group, name in enumerate(names):
        if len(np.unique(values[groups == group])) < 2:
            raise ValueError(f"sample {name!r} needs at least 2 different values")
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)


def _mistaken_labels(data: tuple[np.ndarray, np.ndarray], names: list[str]) -> tuple[str, ...]:
    """A warning if two samples of one length look like values and the numbers of their groups."""
    values, groups = data
    if len(names) != 2 or 2 * groups.sum() != len(groups):
        return ()
    halves = np.split(values, 2)
    like_labels = [not (x % 1).any() and 3 * len(np.unique(x)) <= min(len(x), 30) for x in halves]
    if sum(like_labels) != 1:
        return ()
    name = names[like_labels.index(True)]
    return (
        f"{name!r} looks like group labels, but was read as a sample. Pass each group's values",
    )


@dataclass(frozen=True)
class TwoSample(_Groups):
    """The "difference" of two means, first less second, and the second's mean as the "baseline".

    `Fit.test()` tests that the difference is zero.

    See Owen (2001).

    >>> voters = jel.datasets.load("anes")
    >>> ages = [voters["age"][voters["vote"] == side] for side in (0, 1)]
    >>> fit = jel.fit(jel.models.TwoSample(), ages)
    >>> fit.confint()["difference"].round(1)
    array([-6.9,  3.6])
    """

    def _design(self, data: Stacked, params: Values) -> tuple[Values, Values]:
        members, _ = super()._design(data, params)
        return members, as_columns(members[:, 0], members[:, 0] + members[:, 1])

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        if len(names) != 2:
            raise ValueError(f"TwoSample takes 2 samples; got {len(names)}. Use ANOVA for more")
        first, second = _group_means(data, names, weights)
        return Setup(
            self,
            np.array([first - second, second]),
            ["difference", "baseline"],
            np.eye(2)[:1],
            subtitle=f"{names[0]!r} less {names[1]!r}",
            warnings=_mistaken_labels(data, names),
        )


@dataclass(frozen=True)
class ANOVA(_Groups):
    """The mean of each sample. `Fit.test()` is the one-way test that all are equal.

    See Owen (1991).

    >>> samples = list(jel.simulate.independent(0, 3, 200))
    >>> jel.fit(jel.models.ANOVA(), samples).test().df
    2
    """

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        if len(names) < 2:
            raise ValueError(f"ANOVA takes at least 2 samples; got {len(names)}")
        identity = np.eye(len(names))
        return Setup(
            self,
            _group_means(data, names, weights),
            names,
            identity[1:] - identity[0],
            warnings=_mistaken_labels(data, names),
        )
