"""Estimates and profiles as kernels, differentiable by the implicit function theorem.

A row of weight zero may hold NaN, or zeros that the function takes the logarithm of. Masking its
moments is not enough, since a reverse derivative multiplies the mask's zero by that NaN. So its
data are replaced by those of a row that counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.tracing import array_part, is_users, on_flat_vector, whole_tree
from jel.backend.executors import Values, is_key, tie, unfused, varying_axes
from jel.backend.jax_state import require_usable_jax
from jel.backend.meshes import mesh_of
from jel.backend.numerics.arrays import divide, dot, norm
from jel.kernels.search.jax_surface import TracedProblem, require_enough_moments
from jel.kernels.search.newton import Point
from jel.kernels.search.walk import search
from jel.likelihoods.base import Likelihood, current_likelihood
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import BROADCAST, Ratio, as_moments, marked
from jel.solver.implicit import as_root, frozen_unless
from jel.solver.status import CONVERGED

Moments = Callable[[Any, Any], ArrayLike]
_NO_TARGET = object()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Parameters that minimise a statistic. A pytree, so `vmap` stacks each field.

    Attributes:
        params: With the structure of `init`. NaN unless the status is CONVERGED.
        ratio: The ratio there.

    >>> found = jel.estimate(lambda t, x: x - t, jnp.array([1.0, 2.0, 6.0]), 0.0)
    >>> print(f"{found.params:.1f}", jel.Status(found.status).name)
    3.0 CONVERGED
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

    See Qin and Lawless (1994).

    Args:
        moments: A JAX function that returns (n, q) or (n,) moments, twice differentiable in the
            parameters, with at least as many moments as parameters.
        data: Any pytree of arrays.
        init: Where to start: a number, an array or a pytree. The search runs in its dtype. A leaf
            that is not a number or an array, such as a network's activation, is held fixed.
        likelihood: Any likelihood.
        weights: How many times each row counts, or each block of a block likelihood.

    Returns:
        An `Estimate`.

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

    `of` is any smooth JAX function, such as `lambda params: params[0]`. To test the value, subtract
    the statistic of `estimate` from this one's. The result can be differentiated in `value` too.

    See Qin and Lawless (1994).

    Args:
        moments: A JAX function that returns (n, q) or (n,) moments, as in `estimate`.
        data: Any pytree of arrays.
        init: Where to start: a number, an array or a pytree. The search runs in its dtype.
        of: A function of the parameters, with one value or several.
        value: The value at which `of(params)` is held.
        likelihood: Any likelihood.
        weights: How many times each row counts, or each block of a block likelihood.

    Returns:
        An `Estimate`.

    >>> flow = jel.datasets.load("nile")["volume"]
    >>> moments = lambda t, x: jnp.stack([x - t[0], (x - t[0]) ** 2 - t[1]], axis=1)
    >>> found = jel.profile(moments, flow / 100, [9.0, 3.0], lambda t: t[1], 2.0)
    >>> print(f"{found.ratio.statistic:.1f}")
    7.5
    """
    return _estimate(moments, data, init, likelihood, weights, of, value)


def as_parameters(init: Any, xp: Any = jnp) -> Any:
    """The `array_part`, as floats of NumPy or JAX, with a list of numbers read as one vector."""
    require_usable_jax()
    if isinstance(init, list) and all(isinstance(item, int | float) for item in init):
        init = xp.asarray(init, float)
    floating = lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)  # noqa: E731
    return jax.tree.map(lambda leaf: floating(xp.asarray(leaf)), array_part(init))


def _estimate(*arguments: Any) -> Estimate:
    problem, theta, unravel = traced_problem(*arguments)
    theta, ratio = _estimate_flat(problem, theta)
    return Estimate(params=unravel(theta), ratio=ratio)


def traced_problem(
    moments: Moments,
    data: Any,
    init: Any,
    likelihood: Likelihood,
    weights: Any,
    of: Any = _NO_TARGET,
    value: Any = None,
) -> tuple[TracedProblem, Array, Callable[[Array], Any]]:
    """The problem in a flat vector, its start, and the way back to the structure of init."""
    if not (of is _NO_TARGET or callable(of)):
        raise TypeError(
            f"of must be a function of the parameters, such as lambda p: p[0]; got {of!r}"
        )
    theta, as_arrays = ravel_pytree(as_parameters(init))
    if theta.size == 0:
        raise ValueError("init holds no parameters")
    weights = None if weights is None else jnp.asarray(weights, theta.dtype)

    def unravel(theta: Array) -> Any:
        return whole_tree(as_arrays(theta))

    def problem_at(theta: Array, data: Any) -> TracedProblem:
        problem = TracedProblem(on_flat_vector(moments, unravel, theta, data), likelihood, weights)
        if of is _NO_TARGET:
            return problem
        constraint = on_flat_vector(of, unravel, theta)
        return replace(problem, constraint=constraint, value=jnp.asarray(value))

    problem = problem_at(theta, data)
    if (mesh := mesh_of((problem, theta))) != jax.sharding.get_abstract_mesh():
        # Some arrays are on a mesh that is not set. Both functions must be traced on it.
        with jax.sharding.use_abstract_mesh(mesh):
            problem = problem_at(theta, data)
    if varying_axes(problem, theta):
        # Under `shard_map` a program holds only for arguments that vary as they did in its trace.
        theta, data = tie((theta, data), problem)
        problem = problem_at(theta, data)
        others = tie((problem.likelihood, problem.weights, problem.value), theta)
        problem = replace(problem, likelihood=others[0], weights=others[1], value=others[2])
    if is_users(likelihood):
        rows = jax.eval_shape(problem.moments, theta)
        problem = replace(problem, likelihood=current_likelihood(problem.likelihood, rows))
    if likelihood.affine_invariant:
        require_no_broadcast(jax.eval_shape(problem.moments, theta).shape, data)
    if weights is not None and not likelihood.time_series:
        problem = replace(problem, moments=with_safe_padding(problem.moments, theta, weights))
    return problem, theta, unravel


