"""One source, two executors: NumPy answers at once, and JAX compiles, batches and differentiates.

A function that is written with these helpers runs on whichever library its arrays belong to.

A *lane* is one problem of a batch, such as one bootstrap replicate. JAX adds lanes by `vmap`, so
the function never sees them. NumPy has no `vmap`, so there they are leading axes: the function
counts its own axes from the end, and a loop holds each lane still once that lane has finished.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jel.backend.jax_state import backend
from jel.backend.numpy_state import keeping_work_arrays, one_blas_thread

T = TypeVar("T")
# An array of either library.
Values = Any


def namespace(*arrays: Any) -> Any:
    """`numpy` if these are all NumPy's or Python's own values, and otherwise `jax.numpy`."""
    for array in arrays:
        # JAX has a subclass of ndarray for the constants in a trace, so not every subclass counts.
        if type(array) is not np.ndarray and not isinstance(array, _ON_THE_HOST):
            return jnp
    return np


_ON_THE_HOST = (np.generic, int, float, type(None), np.memmap)


def special_functions(*arrays: Any) -> Any:
    """SciPy's special functions or JAX's, to go with the `namespace` of these arrays."""
    if namespace(*arrays) is not np:
        return jax.scipy.special
    import scipy.special

    return scipy.special


def on_numpy(*trees: Any) -> bool:
    """Whether there is no JAX array among the leaves."""
    return namespace(*jax.tree.leaves(trees)) is np


def to_numpy(tree: Any) -> Any:
    """The pytree with NumPy arrays, which stay float64 whatever JAX's flag says."""
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), tree)


def is_key(value: Any) -> bool:
    """Whether the value is one of JAX's typed keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """The settings of an eager computation: JAX in float64, and NumPy as silent as JAX.

    The solvers meet infinities and NaN on purpose, and report them in a status.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"), keeping_work_arrays(), one_blas_thread():
        yield


def where(condition: Values, chosen: Any, otherwise: Any) -> Values:
    """`xp.where`. A single NumPy condition picks one side whole, which is ten times quicker."""
    if type(condition) is np.bool_:
        return chosen if condition else otherwise
    return namespace(condition, chosen, otherwise).where(condition, chosen, otherwise)


def first_where(*cases: tuple[Values, Any], otherwise: Any) -> Values:
    """The value of the first case whose condition holds, lane by lane."""
    chosen = otherwise
    for condition, value in reversed(cases):
        chosen = where(condition, value, chosen)
    return chosen


def by_lane(condition: Values, chosen: T, otherwise: T) -> T:
    """Of two pytrees, the first in the lanes where the condition holds, and else the second."""
    if is_known_for_all(condition):
        return chosen

    def pick(first: Values, second: Values) -> Values:
        own_axes = max(np.ndim(first), np.ndim(second)) - condition.ndim
        return where(condition[(..., *[None] * own_axes)], first, second)

    return jax.tree.map(pick, chosen, otherwise)


def take_lanes(tree: T, chosen: np.ndarray | slice | int) -> T:
    """Some lanes of a pytree whose arrays have them on their first axis."""
    return jax.tree.map(lambda leaf: leaf[chosen], tree)


def put_lanes(tree: T, chosen: np.ndarray, some: T) -> None:
    """Overwrite the chosen lanes of a pytree of NumPy arrays."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(some), strict=True):
        whole[chosen] = part


def concatenated(parts: Iterable[T]) -> T:
    """Pytrees of NumPy arrays, joined along their lanes."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def when(condition: Values, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`lax.cond`, for a single condition."""
    if namespace(condition) is np:
        return compute() if condition else otherwise()
    return lax.cond(condition, compute, otherwise)


def only_if_needed(is_needed: Values, compute: Callable[[], T], placeholder: T) -> T:
    """`compute()`, or perhaps the placeholder if it is not needed.

    A GPU computes it anyway, since a branch would make the host wait for the device.
    """
    if namespace(is_needed) is np or backend() == "cpu":
        return when(is_needed, compute, lambda: placeholder)
    return compute()


def any_lane(marks: Values, beyond: int = 0) -> Values:
    """Whether more lanes than `beyond` are marked. A single mark saves NumPy a call."""
    if beyond:
        return marks.sum() > beyond
    return marks.any() if marks.ndim else marks


def is_known_for_all(marks: Values) -> bool:
    """Whether all the marks are seen to be true, so that work on the others can be left out.

    Only NumPy can see that. JAX traces the work that copes with any marks.
    """
    return namespace(marks) is np and bool(marks.all())


def iterate(
    running: Callable[[T], Values], step: Callable[[T], T], init: T, *inputs: Any, name: str = ""
) -> T:
    """`lax.while_loop`, given the arrays that `step` closes over. A profile shows its name."""
    if not on_numpy(init, inputs):
        with jax.named_scope(name) if name else contextlib.nullcontext():
            return lax.while_loop(running, step, tie(init, *inputs))
    state = init
    while True:
        going = running(state)
        if going.all() if going.ndim else going:
            state = step(state)
        elif going.any():
            state = by_lane(going, step(state), state)
        else:
            return state


