"""Cells that run the user's own rival: a function that gives a p-value, or an interval."""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.backend.compilation.effort import Effort, compiled
from jel.backend.keys import as_key
from jel.kernels.interval import Interval
from jel.studies.cells.base import Cell, with_constants
from jel.studies.cells.outcome import Outcome, status_of
from jel.studies.measures import Measure


class OwnRivalCell(Cell):
    """A cell whose rival is the user's function of a data set, a key and perhaps a level."""

    @property
    def shape(self) -> tuple[int, int]:
        """About the shape of the data, which may be any arrays."""
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.generator.shapes()))
        return self.generator.n, -(-entries // self.generator.n)

    @functools.cached_property
    def gives_ends(self) -> bool:
        """Whether the rival takes a level after the key, and returns an interval."""
        rival = self.likelihood.bound()
        parameters = list(inspect.signature(rival).parameters.values())
        if len(parameters) < 3:
            return False
        third = parameters[2]
        if third.kind not in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD):
            return False
        # One with a default may be a setting of a rival that returns a p-value.
        return third.default is third.empty or self._size_from(rival) == 2

    def require_measurable(self, measure: Measure) -> None:
        super().require_measurable(measure)
        if self.gives_ends and not measure.needs_ends:
            raise ValueError(
                'a rival that takes a level gives an interval, so use measure = "interval"'
            )
        if not (measure.needs_only_decisions or measure.needs_ends):
            raise ValueError("your own rival gives only a p-value, and no critical value")

    def methods(self) -> tuple[Any, None]:
        """The rival as a function of the data and a key. An interval is at one level."""
        if self.shift and self.estimand:
            raise ValueError(
                "in a study of a fit, a shift changes the value that is tested, and your own rival "
                "is not told that value. Vary a setting of the process in place of the shift"
            )
        if self.shift and isinstance(self.generator.shapes(), tuple):
            raise ValueError("your own rival can be shifted only if the data are one array")
        rival = self.likelihood.bound()
        if self.gives_ends:
            rival = functools.partial(_at_one_level, rival)
        if (size := self._size_from(rival)) != (2 if self.gives_ends else 1):
            raise ValueError(
                "a rival must return one p-value or, if it takes (data, key, level), the two ends "
                f"of an interval; got {size} numbers"
            )
        return rival, None

    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        rival = self.likelihood.bound()
        if self.gives_ends:
            return Partial(with_constants(_own_interval, rival, tuple(measure.levels)))
        return Partial(_own_pvalue, Partial(rival), self.column_shifts() if self.shift else None)

    def program(self) -> Any:
        """The rival's traced program."""
        rival = self.methods()[0]
        return jax.make_jaxpr(lambda *given: rival(*given))(self.generator.shapes(), as_key(0))

    def results_on_pilots(self) -> np.ndarray:
        """What the rival returns on two data sets that are the same for every seed."""
        call, rival = compiled(_called, Effort.LEAST), Partial(self.methods()[0])
        return np.ravel([call(rival, self.generator.pilot(k), as_key(k)) for k in range(2)])

    def _size_from(self, rival: Any) -> int:
        try:
            with jax.enable_x64(True):
                shapes = self.generator.shapes()
                return jax.eval_shape(lambda x: _as_vector(rival(x, as_key(0))), shapes).size
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "a rival is compiled, so it must be written in jax.numpy, or call other code "
                "through jax.pure_callback"
            ) from error


def _own_pvalue(rival: Partial, shift: Array | None, data: Any, key: Array) -> Outcome:
    """The p-value from the user's own function. Anything outside 0 to 1 is a failure."""
    if shift is not None:
        data = data + shift.reshape(1, *data.shape[1:])
    pvalue = jnp.asarray(rival(data, key), float).reshape(())
    pvalue = jnp.where((pvalue >= 0) & (pvalue <= 1), pvalue, jnp.nan)
    return Outcome(status_of(pvalue), jnp.zeros((), int), pvalue, jnp.zeros(()))


def _own_interval(rival: Any, levels: tuple[float, ...], data: Any, key: Array) -> Outcome:
    """The intervals from the user's own function. Ends that are out of order are a failure."""
    ends = jnp.stack([_as_vector(rival(data, key, level)) for level in levels])
    ends = jnp.where(ends[:, :1] <= ends[:, 1:], ends, jnp.nan)
    nothing = jnp.full((), jnp.nan)
    status = status_of(ends.max())
    return Outcome(status, jnp.zeros((), int), nothing, jnp.zeros(()), estimate=nothing, ends=ends)


def _as_vector(result: Any) -> Array:
    """The numbers that a rival returns, as a vector. Of an `Interval`, the two ends."""
    result = result[:2] if isinstance(result, Interval) else result
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(result)])


def _at_one_level(rival: Any, data: Any, key: Array) -> Array:
    return _as_vector(rival(data, key, 0.95))


def _called(rival: Partial, data: Any, key: Array) -> Array:
    return rival(data, key)
