"""The function `jackknife`, for a user's own statistic, which gets its data as they were given."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jel.applied.estimation import renamed
from jel.applied.fit import Fit, fit_from
from jel.applied.solvers import solve
from jel.backend.compilation.tracing import flattened
from jel.backend.executors import eagerly
from jel.calibration.base import Calibration
from jel.data.frames import catalogue
from jel.data.inputs import require_same_order
from jel.data.libraries import as_frame, is_pandas, named_columns
from jel.data.sample import Sample, SamplingDesign, read_sample
from jel.inference.fitting.problem import FitProblem
from jel.inference.models.base import Setup, default_names
from jel.inference.models.deletions import Deletions, by_deleting
from jel.inference.profiles.targets import name_of

_MANY_ROWS, _FEW_VALUES, _MOST_NAMED = 10, 3, 5
_KINDS_TRIED, _MOST_DELETED = 3, 10
_UNEVEN = 0.3  # of a step, for the second difference of the steps


def jackknife(
    statistic: Callable[[Any], Any],
    data: Any,
    *,
    clusters: Any = None,
    names: Sequence[str] | None = None,
    calibration: Calibration | None = None,
    strata: Any = None,
    population_sizes: Any = None,
) -> Fit:
    """Tests and intervals for any smooth statistic, by jackknife empirical likelihood.

    With G units, and T(-g) the statistic T without unit g, the pseudo-values are
    `T + (G - 1) (mean of the T(-h) - T(-g))`. The fit is that of their mean, which is T. The
    statistic is called once for each unit. It must be smooth: a median or a maximum is not.

    See Jing, Yuan and Zhou (2009).

    Args:
        statistic: A function of the data, in NumPy, JAX or anything else. It returns a number, an
            array, a pandas series or a mapping.
        data: An array, a list or a data frame, or a tuple or mapping of those with the same rows.
            The statistic gets it in that form.
        clusters: A label for each row, or a column's name. Whole clusters are then deleted.
        names: A name for each number that the statistic returns.
        calibration: How the fit's tests and intervals find their critical values. By default
            `Bootstrap()`.
        strata: Labels or a column's name, as in `fit`. The statistic must do its own weighting.
        population_sizes: Values or a column's name, as in `fit`.

    Returns:
        A `Fit`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> fit = jel.jackknife(lambda x: x.std() / x.mean(), age, names=["variation"])
    >>> fit.confint()["variation"].round(2)
    array([0.33, 0.39])
    """
    if not callable(statistic):
        raise TypeError("the first argument must be a function of the data. The data come second")
    given = None, clusters, None, strata, population_sizes
    sampling = SamplingDesign(
        *(catalogue(data).column(x) if isinstance(x, str) else x for x in given)
    )
    require_same_order(data=data, **sampling._asdict())
    with eagerly():
        of_rows, sample = Statistic(statistic, data), Sample(values=None)
        if any(each is not None for each in sampling):
            if sampling.population_sizes is not None:  # which are not to give weights
                ones = np.ones(len(sampling.population_sizes))
                sampling = sampling._replace(sampling_weights=ones)
            sample = read_sample([], "raise", sampling)
            if sample.kept is not None and (count := len(sample.kept)) != of_rows.n:
                raise ValueError(f"the data have {of_rows.n} rows, and their labels {count}")
        setup = renamed(_named(of_rows.result, name_of(statistic, "statistic")), names)
        changes = of_rows.changes(sample)
        setup = setup._replace(
            deletions=Deletions(of_rows.estimate, changes),
            warnings=tuple(of_rows.warnings_for(changes, setup.names, sample)),
        )
        return fit_from(solve(FitProblem.of(setup, sample, None, calibration, "A statistic")))


def _named(result: Any, name: str) -> Setup:
    """The statistic's value as a fit's parameters, with a name for each."""
    params = as_numbers(result)
    if isinstance(result, Mapping):
        return Setup(None, params, default_names(params))
    names = list(map(str, result.index)) if is_pandas(result, "Series") else None
    names = names or ([name] if params.size == 1 else default_names({name: params}))
    return Setup(None, np.atleast_1d(params), names)


def in_float64(data: Any) -> Any:
    """The data with wide floats in their arrays. Pseudo-values multiply rounding error by n."""

    def widened(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        return leaf.astype(np.float64) if is_array and leaf.dtype.kind == "f" else leaf

    return _on_each_table(widened, data)


def _on_each_table(function: Callable[[Any], Any], data: Any) -> Any:
    """The data with `function` applied to each array, list or frame in any tuples and mappings."""
    if isinstance(data, Mapping):
        return {name: _on_each_table(function, item) for name, item in data.items()}
    if not isinstance(data, tuple):
        return function(data)
    items = [_on_each_table(function, item) for item in data]
    return type(data)(*items) if hasattr(data, "_fields") else tuple(items)


def _tables_in(data: Any) -> list[Any]:
    tables: list[Any] = []
    _on_each_table(tables.append, data)
    return tables


def row_count(data: Any) -> int:
    """The number of rows, which every part of the data must have."""
    tables = _tables_in(data)
    try:
        lengths = sorted({len(table) for table in tables})
    except TypeError:
        raise TypeError(
            "the data must be an array, a list or a data frame, or a tuple or mapping of those. "
            "Give the statistic any constants through a lambda"
        ) from None
    if len(lengths) != 1:
        raise ValueError(
            f"every part of the data must have the same rows; their lengths are {lengths}. For "
            "several samples, join them and add a column for the group"
        )
    require_same_order(**{f"data[{k}]": table for k, table in enumerate(tables)})
    return lengths[0]


def rows_of(data: Any, places: np.ndarray) -> Any:
    """A copy of the data with only these rows."""

    def taken(table: Any) -> Any:
        if isinstance(table, np.ndarray | jax.Array):
            return table[places]
        if is_pandas(table, "NDFrame", "Index"):
            return table.take(places)
        if isinstance(table, list | range):
            return [table[place] for place in places.tolist()]
        frame = as_frame(table)
        return frame[places].to_native() if hasattr(frame, "to_native") else table[places]

    return _on_each_table(taken, data)


def as_numbers(result: Any) -> Any:
    """A statistic's result as an array or a pytree of them, in the dtype that it has."""
    if isinstance(result, Mapping):
        return {name: as_numbers(item) for name, item in result.items()}
    array = np.asarray(result)
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(
            f"the statistic must return a number, an array or a mapping of them; got {result!r:.60}"
        )
    return array


