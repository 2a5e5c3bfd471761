"""The probabilities, nearest to a base, that give columns of numbers and levels mean zero."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jel.backend.numerics.products import weighted_gram
from jel.likelihoods.dual_likelihood import empirical_ratio
from jel.solver.cressie_read import Divergence
from jel.solver.status import CONVERGED

_MOST_WRITTEN_OUT = 2**22  # entries of dummies
_MOST_STEPS, _MOST_HALVINGS = 100, 60
_BALANCED = 1e-12  # a column's mean, when its values are about 1


class MixedColumns(NamedTuple):
    """q columns of n rows. That of a level is its dummy, less the `offsets`.

    Attributes:
        numbers: (k, n), for the columns that are not levels.
        dummies: A sparse (q - k, n) matrix, for those that are.
        is_level: (q,): which of the two each column is.
        offsets: (q,): zero for the numbers.
    """

    numbers: np.ndarray
    dummies: Any
    is_level: np.ndarray
    offsets: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        """The columns of these (columns, n) arrays of numbers and sparse matrices of dummies."""
        from scipy import sparse

        none = np.empty((0, parts[0].shape[1]))
        numbers = np.concatenate([none, *(part for part in parts if not sparse.issparse(part))])
        dummies = sparse.vstack([sparse.csr_array(none), *filter(sparse.issparse, parts)], "csr")
        is_level = np.concatenate([np.full(part.shape[0], sparse.issparse(part)) for part in parts])
        return cls(numbers, dummies, is_level, np.zeros(len(is_level)))

    def rescaled(self, shifts: np.ndarray, units: np.ndarray) -> Self:
        """Each column less its shift, and over its unit."""
        from scipy import sparse

        is_number, offsets = ~self.is_level, (self.offsets + shifts) / units
        numbers = (self.numbers - shifts[is_number, None]) / units[is_number, None]
        dummies = sparse.diags_array(1 / units[self.is_level]) @ self.dummies
        return type(self)(numbers, dummies, self.is_level, offsets * self.is_level)

    def only(self, places: Any) -> Self:
        """The columns in these places, which are in order."""
        is_chosen = np.isin(np.arange(len(self.is_level)), places)
        numbers = self.numbers[is_chosen[~self.is_level]]
        dummies = self.dummies[np.flatnonzero(is_chosen[self.is_level])]
        return type(self)(numbers, dummies, self.is_level[is_chosen], self.offsets[is_chosen])

    def dense(self) -> np.ndarray:
        """The (q, n) array."""
        return self._in_order(self.numbers, self.dummies.toarray()) - self.offsets[:, None]

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each column."""
        least, greatest = (
            self._in_order(of(self.numbers, axis=1), np.ravel(of(self.dummies, axis=1).toarray()))
            for of in (np.min, np.max)
        )
        return least - self.offsets, greatest - self.offsets

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum."""
        sums = self._in_order(self.numbers @ weights, self.dummies @ weights)
        return sums - self.offsets * weights.sum()

    def combined(self, multipliers: np.ndarray) -> np.ndarray:
        """For each row, the sum of its columns times their multipliers."""
        of_levels = self.dummies.T @ multipliers[self.is_level] - self.offsets @ multipliers
        return multipliers[~self.is_level] @ self.numbers + of_levels

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The (q, q) weighted sums of the columns' products."""
        weighted = self.dummies.multiply(weights).tocsr()
        crossed = weighted @ self.numbers.T
        of_numbers = weighted_gram([self.numbers.T], weights) if len(self.numbers) else crossed[:0]
        gram = self._in_order(
            self._in_order(of_numbers, crossed).T,
            self._in_order(crossed.T, (weighted @ self.dummies.T).toarray()).T,
        )
        shifts = np.outer(self.offsets, self.sums(weights) + self.offsets * weights.sum() / 2)
        return gram - shifts - shifts.T

    def _in_order(self, of_numbers: np.ndarray, of_levels: np.ndarray) -> np.ndarray:
        both = np.empty((len(self.is_level), *of_numbers.shape[1:]))
        both[~self.is_level], both[self.is_level] = of_numbers, of_levels
        return both


def balancing_shares(
    columns: MixedColumns, base: np.ndarray, divergence: Divergence
) -> np.ndarray | None:
    """Each row's probability, or None if none were found. The columns must be independent."""
    if np.prod(columns.dummies.shape, dtype=float) > _MOST_WRITTEN_OUT:
        return _by_sparse_newton(columns, base, divergence)
    ratio = empirical_ratio(columns.dense().T, base * len(base), divergence=divergence)
    return np.asarray(ratio.probabilities) if ratio.status == CONVERGED else None


@np.errstate(all="ignore")
def _by_sparse_newton(
    columns: MixedColumns, base: np.ndarray, divergence: Divergence
) -> np.ndarray | None:
    """Newton's method on the dual of `empirical_ratio`, with no array of the rows by the levels."""

    def dual(tilts: np.ndarray) -> float:
        gains = np.log1p(tilts) if divergence.is_likelihood else divergence.gain(tilts)
        is_allowed = divergence.power >= 0 or (divergence.z(1 + tilts) > 0).all()
        return base @ gains if is_allowed else -np.inf

    tilts = np.zeros(len(base))
    for _ in range(_MOST_STEPS):
        roots = divergence.roots(1 + tilts)
        masses = base * roots.mass
        slopes, hessian = columns.sums(masses), columns.gram(base * roots.root**2)
        if abs(slopes).max() < _BALANCED * masses.sum():
            return masses / masses.sum()
        ridge = np.diag(_BALANCED * hessian.diagonal() + np.finfo(float).tiny)
        step = columns.combined(np.linalg.solve(hessian + ridge, slopes)) * (base > 0)
        least = (here := dual(tilts)) - _BALANCED * (1 + abs(here))  # to allow for rounding
        for _ in range(_MOST_HALVINGS):
            if dual(tilts + step) >= least:
                break
            step /= 2
        else:
            return None
        tilts += step
    return None
