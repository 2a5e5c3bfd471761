"""Derivatives of a root by the implicit function theorem, with none from a lane that failed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.tree_util import Partial

from jel.backend.executors import custom_jvp, varying_axes
from jel.backend.numerics.linalg import solve_symmetric


def _can_mask(leaf: Any, solved: Array) -> bool:
    """Whether the leaf is a float that, under `shard_map`, varies as `solved` does."""
    is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return is_float and varying_axes(solved) <= varying_axes(leaf)


def frozen_unless(solved: Array, tree: Any) -> Any:
    """The tree's values, with nothing flowing back into them from a lane that failed."""
    return jax.tree.map(
        lambda x: jnp.where(solved, x, lax.stop_gradient(x)) if _can_mask(x, solved) else x, tree
    )


def zero_unless(solved: Array, tree: Any, tangents: Any) -> Any:
    """The tree's tangents, or zeros in a lane that failed."""
    return jax.tree.map(
        lambda x, dx: jnp.where(solved, dx, 0) if _can_mask(x, solved) else dx, tree, tangents
    )


def _batched_like(value: Array, *others: Array) -> Array:
    """The value, which under `vmap` is a batch if any of the others is.

    JAX needs that of a value whose derivative is a batch, or a further derivative fails.
    """
    for other in others:
        value = jnp.where(other.any(), value, value)
    return value


@custom_jvp
def as_root(root: Array, equations: Partial, solved: Array) -> Array:
    """A vector at which `equations` is zero, made to move with their arrays so that it stays so.

    Their Jacobian must be symmetric. An entry that no equation involves is held still.
    """
    return _batched_like(root, solved)


@as_root.defjvp
def _as_root_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    root, solved = as_root(*primals), primals[2]  # so that this rule is differentiable in turn
    point = frozen_unless(solved, (root, primals[1]))
    _, change = jax.linearize(lambda root, equations: equations(root), *point)
    pushed = change(0 * root, zero_unless(solved, primals[1], tangents[1]))
    still = jax.tree.map(zero_from_primal, point[1])
    identity = jnp.eye(len(root), dtype=root.dtype) + 0 * lax.stop_gradient(root)[None]
    jacobian = jnp.where(solved, jax.vmap(lambda unit: change(unit, still))(identity), identity)
    jacobian += identity * jnp.all(jacobian == 0, axis=0).astype(root.dtype)[None]
    pushed = jnp.where(solved, pushed, 0)
    return root, -(pushed / jacobian[0] if len(root) == 1 else solve_symmetric(jacobian, pushed))


@custom_jvp
def as_stationary_values(values: Array, function: Partial, point: Array, solved: Array) -> Array:
    """Known values of `function(point)`, where each is stationary, made to move with its arrays.

    By the envelope theorem the point's own movement does not enter the first derivative. So that
    needs no linear system, and the point's derivative is traced only for higher ones.
    """
    return _batched_like(values, point, solved)


@as_stationary_values.defjvp
def _as_stationary_values_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    _, function, point, solved = primals
    point = as_root(point, Partial(_gradient_of_the_sum, function), solved)
    _, change = jax.jvp(
        lambda function: function(point),
        (frozen_unless(solved, function),),
        (zero_unless(solved, function, tangents[1]),),
    )
    return as_stationary_values(*primals), jnp.where(solved, change, 0)


def _gradient_of_the_sum(function: Partial, point: Array) -> Array:
    return jax.grad(lambda point: function(point).sum())(point)
