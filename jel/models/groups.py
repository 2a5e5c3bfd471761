"""Independent samples, which may differ in size, variance and shape.

`fit` takes a sequence of samples, or a mapping from their names. As moment functions, these take
`(values, groups)`: all the values, and the number of each one's sample.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jel.models.base import Model, Setup

Stacked = tuple[Array, Array]


def _group_moments(means: Array, data: Stacked) -> Array:
    values, groups = data
    is_member = groups[:, None] == jnp.arange(len(means), dtype=groups.dtype)[None]
    return jnp.where(is_member, values[:, None] - means[None], 0)


def _group_means(
    data: tuple[np.ndarray, np.ndarray], names: list[str], weights: np.ndarray
) -> np.ndarray:
    values, groups = data
    for group, name in enumerate(names):
        if len(np.unique(values[groups == group])) < 2:
            raise ValueError(f"sample {name!r} needs at least 2 different values")
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)


def _mistaken_labels(data: tuple[np.ndarray, np.ndarray], names: list[str]) -> tuple[str, ...]:
    """Two samples of one length may really be values and the numbers of their groups."""
    values, groups = data
    if len(names) != 2 or 2 * groups.sum() != len(groups):
        return ()
    halves = np.split(values, 2)
    like_labels = [not (x % 1).any() and 3 * len(np.unique(x)) <= min(len(x), 30) for x in halves]
    if sum(like_labels) != 1:
        return ()
    name = names[like_labels.index(True)]
    return (
        f"{name!r} looks like group labels, but was read as a sample. Pass each group's values",
    )


@dataclass(frozen=True)
class TwoSample(Model):
    """The "difference" of two means, first less second, and the second's mean as the "baseline".

    `Fit.test()` tests that the difference is zero.
    """

    _layout = "samples"

    def __call__(self, params: Array, data: Stacked) -> Array:
        return _group_moments(jnp.stack([params[0] + params[1], params[1]]), data)

    def _setup(
        self, data: tuple[np.ndarray, np.ndarray], names: list[str], weights: np.ndarray
    ) -> Setup:
        if len(names) != 2:
            raise ValueError(f"TwoSample takes 2 samples; got {len(names)}. Use ANOVA for more")
        first, second = _group_means(data, names, weights)
        return Setup(
            self,
            np.array([first - second, second]),
            ["difference", "baseline"],
            np.eye(2)[:1],
            subtitle=f"{names[0]!r} less {names[1]!r}",
            warnings=_mistaken_labels(data, names),
        )


@dataclass(frozen=True)
class ANOVA(Model):
    """The mean of each sample. `Fit.test()` is the one-way test that all are equal."""

    _layout = "samples"

    def __call__(self, params: Array, data: Stacked) -> Array:
        return _group_moments(params, data)

    def _setup(
        self, data: tuple[np.ndarray, np.ndarray], names: list[str], weights: np.ndarray
    ) -> Setup:
        if len(names) < 2:
            raise ValueError(f"ANOVA takes at least 2 samples; got {len(names)}")
        identity = np.eye(len(names))
        return Setup(
            self,
            _group_means(data, names, weights),
            names,
            identity[1:] - identity[0],
            warnings=_mistaken_labels(data, names),
        )
