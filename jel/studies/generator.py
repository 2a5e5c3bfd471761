"""Where a cell's data sets come from."""

import functools
import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.batch import over_lanes
from jel.backend.compilation.effort import Effort, compiled
from jel.backend.compilation.program_cache import kernel
from jel.backend.compilation.programs import largest_array, may_be_batched
from jel.backend.executors import concatenated, take_lanes, to_numpy
from jel.backend.keys import as_key, checked_key, fold_in, random_bits
from jel.backend.machine import require_memory
from jel.backend.numerics.arrays import dot, scheffe_rows
from jel.kernels.controls import without_controls
from jel.likelihoods.ratio import as_moments
from jel.studies.catalogue import Choice
from jel.studies.processes.high_dimensional import regression
from jel.studies.storage.fingerprints import SampledValues

MAX_ENTRIES = 2**27
_MAX_DRAWN = 4 * MAX_ENTRIES  # a process may draw several numbers for each entry
_SAMPLES = 64  # of a small process, whose data sets may coincide by chance
_FEW, _MOST_IN_A_FEW = 16, 2**18  # data sets in one call, and their entries
_PAIRING = 2**31 - 1  # an index that a process is unlikely to fold into its key itself
_USE_JAX = (
    "A process is compiled once for all its data sets, so it must use jax.numpy, and jax.random "
    "with the key that it is given, not numpy.random"
)


@dataclass(frozen=True)
class DataGenerator:
    """A process at one size. Cells with the same process and size see the same data sets.

    Attributes:
        is_raw: Whether a data set is left as the process returns it, and not made into moments.
        bits: JAX's settings for random bits, so that what is cached for others is not used.
    """

    process: Choice
    n: int
    p: int
    is_raw: bool = False
    bits: tuple[Any, ...] = field(default_factory=lambda: tuple(random_bits().values()))

    def __str__(self) -> str:
        return f"{self.process}, n={self.n}, p={self.p}"

    def draw(self, key: Array) -> Any:
        """One data set: raw, or as moments, which for `regression` are X and the residuals.

        Those two are rotated away from any controls, as in `coefficient_test`.
        """
        data = self.process.factory(key, self.n, self.p, **dict(self.process.settings))
        if self.is_raw:
            return tuple(data) if isinstance(data, list) else data
        if self.process.factory is regression:
            x, y, *controls = data
            moments = x, y - dot(x, jnp.ones(self.p))
            return tuple(without_controls(x, *controls) for x in moments) if controls else moments
        if isinstance(data, tuple):
            return _paired(data, fold_in(key, _PAIRING))
        return as_moments(data).astype(float)

    def shapes(self) -> Any:
        """The shapes of a data set's arrays, or an error that says why none can be drawn."""
        return _traced(self).shapes

    def traced_now(self) -> tuple[Any, Any]:
        """The `program` and the `shapes`, with today's value of any variable that it reads."""
        try:
            return jax.make_jaxpr(lambda key: _drawn(self, key), return_shape=True)(checked_key(0))
        except TypeError as error:
            if not isinstance(error, jax.errors.JAXTypeError) and "Tracer" not in str(error):
                raise
            raise ValueError(_USE_JAX) from error

    def entries(self) -> int:
        """The size of the largest array that drawing a data set takes, as with a long start-up."""
        return _traced(self).entries

    def program(self) -> Any:
        """The traced program that draws a data set."""
        return _traced(self).program

    @functools.lru_cache(maxsize=4)  # noqa: B019
    def pilot(self, index: int) -> Any:
        """A data set that is none of the runs', and the same for every seed."""
        return take_lanes(self.drawn_soon(checked_key(index)[None], Effort.LEAST), 0)

    def keys_of(self, seed: int, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each run's key for its data, and for its method. No other cell has a part in them."""
        settings = [(name, _as_floats(value)) for name, value in self.process.settings]
        identity = f"{seed} {self.process.name} {settings} {self.n} {self.p}"
        own = checked_key(int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]))
        keys = fold_in(own, runs)
        return fold_in(keys, 0), fold_in(keys, 1)

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def drawer(self) -> Partial:
        """`draw`, from a key's two words, in a form that `jit` knows again."""
        return Partial(functools.partial(_drawn, self))

    def drawn_soon(self, keys: np.ndarray, effort: Effort) -> Any:
        """A data set in NumPy for each key. One quick compilation serves any number of them."""
        is_small = _FEW * self.entries() <= _MOST_IN_A_FEW
        width = _FEW if is_small and may_be_batched(self.program()) else 1
        groups = np.resize(keys, (-(-len(keys) // width), width, 2))
        with jax.enable_x64(True):
            draw = compiled(over_lanes, effort)
            drawn = [draw(self.drawer(), group) for group in groups]
        return take_lanes(concatenated(map(to_numpy, drawn)), slice(len(keys)))

    def sampled_values(self) -> SampledValues:
        """What a user's own process draws, since its name says too little.

        Compiling freezes any draw that is not made from the key, so that is refused here.
        """
        keys = jax.vmap(jax.random.key)(np.arange(_SAMPLES if self.n * self.p < 2**10 else 2))
        # Each new lambda is traced anew, and so calls the process again.
        first, again = (
            np.asarray(kernel(lambda keys: jax.lax.map(lambda key: self._whole(key), keys))(keys))
            for _ in range(2)
        )
        is_constant = all(np.array_equal(first[0], other, equal_nan=True) for other in first[1:])
        if is_constant or not np.array_equal(first, again, equal_nan=True):
            raise ValueError(f"{self.process} does not draw from its key alone. {_USE_JAX}")
        return SampledValues(first[0])

    def _whole(self, key: Array) -> Array:
        data = self.draw(key)
        if not self.is_raw:
            return data
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(data)])


def _paired(samples: tuple[Any, ...], key: Array) -> Array:
    """Scheffe's rows from two samples paired at random, which `two_sample_test` also tests."""
    shapes = list(map(jnp.shape, samples))
    if len(shapes) != 2 or {*map(len, shapes)} != {2} or shapes[0][1] != shapes[1][1]:
        raise ValueError(
            "a process must return one array of moments, not a tuple, unless that is two samples "
            f"(two matrices with the same columns) or a study's grid has a model. Got the shapes "
            f"{shapes}. For a regression's test, return X * errors[:, None]"
        )
    shuffled = map(jax.random.permutation, jax.random.split(key), samples)
    return scheffe_rows(*(as_moments(rows).astype(float) for rows in shuffled))


class _Traced(NamedTuple):
    shapes: Any
    entries: int
    program: Any


@functools.lru_cache(maxsize=1024)
def _traced(generator: DataGenerator) -> _Traced:
    if generator.n * generator.p > MAX_ENTRIES:
        raise ValueError(f"n * p is past the limit of {MAX_ENTRIES:,} entries; lower n or p")
    with jax.enable_x64(True):
        program, shapes = generator.traced_now()
    entries, way_out = largest_array(program), "lower n, p or the setting that makes it so large"
    if entries > _MAX_DRAWN:
        raise ValueError(
            f"drawing a data set from {generator.process} takes an array of {entries:,} entries, "
            f"start-up included, which is past the limit of {_MAX_DRAWN:,}; {way_out}"
        )
    require_memory(
        entries, f"drawing a data set from {generator.process}", way_out, in_a_kernel=True
    )
    return _Traced(shapes, entries, program)


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_floats, value))
    return float(value) if isinstance(value, int) else value


def _drawn(generator: DataGenerator, key: Array) -> Any:
    return generator.draw(as_key(key))
