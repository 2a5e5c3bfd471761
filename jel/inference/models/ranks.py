"""Statistics that are sums over pairs of rows, fitted by jackknife EL.

They have no moments for each row. Each has a formula for all its deletions at once, in O(n log n).
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jel.backend.executors import Values, take_lanes
from jel.backend.numerics.arrays import rescale_columns
from jel.data.sample import Sample
from jel.inference.models.base import Model, Setup
from jel.inference.models.deletions import Deletions, by_deleting
from jel.inference.models.descriptive import require_columns


class PairwiseModel(Model):
    """A statistic of pairs of rows, with its range."""

    bounds: ClassVar[tuple[float, float]]

    def moments(self, params: Values, data: Any) -> Values:
        raise ValueError(
            f"{type(self).__name__} is a sum over pairs of rows, so it has no moments for a kernel "
            "or a study. Pass it to jel.fit, which uses the jackknife"
        )

    @abc.abstractmethod
    def _with_deletions(self, data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistic as a vector, and its (n, p) values without one copy of each row."""

    def _jackknifed(self, sample: Sample, names: list[str], **more: Any) -> Setup:
        name, n = type(self).__name__, len(sample.counts)
        if sample.sampling_weights is not None or (sample.counts % 1).any():
            raise ValueError(
                f"{name} takes only whole-number weights, which count copies of a row. For survey "
                "weights, write the weighted statistic and pass it to jel.jackknife"
            )
        estimate, deleted = self._with_deletions(sample.values, sample.counts)
        changes = estimate - deleted
        if sample.clusters is not None:
            changes = by_deleting(
                lambda rows: self._with_deletions(
                    *take_lanes((sample.values, sample.counts), rows)
                )[0],
                estimate,
                sample,
                n,
            )
        return Setup(
            self,
            estimate,
            names,
            deletions=Deletions(estimate, changes),
            bounds=self.bounds,
            **more,
        )


