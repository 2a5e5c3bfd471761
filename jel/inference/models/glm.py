"""Regressions: generalised linear models by their quasi-likelihood scores, and instruments."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jel.backend.executors import Values, namespace
from jel.backend.numerics.products import accurate_product
from jel.data.sample import Sample
from jel.inference.models.base import Basis, Setup
from jel.inference.models.design_matrix import (
    least_squares,
    require_overlap,
    require_residuals,
    require_two_clusters,
    well_conditioned,
)
from jel.inference.models.index import LINKS, IndexModel, InverseLink, difference

# The first link of a family is its default.
FAMILIES = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log"),
    "quasibinomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log", "identity", "sqrt"),
    "quasipoisson": ("log", "identity", "sqrt"),
    "gamma": ("inverse", "log", "identity"),
}
_MAX_STEPS = 200


class _Scoring(NamedTuple):
    """For each row, what a step of Fisher scoring needs."""

    log_likelihoods: np.ndarray
    scores: np.ndarray
    information: np.ndarray
    means: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True)
class GLM(IndexModel):
    """A generalised linear model. The data are `(y, X, offset)`, and the moments are the scores.

    A fourth array, if there is one, is the number of trials of which each y is the share.
    """

    family: str
    link: str
    layout = "regression"

    def __post_init__(self) -> None:
        self.check_choice("family", FAMILIES)
        self.check_choice("link", FAMILIES[self.family])

    @property
    def is_binomial(self) -> bool:
        """Whether the response is a share of trials."""
        return self.family.endswith("binomial")

    @property
    def is_least_squares(self) -> bool:
        """Whether the moments are the covariates times `y - X beta`."""
        return (self.family, self.link) == ("gaussian", "identity")

    def _design(self, data: tuple[Values, ...], params: Values) -> tuple[Values, Values]:
        return data[1], data[1]

    def _residuals(self, index: Values, data: tuple[Values, ...], order: int) -> Values:
        y, _, offset, *trials = data
        derivative = self._log_likelihood(index + offset, y, order + 1)
        return trials[0] * derivative if trials else derivative

    def _log_likelihood(self, eta: Values, y: Values, order: int) -> Values:
        """Each row's log likelihood, or one of three derivatives in the linear predictor."""
        xp, link = namespace(eta, y), LINKS[self.link]
        if self.family == "gaussian":
            return _normal_log_likelihood(link.mean, eta, y, order)
        if self.family == "gamma":
            return _gamma_log_likelihood(link.log_mean, eta, y, order)
        # A term with no weight is left out, so it cannot turn the rest into NaN.
        successes = y * link.log_mean(xp.where(y > 0, eta, 1), order)
        if self.is_binomial:
            return successes + (1 - y) * link.log_rest(xp.where(y < 1, eta, -1), order)
        return successes - link.mean(eta, order)

    def _scoring(self, eta: np.ndarray, y: np.ndarray) -> _Scoring:
        link = LINKS[self.link]
        if self.is_binomial:
            mean = np.exp(link.log_mean(eta, 0))
            slope, variance = mean * link.log_mean(eta, 1), mean * (1 - mean)
            slope = np.where(mean > 0, slope, 0)
        else:
            mean, slope = link.mean(eta, 0), link.mean(eta, 1)
            variance = mean ** {"gaussian": 0, "gamma": 2}.get(self.family, 1)
        if self.family == "gamma":  # its response has units, which a floor would depend on
            information = link.log_mean(eta, 1) ** 2 * np.ones_like(eta)
        else:
            information = slope**2 / np.maximum(np.abs(variance), 1e-12)
        value, score = (self._log_likelihood(eta, y, order) for order in (0, 1))
        return _Scoring(value, score, np.maximum(information, 1e-300), mean, variance)

    @np.errstate(all="ignore")
    def setup(self, sample: Sample) -> Setup:
        (y, x, offset, *trials), names, weights = sample.values, sample.names, sample.counts
        weights = weights * trials[0] if trials else weights
        self._check_response(y)
        design = well_conditioned(x, names, "the design")
        if sample.clusters is not None and sample.cluster_labels is not None:
            require_two_clusters(design, sample.clusters, sample.cluster_labels, names)
        x, level = design.columns, float(LINKS[self.link].forward(np.average(y, weights=weights)))
        if not np.isfinite(level):
            raise ValueError(
                f"the {self.link} link cannot reach the response's mean; use another link"
            )
        params = self._maximise(least_squares(x, level - offset, weights), y, x, offset, weights)
        eta = x @ params + offset
        _, scores, _, mean, variance = self._scoring(eta, y)
        if self.family != "gaussian" and self.link not in ("identity", "sqrt"):
            has_ceiling = self.is_binomial and self.link != "log"
            sides = np.where(y == 0, -1.0, 1.0 * ((y == 1) & has_ceiling))
            require_overlap(design, sides, weights * scores, names)
        self._require_range(eta, level, scores, mean)
        require_residuals(x, y, mean)
        dispersion = None
        if self.family in ("quasibinomial", "quasipoisson", "gamma"):
            pearson = weights @ ((y - mean) ** 2 / variance)
            dispersion = float(pearson / (sample.counts.sum() - len(names)))
        slopes = np.eye(len(names))[[name != "Intercept" for name in names]]
        basis = Basis(design.basis, design.basis, functools.partial(_rewritten, [design.basis]))
        return Setup(
            self,
            design.basis @ params,
            names,
            slopes if len(slopes) else None,
            dispersion,
            coefficients=True,
            basis=basis if design.is_changed else None,
        )

    def _check_response(self, y: np.ndarray) -> None:
        rules = {
            "binomial": [((y < 0) | (y > 1), "between 0 and 1, or cbind(successes, failures)")],
            "poisson": [(y < 0, "at least 0"), (y % 1 != 0, "a count (or use 'quasipoisson')")],
            "quasipoisson": [(y < 0, "at least 0")],
            "gamma": [(y <= 0, "positive")],
        }
        for bad, wanted in rules.get("binomial" if self.is_binomial else self.family, []):
            if bad.any():
                raise ValueError(f"a {self.family} response must be {wanted}; got {y[bad][0]:g}")
        if (y == y[0]).all():
            raise ValueError(
                f"the response is {y[0]:g} in every row, so there is nothing to explain"
            )

    def _maximise(
        self,
        params: np.ndarray,
        y: np.ndarray,
        x: np.ndarray,
        offset: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """The quasi-likelihood estimate, by Fisher scoring with halving."""

        def log_likelihood(params: np.ndarray) -> float:
            return weights @ self._log_likelihood(x @ params + offset, y, 0)

        for _ in range(_MAX_STEPS):
            values, scores, information, *_ = self._scoring(x @ params + offset, y)
            if not np.isfinite(scores).all():
                break
            step = least_squares(x, scores / information, weights * information)
            while not log_likelihood(params + step) >= weights @ values and np.any(step != 0):
                step = np.nan_to_num(step) / 4
            params = params + step
            gain = (weights * information) @ (x @ step) ** 2
            if gain <= 1e-14 * weights @ (scores**2 / information):
                break
        return params

    def _require_range(
        self, eta: np.ndarray, level: float, scores: np.ndarray, mean: np.ndarray
    ) -> None:
        if self.is_binomial and self.link == "log" and not mean.max() < 1 - 1e-6:
            raise ValueError(
                f"with the log link the fitted probability reaches 1 in row {np.argmax(mean)}, so "
                "the estimate is on the edge of the model. Use the logit link or, for the same "
                "risk ratios, family='quasipoisson' with the response as a number"
            )
        counts = "poisson" in self.family and self.link != "log"
        if not np.isfinite(scores).all() or (counts and not eta.min() > 1e-8 * level):
            raise ValueError(
                f"with the {self.link} link the fitted mean leaves its range in some row. "
                f"Use the {'log' if self.family == 'gamma' else FAMILIES[self.family][0]} link"
            )


def is_least_squares(model: Any) -> bool:
    """Whether a model, or a moment function, is known to be a linear regression."""
    return getattr(model, "is_least_squares", False)


def _rewritten(bases: list[np.ndarray], data: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """The data, with the matrices that follow the response each in its basis."""
    return data[0], *map(accurate_product, data[1:], bases), *data[1 + len(bases) :]


def _gamma_log_likelihood(log_mean: InverseLink, eta: Values, y: Values, order: int) -> Values:
    """`-y / mean - log(mean)`, or a derivative of it."""
    value = log_mean(eta, 0)
    ratio = y * namespace(eta, y).exp(-value)
    if order == 0:
        return -ratio - value
    slope = log_mean(eta, 1)
    if order == 1:
        return (ratio - 1) * slope
    if order == 2:
        return (ratio - 1) * log_mean(eta, 2) - ratio * slope**2
    return (ratio - 1) * log_mean(eta, 3) + ratio * slope * (slope**2 - 3 * log_mean(eta, 2))


def _normal_log_likelihood(mean: InverseLink, eta: Values, y: Values, order: int) -> Values:
    """`-(y - mean)^2 / 2`, or a derivative of it."""
    error = y - mean(eta, 0)
    if order == 0:
        return -(error**2) / 2
    slope = mean(eta, 1)
    if order == 1:
        return error * slope
    if order == 2:
        return error * mean(eta, 2) - slope**2
    return error * mean(eta, 3) - 3 * slope * mean(eta, 2)


@dataclass(frozen=True)
class InstrumentalVariables(IndexModel):
    """The coefficients of `y = X beta + error`, where the error is uncorrelated with Z.

    The data are `(y, X, Z)`. No intercept is added, and exogenous columns belong in both X and Z.

    See Qin and Lawless (1994); Newey and Smith (2004).

    >>> fit = jel.fit(jel.models.InstrumentalVariables(), jel.simulate.instrumental(0, 500, 3))
    >>> fit.confint()["x1"].round(2)
    array([0.89, 1.07])
    """

    layout = ("y", "X", "Z")
    is_regular = False  # an instrument may be weak

    def _design(self, data: tuple[Values, ...], params: Values) -> tuple[Values, Values]:
        _, x, z = data
        return z.reshape(len(z), -1), x.reshape(len(x), -1)

    def _residuals(self, index: Values, data: tuple[Values, ...], order: int) -> Values:
        return difference(data[0].reshape(-1), index, order)

    def setup(self, sample: Sample) -> Setup:
        data, names, weights = sample.values, sample.names, sample.counts
        y, x, z = data
        if y.shape[1] != 1:
            raise ValueError(
                f"y must be a single column; got shape {y.shape}. The order is (y, X, Z)"
            )
        if z.shape[1] < x.shape[1]:
            raise ValueError(
                f"{z.shape[1]} instruments cannot identify {x.shape[1]} coefficients. "
                "Z must also hold the exogenous columns of X"
            )
        regressors = well_conditioned(x, names[1], "X")
        instruments = well_conditioned(z, names[2], "Z")
        x, z = regressors.columns, instruments.columns
        explained = np.column_stack([z @ least_squares(z, column, weights) for column in x.T])
        well_conditioned(explained, names[1], "the part of X that Z explains")
        init = regressors.basis @ least_squares(explained, y[:, 0], weights)
        basis = None
        if regressors.is_changed or instruments.is_changed:
            bases = [regressors.basis, instruments.basis]
            basis = Basis(bases[0], bases[1], functools.partial(_rewritten, bases))
        return Setup(self, init, names[1], coefficients=True, basis=basis)
