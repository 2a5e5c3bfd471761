"""Estimates and profiles as kernels, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jel.estimation.approach import approach
from jel.estimation.search import search
from jel.estimation.traced import TracedProblem, TracedSurface
from jel.likelihoods.base import Likelihood
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import Ratio, marked
from jel.numerics.arrays import divide, dot
from jel.numerics.linalg import solve_symmetric
from jel.runtime.executors import tie, varying_axes
from jel.runtime.tracing import on_flat_vector
from jel.solver.status import CONVERGED

Moments = Callable[[Any, Any], ArrayLike]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Parameters that minimise a statistic. A pytree, so `vmap` stacks each field.

    Attributes:
        params: With the structure of `init`. NaN unless the status is CONVERGED.
        ratio: The ratio there.
    """

    params: Any
    ratio: Ratio

    @property
    def status(self) -> Array:
        """How the search ended. OUTSIDE_HULL means that it found no finite statistic."""
        return self.ratio.status


def estimate(
    moments: Moments,
    data: Any,
    init: Any,
    likelihood: Likelihood = EL(),
    *,
    weights: ArrayLike | None = None,
) -> Estimate:
    """The parameters that maximise the likelihood of `moments(params, data)` having mean zero.

    The search is local, and may start outside the convex hull. The result can be differentiated
    to any order in the data, the weights, the likelihood's constants and any array that `moments`
    closes over.

    Args:
        moments: A JAX function that returns (n, q) or (n,) moments, twice differentiable in the
            parameters, with at least as many moments as parameters.
        data: Any pytree of arrays.
        init: Where to start: a number, an array or a pytree. Its dtype is that of the search.
        likelihood: Any likelihood.
        weights: As in a call of the likelihood.

    >>> x = jel.datasets.load("nile")["volume"] / 100
    >>> symmetric = lambda t, x: jnp.stack([x - t, (x - t) ** 3], axis=1)
    >>> print(f"{jel.estimate(symmetric, x, 0.0).params:.3f}")
    9.206
    """
    return _estimate(moments, data, init, likelihood, weights)


def profile(
    moments: Moments,
    data: Any,
    init: Any,
    of: Callable[[Any], ArrayLike],
    value: ArrayLike,
    likelihood: Likelihood = EL(),
    *,
    weights: ArrayLike | None = None,
) -> Estimate:
    """`estimate` among the parameters for which `of(params)` equals `value`.

    `of` is any smooth JAX function, such as `lambda params: params[0]`. The statistic less that of
    `estimate` tests the value. The result can be differentiated in `value` too.
    """
    if not callable(of):
        raise TypeError(
            f"of must be a function of the parameters, such as lambda p: p[0]; got {of!r}"
        )
    return _estimate(moments, data, init, likelihood, weights, of, value)


def as_parameters(init: Any, xp: Any = jnp) -> Any:
    """Float arrays of NumPy or JAX, with a list of numbers read as one vector."""
    if isinstance(init, list) and all(isinstance(item, int | float) for item in init):
        init = xp.asarray(init, float)
    floating = lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)  # noqa: E731
    return jax.tree.map(lambda leaf: floating(xp.asarray(leaf)), init)


def _estimate(
    moments: Moments,
    data: Any,
    init: Any,
    likelihood: Likelihood,
    weights: Any,
    of: Any = None,
    value: Any = None,
) -> Estimate:
    theta, unravel = ravel_pytree(as_parameters(init))
    if theta.size == 0:
        raise ValueError("init holds no parameters")
    weights = None if weights is None else jnp.asarray(weights, theta.dtype)

    def problem_at(theta: Array, data: Any) -> TracedProblem:
        problem = TracedProblem(on_flat_vector(moments, unravel, theta, data), likelihood, weights)
        if of is None:
            return problem
        constraint = on_flat_vector(of, unravel, theta)
        return replace(problem, constraint=constraint, value=jnp.asarray(value))

    problem = problem_at(theta, data)
    if varying_axes(problem, theta):
        # Under `shard_map` a program holds only for arguments that vary as they did in its trace.
        theta, data = tie((theta, data), problem)
        problem = problem_at(theta, data)
        others = tie((problem.likelihood, problem.weights, problem.value), theta)
        problem = replace(problem, likelihood=others[0], weights=others[1], value=others[2])
    theta, ratio = _estimate_flat(problem, theta)
    return Estimate(params=unravel(theta), ratio=ratio)


