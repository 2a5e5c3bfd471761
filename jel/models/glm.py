"""Generalised linear models, through their quasi-likelihood scores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jel.models.base import Model, Setup, least_squares, require_independent
from jel.solver.arrays import dot

Function = Callable[[Any], Any]


class _Link(NamedTuple):
    forward: Function
    mean: Function
    # The logarithms of the mean and of one less it, which keep their digits in the tails.
    log_mean: Function
    log_rest: Function | None = None


def _positive_log(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, jnp.nan))


_LINKS = {
    "identity": _Link(lambda m: m, lambda e: e, _positive_log, lambda e: _positive_log(1 - e)),
    "log": _Link(jnp.log, jnp.exp, lambda e: e, lambda e: _positive_log(-jnp.expm1(e))),
    "inverse": _Link(jnp.reciprocal, jnp.reciprocal, lambda e: -_positive_log(e)),
    "sqrt": _Link(jnp.sqrt, jnp.square, lambda e: 2 * _positive_log(e)),
    "logit": _Link(
        jax.scipy.special.logit,
        jax.nn.sigmoid,
        jax.nn.log_sigmoid,
        lambda e: jax.nn.log_sigmoid(-e),
    ),
    "probit": _Link(norm.ppf, norm.cdf, norm.logcdf, lambda e: norm.logcdf(-e)),
    "cloglog": _Link(
        lambda m: jnp.log(-jnp.log1p(-m)),
        lambda e: -jnp.expm1(-jnp.exp(e)),
        lambda e: jnp.log(-jnp.expm1(-jnp.exp(e))),
        lambda e: -jnp.exp(e),
    ),
}
# The first link of a family is its default.
FAMILIES = {
    "gaussian": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log"),
    "poisson": ("log", "identity", "sqrt"),
    "quasipoisson": ("log", "identity", "sqrt"),
}
_MAX_STEPS = 200


@dataclass(frozen=True)
class GLM(Model):
    """The data are `(y, X, offset)`, and the moments are the rows' scores."""

    family: str
    link: str

    def __post_init__(self) -> None:
        self._check_choice("family", FAMILIES)
        self._check_choice("link", FAMILIES[self.family])

    def __call__(self, params: Array, data: tuple[Array, Array, Array]) -> Array:
        y, x, offset = data
        return x * self._score(dot(x, params) + offset, y)[:, None]

    def _log_likelihood(self, eta: Array, y: Array) -> Array:
        link = _LINKS[self.link]
        if self.family == "gaussian":
            return -((y - link.mean(eta)) ** 2) / 2
        # A term with no weight is left out, so it cannot turn the rest into NaN.
        successes = y * link.log_mean(jnp.where(y > 0, eta, 1))
        if self.family == "binomial":
            assert link.log_rest is not None
            return successes + (1 - y) * link.log_rest(jnp.where(y < 1, eta, -1))
        return successes - link.mean(eta)

    def _score(self, eta: Array, y: Array) -> Array:
        value, score = jax.jvp(lambda e: self._log_likelihood(e, y), (eta,), (jnp.ones_like(eta),))
        return jnp.where(jnp.isnan(value), jnp.nan, score)

    def _setup(self, data: tuple[np.ndarray, ...], names: list[str], weights: np.ndarray) -> Setup:
        y, x, offset = data
        self._check_response(y)
        require_independent(x, names, "the design")
        if self.family != "gaussian":
            _require_overlap(self, x, y, names)
        params, mean = self._maximise(y, x, offset, weights)
        _require_residuals(x, y, mean)
        dispersion = None
        if self.family == "quasipoisson":
            dispersion = float(weights @ ((y - mean) ** 2 / mean) / (weights.sum() - len(names)))
        slopes = np.eye(len(names))[[name != "Intercept" for name in names]]
        return Setup(
            self, params, names, slopes if len(slopes) else None, dispersion, coefficients=True
        )

    def _check_response(self, y: np.ndarray) -> None:
        rules = {
            "binomial": [((y < 0) | (y > 1), "between 0 and 1")],
            "poisson": [(y < 0, "at least 0"), (y % 1 != 0, "a count (or use 'quasipoisson')")],
            "quasipoisson": [(y < 0, "at least 0")],
        }
        for bad, wanted in rules.get(self.family, []):
            if bad.any():
                raise ValueError(f"a {self.family} response must be {wanted}; got {y[bad][0]:g}")
        if (y == y[0]).all():
            raise ValueError(
                f"the response is {y[0]:g} in every row, so there is nothing to explain"
            )

    def _maximise(
        self, y: np.ndarray, x: np.ndarray, offset: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The quasi-likelihood estimate and its fitted means, by Fisher scoring with halving."""

        def terms(params: np.ndarray) -> list[np.ndarray]:
            return list(map(np.asarray, _scoring_terms(self, x @ params + offset, y)))

        level = float(_LINKS[self.link].forward(np.average(y, weights=weights)))
        if not np.isfinite(level):
            raise ValueError(
                f"the {self.link} link cannot reach the response's mean; use another link"
            )
        params = least_squares(x, level - offset, weights)
        for _ in range(_MAX_STEPS):
            values, scores, information, mean = terms(params)
            if not np.isfinite(scores).all():
                break
            information = np.maximum(information, 1e-300)
            step = least_squares(x, scores / information, weights * information)
            while not weights @ terms(params + step)[0] >= weights @ values and np.any(step != 0):
                step = step / 4
            params = params + step
            if (weights * information) @ (x @ step) ** 2 <= 1e-14 * weights @ (
                scores**2 / information
            ):
                break
        _, scores, _, mean = terms(params)
        if self.family == "binomial" and self.link == "log" and not mean.max() < 1 - 1e-6:
            raise ValueError(
                f"with the log link the fitted probability reaches 1 in row {np.argmax(mean)}, so "
                "the estimate is on the edge of the model. Use the logit link, or family='poisson' "
                "for the same risk ratios"
            )
        counts = "poisson" in self.family and self.link != "log"
        if not np.isfinite(scores).all() or (
            counts and not (x @ params + offset).min() > 1e-8 * level
        ):
            raise ValueError(
                f"with the {self.link} link the fitted mean leaves its range in some row. "
                f"Use the {FAMILIES[self.family][0]} link"
            )
        return params, mean


@jax.jit
def _scoring_terms(model: GLM, eta: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Each row's log likelihood, score, expected information and mean."""
    mean, slope = jax.jvp(_LINKS[model.link].mean, (eta,), (jnp.ones_like(eta),))
    variance = {"gaussian": 1.0, "binomial": mean * (1 - mean)}.get(model.family, mean)
    information = slope**2 / jnp.maximum(jnp.abs(variance), 1e-12)
    return model._log_likelihood(eta, y), model._score(eta, y), information, mean


def _require_overlap(model: GLM, x: np.ndarray, y: np.ndarray, names: list[str]) -> None:
    """Refuse data for which some direction raises the likelihood for ever (a linear program)."""
    from scipy.optimize import linprog

    if model.link in ("identity", "sqrt") or not (y == 0).any():
        return
    # Rows at an end of the range may be pushed further that way. The rest must stay where they are.
    sides = np.where(
        y == 0, -1.0, 1.0 * (y == 1) * (model.family == "binomial" and model.link != "log")
    )
    scaled = x / np.abs(x).max(axis=0)
    free, held = (scaled * sides[:, None])[sides != 0], scaled[sides == 0]
    if len(held) and np.linalg.matrix_rank(held) == x.shape[1]:
        return
    found = linprog(
        -free.sum(axis=0), -free, np.zeros(len(free)), held, np.zeros(len(held)), (-1, 1)
    )
    if found.status == 0 and (free @ found.x).max() > 1e-6 * (1 + 1e6 * -(free @ found.x).min()):
        involved = ", ".join(repr(names[j]) for j in np.flatnonzero(np.abs(found.x) > 1e-6))
        raise ValueError(
            f"the data are separated: a combination of {involved} predicts the response perfectly "
            "in some rows, so the estimate is infinite. Drop or merge those terms"
        )


def _require_residuals(x: np.ndarray, y: np.ndarray, mean: np.ndarray) -> None:
    """Refuse a fit in which some coefficient rests only on rows that it fits exactly."""
    inexact = np.abs(y - mean) > 1e-13 * np.abs(y).max() * np.sqrt(len(y))
    scaled = x[inexact] / np.abs(x).max(axis=0)
    if not inexact.any():
        raise ValueError("the model fits every row exactly, so there is no variation to measure")
    if np.linalg.matrix_rank(scaled) < x.shape[1]:
        raise ValueError(
            f"of the rows used, row {np.argmin(inexact)} is fitted exactly by a coefficient that "
            "no other row varies about, as with a factor level seen once. Drop or merge it"
        )
