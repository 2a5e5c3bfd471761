"""A null distribution from data sets that a process draws, in a test or for a study's cell."""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeGuard

import jax
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.tree_util import Partial

from jel.backend.batch import MAX_REPLICATES, Replicates
from jel.backend.compilation.effort import Effort
from jel.backend.compilation.programs import largest_array, may_be_batched
from jel.backend.compilation.tracing import edition_of
from jel.backend.executors import Values, special_functions
from jel.backend.jax_state import on_the_cpu
from jel.backend.keys import checked_key, fold_in
from jel.backend.numerics.arrays import divide
from jel.calibration.base import OWN_ROWS, MonteCarlo, keyed_replicates
from jel.calibration.distributions import Null
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import rank_of
from jel.likelihoods.ratio import Ratio
from jel.studies.catalogue import CATALOGUE, Choice, Family, Own, as_list, read_family
from jel.studies.cells.moment_tests import moments_of
from jel.studies.config_files import MAX_VALUES, with_known_keys
from jel.studies.generator import DataGenerator
from jel.studies.storage.fingerprints import SampledValues

_PILOTS = 64  # data sets, whose means show whether the process has mean zero
_MOST_IN_PILOTS = 2**24  # entries
_CHANCE_OF_A_MEAN = 1e-7  # it is low, since the means of skewed rows are far from normal


@dataclass(frozen=True, repr=False)
class Simulated(MonteCarlo):
    """Compute the statistic on data sets that a process draws, in which the hypothesis is true.

    If the data come from that process, the test has exactly its level, whatever the likelihood and
    the number of rows. The null distribution depends on the data only through their shape.

    In a fit it is only for `models.Mean` and your own moments, with no parameter profiled out.
    Weights, clusters and strata are refused.

    See Barnard (1963); Dufour (2006).

    Args:
        process: A JAX function of `(key, n, p)` that draws n rows of p moments with mean zero. For
            a test of a mean, those are the data less their true mean. It may also be the name of a
            function of `jel.simulate`, or a mapping of that `name` and its settings.
        replicates: How many data sets (B).
        chunk_size: How many replicates run at once. It affects memory and speed, not the result.

    >>> x = np.random.default_rng(0).exponential(size=20)
    >>> skewed = jel.Simulated({"name": "independent", "innovations": "exponential"}, 9999)
    >>> print(f"{jel.mean_test(x, 1, calibration=skewed).critical_value():.1f}")
    5.3
    """

    process: Callable[..., Any] | str | Mapping[str, Any]
    replicates: int = 999
    allows_dependence = True  # as far as the process has it
    allows_estimates = False
    simultaneous = None
    in_fits = "process"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_integer("replicates", 1, MAX_REPLICATES)
        vars(self)["process"] = _one_process(self.process)

    def __repr__(self) -> str:
        return f"{type(self).__qualname__}(process={self.process}, replicates={self.replicates})"

    @property
    def runs_users_code(self) -> bool:
        """Whether the process is not one of jel's, and so may be edited."""
        return self._choice.is_users

    @property
    def _choice(self) -> Choice:
        return vars(self)["process"]

    def _generator(self, n: int, q: int) -> DataGenerator:
        """The process, at the size that is to give n rows of q moments."""
        process = replace(self._choice, edition=edition_of(self))
        return DataGenerator(process, *vars(self).get("_size", (n, q)))

    def for_data_of(self, n: int, p: int, shape: tuple[int, int]) -> Self:
        """A copy that draws data of these n and p, if that gives moments of the right shape."""
        if (n, p) == shape or _shape_of(self._generator(n, p).shapes()) != shape:
            return self
        sized = copy.copy(self)
        vars(sized)["_size"] = n, p
        return sized

    def check(self, likelihood: Likelihood, n: int, q: int) -> None:
        generator = self._generator(n, q)
        program, shapes = generator.traced_now()
        if (shape := _shape_of(shapes)) != (n, q):
            raise ValueError(
                f"Simulated: the moments have shape {(n, q)}, and for n = {generator.n} and "
                f"p = {generator.p} the process {self.process} gives the shape {shape}. It "
                "must draw n rows of p columns"
            )
        # A process that reads a traced value can be run only inside that trace.
        reads_a_tracer = any(isinstance(each, jax.core.Tracer) for each in program.consts)
        if self.runs_users_code and not reads_a_tracer:
            self.sampled_values(n, q)

    def sampled_values(self, n: int, q: int) -> SampledValues:
        """Some values that the process draws, which a study stores to detect a later edit."""
        with jax.core.eval_context():  # a kernel checks its calibration as it is traced
            return _sampled_values(self._generator(n, q))

    def doubts_about(
        self, likelihood: Likelihood, g: np.ndarray, null: Null | None
    ) -> Iterator[str]:
        pilots = _pilots_of(self._generator(*g.shape))
        if pilots.column_with_a_mean is not None:
            yield (
                f"the process {self.process} has a mean of about {pilots.mean:.2g} in column "
                f"{pilots.column_with_a_mean}, so the hypothesis is false of it, and the p-value "
                "is too large. It must draw moments with mean zero: subtract its true mean"
            )
        if likelihood.affine_invariant and g.any() and (rank := rank_of(g)) not in pilots.ranks:
            yield (
                f"the moments have rank {rank}, and those that the process {self.process} draws "
                f"have rank {max(pilots.ranks)}, so its null distribution is not theirs. Leave out "
                "the columns that are constant, or are combinations of the others"
            )

    def draw_count(self, likelihood: Likelihood, n: int, q: int) -> int:
        return self.replicates

    def simulation(self, likelihood: Likelihood, g: Values, key: Values) -> Replicates:
        program = self._generator(*g.shape).traced_now()[0]
        ratio = _ratio_of_a_draw if may_be_batched(program) else _ratio_of_a_draw_alone
        size = max(likelihood.traits(*g.shape).entries, largest_array(program))
        draw = Partial(ratio, self, likelihood, g[:, :, None][..., :0])
        return keyed_replicates(draw, key, self.replicates, size, OWN_ROWS)


