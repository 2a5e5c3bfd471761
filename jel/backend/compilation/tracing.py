"""Users' functions and classes, traced afresh at each call.

`jit` recognises a function by its identity. It would go on using the old value of a variable that
the function reads, and would compile again for an identical new lambda. So jel traces the function
every time, which is quick, and lets `jit` recognise the program.

The methods of a user's class may also read a variable that has since changed.
`jit` knows a likelihood, calibration or model by its class and fields, and would go on running the
program that it first traced. So jel gives it a copy that also holds an *edition*: a mark that
changes whenever the object would compute something else. Users never see those copies.
"""

import contextlib
import copy
import itertools
import math
import numbers
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import Partial

from jel.backend.compilation.effort import is_short
from jel.backend.compilation.programs import fingerprint, with_numbers_as_inputs, without_constants
from jel.backend.executors import Values
from jel.backend.jax_state import is_jax_usable, on_the_cpu, require_usable_jax
from jel.backend.meshes import as_it_was_sharded, automatic_if_possible
from jel.backend.settings import Settings

S = TypeVar("S")
_EDITION = "_jel_edition"
_TRACED_HERE = uuid.uuid4().hex  # another process, which a pickle may go to, traces otherwise


@dataclass(frozen=True)
class _Program:
    digest: str
    jaxpr: Jaxpr = field(compare=False)
    explicit_axes: tuple[Any, ...]  # of the mesh that it was traced on

    def __call__(self, constants: list[Array], leaves: list[Array], theta: Array) -> Array:
        def evaluate(*arrays: Array) -> Array:
            count = len(self.jaxpr.constvars)
            return jax.core.eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])[0]

        types = [each.aval for each in (*self.jaxpr.constvars, *self.jaxpr.invars)]
        return as_it_was_sharded(evaluate, self.explicit_axes, types, *constants, *leaves, theta)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a fit of your own moment function holds a traced program, which cannot be pickled. "
            "Its tests and tables can be, as can the fit of a formula or a ready-made model"
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Fixed:
    """A leaf that is not an array, in a wrapper that JAX takes for part of the structure."""

    value: Any


def array_part(tree: Any) -> Any:
    """The pytree with only its numbers and arrays as leaves, and not an activation or a name."""

    def kept(leaf: Any) -> Any:
        return leaf if isinstance(leaf, numbers.Number) or hasattr(leaf, "shape") else _Fixed(leaf)

    return jax.tree.map(kept, tree)


def whole_tree(tree: Any) -> Any:
    """The inverse of `array_part`."""

    def is_fixed(leaf: Any) -> bool:
        return isinstance(leaf, _Fixed)

    return jax.tree.map(lambda leaf: leaf.value if is_fixed(leaf) else leaf, tree, is_leaf=is_fixed)


@dataclass(frozen=True)
class Unravel:
    """The map from a vector of either library back to a pytree."""

    skeleton: Any  # the pytree with a 0 for each leaf, which unlike its structure always pickles
    shapes: list[tuple[int, ...]]

    def __call__(self, theta: Values) -> Any:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        places = zip(itertools.pairwise(ends), self.shapes, strict=True)
        leaves = [theta[start:stop].reshape(shape) for (start, stop), shape in places]
        return whole_tree(jax.tree.unflatten(jax.tree.structure(self.skeleton), leaves))


def flattened(params: Any) -> tuple[np.ndarray, Unravel]:
    """`ravel_pytree` in NumPy and float64, which compiles nothing."""
    leaves = jax.tree.leaves(params)
    unravel = Unravel(jax.tree.map(lambda _: 0, params), list(map(np.shape, leaves)))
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
    require_usable_jax()
    leaves, structure = jax.tree.flatten(array_part((as_tree, arguments)))

    def call(leaves: list[Array], theta: Array) -> Array:
        function, arguments = whole_tree(jax.tree.unflatten(structure, leaves))
        return jnp.asarray(function(unravel(theta), *arguments))

    with full_precision():
        traced = jax.make_jaxpr(automatic_if_possible(call))(leaves, theta)
    jaxpr, axes = without_constants(traced), jax.sharding.get_abstract_mesh().explicit_axes
    return Partial(_Program(fingerprint(jaxpr), jaxpr, axes), list(traced.consts), leaves)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """A block in which a user's matrix products keep all their digits, unless the user says not.

    By default a recent GPU rounds the factors of a float32 product to ten bits. No search can
    converge on such moments.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def detached(function: Partial) -> Partial:
    """The result of `on_flat_vector`, as a fit keeps it.

    It has its own copies of its arrays, which the caller may go on to change. The numbers in its
    code are arrays too, so that a new value for one compiles nothing.
    """
    program, (constants, leaves) = cast(_Program, function.func), function.args
    jaxpr, literals = with_numbers_as_inputs(program.jaxpr)
    program = replace(program, digest=fingerprint(jaxpr), jaxpr=jaxpr)
    function = Partial(program, [*literals, *constants], leaves)
    with on_the_cpu(is_short(sum(map(np.size, jax.tree.leaves(function))))):
        return jax.tree.map(
            lambda x: jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x, function
        )


def edition_of(settings: Any) -> str | None:
    """The object's edition, if it has one."""
    return getattr(settings, _EDITION, None)


def new_edition() -> str:
    """An edition that nothing has had, so that all is traced anew."""
    return uuid.uuid4().hex


def in_edition(settings: S, edition: str | None) -> S:
    """The object with this edition, or with none. One of jel's own stays as it is."""
    if not is_users(settings) or edition_of(settings) == edition:
        return settings
    marked = copy.copy(settings)
    vars(marked).pop(_EDITION, None)
    vars(marked).update({} if edition is None else {_EDITION: edition})
    return marked


def up_to_date(settings: S, use: Callable[..., Any], *arguments: Any) -> S:
    """The object, with the edition of what `use(settings, *arguments)` computes now.

    One that has an edition keeps it. The arguments need only have their shapes and types.
    """
    if not is_users(settings) or edition_of(settings) or not is_jax_usable():
        return settings
    try:
        traced = jax.make_jaxpr(lambda *inputs: use(*inputs))(settings, *arguments)
    except Exception:  # the real call will raise it, if it matters
        return in_edition(settings, new_edition())
    if any(isinstance(each, jax.core.Tracer) for each in traced.consts):
        return in_edition(settings, new_edition())
    digest = fingerprint(without_constants(traced), traced.consts)
    return in_edition(settings, _TRACED_HERE + digest)


def has_changed(settings: S, updated: Callable[[S], S]) -> bool:
    """Whether the object is known to compute something else than when `updated` marked it."""
    if not (edition := edition_of(settings) or "").startswith(_TRACED_HERE):
        return False
    bare = in_edition(settings, None)
    now = edition_of(updated(bare))
    # One that makes a new callback whenever it is traced never has the same edition twice.
    return now != edition and now == edition_of(updated(bare))


def is_users(settings: Any) -> bool:
    """Whether the object is a likelihood, calibration or model that runs code that is not jel's."""
    if not isinstance(settings, Settings):
        return False
    is_of_a_users_class = not type(settings).__module__.startswith("jel.")
    return is_of_a_users_class or getattr(settings, "runs_users_code", False)
