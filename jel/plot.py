"""Figures. Each draws on a matplotlib `Axes`, a new one unless `ax` is given, and returns it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jel.applied.column_tests.column_tests import COLUMNS
from jel.applied.fit import Fit, estimates_of, profile_curve
from jel.applied.survival.curves import curves_of, described
from jel.applied.survival.events import read_censored
from jel.calibration.base import Calibration
from jel.data.inputs import Missing, as_vector, checked_level
from jel.data.sample import SamplingDesign
from jel.data.table import Table
from jel.inference.fitting.selection import Selection
from jel.inference.hypothesis_test import HypothesisTest
from jel.likelihoods.ratio import Ratio

__all__ = ["columns", "null_distribution", "path", "profile", "region", "survival", "weights"]

_GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}
_MOST_NAMED = 30  # columns along an axis
_MOST_INTERVALS = 200  # along one survival curve


def _require(value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"this plot is of a jel {wanted}; got a {type(value).__name__}")


def _axes(ax: Any, x: str, y: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("jel.plot needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def _as_text(label: Any) -> str:
    """A label for a legend, which would hide one that starts with _ and typeset one with $."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text[:1] in ("", "_") else text


def profile(
    fit: Fit,
    of: Any = None,
    *,
    level: float = 0.95,
    calibration: Calibration | None = None,
    key: int | Array = 0,
    ax: Any = None,
) -> Any:
    """The profile statistic of one quantity, with its interval. `of` is as in `Fit`.

    Args:
        fit: A `Fit`.
        of: One quantity, as in `Fit`.
        level: The confidence level of the interval.
        calibration: By default, the fit's own.
        key: Seeds the calibration.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> fit = jel.fit(jel.models.Variance(), age)
    >>> jel.plot.profile(fit, "variance").get_xlabel()
    'variance'
    """
    _require(fit, Fit)
    label, values, statistics, ends, critical = profile_curve(
        fit, of, checked_level(level), calibration, key
    )
    ax = _axes(ax, label, "profile statistic")
    ax.plot(values, np.where(np.isfinite(statistics), statistics, np.nan))
    if not np.isnan(ends).any():
        ax.axvspan(
            *np.clip(ends, values[0], values[-1]), alpha=0.12, label=f"{100 * level:.4g}% interval"
        )
    if np.isfinite(critical):
        ax.axhline(critical, label="critical value", **_GUIDE)
        ax.set_ylim(top=2.5 * critical)
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper center")
    return ax


def region(
    fit: Fit,
    of: Any = None,
    *,
    level: float | Sequence[float] = (0.5, 0.95),
    calibration: Calibration | None = None,
    key: int | Array = 0,
    ax: Any = None,
) -> Any:
    """Joint regions for two quantities, at one level or several. An unbounded part is left open.

    Args:
        fit: A `Fit`.
        of: Two quantities, as in `Fit`.
        level: A confidence level, or several.
        calibration: By default, the fit's own.
        key: Seeds the calibration.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> fit = jel.fit(jel.models.Variance(), age)
    >>> ax = jel.plot.region(fit, level=0.9)
    """
    _require(fit, Fit)
    shown = np.atleast_1d(level).tolist()
    boundaries = [fit.region(each, of=of, calibration=calibration, key=key) for each in shown]
    ax = _axes(ax, *boundaries[0].columns)
    for each, boundary in zip(shown, boundaries, strict=True):
        loop = np.vstack([boundary.values, boundary.values[:1]])
        ax.plot(*np.where(np.isfinite(loop), loop, np.nan).T, label=f"{100 * each:.4g}%")
    ax.plot(*estimates_of(fit, of), "k+", label="estimate")
    ax.legend()
    return ax


