"""Running a cell, a span of runs at a time, into totals whose size does not grow with the runs."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jel.batch import chunk_size_for, map_on_devices, on_all_cores, span_size_for
from jel.calibration.base import MonteCarlo
from jel.calibration.limit_laws import LimitLaw
from jel.inference.running import to_numpy
from jel.keys import as_key, checked_key, fold_in
from jel.likelihoods.base import Likelihood
from jel.solver.quick import quickly
from jel.solver.status import Status
from jel.study.cell import Cell, Source
from jel.study.config import Study
from jel.study.kernels import Outcome, decision, whole_null

Totals = dict[str, Any]

_SLACK = 1e-12  # so that 1 - 0.9 is not below a p-value of 0.1
_REPLICATES_PER_RUN = 512  # a guess, to size spans that Ctrl-C can interrupt


def _source_key(source: Source, seed: int) -> np.ndarray:
    """A key for the source alone, so that no cell's data depend on what else is in the study."""
    settings = [(name, _as_floats(value)) for name, value in source.process.settings]
    identity = f"{seed} {source.process.name} {settings} {source.n} {source.p}"
    return checked_key(int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]))


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_floats, value))
    return float(value) if isinstance(value, int) else value


@functools.lru_cache(maxsize=64)
def _drawer(source: Source) -> Callable[[Array, Array], tuple[Any, Array]]:
    def draw(key: Array, index: Array) -> tuple[Any, Array]:
        run = fold_in(as_key(key), index)
        return source.draw(fold_in(run, 0)), fold_in(run, 1)

    return draw


def add_totals(first: Totals, second: Totals) -> Totals:
    """The totals of two sets of runs."""
    return {
        name: np.add(first.get(name, 0), value).tolist() for name, value in second.items()
    } or first


def run_cell(
    study: Study,
    cell: Cell,
    runs: range,
    devices: Sequence[Any],
    chunk_size: int | None,
    advance: Callable[[int], Any],
) -> Totals:
    """The totals of these runs. `advance` is told how many each span held."""
    likelihood, calibration = cell.methods()
    n, q = cell.shape
    shift = cell.shift * (np.arange(q) < max(1, round(cell.shifted_share * q)))
    if study.measure == "rejection":
        significance = np.float64(1 - min(study.levels) + _SLACK)
        test = Partial(decision, likelihood, calibration, shift, significance)
    else:
        test = Partial(whole_null, likelihood, calibration, shift)
    draw = Partial(_drawer(cell.source), _source_key(cell.source, study.seed))

    size = max(n * q, likelihood._size(n, q) if isinstance(likelihood, Likelihood) else 0)
    nested = isinstance(calibration, MonteCarlo | LimitLaw)
    work = size * _REPLICATES_PER_RUN if nested else size
    if nested and chunk_size is None and devices[0].platform == "cpu":
        chunk_size = 1  # its replicates are the batch, and each run can stop on its own
    lanes = chunk_size_for(work, cell.runs, chunk_size)
    span = span_size_for(work, lanes, cell.runs, len(devices))
    quick = True

    def run_span(start: int) -> Totals:
        nonlocal quick
        some = runs[start : start + span]
        indices = np.resize(np.arange(some.start, some.stop, dtype=np.int32), span)
        with jax.enable_x64(True):
            data = map_on_devices(draw, (indices,), span // len(devices), devices)
            while True:
                was_quick = quick
                with quickly(was_quick):
                    outcome = to_numpy(map_on_devices(test, data, lanes, devices))
                hard = (outcome.status == Status.NOT_CONVERGED) | (outcome.failed_replicates > 0)
                if not (was_quick and hard.any()):
                    return _totals(jax.tree.map(lambda x: x[: len(some)], outcome), study.levels)
                quick = False

    totals: Totals = {}
    for part in on_all_cores(run_span, range(0, len(runs), span), spread=len(devices) == 1):
        totals = add_totals(totals, part)
        advance(part["runs"])
    return totals


def _totals(outcome: Outcome, levels: Sequence[float]) -> Totals:
    assert outcome.pvalue is not None
    assert outcome.ceiling_pvalue is not None
    significances = 1 - np.array(levels)[:, None] + _SLACK
    totals = {
        "runs": len(outcome.status),
        "outside_hull": np.sum(outcome.status == Status.OUTSIDE_HULL),
        "unconverged": np.sum(np.isnan(outcome.pvalue)),
        "unconverged_replicates": np.sum(outcome.failed_replicates),
        "rejections": np.sum(outcome.pvalue <= significances, axis=1),
        "cannot_reject": np.sum(outcome.ceiling_pvalue > significances, axis=1),
    }
    if outcome.null is not None:
        values = np.array([outcome.null.critical_value(level) for level in levels])
        finite = np.where(np.isfinite(values), values, 0)
        totals["critical_missing"] = np.sum(np.isnan(values), axis=1)
        totals["critical_infinite"] = np.sum(np.isinf(values), axis=1)
        totals["critical_sum"], totals["critical_squares"] = finite.sum(1), (finite**2).sum(1)
    return totals


def sample_digest(source: Source) -> str:
    """A fingerprint of what a user's own process draws, since its name says too little."""
    sample = np.asarray(jax.jit(source.draw)(jax.random.key(0)))
    ranks = np.argsort(np.argsort(sample.ravel()[:64], kind="stable"))
    summary = f"{sample.shape} {ranks.tolist()} {np.nanmean(sample):.6g} {np.nanstd(sample):.6g}"
    return hashlib.sha256(summary.encode()).hexdigest()[:16]
