"""Users' functions, traced afresh at each call.

`jit` recognises a function by its identity. It would go on using the old value of a variable that
the function reads, and would compile again for an identical new lambda. So jel traces the function
every time, which is quick, and lets `jit` recognise the program.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial

from jel.runtime.executors import Values, is_key
from jel.runtime.settings import Settings


@dataclass(frozen=True)
class _Program:
    digest: str
    jaxpr: Jaxpr = field(compare=False)

    def __call__(self, constants: list[Array], leaves: list[Array], theta: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, theta)[0]


def flattened(params: Any) -> tuple[np.ndarray, Callable[[Values], Any]]:
    """`ravel_pytree` in NumPy and float64, which compiles nothing. Its inverse takes any array."""
    leaves, structure = jax.tree.flatten(params)
    shapes, ends = list(map(np.shape, leaves)), np.cumsum([0, *map(np.size, leaves)]).tolist()

    def unravel(theta: Values) -> Any:
        places = zip(itertools.pairwise(ends), shapes, strict=True)
        return jax.tree.unflatten(
            structure, [theta[a:b].reshape(shape) for (a, b), shape in places]
        )

    return np.concatenate([np.zeros(0), *map(np.ravel, leaves)]).astype(float), unravel


def on_flat_vector(
    function: Callable[..., Any], unravel: Callable[[Array], Any], theta: Values, *arguments: Any
) -> Partial:
    """`function(unravel(theta), *arguments)` as a pytree function of theta.

    Every array that it is given or closes over is a leaf, so derivatives reach them all.
    """
    if not callable(function):
        raise TypeError(f"expected a function of the parameters; got {function!r}")
    as_tree = function if isinstance(function, Settings | Partial) else Partial(function)
    leaves, structure = jax.tree.flatten((as_tree, arguments))

    def call(leaves: list[Array], theta: Array) -> Array:
        function, arguments = jax.tree.unflatten(structure, leaves)
        return jnp.asarray(function(unravel(theta), *arguments))

    traced = jax.make_jaxpr(call)(leaves, theta)
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for value in _embedded_values(traced.jaxpr):
        digest.update(value)
    return Partial(_Program(digest.hexdigest(), traced.jaxpr), list(traced.consts), leaves)


def _embedded_values(jaxpr: Jaxpr) -> Iterator[bytes]:
    """The bytes of the constants that the printed program rounds or leaves out."""
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (_as_bytes(atom.val) for atom in atoms if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, ClosedJaxpr):
                yield from map(_as_bytes, inner.consts)
                inner = inner.jaxpr
            if isinstance(inner, Jaxpr):
                yield from _embedded_values(inner)


def _as_bytes(value: Any) -> bytes:
    return np.asarray(jax.random.key_data(value) if is_key(value) else value).tobytes()


def detached(function: Partial) -> Partial:
    """The function with its own copies of its arrays, which the caller may go on to change."""
    return jax.tree.map(
        lambda x: jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x, function
    )