def path(selection: Selection, *, ax: Any = None) -> Any:
    """Each standardised parameter against the penalty. Those that were selected are named.

    Args:
        selection: What `Fit.select` returns.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> fit = jel.glm("vote ~ selfLR + age", jel.datasets.load("anes"), "binomial")
    >>> ax = jel.plot.path(fit.select())
    """
    _require(selection, Selection)
    ax, values = _axes(ax, "penalty", "standardised parameter"), selection.path.values
    sizes = values[:, 2:] / selection.scales
    ax.axhline(0, color="black", linewidth=0.5)
    for name, column in zip(selection.names, sizes.T, strict=True):
        if name not in selection.selected:
            ax.plot(values[:, 0], column, color="0.7", linewidth=1)
        elif name != "Intercept":  # whose size would dwarf the rest
            ax.plot(values[:, 0], column, label=_as_text(name))
    ax.axvline(selection.penalty, label="selected", **_GUIDE)
    ax.legend()
    return ax


def survival(
    data: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    missing: Missing = "raise",
    ax: Any = None,
    simultaneous: bool = False,
    between: Any = None,
    entry: Any = None,
    sampling_weights: Any = None,
    key: int | Array = 0,
) -> Any:
    """Kaplan-Meier curves, with the ends from `survival_curve` and a mark for each censoring.

    Args:
        data: `(time, event)` or `(time, event, group)`, as for `models.Survival`.
        level: The confidence level of each interval alone, or of each group's band.
        weights: How many times each row counts.
        missing: "drop" leaves out rows that have a missing value.
        ax: The axes to draw on.
        simultaneous: Whether to draw bands, which hold at all their times at once.
        between: Two times, between which the intervals or bands are drawn.
        entry: When each row came under observation.
        sampling_weights: Each row's design or propensity weight.
        key: Seeds the bands' paths.

    Returns:
        The matplotlib `Axes`.

    >>> ax = jel.plot.survival(jel.datasets.load("remission"), simultaneous=True)
    """
    sampling = SamplingDesign(weights, None, sampling_weights)
    sample = read_censored("plot.survival", data, sampling, missing, entry)
    curves = curves_of(sample, level, simultaneous, between, key, _MOST_INTERVALS)
    ax, (first, last) = _axes(ax, "time", "survival"), (0, np.inf) if between is None else between
    for label, estimate, rows, _, censored, end in curves:
        surviving = np.append(1, estimate.survival())
        steps = [0, *estimate.times, end], np.append(surviving, surviving[-1])
        name = _as_text(label) if sample.names else "Kaplan-Meier"
        (line,) = ax.step(*steps, where="post", label=name)
        if len(rows):
            until = min([end, last, *estimate.times[estimate.times > rows[-1, 0]][:1]])
            times = np.append(rows[:, 0], until).clip(first)
            ends = np.vstack([rows, rows[-1]])[:, 2:]
            style = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0, "step": "post"}
            ax.fill_between(times, *ends.T, **style)
        marks = surviving[np.searchsorted(estimate.times, censored, side="right")]
        ax.plot(censored, marks, "|", color=line.get_color(), markersize=8)
    ax.set(xlim=(0, None), ylim=(0, 1.03))
    ax.legend(title=f"with {described(level, simultaneous)}")
    return ax


