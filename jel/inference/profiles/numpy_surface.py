"""A search's problem in NumPy, for fits. Every array of parameters has one axis of lanes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.backend.batch import in_chunks
from jel.backend.executors import concatenated, eagerly, to_numpy
from jel.backend.launching import call_in_lanes
from jel.backend.messages import progress
from jel.backend.numerics.arrays import dot, eps, matvec, vecdot, vecmat, weighted_mean
from jel.backend.numpy_state import work_array
from jel.inference.models.equations import Derivatives, Equations
from jel.inference.profiles.closed_form import slopes_of
from jel.kernels.search.geometry import Constraint, Coordinates, Expansion, Unconstrained
from jel.kernels.search.jax_surface import TracedProblem, TracedSurface
from jel.kernels.search.newton import Point, minimise
from jel.likelihoods.base import Likelihood, safe_to_mix
from jel.likelihoods.dual_likelihood import DualLikelihood, half_statistic, with_pseudo_rows
from jel.likelihoods.ratio import row_weights
from jel.solver.cressie_read import Divergence
from jel.solver.dual_problem import solve_in_numpy
from jel.solver.status import CONVERGED

T = TypeVar("T")

_BESIDE = 1e-6  # standard errors
# A step of a search is some hundreds of NumPy calls, so it takes this many entries to hide them.
_CHUNK_ENTRIES = 2**19


@dataclass(frozen=True)
class EagerProblem:
    """The moments without a likelihood, as GMM needs them. They have no lanes."""

    equations: Equations
    weights: np.ndarray | None
    shape: tuple[int, int]

    def rows(self, theta: np.ndarray) -> np.ndarray:
        """The (n, q) moments."""
        return self.equations.rows(theta)

    def row_weights(self, rows: np.ndarray) -> np.ndarray:
        """A weight for each row of moments."""
        return row_weights(rows, self.weights)

    def mean_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The (q, p) derivative of the moments' mean."""
        n, q = self.shape
        shares = np.full(n, 1 / n) if self.weights is None else self.weights / self.weights.sum()
        return self.equations.mean_slopes(theta, shares, q)

    def constraint_in(self, coordinates: Coordinates) -> Constraint:
        """No constraint: a fit constrains only the searches that start from its estimate."""
        return Unconstrained(coordinates)

    def surface(self, likelihood: Likelihood, coordinates: Coordinates) -> "EagerSurface":
        """The statistic of this likelihood, in closed form if there is one."""
        kind = _ClosedForm if likelihood.has_closed_form else EagerSurface
        return kind(self.equations, to_numpy(likelihood), coordinates, self.shape, self.weights)