@dataclass(frozen=True)
class AUC(PairwiseModel):
    """The area under the ROC curve: the chance that a case scores above a control.

    A tie counts as one half.

    The data are `(score, is_case)`. Several columns of scores get an AUC each, with their names.
    They are paired, so `confint(of=[1, -1])` compares two, and `test()` tests that all are equal.

    See Jing, Yuan and Zhou (2009).

    >>> anes = jel.datasets.load("anes")
    >>> fit = jel.fit(jel.models.AUC(), (anes["selfLR"], anes["vote"]))
    >>> fit.confint(calibration=jel.ChiSquare())["AUC"].round(3)
    array([0.757, 0.882])
    """

    layout = ("score", "is_case")
    bounds = (0.0, 1.0)

    def setup(self, sample: Sample) -> Setup:
        (scores, is_case), names = sample.values, sample.names[0]
        if is_case.shape[1] != 1 or not np.isin(is_case, (0, 1)).all():
            raise ValueError(
                "is_case must be one column of 0s and 1s, or of Booleans, such as label == 'ill'. "
                "The order is (score, is_case)"
            )
        cases, controls = (round(sample.counts @ (is_case[:, 0] == value)) for value in (1, 0))
        if min(cases, controls) < 2:
            raise ValueError(f"AUC needs 2 cases and 2 controls; there are {cases} and {controls}")
        identity = np.eye(scores.shape[1])
        return self._jackknifed(
            sample,
            ["AUC"] if len(names) == 1 else names,
            hypothesis=identity[:-1] - identity[-1] if len(names) > 1 else None,
            facts=(("cases", f"{cases}, and {controls} controls"),),
        )

    def _with_deletions(self, data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, is_case = data[0], data[1][:, 0] == 1
        # The share of the other group that each row is rightly ordered against.
        shares, cases, controls = np.empty(scores.shape), counts * is_case, counts * ~is_case
        for j, score in enumerate(scores.T):
            above = 1 - _share_below(score, cases)
            shares[:, j] = np.where(is_case, _share_below(score, controls), above)
        area = cases @ shares / cases.sum()
        sizes = np.where(is_case, cases.sum(), controls.sum())[:, None]
        return area, (sizes * area - shares) / (sizes - 1)


def _share_below(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each value, the share of the counts that is on smaller ones, with half of any ties."""
    ranks = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(ranks, counts)
    return (totals.cumsum() - totals / 2)[ranks] / counts.sum()


@dataclass(frozen=True)
class Gini(PairwiseModel):
    """Gini's index of one column: `sum(|x_i - x_j|) / (2 n sum(x))`, over all i and j.

    See Jing, Yuan and Zhou (2009).

    >>> fit = jel.fit(jel.models.Gini(), jel.datasets.load("anes")["age"])
    >>> fit.params.round(3)
    array([0.2])
    """

    bounds = (0.0, 1.0)

    def setup(self, sample: Sample) -> Setup:
        require_columns(self, sample.values, sample.names, count=1)
        if (least := sample.values.min()) < 0:
            raise ValueError(f"Gini's index is of values that are at least 0; got {least:g}")
        return self._jackknifed(sample, ["Gini"])

    def _with_deletions(self, data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = rescale_columns(data)[:, 0]
        n, order, distances = counts.sum(), np.argsort(values), np.empty(len(values))
        # Each value's distance from all the others. Taking off the least spares their digits.
        x, copies = values[order] - values.min(), counts[order]
        sums = (copies * x).cumsum()
        distances[order] = (2 * copies.cumsum() - n) * x + sums[-1] - 2 * sums
        pairs, total = counts @ distances, counts @ values
        deleted = (pairs - 2 * distances) / (2 * (n - 1) * (total - values))
        return np.array([pairs / (2 * n * total)]), deleted[:, None]


@dataclass(frozen=True)
class Kendall(PairwiseModel):
    """Kendall's tau-b of the data `(x, y)`. `test()` tests that it is 0.

    It is `(C - D) / sqrt(N_x N_y)`, where C pairs of rows are concordant, D are discordant, `N_x`
    differ in x and `N_y` differ in y.

    See Jing, Yuan and Zhou (2009).

    >>> plant = jel.datasets.load("stackloss")
    >>> jel.fit(jel.models.Kendall(), (plant["AIRFLOW"], plant["WATERTEMP"])).params.round(3)
    array([0.596])
    """

    layout = ("x", "y")
    bounds = (-1.0, 1.0)

    def setup(self, sample: Sample) -> Setup:
        for column, names in zip(sample.values, sample.names, strict=True):
            require_columns(self, column, names, count=1)
        return self._jackknifed(sample, ["tau"], hypothesis=np.eye(1))

    def _with_deletions(self, data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (np.unique(column[:, 0], return_inverse=True)[1] for column in data)
        a, b = (counts.sum() - np.bincount(ranks, counts)[ranks] for ranks in (x, y))  # that differ
        c = sum(s * t * _below_in_both(s * x, t * y, counts) for s in (1, -1) for t in (1, -1))

        def tau(c: Any, a: Any, b: Any) -> np.ndarray:
            return c / np.sqrt(a * b)

        sums = np.array([c, a, b]) @ counts[:, None]
        return tau(*sums), tau(*(sums - 2 * np.array([c, a, b])))[:, None]


def _below_in_both(x: np.ndarray, y: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """For each row, how many rows are strictly below it in both of two whole-number columns.

    In the order of x, those are the earlier rows with a smaller y. Such a row agrees with this one
    in the leading bits of y, and then has a 0 where this has a 1. So they are counted bit by bit,
    among rows that a stable sort on the earlier bits has made neighbours.
    """
    order, places = np.lexsort([-y, x]), np.arange(len(x))
    y, counts = y[order] - y.min(), np.zeros(len(x))
    for bit in reversed(range(int(y.max()).bit_length())):
        is_one = (y >> bit & 1).astype(bool)
        starts = np.maximum.accumulate(places * (np.diff(y >> bit + 1, prepend=0) != 0))
        zeros = copies[order] * ~is_one
        zeros_before = zeros.cumsum() - zeros
        counts += is_one * (zeros_before - zeros_before[starts])
        y, counts, order = take_lanes((y, counts, order), np.argsort(is_one, kind="stable"))
    found = np.empty_like(counts)
    found[order] = counts
    return found