def iterate_lanes(
    running: Callable[[T], Values], step: Callable[..., T], init: T, *subjects: Any
) -> T:
    """`iterate` with `step(*subjects, state)`, for steps that cost too much to waste.

    In NumPy a lane leaves the arrays as soon as it has ended, so every array of the state must have
    the lanes, and each subject must have a method `lanes(chosen)`. In JAX they are pytrees.
    """
    if not on_numpy(init):
        return iterate(running, functools.partial(step, *subjects), init, *subjects)
    state, going = init, running(init)
    lanes, ended = np.arange(going.size), []
    while going.any():
        if not going.all():
            ended.append(take_lanes((lanes, state), ~going))
            lanes, state = take_lanes((lanes, state), going)
            subjects = tuple(subject.lanes(going) for subject in subjects)
        state = step(*subjects, state)
        going = running(state)
    if not ended:
        return state
    lanes, state = concatenated([*ended, (lanes, state)])
    return take_lanes(state, np.argsort(lanes))


def traced_inputs(like: Values, inputs: T) -> T | None:
    """A loop's inputs if it runs in JAX, as `like` does. NumPy's need not be pytrees of arrays."""
    return None if namespace(like) is np else inputs


def repeat(count: int, step: Callable[[Any, T], T], init: T, *inputs: Any) -> T:
    """`lax.fori_loop` from 0, given the arrays that `step` closes over."""
    if not on_numpy(init, inputs):
        return lax.fori_loop(0, count, step, tie(init, *inputs))
    return functools.reduce(lambda state, k: step(k, state), range(count), init)


def scan(step: Callable[[T, Values], tuple[T, Values]], init: T, items: Values) -> Values:
    """The outputs of `lax.scan`, stacked on the first axis."""
    if not on_numpy(init, items):
        return lax.scan(step, init, items)[1]
    state, outputs = init, []
    for item in items:
        state, output = step(state, item)
        outputs.append(output)
    return np.stack(outputs)


def fold_blocks(
    step: Callable[[T, Values, Values], T], init: T, length: int, size: int, *inputs: Any
) -> T:
    """Fold `step(state, start, is_new)` over blocks of an axis, in JAX.

    The last block ends with the axis, so `is_new` marks the places that no earlier block held.
    """

    def one(k: Values, state: T) -> T:
        start = jnp.minimum(k * size, length - size)
        return step(state, start, start + jnp.arange(size, dtype=start.dtype) >= k * size)

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-length // size)), one, tie(init, *inputs))


def tie(init: T, *inputs: Any) -> T:
    """Make a loop's initial state depend on the loop's inputs, without changing its value.

    `shard_map` rejects a state that starts the same on every device and then varies.
    """
    if on_numpy(init, inputs):
        return init
    axes = varying_axes(init, inputs)
    if not axes:
        return init
    return jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), init
    )


def varying_axes(*trees: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which any of their arrays differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def constant(array: Values) -> Values:
    """The array, with no derivative."""
    return array if namespace(array) is np else lax.stop_gradient(array)


def unfused(tree: T) -> T:
    """The arrays, which XLA must compute whole before it goes on.

    XLA would otherwise fuse their work into each loop that reads them, where it is repeated or is
    not vectorised. Keeping the random generator apart makes Wiener paths 2.2 times as fast. Every
    other use gives its own gain.
    """
    if on_numpy(tree):
        return tree
    if jax.__version_info__ >= (0, 12) or backend() != "cpu":
        return lax.optimization_barrier(tree)
    # Older versions drop the barrier before they fuse, but they keep a call that is so marked.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(_barrier_call(tree), inlineable="false")


_barrier_call = jax.jit(lax.optimization_barrier)


def bits_as(array: Values, dtype: Any) -> Values:
    """The array's bits, read as another type of the same size."""
    if namespace(array) is np:
        return array.view(dtype)
    return lax.bitcast_convert_type(array, dtype)


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`, which also takes NumPy arrays, and keeps its rule inside a loop.

    Before JAX 0.12, a reverse derivative of `lax.scan` replaces such a call by the function's body.
    A second derivative then fails, or is wrong. It leaves alone a call inside a checkpoint.
    """

    def __call__(self, *arguments: Any) -> Any:
        if on_numpy(arguments):
            return self.fun(*arguments)
        if jax.__version_info__ >= (0, 12):
            return super().__call__(*arguments)
        static = tuple(k for k in self.nondiff_argnums if k < len(arguments))
        return as_one_call(super().__call__, static)(*arguments)


def as_one_call(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """The function in a checkpoint that may save everything, and so changes no result or cost."""
    policy = jax.checkpoint_policies.everything_saveable
    return jax.checkpoint(function, prevent_cse=False, policy=policy, static_argnums=static)
