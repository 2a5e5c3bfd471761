"""Kernels on a mesh of devices.

On an Explicit axis, which is what `jax.make_mesh` gives, every operation must say how its result is
sharded. A kernel leaves that to the compiler: it runs with those axes turned to Auto.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jel.backend.executors import as_one_call, namespace


def with_automatic_sharding(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` with no Explicit axis.

    A result with an entry for each row is sharded as the rows were. Every device has the rest.
    """
    mesh = mesh_of(arguments)
    if not mesh.explicit_axes:
        return function(*arguments)
    types = [each for each in map(jax.typeof, jax.tree.leaves(arguments)) if each.ndim]
    row_axes = {each.shape[0]: each.sharding.spec[0] for each in types if each.sharding.spec[0]}
    traced_once = jax.jit(function)

    def run(shardings: Any) -> Any:
        in_auto = jax.sharding.auto_axes(axes=mesh.explicit_axes, out_sharding=shardings)
        return in_auto(traced_once)(*arguments)

    def sharding_of(result: Any) -> NamedSharding:
        axes = row_axes.get(result.shape[0]) if result.ndim else None
        return NamedSharding(mesh, PartitionSpec(axes) if axes else PartitionSpec())

    results = jax.eval_shape(lambda: run(NamedSharding(mesh, PartitionSpec())))
    shardings = jax.tree.map(sharding_of, results)
    if jax.__version_info__ < (0, 12):
        return run(shardings)
    # Or else a gradient outside `jit` finds the function's constants on the Explicit axes.
    return as_one_call(lambda: run(shardings))()


def automatic_if_possible(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function, which runs `with_automatic_sharding` unless it needs its Explicit axes.

    It needs them if it names one, or closes over an array that is on them.
    """

    def call(*arguments: Any) -> Any:
        if mesh_of(arguments).explicit_axes:
            # An error with any other cause is raised again below.
            with contextlib.suppress(Exception):
                return with_automatic_sharding(function, *arguments)
        return function(*arguments)

    return call


def as_it_was_sharded(
    function: Callable[..., Any], axes: tuple[Any, ...], types: Sequence[Any], *arrays: Any
) -> Any:
    """`function(*arrays)` for a function that was traced with these Explicit axes and types."""
    if not set(axes) & set(jax.sharding.get_abstract_mesh().auto_axes):
        return function(*arrays)
    shardings = tuple(each.sharding.spec for each in types)
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=shardings)(*arrays)


def may_be_sharded(*arrays: Any) -> bool:
    """Whether the arrays are on a mesh whose devices may each hold only a part of them."""
    if namespace(*arrays) is np:
        return False
    mesh = mesh_of(arrays)
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else the one that some array is on. It may be empty."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (current, *meshes) if not mesh.empty), current)