@kernel
def _estimate_flat(problem: TracedProblem, theta: Array) -> tuple[Array, Ratio]:
    if problem.constraint is not None and problem.value is not None:
        shape = jax.eval_shape(problem.constraint, theta).shape
        value = jnp.broadcast_to(problem.value.astype(theta.dtype), shape)
        problem = replace(problem, value=value.ravel())

    require_enough_moments(jax.eval_shape(problem.rows, theta).shape[1], theta.size)
    fixed, start = lax.stop_gradient((problem, theta))
    found, coordinates = search(fixed, start)
    solved = found.status == CONVERGED
    theta = _differentiable(problem, found, coordinates.basis)

    # The parameters do not wait on this last ratio, so it is compiled only if it is used.
    ratio = frozen_unless(solved, problem).ratio(frozen_unless(solved, theta))
    status = jnp.where(solved, ratio.status, found.status)
    return jnp.where(solved, theta, jnp.nan), marked(ratio, status)


class _Origin(NamedTuple):
    """A constrained minimum, and constant units in which its equations are well conditioned.

    Attributes:
        slope: The constraint's multipliers.
        scales: Their units.
    """

    theta: Array
    basis: Array
    slope: Array
    scales: Array


def _differentiable(problem: TracedProblem, found: Point, basis: Array) -> Array:
    """The minimum, made to move with the problem so that its Lagrangian stays stationary."""
    gradients = dot(jax.jacfwd(lax.stop_gradient(problem).violation)(found.theta), basis)
    origin = _Origin(found.theta, basis, found.slope, divide(1.0, norm(gradients)))
    # Under `shard_map`, a gradient in a value that the devices share would be summed over them.
    zero = tie(jnp.zeros(len(basis) + len(found.slope), basis.dtype), found.theta)
    equations = Partial(_lagrangians_gradient, problem, origin)
    shift = as_root(zero, equations, found.status == CONVERGED)
    return found.theta + dot(jnp.where(found.status == CONVERGED, basis, 0), shift[: len(basis)])


def _lagrangians_gradient(problem: TracedProblem, origin: _Origin, shift: Array) -> Array:
    """The gradient of `statistic - multipliers @ violation`, in theta and then the multipliers."""
    (theta, basis, slope, scales), p = lax.stop_gradient(origin), len(origin.theta)

    def lagrangian(shift: Array) -> Array:
        moved = theta + dot(basis, shift[:p])
        pressure = dot(slope + scales * shift[p:], problem.violation(moved))
        return problem.ratio(moved).statistic - pressure

    return jax.grad(lagrangian)(shift)


def require_no_broadcast(shape: tuple[int, ...], data: Any) -> None:
    """Refuse moments with a column for each row, which is how a slip in broadcasting shows."""
    if len(shape) > 1 and shape[0] == shape[1] > 2:
        shapes = dict.fromkeys(np.shape(leaf) for leaf in jax.tree.leaves(data))
        raise ValueError(
            f"the moment function returns shape {shape}, with as many moments as rows, from data "
            f"of shape {' and '.join(map(str, list(shapes)[:4]))}. {BROADCAST}"
        )


@kernel
def with_safe_padding(moments: Partial, theta: Array, weights: Array) -> Partial:
    """The moment function, with new data in each row of weight zero that is not finite at theta.

    Other rows are left alone, since a neighbour may use one as its lag.
    """
    fixed, theta = lax.stop_gradient((moments, theta))
    n = len(jax.eval_shape(lambda: as_moments(fixed(theta))))
    if weights.shape != (n,):
        return moments
    is_finite = jnp.ones(n, bool)
    # By way of vjp, a function with a custom reverse rule can be differentiated forwards too.
    rows, slopes = jax.jvp(lambda t: jax.vjp(fixed, t)[0], (theta,), (jnp.ones_like(theta),))
    # XLA would check constant slopes while it compiles: 7 s more for a million rows.
    for array in jax.tree.leaves((fixed, rows, unfused(slopes))):
        if _has_rows(array, n):
            is_finite &= jnp.isfinite(array).reshape(n, -1).all(axis=1)
    # If a row that counts is not finite either, the input is invalid, and must stay so.
    is_usable = (jnp.isfinite(as_moments(rows)).all(axis=1) | (weights == 0)).all()
    is_replaced = ~is_finite & (weights == 0) & is_usable

    def replaced(array: Any) -> Any:
        if not _has_rows(array, n):
            return array
        stand_in = lax.stop_gradient(array[weights.argmax()])
        return jnp.where(is_replaced.reshape(n, *[1] * stand_in.ndim), stand_in[None], array)

    return jax.tree.map(replaced, moments)


def _has_rows(array: Any, n: int) -> bool:
    return jnp.shape(array)[:1] == (n,) and not is_key(array)


def in_counted_rows(moments: Partial, theta: Values, is_counted: np.ndarray) -> Partial:
    """The function that gives only the moments of the marked rows."""
    safe = with_safe_padding(moments, theta, is_counted * 1.0)
    return Partial(_chosen_rows, safe, is_counted.nonzero()[0])


def _chosen_rows(moments: Partial, rows: Array, theta: Array) -> Array:
    return moments(theta)[rows]
