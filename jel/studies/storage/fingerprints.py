"""Recognising a user's code by what it computes, though another processor rounds otherwise."""

import hashlib
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

# The relative differences that are taken for rounding. An array may hold normal draws, which are
# made in float32.
_IN_A_NUMBER, _IN_AN_ARRAY = 1e-12, 1e-6
_MOST_STEPS = 64  # of a mean's sixth digit, either way


class Fingerprint(NamedTuple):
    """Some text and arrays in brief. It can be stored as JSON.

    Attributes:
        exact: A digest of all but the finite floats.
        numbers: Each single float, as text.
        arrays: For each array of floats its norm and two weighted sums, as text.
    """

    exact: str
    numbers: str
    arrays: str

    @classmethod
    def of(cls, parts: Iterable[str | np.ndarray]) -> Self:
        """The fingerprint of these parts."""
        digest, numbers, arrays = hashlib.sha256(), [], []
        for part in parts:
            if isinstance(part, str) or part.dtype.kind != "f":
                digest.update(part.encode() if isinstance(part, str) else part.tobytes())
                continue
            is_finite = np.isfinite(part)
            digest.update(f"{part.shape} {np.flatnonzero(~is_finite).tolist()}".encode())
            digest.update(np.nan_to_num(part[~is_finite]).tobytes())
            finite = part[is_finite].astype(float)
            if part.ndim:
                arrays += _norm_and_sums(finite)
            else:
                numbers += finite.tolist()
        return cls(digest.hexdigest()[:16], *(" ".join(map(repr, x)) for x in (numbers, arrays)))

    def is_like(self, other: "Fingerprint") -> bool:
        """Whether the two differ by no more than rounding."""
        if self.exact != other.exact:
            return False
        numbers, arrays, other_numbers, other_arrays = (
            np.array(text.split(), float) for text in (*self[1:], *other[1:])
        )
        norms = arrays[::3].repeat(3)
        return bool(
            np.allclose(numbers, other_numbers, rtol=_IN_A_NUMBER, atol=0)
            and np.allclose(arrays, other_arrays, rtol=0, atol=_IN_AN_ARRAY * norms)
        )


def _norm_and_sums(values: np.ndarray) -> list[float]:
    scale = float(np.abs(values).max(initial=0)) or 1.0
    scaled, waves = values / scale, np.sin(1 + np.arange(values.size))
    sums = np.linalg.norm(scaled), scaled.sum() / np.sqrt(max(values.size, 1)), scaled @ waves
    unit = min(scale, sys.float_info.max / (1 + values.size))  # so that none overflows
    return [unit * float(each) for each in sums]


def first_unlike(ours: Mapping[str, Fingerprint], theirs: Mapping[str, Any]) -> str | None:
    """The first name under which both have a fingerprint, and the two are not alike."""
    shared = (name for name in ours if name in theirs)
    return next((x for x in shared if not ours[x].is_like(Fingerprint(*theirs[x]))), None)


class SampledValues:
    """Some values of a user's function, by which any version of jel and JAX can recognise it.

    Attributes:
        digest: A name for them, from their ranks and six digits of their mean and spread.
        fingerprint: What tells whether values with another digest differ only by rounding.
    """

    def __init__(self, *arrays: Any) -> None:
        samples = list(map(np.asarray, arrays))
        self._summaries = list(map(_summary, samples))
        self.digest = _digest(
            f"{start} {mean:.6g} {spread:.6g}" for start, mean, spread in self._summaries
        )
        self.fingerprint = Fingerprint.of(np.atleast_1d(each).astype(float) for each in samples)

    def might_have(self, digest: str) -> bool:
        """Whether rounding could give it this digest. It is for folders with no fingerprints."""
        options = [list(_near(*summary)) for summary in self._summaries]
        return any(_digest(texts) == digest for texts in itertools.product(*options))


def _summary(sample: np.ndarray) -> tuple[str, float, float]:
    ranks = np.argsort(np.argsort(sample.ravel()[:64], kind="stable")).tolist()
    return f"{sample.shape} {ranks}", float(np.nanmean(sample)), float(np.nanstd(sample))


def _near(start: str, mean: float, spread: float) -> Iterator[str]:
    """The texts of the summaries that are within rounding of this one."""
    steps = np.linspace(-1, 1, 2 * _MOST_STEPS + 1) * _IN_AN_ARRAY / 8
    means = {f"{mean + step * (abs(mean) + spread):.6g}" for step in steps}
    spreads = {f"{spread * (1 + step):.6g}" for step in steps}
    return (f"{start} {one} {other}" for one, other in itertools.product(means, spreads))


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("; ".join(texts).encode()).hexdigest()[:16]