@dataclass(frozen=True)
class EagerSurface:
    """The statistic of any likelihood, by compiling it and its derivatives.

    Attributes:
        weights: One for each row, the same in every lane or not. None is ones.
        offset: Taken off every row of the moments.
        value_only: Whether the statistic is all that will be read, as in `solve_dual`.
    """

    equations: Equations
    likelihood: Likelihood
    coordinates: Coordinates
    shape: tuple[int, int]
    weights: np.ndarray | None
    offset: np.ndarray | None = None
    value_only: bool = False

    @property
    def entries(self) -> int:
        """About how many array entries one expansion holds."""
        (n, q), p = self.shape, len(self.coordinates.basis)
        return max(n, self.equations.hidden_rows) * q + (q + p) ** 2

    def groups(self, count: int) -> list[np.ndarray]:
        """The lanes below `count`, in groups that are quickest to search together."""
        return in_chunks(count, max(1, _CHUNK_ENTRIES // self.entries))

    def in_groups(self, count: int, unit: str, work: Callable[[np.ndarray], T]) -> T:
        """`work(lanes)` for each of the `groups`, joined. Long work shows its progress."""
        parts = []
        with eagerly(), progress(count, unit) as tell:
            # Threads of jel's own would only compete with those of BLAS.
            for lanes in self.groups(count):
                parts.append(work(lanes))
                tell(len(lanes))
        return concatenated(parts)

    def minima(self, constraint: Constraint, starts: np.ndarray, **limits: Any) -> Point:
        """`minimise` from any number of starts, a group at a time."""
        if len(groups := self.groups(len(starts))) == 1:
            return minimise(self, constraint, starts, **limits)
        return concatenated(
            minimise(self.lanes(lanes), constraint.lanes(lanes), starts[lanes], **limits)
            for lanes in groups
        )

    def lanes(self, chosen: np.ndarray) -> Self:
        """The surface of some lanes, which differ at most in their weights."""
        if self.weights is None or self.weights.ndim == 1:
            return self
        return replace(self, weights=self.weights[chosen])

    def reweighted(self, weights: np.ndarray) -> Self:
        """The surface with these weights on the rows, which may differ between lanes."""
        return replace(self, weights=weights)

    def expansion(self, theta: np.ndarray, fraction: np.ndarray, hint: Any) -> Expansion:
        """The statistic and two derivatives at theta, with this fraction of the moments' mean."""
        return self._compiled(_traced_expansion, theta, fraction)

    def curvature_at(self, estimate: Point) -> np.ndarray:
        """The Hessian at the estimate."""
        return estimate.hessian

    def _compiled(self, function: Any, theta: np.ndarray, fraction: np.ndarray) -> Any:
        n, q = self.shape
        counts = None if self.weights is None else np.broadcast_to(self.weights, (len(theta), n))
        offset = np.zeros(q) if self.offset is None else self.offset
        problem = TracedProblem(self.equations.traced(), self.likelihood, offset=offset)
        shared = TracedSurface(problem, self.coordinates)
        size = n * q * theta.shape[-1]
        return call_in_lanes(function, shared, (theta, fraction, counts), size, solves=True)


def _traced_expansion(
    surface: TracedSurface, theta: Array, fraction: Array, counts: Any
) -> Expansion:
    return surface.reweighted(counts).expansion(theta, fraction, None)


class _Hint(NamedTuple):
    """A solved point, and how its multiplier changes near by."""

    theta: np.ndarray
    multiplier: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class _ClosedForm(EagerSurface):
    """The statistic of a `DualLikelihood`, with no solver compiled: see `closed_form`."""

    likelihood: DualLikelihood

    def expansion(self, theta: np.ndarray, fraction: np.ndarray, hint: _Hint | None) -> Expansion:
        likelihood, (n, q) = self.likelihood, self.shape
        columns = work_array("moments", (len(theta), q, n))
        offset = 0 if self.offset is None else self.offset[:, None]
        g = np.subtract(self.equations.rows(theta).mT, offset, out=columns).mT
        shortfall = _Shortfall(1 - fraction, row_weights(g, self.weights))
        g, mixing = safe_to_mix(likelihood, shortfall.forward(g), self.weights)
        blocks = likelihood.solved_rows(g)
        weights = row_weights(blocks, self.weights)
        divergence = likelihood.solved_divergence()
        pseudo = _PseudoRows(likelihood.multiples_of_mean(g, weights), weights, divergence)
        rows, all_weights = pseudo.forward(blocks)

        guess = None if hint is None or mixing is not None else self._guess(theta, hint)
        value_only = self.value_only and not divergence.is_etel
        solution = solve_in_numpy(rows, all_weights, value_only, divergence, guess)

        def differentiate(lam: np.ndarray, masses: np.ndarray) -> Derivatives:
            on_moments = shortfall.back(likelihood.shared_out(pseudo.back(masses), n))
            unmixed = lam if mixing is None else matvec(mixing, lam)
            tilts, total, curvature = self.equations.derivatives(
                self.coordinates.basis, theta, unmixed, on_moments
            )
            held = Derivatives(
                pseudo.forward(likelihood.combined_rows(shortfall.forward(tilts)))[0],
                total if mixing is None else mixing.mT @ total,
                curvature,
            )
            if not likelihood.estimates_multiples():
                return held
            changes = self._compiled(_changes_of_multiples, theta, fraction)
            return pseudo.moving(held, changes, weighted_mean(blocks, weights), lam, masses)

        slopes = slopes_of(rows, all_weights, solution, divergence, differentiate)
        half = half_statistic(rows, all_weights, solution, divergence)
        factor = 2 * likelihood.statistic_scale(n, q)
        return Expansion(
            statistic=np.where(solution.status == CONVERGED, factor * half, np.nan),
            gradient=factor * slopes.gradient,
            hessian=factor * slopes.hessian,
            status=solution.status,
            hint=_Hint(theta, solution.multiplier, slopes.response),
        )

    def curvature_at(self, estimate: Point) -> np.ndarray:
        if not self.likelihood.estimates_multiples():
            return estimate.hessian
        # A balanced pseudo-row has no direction where the moments' mean is zero, and rounding
        # then decides its derivatives. The statistic is smooth, so look from either side.
        rounding = eps(estimate.theta) * self.coordinates.size(estimate.theta)
        aside = max(_BESIDE, rounding**0.5) * self.coordinates.basis[:, 0]
        sides = np.stack([estimate.theta - aside, estimate.theta + aside])
        return self.expansion(sides, np.ones(2), None).hessian.mean(axis=0)

    def _guess(self, theta: np.ndarray, hint: _Hint) -> np.ndarray:
        moved = matvec(self.coordinates.inverse, theta - hint.theta)
        return hint.multiplier + matvec(hint.response, moved)


class _Shortfall(NamedTuple):
    """The map that takes this share of their mean off the rows."""

    share: np.ndarray
    weights: np.ndarray

    def forward(self, rows: np.ndarray) -> np.ndarray:
        if not self.share.any():
            return rows
        return rows - (self.share[:, None] * weighted_mean(rows, self.weights))[:, None, :]

    def back(self, masses: np.ndarray) -> np.ndarray:
        if not self.share.any():
            return masses
        taken = self.share * masses.sum(axis=-1) / self.weights.sum(axis=-1)
        return masses - taken[:, None] * self.weights


class _PseudoRows(NamedTuple):
    """The map that appends these multiples of the rows' mean, if any."""

    multiples: np.ndarray | None
    weights: np.ndarray
    divergence: Divergence

    def forward(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.multiples is None:
            return rows, self.weights
        return with_pseudo_rows(rows, self.weights, self.multiples, self.divergence)

    def back(self, masses: np.ndarray) -> np.ndarray:
        if self.multiples is None:
            return masses
        count = self.weights.shape[-1]
        added = vecdot(masses[:, count:], self.multiples) / self.weights.sum(axis=-1)
        return masses[:, :count] + added[:, None] * self.weights

    def moving(
        self,
        held: Derivatives,
        changes: tuple[np.ndarray, np.ndarray],
        mean: np.ndarray,
        lam: np.ndarray,
        masses: np.ndarray,
    ) -> Derivatives:
        """The derivatives when the multiples change too, from those with them `held` still.

        Pseudo-row k is `c_k m`, with m the mean. By the product rule its derivative gains
        `outer(m, grad c_k)`, and the Hessian of `lam'(c_k m)` gains `(lam'm) Hessian(c_k)` and the
        outer products, both ways round, of `grad c_k` and `grad(lam'm)`.
        """
        (gradients, hessians), count = changes, self.weights.shape[-1]
        own_masses, tilt = masses[:, count:], vecdot(mean, lam)[:, None, None]
        summed_gradients = vecmat(own_masses, gradients)
        cross = (
            summed_gradients[:, :, None]
            * weighted_mean(held.tilts[:, :count], self.weights)[:, None, :]
        )
        summed_hessians = np.einsum("lk,lkij->lij", own_masses, hessians)
        tilts = np.concatenate([held.tilts[:, :count], held.tilts[:, count:] + tilt * gradients], 1)
        return Derivatives(
            tilts,
            held.total + mean[:, :, None] * summed_gradients[:, None, :],
            held.curvature + tilt * summed_hessians + cross + cross.mT,
        )


def _changes_of_multiples(
    surface: TracedSurface, theta: Array, fraction: Array, counts: Any
) -> tuple[Array, Array]:
    """The gradients and Hessians of estimated multiples. They have no closed form worth keeping."""
    problem = replace(surface.problem, weights=counts)
    likelihood = problem.likelihood
    assert isinstance(likelihood, DualLikelihood)

    def multiples(u: Array) -> Any:
        g = problem.shrunken_rows(theta + dot(surface.coordinates.basis, u), fraction)
        g = safe_to_mix(likelihood, g, counts)[0]
        return likelihood.multiples_of_mean(g, row_weights(likelihood.solved_rows(g), counts))

    def gradients(u: Array) -> tuple[Array, Array]:
        return (jax.jacfwd(multiples)(u),) * 2

    hessians, first = jax.jacfwd(gradients, has_aux=True)(jnp.zeros_like(theta))
    return first, hessians
