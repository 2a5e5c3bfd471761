"""The statistic of a `DualLikelihood` and two derivatives, in closed form and in NumPy.

The statistic is `S = 2 sum(w_i log z_i)` at its best multiplier `lam`, where `z_i = 1 + lam'g_i`.
Write `a_i = w_i / z_i`, `b_i = w_i / z_i^2`, `J_i` for the derivative of row i, and
`u_i = J_i'lam`. Then with

    H = sum(b_i g_i g_i'),    C = sum(a_i J_i) - sum(b_i g_i u_i'),

the multiplier has the derivative `H^-1 C`, and S has the gradient `2 sum(a_i u_i)` and the Hessian

    2 (C' H^-1 C - sum(b_i u_i u_i') + sum(a_i Hessian(lam'g_i))).

For another divergence, a and b are w times its masses and stiffnesses. The formulas are then those
of the dual's value V, of which the statistic is a function. ETEL adds a term of its own.

The solver enters only through a and b. Blocks, pseudo-rows and a fraction below 1 are linear maps
of the moments: u goes forward through the same maps, and a goes back through their transposes.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jel.backend.executors import take_lanes
from jel.backend.numerics.arrays import matvec, vecmat
from jel.backend.numerics.columns import whitener
from jel.backend.numerics.products import weighted_gram
from jel.inference.models.equations import Derivatives
from jel.solver.careful import DualSolution
from jel.solver.cressie_read import Divergence
from jel.solver.dual_problem import columns_with_mass
from jel.solver.status import CONVERGED

# Below this, the normal equations would leave the Hessian fewer than ten digits.
_SMALLEST_PIVOT = 1e-5
_SMALLEST_SQUARE = np.finfo(float).tiny ** 0.5


class Slopes(NamedTuple):
    """The derivatives in theta of half the statistic, and of the multiplier."""

    gradient: np.ndarray
    hessian: np.ndarray
    response: np.ndarray  # (q, p)


# From a vector to stand for lam, and weights on the rows that were solved on.
Differentiated = Callable[[np.ndarray, np.ndarray], Derivatives]


def slopes_of(
    rows: np.ndarray,
    weights: np.ndarray,
    solution: DualSolution,
    divergence: Divergence,
    differentiate: Differentiated,
) -> Slopes:
    """The derivatives at a solution of the dual, from the rows that were solved on."""
    q, (root, lead) = rows.shape[-1], divergence.roots(solution.denominators)
    masses, stiffness = weights * root * lead, weights * root * root
    derivatives = differentiate(solution.multiplier, masses)
    gram = weighted_gram([rows, derivatives.tilts], stiffness)
    coupling = derivatives.total - gram[:, :q, q:]
    basis = _whitener(gram[:, :q, :q], rows, stiffness, solution, divergence)
    white = basis.mT @ coupling
    gradient, response = vecmat(solution.multiplier, derivatives.total), basis @ white
    hessian = white.mT @ white - gram[:, q:, q:] + derivatives.curvature
    if divergence.is_likelihood:
        return Slopes(gradient, hessian, response)

    # With M the mean mass, half the statistic has the slope `M^-(c + 1)` in V.
    order, total = divergence.power + 1, weights.sum(axis=-1)
    log_mean = divergence.log_mean_mass(solution.value, weights, solution.denominators)
    first, second = np.exp(-order * log_mean), order**2 / total * np.exp(-(order + 1) * log_mean)
    outer = gradient[:, :, None] * gradient[:, None, :]
    gradient = first[:, None] * gradient
    hessian = first[:, None, None] * hessian + second[:, None, None] * outer
    if not divergence.is_etel:
        return Slopes(gradient, hessian, response)

    # Half of ETEL is `T = sum(w t)` less half of tilting. The multiplier does not optimise T, so
    # add `mu'sum(a g)`, which is zero, with the mu that makes the whole stationary in it.
    mu = matvec(basis, vecmat(vecmat(weights, rows), basis))
    along_lam = differentiate(solution.multiplier, weights - masses * matvec(rows, mu))
    along_mu = differentiate(mu, masses)
    moves = derivatives.tilts + rows @ response  # of each tilt, as the multiplier follows
    weighted = moves * masses[..., None]
    cross = response.mT @ along_lam.total - weighted.mT @ along_mu.tilts
    curvature = along_lam.curvature + along_mu.curvature + cross + cross.mT
    curvature += (weighted * matvec(rows, mu)[..., None]).mT @ moves
    slope = vecmat(solution.multiplier, along_lam.total) + vecmat(mu, along_mu.total)
    return Slopes(slope - gradient, curvature - hessian, response)


def _whitener(
    gram: np.ndarray,
    rows: np.ndarray,
    stiffness: np.ndarray,
    solution: DualSolution,
    divergence: Divergence,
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
        basis[is_hard] = whitener(
            design, columns_with_mass(design, take_lanes(solution, is_hard), divergence)
        )
    return basis