@jax.jit
def _estimate_flat(problem: TracedProblem, theta: Array) -> tuple[Array, Ratio]:
    q = jax.eval_shape(problem.rows, theta).shape[1]
    if q < theta.size:
        raise ValueError(f"{q} moments cannot identify {theta.size} parameters; add moments")
    if problem.constraint is not None and problem.value is not None:
        shape = jax.eval_shape(problem.constraint, theta).shape
        value = jnp.broadcast_to(problem.value.astype(theta.dtype), shape)
        problem = replace(problem, value=value.ravel())

    theta, _, _, status = _solve(problem, lax.stop_gradient(theta))
    solved = status == CONVERGED
    ratio = _frozen_unless(solved, problem).ratio(theta)
    status = jnp.where(solved, ratio.status, status)
    return jnp.where(status == CONVERGED, theta, jnp.nan), marked(ratio, status)


def _can_mask(leaf: Any, solved: Array) -> bool:
    """Not an integer, nor a closed-over array that `shard_map` holds the same on every device."""
    is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return is_float and varying_axes(solved) <= varying_axes(leaf)


def _frozen_unless(solved: Array, tree: Any) -> Any:
    """The same values, with nothing flowing back into them from a lane that failed."""
    return jax.tree.map(
        lambda x: jnp.where(solved, x, lax.stop_gradient(x)) if _can_mask(x, solved) else x, tree
    )


@jax.custom_jvp
def _solve(problem: TracedProblem, theta: Array) -> tuple[Array, Array, Array, Array]:
    """The minimum, the constraint's multipliers, the frame's basis, and the status."""
    near = approach(problem, theta)
    point = search(
        TracedSurface(problem, near.frame), problem.constraint_in(near.frame), near.theta
    )
    return point.theta, point.slope, near.frame.basis, point.status


@_solve.defjvp
def _solve_jvp(
    primals: tuple[TracedProblem, Array], tangents: tuple[TracedProblem, Array]
) -> tuple[Any, Any]:
    solution = _solve(*primals)
    solved, p = solution[3] == CONVERGED, len(solution[0])
    problem, theta, slope = _frozen_unless(solved, (primals[0], *solution[:2]))
    d_problem = jax.tree.map(
        lambda x, dx: jnp.where(solved, dx, 0) if _can_mask(x, solved) else dx,
        primals[0],
        tangents[0],
    )
    # Constant rescalings change no derivative, and keep the linear system well conditioned.
    basis = lax.stop_gradient(solution[2])
    gradients = lax.stop_gradient(dot(jax.jacfwd(problem.violation)(theta), basis))
    scales = divide(1.0, jnp.linalg.norm(gradients, axis=1))

    def lagrangian(shift: Array, problem: TracedProblem) -> Array:
        moved = theta + dot(basis, shift[:p])
        pressure = dot(slope + scales * shift[p:], problem.violation(moved))
        return problem.ratio(moved).statistic - pressure

    # Under `shard_map`, a gradient in a value that the devices share would be summed over them.
    origin = tie(jnp.zeros(p + len(slope), theta.dtype), theta)
    _, d_gradient = jax.jvp(
        functools.partial(jax.grad(lagrangian), origin), (problem,), (d_problem,)
    )
    hessian = jnp.where(solved, jax.hessian(lagrangian)(origin, problem), 0)
    hessian += jnp.diag(jnp.all(hessian == 0, axis=0).astype(theta.dtype))
    shift = -solve_symmetric(hessian, jnp.where(solved, d_gradient, 0))
    d_theta, d_slope = (
        jnp.where(solved, x, 0) for x in (dot(basis, shift[:p]), scales * shift[p:])
    )
    return solution, (d_theta, d_slope, jnp.zeros_like(basis), zero_from_primal(solution[3]))
