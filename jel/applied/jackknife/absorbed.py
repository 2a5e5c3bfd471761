"""A linear regression whose fixed effects are absorbed, made ready for the jackknife."""

from dataclasses import replace

import numpy as np

from jel.applied.jackknife.least_squares import Effects, LeastSquares
from jel.backend.numerics.arrays import centre, column_units
from jel.data.sample import Sample, without_rows
from jel.inference.models.base import Basis, Setup
from jel.inference.models.design_matrix import well_conditioned
from jel.inference.moments.deletions import Deletions

_ABSORBED = 1e-9  # the share of a column's spread that the effects leave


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
