"""A fitted formula's design on other rows, with the types, levels and statistics that it had."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from jel.applied.regression.factors import (
    Factors,
    Origin,
    columns_from,
    complete_frame,
    model_matrix,
)
from jel.applied.regression.formula_code import LOOKS_AT_NEIGHBOURS, names_in, value_of
from jel.backend.messages import warn
from jel.data.frames import catalogue
from jel.data.inputs import as_table, as_vector

_PAIRS_TRIED = 3  # of rows, on which the terms must have the values that they have among all


class Design(NamedTuple):
    """The (n, p) design and the offset. Both are NaN in a row that has a missing value."""

    x: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, spec: Any, has_coefficient: np.ndarray) -> Self:
        """formulaic's matrix, as its columns that have a coefficient and the sum of its offsets."""
        return cls(matrix[:, has_coefficient], matrix[:, offset_columns(spec)].sum(axis=1))


def offset_columns(spec: Any) -> np.ndarray:
    """Marks the columns of formulaic's matrix that come from `offset(...)`."""
    marks = np.zeros(len(spec.column_names), bool)
    for term, places in spec.term_indices.items():
        marks[places] = any(factor.expr.startswith("offset(") for factor in term.factors)
    return marks


def coefficient_columns(spec: Any, factors: Factors) -> np.ndarray:
    """Marks the columns of formulaic's matrix that are neither offsets nor absorbed."""
    return ~offset_columns(spec) & ~factors.absorbed_columns(spec)


