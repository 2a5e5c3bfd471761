"""The deletions of a linear regression in closed form, with any fixed effects absorbed.

Let Q be an orthonormal basis for all the regressors, with `X = Q_x R` for the slopes' own once the
effects are taken out. A unit has the rows A of Q, and the residuals e. Its block of the hat matrix
is `A A' = U diag(h) U'`, where h are its leverages. Deleting it changes the coefficients of Q by

    A' U diag(1 / (1 - h)) U' e.

A leverage of 1 is a direction that only that unit informs. That does no harm if it involves
only the effects. So Q must hold the effects too: absorbing them once and then deleting is wrong.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jel.backend.batch import in_chunks
from jel.backend.messages import progress
from jel.backend.numerics.arrays import centre, column_units
from jel.data.sample import Sample, without_rows
from jel.inference.models.base import Basis, Setup
from jel.inference.models.deletions import Deletions, by_deleting
from jel.inference.models.design_matrix import well_conditioned

MAX_OTHER_LEVELS = 5000  # of all the effects but the largest
_ALONE = 1e-9  # 1 - h, below which one unit alone informs a direction
_DEPENDENT = 1e-10  # the share of a dummy's sum of squares that the others leave
_CHUNK_ENTRIES = 2**20
_PRODUCTS_IN_A_LOOKUP = 30  # multiplications that take as long as looking up one entry

_ABSORBED = 1e-9  # the share of a column's spread that the effects leave


class Effects:
    """Fixed effects, as a projection on rows that are scaled by the roots of their weights.

    The effect with the most levels is taken out by its means. The others' dummies D, less those
    means, are taken out through the inverse of their Gram matrix. No level gets a column.
    """

    def __init__(self, effects: Sequence[np.ndarray], roots: np.ndarray) -> None:
        from scipy import sparse

        def dummies(labels: np.ndarray) -> Any:
            places = np.unique(labels, return_inverse=True)[1]
            matrix = sparse.csr_array((roots, (np.arange(len(roots)), places)))
            return matrix @ sparse.diags_array(np.bincount(places, roots**2) ** -0.5)

        self.labels = effects
        self.largest, *others = sorted(map(dummies, effects), key=lambda each: -each.shape[1])
        self._others = sparse.hstack([*others, self.largest[:, :0]], format="csr")
        if self._others.shape[1] > MAX_OTHER_LEVELS:
            raise ValueError(
                f"the absorbed effects other than the largest have {self._others.shape[1]:,} "
                f"levels, past the limit of {MAX_OTHER_LEVELS:,}"
            )
        self._means = (self.largest.T @ self._others).tocsr()
        gram = self._others.T @ self._others - self._means.T @ self._means
        self._inverse, self.other_rank = _generalised_inverse(gram.toarray())

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """What the effects leave of these columns."""
        for _ in range(2):  # the second pass removes the first's rounding error
            columns = columns - self.largest @ (self.largest.T @ columns)
            shares = self._inverse @ (self._others.T @ columns)
            columns = columns - self._others @ shares + self.largest @ (self._means @ shares)
        return columns

    def reach(self, size: int, is_nested: bool) -> int:
        """The most other levels that so many rows can share a level of the largest effect with.

        If those levels are nested in the units, a unit reaches only the levels of its own rows.
        """
        each = len(self.labels) - 1 if is_nested else int(np.diff(self._means.indptr).max())
        return min(self._others.shape[1], size * each)

    def other_products(self, rows: np.ndarray) -> np.ndarray:
        """For each unit's rows, the (size, size) block of the hat matrix that D gives."""
        (count, size), entries = rows.shape, self._centred_dummies(rows)
        products = entries.nnz * entries.shape[1]
        reach = np.count_nonzero(np.bincount(entries[:size].indices))  # the first unit's
        if products >= _PRODUCTS_IN_A_LOOKUP * count * reach**2:
            dummies, inverse = self._on_levels_reached(entries, size)
            return dummies @ inverse @ dummies.mT
        units = (entries[k * size : (k + 1) * size] for k in range(count))
        return np.array([own @ (own @ self._inverse).T for own in units])

    def other_axes(self, rows: np.ndarray) -> np.ndarray:
        """For each unit's rows, a matrix A for which `A A'` is `other_products`."""
        dummies, inverse = self._on_levels_reached(self._centred_dummies(rows), rows.shape[1])
        sizes, axes = np.linalg.eigh(inverse)
        return dummies @ (axes * np.sqrt(np.maximum(sizes, 0))[:, None])

    def _centred_dummies(self, rows: np.ndarray) -> Any:
        """These rows of D less its means, as a sparse matrix."""
        return self._others[rows.ravel()] - self.largest[rows.ravel()] @ self._means

    def _on_levels_reached(self, entries: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's dummies, and the inverse Gram matrix, for only the levels that it reaches."""
        entries, (length, levels) = entries.tocoo(), entries.shape
        # Each unit numbers the levels that it reaches from 0.
        units = entries.row.astype(np.int64) // size
        pairs, places = np.unique(units * levels + entries.col, return_inverse=True)
        own = np.arange(len(pairs)) - pairs.searchsorted(pairs - pairs % levels)
        reached = np.zeros((length // size, own.max(initial=-1) + 1), int)
        reached[pairs // levels, own] = pairs % levels
        dummies = np.zeros((length // size, size, reached.shape[1]))
        dummies[units, entries.row % size, own[places]] = entries.data
        return dummies, self._inverse[reached[:, :, None], reached[:, None]]


def _generalised_inverse(gram: np.ndarray) -> tuple[np.ndarray, int]:
    """The inverse for as many levels as are independent, with zeros for the rest; and the rank."""
    from scipy.linalg import lapack

    inverse = np.zeros(gram.shape)  # by rows, or else each sparse product would copy it
    if not gram.diagonal().max(initial=0) > _DEPENDENT:
        return inverse, 0
    triangle, order, rank, _ = lapack.dpstrf(gram, tol=_DEPENDENT)
    upper, kept = np.triu(lapack.dpotri(triangle[:rank, :rank])[0]), order[:rank] - 1
    inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
    return inverse, rank


class LeastSquares:
    """A weighted least-squares fit. x must be well conditioned, once any effects are taken out."""

    def __init__(
        self, y: np.ndarray, x: np.ndarray, sample: Sample, effects: Effects | None = None
    ) -> None:
        self._sample, self._effects, self._roots = sample, effects, np.sqrt(sample.counts)
        self._given = np.column_stack([x, y]) * self._roots[:, None]
        columns = self._effects.residuals(self._given) if self._effects else self._given
        self._axes, self._triangle = np.linalg.qr(columns[:, :-1])
        explained = self._axes.T @ columns[:, -1]
        self.coefficients = np.linalg.solve(self._triangle, explained)
        self.residuals = columns[:, -1] - self._axes @ explained

    def changes(self) -> np.ndarray:
        """The coefficients less those without each unit. One that is then unidentified is NaN."""
        sizes = np.bincount(self._units)
        if self._is_quicker_afresh(sizes):
            return by_deleting(self._afresh, self.coefficients, self._sample, len(self._units))
        changes = np.empty((len(sizes), len(self.coefficients)))
        with progress(len(sizes), "deletions") as advance:
            for units, rows in self._units_of_one_size(sizes):
                changes[units] = self._changes_without(rows)
                advance(len(units))
        return changes

    @functools.cached_property
    def _units(self) -> np.ndarray:
        clusters = self._sample.clusters
        return np.arange(len(self.residuals)) if clusters is None else clusters

    @functools.cached_property
    def _is_nested(self) -> bool:
        """Whether each level of the largest effect lies within one unit, and so goes with it."""
        if self._effects is None:
            return True
        levels = self._effects.largest.indices
        return len(np.unique(levels * np.int64(len(levels)) + self._units)) == levels.max() + 1

    @property
    def _width(self) -> int:
        return len(self.coefficients) + (self._effects.other_rank if self._effects else 0)

    def _is_quicker_afresh(self, sizes: np.ndarray) -> bool:
        """Whether the units are so large that a new fit for each costs less than the formula."""
        by_formula = 0 if self._is_nested else np.sum(sizes**3.0)
        return bool(by_formula > len(sizes) * (self._width**3 + 50 * self._given.size) + 1e9)

    def _units_of_one_size(self, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of units, with the (units, size) places of their rows."""
        order, starts = np.argsort(self._units, kind="stable"), sizes.cumsum() - sizes
        for size in np.unique(sizes).tolist():
            units = np.flatnonzero(sizes == size)
            reach = self._effects.reach(size, self._is_nested) if self._effects else 0
            width = len(self.coefficients) + reach + size * (not self._is_nested)
            entries = size * width + reach**2
            for chunk in in_chunks(len(units), max(_CHUNK_ENTRIES // entries, 1)):
                yield units[chunk], order[starts[units[chunk], None] + np.arange(size)]

    def _changes_without(self, rows: np.ndarray) -> np.ndarray:
        # With frequency weights, only one copy of the row goes.
        has_copies = self._sample.weights is not None
        shares = 1 / self._roots[rows][..., None] if has_copies else np.ones((*rows.shape, 1))
        leverages, left = self._leverages(rows, shares)
        is_alone = 1 - leverages < _ALONE
        errors = (self.residuals[rows][:, None] @ (shares * left))[:, 0]
        pulls = errors / np.where(is_alone, np.inf, 1 - leverages)
        inverse = np.linalg.inv(self._triangle)
        directions = (shares * left).mT @ self._axes[rows] @ inverse.T
        lost = (is_alone[..., None] * abs(directions)).sum(axis=1)
        is_lost = lost > 1e-6 * abs(inverse).max(axis=1)
        return np.where(is_lost, np.nan, (pulls[:, None] @ directions)[:, 0])

    def _leverages(self, rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's h and U: from A if that is tall, and otherwise from `A A'`."""
        effects, axes, size = self._effects, self._axes[rows], rows.shape[1]
        if effects is None or (self._is_nested and size > effects.reach(size, is_nested=True)):
            if effects is not None:
                axes = np.concatenate([axes, effects.other_axes(rows)], axis=-1)
            left, sizes, _ = np.linalg.svd(shares * axes, full_matrices=False)
            return sizes**2, left
        hat = axes @ axes.mT + effects.other_products(rows)
        if not self._is_nested:  # nested levels go with the unit, and then change nothing
            levels, entries = effects.largest.indices[rows], effects.largest.data[rows]
            hat += (levels[:, :, None] == levels[:, None]) * entries[:, :, None] * entries[:, None]
        return np.linalg.eigh(shares * hat * shares.mT)

    def _afresh(self, rows: np.ndarray) -> np.ndarray:
        assert self._effects is not None
        effects = Effects([labels[rows] for labels in self._effects.labels], self._roots[rows])
        columns = effects.residuals(self._given[rows])
        units = column_units(self._axes @ self._triangle)
        found, _, _, sizes = np.linalg.lstsq(columns[:, :-1] / units, columns[:, -1])
        if sizes[-1] > 1e-7 * np.sqrt(len(rows)):
            return found / units
        lost = np.linalg.svd(columns[:, :-1] / units, full_matrices=False)[2][-1]
        return np.where(abs(lost) > 1e-6, np.nan, found / units)


def absorbed_setup(sample: Sample, effects: dict[str, np.ndarray]) -> tuple[Setup, Sample]:
    """The slopes with their deletions, and the rows used. The sample is `(y, X, offset)`."""
    is_single = _singletons(list(effects.values()), sample)
    if is_single.all():
        raise ValueError("every row is alone in a level of an effect, so no slope can be estimated")
    sample = without_rows(sample, is_single)
    labels = [each[~is_single] for each in effects.values()]
    (y, x, offset), names = sample.values, sample.names
    given, roots = centre(np.column_stack([x, y - offset])), np.sqrt(sample.counts)
    projection = Effects(labels, roots)
    left = projection.residuals(given * roots[:, None]) / roots[:, None]
    for j in np.flatnonzero(abs(left).max(axis=0) <= _ABSORBED * column_units(given))[:1]:
        what = f"{names[j]!r}; drop it" if j < len(names) else "the response"
        raise ValueError(f"the effects of {' and '.join(effects)} wholly absorb {what}")
    design = well_conditioned(left[:, :-1], names, "what the effects leave of the design")
    fit = LeastSquares(left[:, -1], design.columns, sample, projection)
    if abs(fit.residuals / roots).max() <= _ABSORBED * abs(left[:, -1]).max():
        raise ValueError("the slopes and effects fit the response exactly, so it has no spread")

    counts = (
        f"{name} ({len(np.unique(each)):,} levels)"
        for name, each in zip(effects, labels, strict=True)
    )
    facts = [("absorbed", ", ".join(counts))]
    if is_single.any():
        facts.append(("singletons", f"{is_single.sum():,} rows dropped, each alone in a level"))
    note = (
        "the rows are taken to be independent, which within a level they seldom are. Give "
        f"clusters={next(iter(effects))!r}, or clusters=np.arange(n) if they are"
    )
    setup = Setup(
        moments=None,
        init=design.basis @ fit.coefficients,
        names=names,
        hypothesis=np.eye(len(names)),
        coefficients=True,
        warnings=(note,) if sample.clusters is None else (),
        facts=tuple(facts),
        basis=Basis(design.basis, design.basis, tuple) if design.is_changed else None,
        deletions=Deletions(fit.coefficients, fit.changes()),
    )
    return setup, replace(sample, has_weight=None)


def _singletons(effects: list[np.ndarray], sample: Sample) -> np.ndarray:
    """Marks the rows that are alone in a level, or are left so when others are dropped."""
    copies = np.ones(len(effects[0])) if sample.weights is None else sample.weights
    is_single = np.zeros(len(copies), bool)
    while True:
        counts = (np.bincount(labels, copies * ~is_single)[labels] for labels in effects)
        found = np.any([count <= 1 for count in counts], axis=0) & ~is_single
        if not found.any():
            return is_single
        is_single |= found
