"""The probabilities, nearest to a base, under which some columns have mean zero."""

import numpy as np

from jel.applied.surveys.mixed_columns import MixedColumns
from jel.likelihoods.dual_likelihood import empirical_ratio
from jel.solver.cressie_read import Divergence
from jel.solver.status import CONVERGED

_MOST_WRITTEN_OUT = 2**22  # entries of dummies
_MOST_STEPS, _MOST_HALVINGS = 100, 60
_BALANCED = 1e-12  # a column's mean, when its values are about 1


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
