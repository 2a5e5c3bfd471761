"""One cell of a study: a kind of data and a way to analyse it.

Each way is a subclass of `Cell`, which says what it refuses and gives the kernel for one run.
"""

import abc
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jel.calibration.base import Calibration, draws_from_a_process
from jel.inference.diagnostics import guards
from jel.likelihoods.base import Likelihood
from jel.likelihoods.dual_likelihood import fails_on_hard_data
from jel.studies.catalogue import Choice
from jel.studies.cells.outcome import Question
from jel.studies.cells.shared_null import NO_RUN, SharedNull, error_of_rate
from jel.studies.estimand import Estimand, Fitting
from jel.studies.generator import DataGenerator
from jel.studies.measures import Measure
from jel.studies.processes.high_dimensional import regression

# Rows of padding, times their columns and the runs. A fit takes about a second longer for this
# many, and a kernel of its own takes several to compile.
_MOST_PADDING = 2**21


@dataclass(frozen=True)
class CellSettings:
    """What a config says of one cell: a kind of data, a way to analyse it, and a number of runs.

    Attributes:
        shift: Added to the first `shifted_share` of the columns of the moments or, with an
            estimand, to the value that is tested. It includes the part that `local_shift` gives.
        likelihood: The likelihood, or the rival method that takes its place.
        seed: The study's.
        kernel_runs: The runs of all the study's cells that would compile the same kernel.
        padded_rows: If given, its data are padded to this many rows, to share that kernel.
    """

    label: str
    generator: DataGenerator
    shift: float
    shifted_share: float
    likelihood: Choice
    calibration: Choice
    runs: int
    estimand: Estimand | None = None
    local_shift: float = 0.0
    seed: int = 0
    kernel_runs: int = 0
    padded_rows: int | None = None

    def __str__(self) -> str:
        shift = f", shift={self.shift:.4g}" if self.shift else ""
        estimand = f", {self.estimand}" if self.estimand else ""
        return f"{self.generator}{estimand}{shift}: {self.likelihood} with {self.calibration}"


class Cell(CellSettings, abc.ABC):
    """A cell whose kind of analysis is known. Its `estimand` is None unless it fits a model."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the moments."""
        if self.estimand is None:
            return jax.tree.leaves(self.generator.shapes())[0].shape
        return self.fitting.shape

    @property
    def fitting(self) -> Fitting:
        """The cell's model, made ready for its data."""
        assert self.estimand is not None
        return self.estimand.fitting(self.generator)

    @abc.abstractmethod
    def methods(self) -> tuple[Any, Calibration | None]:
        """The likelihood or rival, and any calibration. Raise ValueError if they cannot run."""

    @abc.abstractmethod
    def kernel(self, measure: Measure, keeps_runs: bool) -> Partial:
        """The function from a data set and a key to an `Outcome`. Kept runs get exact p-values."""

    def require_measurable(self, measure: Measure) -> None:
        """Refuse a measure that the cell has no outcome for."""
        if measure.needs_ends and self.estimand is None:
            raise ValueError('an interval is of a fit: give a model, such as "Mean", and its truth')
        if measure.needs_ends and self.shift:
            raise ValueError('an interval has no shift; for power, use measure = "rejection"')

    def draw_count(self) -> int:
        """How many values the calibration simulates in each run."""
        return 0

    @property
    def shares_a_null(self) -> bool:
        """Whether its null distribution is simulated once, for all its runs."""
        return draws_from_a_process(self.calibration.made())

    def error_from_its_null(self, row: dict[str, Any]) -> float:
        """The standard error that a shared null adds to the first result in this row."""
        return 0.0

    def doubts(self) -> Iterable[str]:
        """Warnings about its settings, which hold for any data."""
        return ()

    def may_omit_safeguards(self) -> bool:
        """Whether every failure is sure to show in the outcome."""
        return False

    def runs_in_numpy(self) -> bool:
        """Whether its kernel also takes NumPy arrays."""
        return False

    def may_be_padded(self) -> bool:
        """Whether it gives the same with more rows of weight zero."""
        return False

    def column_shifts(self) -> np.ndarray:
        """What is added to each column of the moments."""
        q = self.shape[1]
        return self.shift * (np.arange(q) < max(1, round(self.shifted_share * q)))

    def question(self, measure: Measure, keeps_runs: bool) -> Question:
        """What is asked of each fit."""
        assert self.estimand is not None
        is_tested, weights = keeps_runs or not measure.needs_ends, None
        if self.padded_rows:
            weights = 1.0 * (np.arange(self.padded_rows) < self.shape[0])
        return Question(
            moments=self.fitting.moments,
            of=self.fitting.of,
            init=self.fitting.init,
            value=np.asarray(self.estimand.truth + self.shift) if is_tested else None,
            levels=tuple(measure.levels) if measure.needs_ends else (),
            is_regular=self.fitting.is_regular,
            has_intercept=self.fitting.has_intercept,
            weights=weights,
        )

    @property
    def has_users_method(self) -> bool:
        """Whether the user wrote the likelihood, the rival or the calibration."""
        return self.likelihood.is_users or self.calibration.is_users

    @property
    def is_regression(self) -> bool:
        """Whether its data are those of `simulate.regression`, with known coefficients."""
        return self.generator.process.factory is regression

    def _chosen_methods(self) -> tuple[Any, Calibration | None]:
        """The likelihood or rival and the calibration, as the config gives them."""
        method, calibration = self.likelihood.made(), self.calibration.made()
        if self.is_regression and self.shift:
            raise ValueError("the regression process takes its own delta in place of a shift")
        return method, calibration


