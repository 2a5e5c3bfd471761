"""One cell of a study: a kind of data and a way to test it."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jel import simulate
from jel.calibration.base import Calibration
from jel.calibration.chi_square import ChiSquare
from jel.diagnostics import guards
from jel.likelihoods.arguments import as_moments
from jel.likelihoods.base import Likelihood
from jel.numerics.arrays import dot, scheffe_rows
from jel.runtime.keys import as_key, fold_in
from jel.study.catalogue import Choice, Hotelling

MAX_ENTRIES = 2**27
_SAMPLES = 64  # of a small process, whose data sets may coincide by chance
_PAIRING = 2**31 - 1  # an index that a process is unlikely to fold into its key itself
_USE_JAX = (
    "A process is compiled once for all the runs, so it must use jax.numpy, and jax.random with "
    "the key that it is given, not numpy.random"
)


@dataclass(frozen=True)
class Source:
    """A process at one size. Cells with the same source see the same data sets."""

    process: Choice
    n: int
    p: int

    def __str__(self) -> str:
        return f"{self.process}, n={self.n}, p={self.p}"

    def draw(self, key: Array) -> Any:
        """One data set: its moments, or for the regression process X and the residuals."""
        data = self.process.factory(key, self.n, self.p, **dict(self.process.settings))
        if self.process.factory is simulate.regression:
            x, y = data
            return x, y - dot(x, jnp.ones(self.p))
        if isinstance(data, tuple):
            return _paired(data, fold_in(key, _PAIRING))
        return as_moments(data).astype(float)

    def digest(self) -> str:
        """A fingerprint of what a user's own process draws, since its name says too little.

        Compiling freezes any draw that is not made from the key, so that is refused here.
        """
        keys = jax.vmap(jax.random.key)(np.arange(_SAMPLES if self.n * self.p < 2**10 else 2))
        # Each new lambda is traced anew, and so calls the process again.
        first, again = (
            np.asarray(jax.jit(lambda keys: jax.lax.map(lambda key: self.draw(key), keys))(keys))
            for _ in range(2)
        )
        is_constant = all(np.array_equal(first[0], other, equal_nan=True) for other in first[1:])
        if is_constant or not np.array_equal(first, again, equal_nan=True):
            raise ValueError(f"{self.process} does not draw from its key alone. {_USE_JAX}")
        sample = first[0]
        ranks = np.argsort(np.argsort(sample.ravel()[:64], kind="stable")).tolist()
        summary = f"{sample.shape} {ranks} {np.nanmean(sample):.6g} {np.nanstd(sample):.6g}"
        return hashlib.sha256(summary.encode()).hexdigest()[:16]


def _paired(samples: tuple[Any, ...], key: Array) -> Array:
    """The rows of `two_sample_test`."""
    shapes = list(map(jnp.shape, samples))
    if len(shapes) != 2 or {*map(len, shapes)} != {2} or shapes[0][1] != shapes[1][1]:
        raise ValueError(
            "a process must return one array of moments, not a tuple, unless that is two samples: "
            f"two matrices with the same columns. Got the shapes {shapes}"
        )
    shuffled = map(jax.random.permutation, jax.random.split(key), samples)
    return scheffe_rows(*(as_moments(rows).astype(float) for rows in shuffled))


@functools.lru_cache(maxsize=1024)
def _shape(source: Source) -> tuple[int, int]:
    if source.n * source.p > MAX_ENTRIES:
        raise ValueError(f"n * p is past the limit of {MAX_ENTRIES:,} entries; lower n or p")
    try:
        data = jax.eval_shape(lambda: source.draw(as_key(0)))
    except TypeError as error:
        if not isinstance(error, jax.errors.JAXTypeError) and "Tracer" not in str(error):
            raise
        raise ValueError(_USE_JAX) from error
    return jax.tree.leaves(data)[0].shape


@dataclass(frozen=True)
class Cell:
    """A cell. `shift` is added to the first `shifted_share` of the columns of the moments."""

    label: str
    source: Source
    shift: float
    shifted_share: float
    likelihood: Choice
    calibration: Choice
    runs: int

    def __str__(self) -> str:
        shift = f", shift={self.shift:.4g}" if self.shift else ""
        return f"{self.source}{shift}: {self.likelihood} with {self.calibration}"

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the moments."""
        return _shape(self.source)

    def methods(self) -> tuple[Likelihood | None, Calibration]:
        """The likelihood and calibration, or an error that says why they cannot run here.

        There is no likelihood in Hotelling's test.
        """
        n, q = self.shape
        likelihood = self.likelihood.factory(**dict(self.likelihood.settings))
        calibration = self.calibration.factory(**dict(self.calibration.settings))
        is_regression = self.source.process.factory is simulate.regression
        if is_regression and self.shift:
            raise ValueError("the regression process takes its own delta in place of a shift")
        if self.likelihood.factory is Hotelling:
            if not (is_regression and q < n and calibration in (None, ChiSquare())):
                raise ValueError("Hotelling needs the regression process, p < n and ChiSquare")
            return None, ChiSquare()
        guards.require_likelihood(likelihood)
        guards.require_calibration(calibration)
        with jax.enable_x64(True):
            guards.require_enough_rows(likelihood, n, q)
            calibration = guards.chosen_calibration(calibration, likelihood, n, q)
            calibration.check(likelihood, n, q)
            guards.require_room(likelihood, n, q)
        return likelihood, calibration

    def draw_count(self) -> int:
        """How many values the calibration simulates in each run."""
        likelihood, calibration = self.methods()
        return 0 if likelihood is None else calibration.draw_count(likelihood, *self.shape)