def _in_the_order_of(first: Any, result: Any) -> Any:
    """A later result with its labelled entries in the order that the first result had them."""
    if isinstance(first, Mapping) and isinstance(result, Mapping):
        _require_same_labels(list(first), list(result))
        return {name: _in_the_order_of(item, result[name]) for name, item in first.items()}
    if is_pandas(first, "NDFrame") and type(result) is type(first):
        for axis, (wanted, found) in enumerate(zip(first.axes, result.axes, strict=True)):
            if not wanted.equals(found):
                _require_same_labels(list(wanted), list(found))
                result = result.reindex(wanted, axis=axis)
    return result


def _require_same_labels(first: list[Any], later: list[Any]) -> None:
    if set(first) != set(later) or len(set(first)) < len(first):
        raise ValueError(
            f"the statistic labelled its numbers {first[:8]}, and then {later[:8]}. It must give "
            "the same entries for any rows: use reindex, or to_numpy() if the labels mean nothing"
        )


class Statistic:
    """A user's function of some data, as a function of the places of the rows that it is given."""

    def __init__(self, function: Callable[[Any], Any], data: Any) -> None:
        self._function, self._data, self.n = function, in_float64(data), row_count(data)
        self.result = function(rows_of(self._data, np.arange(self.n)))
        self.estimate = flattened(as_numbers(self.result))[0]
        if not np.isfinite(self.estimate).all():
            raise ValueError(
                f"the statistic is not finite on the whole data; got {self.result!r:.60}"
            )

    def __call__(self, places: np.ndarray) -> np.ndarray:
        """The statistic of these rows, as a vector."""
        result = _in_the_order_of(self.result, self._function(rows_of(self._data, places)))
        found = flattened(as_numbers(result))[0]
        if found.shape != self.estimate.shape:
            raise ValueError(
                f"the statistic gave {len(self.estimate)} numbers, and then {len(found)}"
            )
        return found

    def changes(self, sample: Sample) -> np.ndarray:
        """The estimate less the statistic without each unit."""
        if not np.allclose(self(np.arange(self.n)), self.estimate, rtol=1e-9, atol=0):
            raise ValueError(
                "the statistic gives another value each time it is called; fix its seed"
            )
        return by_deleting(self, self.estimate, sample, self.n)

    def warnings_for(self, changes: np.ndarray, names: list[str], sample: Sample) -> Iterator[str]:
        """Warnings that the statistic is too rough or too rounded for the jackknife."""
        if any(
            leaf.dtype in (np.float16, np.float32)
            for leaf in jax.tree.leaves(as_numbers(self.result))
        ):
            yield (
                "the statistic is in float32, whose rounding error the jackknife multiplies by the "
                "number of rows. Convert the data to float64"
            )
        yield from itertools.islice(self._check_rough_entries(changes, names, sample), _MOST_NAMED)

    def _check_rough_entries(
        self, changes: np.ndarray, names: list[str], sample: Sample
    ) -> Iterator[str]:
        for j, name in enumerate(names):
            rounded = np.round(changes[:, j] / abs(changes[:, j]).max(), 7)
            values, kinds = np.unique(rounded, return_inverse=True)
            is_coarse = 1 < len(values) <= len(changes) / 3 and len(changes) >= _MANY_ROWS
            if not (is_coarse and self._has_many_rows()):
                continue
            is_a_step = len(values) <= _FEW_VALUES and not self._is_a_mean(changes[:, j], j, sample)
            if is_a_step or self._moves_unevenly(changes[:, j], j, kinds, sample):
                yield (
                    f"{name!r} has only {len(values)} different pseudo-values, so it is not "
                    "smooth, like a median or a maximum. Its interval can cover far too little. "
                    "For a quantile, use jel.fit(jel.models.Quantile(), x)"
                )

    def _has_many_rows(self) -> bool:
        """Whether the data have more distinct rows than a smooth statistic had pseudo-values."""
        columns = []
        for table in _tables_in(self._data):
            for _, column in named_columns(table) or [(None, table)]:
                with contextlib.suppress(TypeError, ValueError):
                    columns.append(np.asarray(column, float).reshape(self.n, -1))
        return bool(columns) and len(np.unique(np.hstack(columns), axis=0)) >= _MANY_ROWS

    def _is_a_mean(self, changes: np.ndarray, entry: int, sample: Sample) -> bool:
        """Whether deleting two units at once does just what it would to a mean, as of 0s and 1s."""
        pair, count = np.argsort(abs(changes))[-2:], len(changes)
        together = self.estimate[entry] - self._without(pair, sample)[entry]
        return bool(np.isclose(together * (count - 2), changes[pair].sum() * (count - 1), 1e-6, 0))

    def _moves_unevenly(
        self, changes: np.ndarray, entry: int, kinds: np.ndarray, sample: Sample
    ) -> bool:
        """Whether the statistic's steps are uneven as units of one kind are deleted in turn.

        Units are of one kind if each alone makes the same change. A smooth statistic's steps then
        grow gradually, as a proportion's do. A quantile's are the gaps between neighbouring values.
        """
        sizes, typical = np.bincount(kinds[changes != 0]), np.sqrt(np.mean(changes**2))
        for kind in np.argsort(-sizes)[:_KINDS_TRIED]:
            run = np.flatnonzero(kinds == kind)[: min(sizes[kind] // 2, _MOST_DELETED)]
            if len(run) < 3:
                break
            # The statistic is only promised to work without one unit.
            with contextlib.suppress(Exception):
                steps = np.diff(
                    [self._without(run[:k], sample)[entry] for k in range(len(run) + 1)]
                )
                if abs(np.diff(steps, 2)).max() > _UNEVEN * max(abs(steps[0]), typical):
                    return True
        return False

    def _without(self, units: np.ndarray, sample: Sample) -> np.ndarray:
        of_row = np.arange(self.n) if sample.clusters is None else sample.clusters
        return self(np.flatnonzero(~np.isin(of_row, units)))