class LikelihoodCell(Cell):
    """A cell that runs a likelihood with its calibration."""

    def methods(self) -> tuple[Likelihood, Calibration]:
        (n, q), (likelihood, calibration) = self.shape, self._chosen_methods()
        guards.require_likelihood(likelihood)
        guards.require_calibration(calibration)
        with jax.enable_x64(True):
            guards.require_enough_rows(likelihood, n, q, is_fit=self.estimand is not None)
            calibration = guards.chosen_calibration(calibration, likelihood, n, q)
            if draws_from_a_process(calibration):
                size = self.generator.n, self.generator.p
                calibration = cast(Any, calibration).for_data_of(*size, self.shape)
            self.require_suitable(likelihood, calibration)
            self.check_calibration(likelihood, calibration)
            guards.require_room(likelihood, n, q)
        return likelihood, calibration

    def require_suitable(self, likelihood: Likelihood, calibration: Calibration) -> None:
        """Refuse methods that this kind of cell cannot use."""

    def check_calibration(self, likelihood: Likelihood, calibration: Calibration) -> None:
        """Let the calibration refuse the likelihood, or the shape of the moments."""
        calibration.check(likelihood, *self.shape)

    def draw_count(self) -> int:
        likelihood, calibration = self.methods()
        return 0 if self.shares_a_null else calibration.draw_count(likelihood, *self.shape)

    def methods_in_a_run(self) -> tuple[Likelihood, Calibration]:
        """The `methods`, with any null that the runs share already simulated."""
        likelihood, calibration = self.methods()
        return likelihood, self._shared_null() if self.shares_a_null else calibration

    def _shared_null(self) -> SharedNull:
        likelihood, calibration = self.methods()
        _, keys = self.generator.keys_of(self.seed, NO_RUN)
        return SharedNull.of(calibration, likelihood, self.shape, keys[0])

    def error_from_its_null(self, row: dict[str, Any]) -> float:
        if "critical_value" in row:
            return self._shared_null().error_of_critical_value(row["level"])
        likelihood, calibration = self.methods()
        replicates = calibration.draw_count(likelihood, *self.shape)
        return error_of_rate(row.get("rejection_rate", row["coverage"]), row["level"], replicates)

    def doubts(self) -> Iterable[str]:
        if not self.shares_a_null:
            return ()
        likelihood, calibration = self.methods()
        return calibration.doubts_about(likelihood, np.zeros(self.shape), None)

    def may_omit_safeguards(self) -> bool:
        if self.has_users_method:  # whose code might hide a failure
            return False
        return fails_on_hard_data(self.methods()[0], *self.shape)


def with_shared_kernels(cells: Sequence[Cell]) -> list[Cell]:
    """The cells, each told how much its kernel is used. Small fits are padded to share one.

    A study of a regression's interval at three sizes is 1.8 times as fast for the padding.
    """

    def kind(cell: Cell) -> tuple[Any, ...]:
        fit = cell.estimand and (cell.estimand.model, cell.estimand.cluster_size)
        return cell.likelihood, cell.calibration, fit, cell.shape[1]

    sizes, runs_at = defaultdict(set), Counter[Hashable]()
    for cell in (cell for cell in cells if cell.may_be_padded()):
        sizes[kind(cell)].add(cell.shape[0])
        runs_at[kind(cell), cell.shape[0]] += cell.runs

    padded: dict[Hashable, int] = {}
    for each, rows in sizes.items():
        target = None
        for n in sorted(rows, reverse=True):
            if target is not None and (target - n) * each[-1] * runs_at[each, n] <= _MOST_PADDING:
                padded[each, n] = padded[each, target] = target
            else:
                target = n

    def padding_of(cell: Cell) -> int | None:
        return padded.get((kind(cell), cell.shape[0])) if cell.may_be_padded() else None

    kernels = [(kind(cell), padding_of(cell) or cell.shape[0]) for cell in cells]
    runs = Counter[Hashable]()
    for cell, kernel in zip(cells, kernels, strict=True):
        runs[kernel] += cell.runs
    return [
        replace(cell, kernel_runs=runs[kernel], padded_rows=padding_of(cell))
        for cell, kernel in zip(cells, kernels, strict=True)
    ]


@functools.lru_cache(maxsize=64)
def with_constants(function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    """The function with untraced first arguments. It is kept, so that `jit` knows it again."""
    return functools.partial(function, *constants)
