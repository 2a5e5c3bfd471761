"""Survey fits in which the design gives some combination of the moments no variance.

That happens when a stratum that was sampled in full has a term of its own, or when there are more
moments than degrees of freedom. EL of all the moments at once then has nothing to solve. But the
estimate is as good as any, so each question is put to the units' influences on it.
"""

from dataclasses import replace

import numpy as np

from jel.backend.numerics.arrays import centre
from jel.backend.numerics.columns import independent_columns, whitener
from jel.data.sample import Sample
from jel.inference.fitting.moment_function import problem_of
from jel.inference.moments.deletions import Influences
from jel.inference.moments.equations import Equations
from jel.kernels.search.gmm import approach

_SOLVED = 1e-9  # standard errors
_NO_SPREAD = 1e-7  # as a share of the spread that the rows would have without the design


def influences_if_singular(
    equations: Equations, start: np.ndarray, sample: Sample
) -> Influences | None:
    """The estimate and the units' influences, or None if the ordinary search is to be made."""
    if sample.strata is None or (q := equations.rows(start).shape[1]) != len(start):
        return None
    by_row = problem_of(equations, start, replace(sample, strata=None, clusters=None))
    near = approach(by_row, start, near_enough=_SOLVED)
    rows = by_row.rows(near.theta)
    is_solved = near.distance <= _SOLVED and np.isfinite(near.coordinates.basis).all()
    if not (
        is_solved and near.coordinates.basis.any(axis=0).all() and independent_columns(rows).all()
    ):
        return None

    whitening, g = whitener(rows, np.ones(q, bool)), equations.rows(near.theta)
    units = sample.units
    assert units is not None

    def rank(sums: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(centre(sums) @ whitening, tol=_NO_SPREAD))

    in_design, totals = units.summed(g), replace(units, strata=None).summed(g)
    # A moment that lies in one unit sums to zero there, and that is no sign that it is certain.
    has_a_lone_unit = rank(totals) < min(q, len(totals) - 1)
    if has_a_lone_unit or q <= min(rank(in_design), sample.strata.degrees_of_freedom):
        return None
    slopes = len(rows) * whitening.T @ by_row.mean_slopes(near.theta) @ near.coordinates.basis
    to_theta = -near.coordinates.basis @ np.linalg.solve(slopes, whitening.T)
    # What the design leaves of a direction that it fixes is only rounding error.
    left, sizes, axes = np.linalg.svd(centre(in_design) @ whitening, full_matrices=False)
    cleaned = left * np.where(sizes > _NO_SPREAD, sizes, 0) @ axes
    changes = cleaned @ np.linalg.solve(whitening, to_theta.T)
    is_fixed = np.linalg.norm(changes, axis=0) <= _NO_SPREAD * np.linalg.norm(
        rows @ to_theta.T, axis=0
    )
    return Influences(near.theta, np.where(is_fixed, 0, changes))
