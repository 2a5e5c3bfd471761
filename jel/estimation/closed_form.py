"""The statistic of a `DualLikelihood` and two derivatives, in closed form and in NumPy.

The statistic is `S = 2 sum(w_i log z_i)` at its best multiplier `lam`, where `z_i = 1 + lam'g_i`.
Write `a_i = w_i / z_i`, `b_i = w_i / z_i^2`, `J_i` for the derivative of row i, and
`u_i = J_i'lam`. Then with

    H = sum(b_i g_i g_i'),    C = sum(a_i J_i) - sum(b_i g_i u_i'),

the multiplier has the derivative `H^-1 C`, and S has the gradient `2 sum(a_i u_i)` and the Hessian

    2 (C' H^-1 C - sum(b_i u_i u_i') + sum(a_i Hessian(lam'g_i))).

The solver enters only through a and b. Blocks, pseudo-rows and a reach below 1 are linear maps of
the moments: u goes forward through the same maps, and a goes back through their transposes.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jel.estimation.equations import Derivatives
from jel.numerics.arrays import divide, vecmat
from jel.numerics.columns import whitener
from jel.numerics.products import weighted_gram
from jel.solver.careful import DualSolution
from jel.solver.status import CONVERGED

# Below this, the normal equations would leave the Hessian fewer than ten digits.
_SMALLEST_PIVOT = 1e-5
_SMALLEST_SQUARE = np.finfo(float).tiny ** 0.5


class Slopes(NamedTuple):
    """Of half the statistic, and of the multiplier."""

    gradient: np.ndarray
    hessian: np.ndarray
    response: np.ndarray  # (q, p)


def row_masses(weights: np.ndarray, solution: DualSolution) -> np.ndarray:
    """The a of each row. A row of weight zero can have z <= 0."""
    return divide(weights, solution.denominators)


def slopes_of(
    rows: np.ndarray, masses: np.ndarray, solution: DualSolution, derivatives: Derivatives
) -> Slopes:
    """From the rows that were solved on, their a, and their derivatives under the weights a."""
    q, stiffness = rows.shape[-1], divide(masses, solution.denominators)
    gram = weighted_gram([rows, derivatives.tilts], stiffness)
    coupling = derivatives.total - gram[:, :q, q:]
    basis = _whitener(gram[:, :q, :q], rows, stiffness, solution)
    white = basis.mT @ coupling
    return Slopes(
        gradient=vecmat(solution.multiplier, derivatives.total),
        hessian=white.mT @ white - gram[:, q:, q:] + derivatives.curvature,
        response=basis @ white,
    )


def _whitener(
    gram: np.ndarray, rows: np.ndarray, stiffness: np.ndarray, solution: DualSolution
) -> np.ndarray:
    """T such that `T T'` is the inverse of H: by Cholesky if that is safe, else from the rows."""
    identity, solved = np.eye(gram.shape[-1]), solution.status == CONVERGED
    squares = gram.diagonal(0, -2, -1)
    is_easy = (solution.independent & (squares > _SMALLEST_SQUARE) & (squares < np.inf)).all(-1)
    is_easy &= solved
    basis, pivots = np.zeros_like(gram), np.zeros(len(gram))
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(np.where(is_easy[:, None, None], gram, identity))
        basis = np.linalg.inv(factor).mT
        pivots = (factor.diagonal(0, -2, -1) ** 2 / squares).min(axis=-1)
    is_hard = solved & ~(is_easy & (pivots > _SMALLEST_PIVOT))
    if is_hard.any():
        design = rows[is_hard] * np.sqrt(stiffness[is_hard])[..., None]
        basis[is_hard] = whitener(design, solution.independent[is_hard])
    return basis