def _ratio_of_a_draw(
    calibration: Simulated, likelihood: Likelihood, like: Array, key: Array
) -> Ratio:
    """The ratio on one data set. `like` is empty, with the moments' type, rows and columns."""
    data = calibration._generator(*like.shape[:2]).draw(key)
    return likelihood(_as_moments(data).astype(like.dtype))


def _ratio_of_a_draw_alone(
    calibration: Simulated, likelihood: Likelihood, like: Array, key: Array
) -> Ratio:
    """The same, for a process that calls Python in a way that `vmap` refuses."""
    return sequential_vmap(lambda key: _ratio_of_a_draw(calibration, likelihood, like, key))(key)


def _as_moments(data: Any) -> Values:
    return moments_of(data, np.zeros(1)) if isinstance(data, tuple) else data


def _shape_of(shapes: Any) -> tuple[int, ...]:
    return jax.tree.leaves(shapes)[0].shape


@functools.lru_cache(maxsize=256)
def _sampled_values(generator: DataGenerator) -> SampledValues:
    with jax.enable_x64(True), on_the_cpu():
        return generator.sampled_values()


class _Pilots(NamedTuple):
    """What a few of a process's data sets show.

    Attributes:
        column_with_a_mean: The column whose mean is furthest from zero, unless chance explains it.
        mean: That column's mean.
        ranks: The ranks of their moments. With no more rows than columns, that is the rows.
    """

    column_with_a_mean: int | None
    mean: float
    ranks: set[int]


@functools.lru_cache(maxsize=256)
def _pilots_of(generator: DataGenerator) -> _Pilots:
    count = int(np.clip(_MOST_IN_PILOTS // generator.entries(), 2, _PILOTS))
    keys = fold_in(checked_key(0), np.arange(count, dtype=np.int32))
    with on_the_cpu(), np.errstate(all="ignore"):
        draws = np.nan_to_num(_as_moments(generator.drawn_soon(keys, Effort.LEAST)))
        means = draws.mean(axis=1)
        sizes = divide(abs(means.mean(axis=0)), means.std(axis=0, ddof=1)) * math.sqrt(count)
        ranks = set(map(rank_of, draws)) if draws.shape[1] > draws.shape[2] else {draws.shape[1]}
    column = int(sizes.argmax())
    chance = 2 * len(sizes) * special_functions().stdtr(count - 1, -sizes[column])
    has_a_mean = chance < _CHANCE_OF_A_MEAN
    return _Pilots(column if has_a_mean else None, float(means[:, column].mean()), ranks)


def _one_process(process: Any) -> Choice:
    """The `Choice` for a function, a name, or a mapping of either with its settings."""
    if isinstance(process, Choice):
        return process
    if not (callable(process) or isinstance(process, str | Mapping)):
        raise TypeError(
            "Simulated: process must be a function of (key, n, p), or the name of one in "
            f"jel.simulate; got {type(process).__name__}"
        )
    if _only_binds_plain_settings(process):
        with contextlib.suppress(ValueError):  # so that it is known by its name and settings
            return _one_process({**process.keywords, "name": process.func})
    family = read_family(process, "process", {})
    if family.size != 1:
        raise ValueError(f"Simulated takes one process, so give {family.name} one of each setting")
    choice = next(family.choices(""))
    # A config wraps a function to have it traced anew. Here its edition shows when that is due.
    given = next((x for x in _values_of(process) if callable(x)), choice.factory)
    return replace(choice, factory=given, edition=None)


def _only_binds_plain_settings(process: Any) -> TypeGuard[functools.partial[Any]]:
    if not isinstance(process, functools.partial) or process.args:
        return False
    return all(isinstance(value, int | float | str) for value in process.keywords.values())


def _values_of(process: Any) -> list[Any]:
    return list(process.values()) if isinstance(process, Mapping) else [process]


def read_calibrations(entry: Any, own: Own) -> list[Family]:
    """The families for a config's calibration: one, or for `Simulated` one for each process."""
    table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    name = next((value for key, value in table.items() if str(key).casefold() == "name"), None)
    if not (
        name is Simulated or (isinstance(name, str) and name.casefold().strip() == "simulated")
    ):
        return [read_family(entry, "calibration", own)]
    table = with_known_keys(table, ["name", "process", "replicates"], "setting of Simulated")
    if "process" not in table:
        raise ValueError(
            "Simulated needs the process that its null is drawn from, as in "
            'calibration = { name = "Simulated", process = "independent" }'
        )
    families = [read_family(x, "process", own) for x in as_list(table["process"], "process")]
    counts = as_list(table.get("replicates", Simulated.replicates), "replicates")
    if len(counts) * sum(family.size for family in families) > MAX_VALUES:
        raise ValueError(f"Simulated has settings past the limit of {MAX_VALUES:,} combinations")
    processes = (choice for family in families for choice in family.choices(""))
    calibrations = itertools.starmap(Simulated, itertools.product(processes, counts))
    return [read_family(each, "calibration", own) for each in calibrations]


CATALOGUE["calibration"]["Simulated"] = Simulated