@dataclass(frozen=True)
class DesignRecipe:
    """How a formula's design is made from data.

    Attributes:
        spec: formulaic's, for the right side.
        has_coefficient: Marks the columns of its matrix that are neither offsets nor absorbed.
        written: Each factor's code, as the user wrote it.
        statistics: The values, on the fit's rows, of such parts of that code as `x.min()`.
        frame: The fit's own columns.
        kept: Marks the rows of those that the fit's design was made from.
        offset: The fit's offset argument: a column's name, values, or None.
    """

    spec: Any
    has_coefficient: np.ndarray
    origins: dict[str, Origin]
    written: dict[str, str]
    statistics: dict[str, Any]
    frame: Any
    kept: np.ndarray
    offset: Any

    @classmethod
    def of(cls, spec: Any, factors: Factors, frame: Any, kept: np.ndarray, offset: Any) -> Self:
        """The recipe for the matrix that formulaic made from these factors."""
        written = {f.expr: factors.shown(f.expr) for term in spec.formula for f in term.factors}
        origins = origins_of(" ".join(written), factors.origins)
        needed = {origin.column for origin in origins.values()}
        needed |= {offset} if isinstance(offset, str) else set()
        return cls(
            spec=spec,
            has_coefficient=coefficient_columns(spec, factors),
            origins=origins,
            written=written,
            statistics=factors.statistics,
            frame=frame[[name for name in frame if name in needed]],
            kept=kept,
            offset=offset,
        )

    def at(self, data: Any, offset: Any) -> Design:
        """The design for the user's new rows, or the fit's own if they are None."""
        if data is None:
            rows = True if self._term_of_other_rows is None else self.kept
            return self._design(self.frame, self.offset if offset is None else offset, rows)
        if isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
            data = {name: [value] for name, value in data.items()}
        if offset is None and isinstance(self.offset, np.ndarray):
            raise ValueError(
                "the fit's offset was given as values, so give the new rows' as offset"
            )
        self.require_rows_apart()
        columns, offset = catalogue(data), self.offset if offset is None else offset
        names = [origin.column for origin in self.origins.values() if origin.column is not None]
        names += [offset] if isinstance(offset, str) else []
        frame = columns.to_pandas(names or columns.names[:1])
        for name in dict.fromkeys(names):
            if name in self.frame:
                frame[name] = _in_the_type_of(self.frame[name], frame[name])
        self._warn_of_a_fresh_start(frame)
        return self._design(frame, offset)

    def with_column(self, name: str, values: Any, rows: np.ndarray) -> Design:
        """The design of some of the fit's rows, when one data column has other values."""
        frame = self.frame.copy()
        frame[name] = values
        return Design(*(array[rows] for array in self._design(frame, self.offset, rows)))

    def require_rows_apart(self) -> None:
        """Refuse code such as `x.rank()`, whose value in one row depends on the other rows."""
        if self._term_of_other_rows is not None:
            raise ValueError(
                f"{self._term_of_other_rows} depends on all the rows, so it would mean something "
                "else on new ones. Make it a column of the data"
            )

    @functools.cached_property
    def _term_of_other_rows(self) -> str | None:
        """A term whose values change when a few of the fit's rows are taken alone, if any does.

        A lag is meant to look at its neighbours. So it is tried only on the first half of the rows,
        and keeps its values in the pairs of rows.
        """
        pairs = np.random.default_rng(0).choice(np.flatnonzero(self.kept), (_PAIRS_TRIED, 2))
        return self._term_that_changes(pairs, run=np.arange(len(self.frame) // 2))

    @functools.cached_property
    def _term_of_earlier_rows(self) -> str | None:
        """A term such as `x.cumsum()`, which has other values when earlier rows are left out."""
        n = len(self.frame)
        return self._term_that_changes(pairs=[], run=np.arange(n // 2, n))

    def _term_that_changes(self, pairs: Iterable[np.ndarray], run: np.ndarray) -> str | None:
        """A term that has other values in one of these pairs of the fit's rows, or in this run."""
        columns = columns_from(self.origins, self.frame, self.statistics)
        whole = self._matrix(columns, self.kept)
        for rows, held in [*((pair, self.lags) for pair in pairs), (run, [])]:
            part = self.frame.iloc[rows].reset_index(drop=True)
            known = {name: columns[name].iloc[rows].reset_index(drop=True) for name in held}
            try:
                own = columns_from(self.origins, part, self.statistics | known)
                gaps = abs(self._matrix(own, self.kept[rows], may_lack=True) - whole[rows])
            except ValueError:  # as it would on new rows too, with its own message
                continue
            # A lag has no value in a run's first rows, and that is no change.
            gaps = np.where(np.isnan(gaps), 0 if rows is run else np.inf, gaps)
            differs = (gaps > 1e-9 * np.nanmax(abs(whole), axis=0)).any(axis=0)
            for term, places in self.spec.term_indices.items():
                if term.degree and differs[places].any():
                    return ":".join(self.written[factor.expr] for factor in term.factors)
        return None

    @property
    def lags(self) -> list[str]:
        """The names of the columns whose code looks at neighbouring rows."""
        return [
            name for name, each in self.origins.items() if LOOKS_AT_NEIGHBOURS.search(each.code)
        ]

    def _warn_of_a_fresh_start(self, frame: Any) -> None:
        """Name a term that needs earlier rows, unless the new rows start where the fit's did."""
        shared = [name for name in frame if name in self.frame]
        firsts = [each[shared][:1].to_dict("list") for each in (frame, self.frame)]
        if self.lags and firsts[0] != firsts[1] and (term := self._term_of_earlier_rows):
            message = (
                f"{term} depends on earlier rows, and starts afresh at the first new one. If the "
                "new rows continue the fit's, give those in front of them; or make it a column"
            )
            warn([message])

    def _design(self, frame: Any, offset: Any, wanted: Any = True) -> Design:
        columns = columns_from(self.origins, frame, self.statistics)
        matrix = self._matrix(columns, np.ones(len(frame), bool) & wanted, frame is self.frame)
        x, total = Design.of(matrix, self.spec, self.has_coefficient)
        if isinstance(offset, str):
            total += as_table(frame[offset], "offset").values[:, 0]
        elif offset is not None:
            total += (
                offset if offset is self.offset else as_vector(offset, "offset", None, len(frame))
            )
        return Design(x, total)

    def _matrix(
        self, columns: dict[str, Any], rows: np.ndarray, may_lack: bool = False
    ) -> np.ndarray:
        """formulaic's matrix in these rows. It is NaN in the rest, and where a value is missing."""
        import formulaic

        read = names_in(" ".join(self.written))
        columns = {name: column for name, column in columns.items() if name in read}
        rows = np.all([rows, *(column.notna() for column in columns.values())], axis=0)
        rows &= self._has_known_levels(columns, rows, may_lack)
        matrix = np.full((len(rows), len(self.has_coefficient)), np.nan)
        try:
            if rows.any():
                frame = complete_frame(columns, rows)
                matrix[rows] = model_matrix(self.spec, frame, self.statistics)
        except (formulaic.errors.FormulaicError, ValueError) as error:
            cause = str(error)
            for code in sorted(self.written, key=len, reverse=True):
                cause = cause.replace(code, self.written[code])
            raise ValueError(f"cannot evaluate the formula on the new rows: {cause}") from error
        return matrix

    def _has_known_levels(
        self, columns: dict[str, Any], rows: np.ndarray, may_lack: bool
    ) -> np.ndarray:
        """Marks the rows whose levels the fit has seen. Only those it dropped `may_lack` one."""
        import pandas

        is_known = rows.copy()
        complete = dict(complete_frame(columns, rows).items()) | self.statistics
        for factor, coding in self.spec.factor_contrasts.items():
            if (values := value_of(factor.expr, complete)) is not None:
                values = pandas.Series(getattr(values, "__wrapped__", values)).astype(object)
                is_new = ~values.isin(list(coding.levels)).to_numpy()
                if is_new.any() and not may_lack:
                    raise _unseen(self.written[factor.expr], values[is_new].iloc[0], coding.levels)
                is_known[rows] &= ~is_new
        return is_known


def origins_of(code: str, origins: dict[str, Origin]) -> dict[str, Origin]:
    """The origins that the code needs, directly or through earlier code, in their own order."""
    needed = names_in(code)
    for name in reversed(origins):
        needed |= names_in(origins[name].code) if name in needed else set()
    return {name: origin for name, origin in origins.items() if name in needed}


def _in_the_type_of(fitted: Any, new: Any) -> Any:
    """A new column in the type that the fit's had, since the type decides how it is coded."""
    import pandas

    kind, values = pandas.api.types.infer_dtype(fitted), new.astype(object)
    is_given = values.notna()
    if kind in ("categorical", "string"):
        levels = list(fitted.cat.categories if kind == "categorical" else ())
        places = {level: place for place, level in enumerate(levels)}
        for value in values[is_given].unique():
            # Code such as `g == "a"` can use text that is new, so that is left for the factors.
            if not (value in places if kind == "categorical" else isinstance(value, str)):
                raise _unseen(fitted.name, value, levels or sorted(fitted.dropna().unique()))
        if kind == "string":
            return values
        codes = [
            places[value] if given else -1 for value, given in zip(values, is_given, strict=True)
        ]
        return pandas.Categorical.from_codes(codes, dtype=fitted.dtype)
    if kind in ("mixed", "mixed-integer"):  # labels such as 1, 2 and "3+"
        return values
    if values[is_given].isin([0, 1]).all():
        flags = values.where(is_given, np.nan).astype(float)
        return flags.astype("boolean") if kind == "boolean" else flags
    for text in [value for value in values[is_given].unique() if isinstance(value, str)][:1]:
        raise ValueError(
            f"column {fitted.name!r} of the new rows holds text, such as {text!r}, and the fit's "
            "did not"
        )
    return values.infer_objects() if isinstance(new.dtype, pandas.CategoricalDtype) else new


def _unseen(name: str, level: Any, levels: Any) -> ValueError:
    known = ", ".join(map(repr, list(levels)[:8]))
    return ValueError(
        f"{name} has the level {level!r}, which the fit has not seen. Its levels are {known}"
    )