def null_distribution(result: HypothesisTest, *, ax: Any = None) -> Any:
    """A test's null distribution, with its critical value and the observed statistic.

    Args:
        result: A `HypothesisTest`.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> ax = jel.plot.null_distribution(jel.mean_test(age, 45, calibration=jel.Bootstrap()))
    """
    _require(result, HypothesisTest)
    name = "statistic" if result.alternative == "two-sided" else "signed root"
    ax, null = _axes(ax, name, "density"), result.null
    if (replicates := result.null_distribution) is not None:
        finite = replicates[np.isfinite(replicates)]
        missing = replicates.size - finite.size
        left_out = f" ({missing} not finite)" if missing else ""
        if finite.size:
            counts, edges = np.histogram(finite, 40, (finite.min(), np.quantile(finite, 0.995)))
            density = counts / np.diff(edges) / replicates.size
            ax.stairs(
                density,
                edges,
                fill=True,
                alpha=0.5,
                label=f"{replicates.size} replicates{left_out}",
            )
    else:
        edges = np.sort(np.linspace(null.critical_value(0.001), null.critical_value(0.999), 201))
        if edges[-1] > edges[0]:
            density = abs(np.diff(null.pvalue(edges))) / np.diff(edges)
            ax.plot((edges[1:] + edges[:-1]) / 2, density, label=type(result.calibration).__name__)
    if np.isfinite(critical := float(null.critical_value(0.95))):
        ax.axvline(critical, label="critical value at 0.95", **_GUIDE)
    if np.isfinite(result.statistic):
        ax.axvline(result.statistic, color="C3", label="observed")
    ax.legend(title=f"{name} {result.statistic:.4g}, p = {result.pvalue:.3g}")
    return ax


def weights(result: Fit | HypothesisTest | Ratio, *, ax: Any = None) -> Any:
    """The implied probability of each row, block or pair, against the equal share.

    Args:
        result: A `Fit`, a `HypothesisTest` or a `Ratio`.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> age = jel.datasets.load("anes")["age"]
    >>> ax = jel.plot.weights(jel.mean_test(age, 45))
    """
    _require(result, Fit, HypothesisTest, Ratio)
    ratio = result if isinstance(result, Ratio) else result.ratio
    if ratio is None or np.isnan(ratio.probabilities).any():
        raise ValueError("this result has no implied probabilities: it needs a converged ratio")
    probabilities = np.asarray(ratio.probabilities)
    ax, equal = _axes(ax, "row", "implied probability"), 1 / np.count_nonzero(probabilities)
    ax.vlines(range(len(probabilities)), equal, probabilities, linewidth=0.8)
    ax.plot(probabilities, ".")
    ax.axhline(equal, label="equal weights", **_GUIDE)
    ax.set_ylim(min(0, 1.15 * probabilities.min()), 1.15 * probabilities.max())
    ax.legend()
    return ax


def columns(tests: Table, *, level: float = 0.95, positions: Any = None, ax: Any = None) -> Any:
    """Each column's estimate, marked by whether it is among the claims at this level.

    Args:
        tests: What `column_tests` returns.
        level: A column is marked if its familywise p-value, or else its false discovery rate, is
            at most `1 - level`.
        positions: Where each column lies along the axis, such as a wavelength. By default, its
            index.
        ax: The axes to draw on. By default, new ones are made.

    Returns:
        The matplotlib `Axes`.

    >>> ax = jel.plot.columns(jel.column_tests(jel.datasets.load("elnino"), value=23))
    """
    _require(tests, Table)
    if tuple(tests.columns) != COLUMNS:
        raise ValueError(f"this plot is of the table from column_tests; got {tests.title!r}")
    rate, count = round(1 - checked_level(level), 12), len(tests)
    places = (
        np.arange(count) if positions is None else as_vector(positions, "positions", None, count)
    )
    estimates, _, _, familywise, discovery = tests.values.T
    kinds = np.select([familywise <= rate, discovery <= rate], [2, 1])
    labels = "the rest", f"discovery at most {rate:.3g}", f"familywise at most {rate:.3g}"
    ax, is_few = _axes(ax, "column", "estimate"), count <= _MOST_NAMED
    for kind, (label, colour) in enumerate(zip(labels, ("0.7", "C0", "C3"), strict=True)):
        chosen = kinds == kind
        style = {"color": colour, "markersize": 10 if is_few else 3 + kind}
        ax.plot(
            places[chosen], estimates[chosen], ".", label=f"{label} ({chosen.sum():,})", **style
        )
    if is_few and positions is None:
        ax.set_xticks(places, list(map(str, tests.index)), rotation=90, parse_math=False)
    ax.legend(reverse=True)
    return ax
