"""The user's parameters, and the vector theta that a fit works in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jel.backend.executors import Values
from jel.backend.numerics.arrays import matvec
from jel.backend.numerics.columns import without_cancelled
from jel.backend.numerics.products import accurate_product


@dataclass(frozen=True)
class Parameters:
    """The map from theta to the user's parameters: the identity, unless a model chose a `basis`.

    If exact equations hold the parameters to a plane, the basis spans that, from an `origin`.
    `terms` is as in `Setup`.
    """

    names: list[str]
    unravel: Callable[[Values], Any]
    basis: np.ndarray | None = None
    origin: np.ndarray | None = None
    terms: dict[str, list[str]] | None = None

    def changes(self, steps: Values) -> Values:
        """What changes in theta come to in the user's parameters. They may have lanes."""
        return steps if self.basis is None else matvec(self.basis, steps)

    def flat(self, theta: Values) -> Values:
        """The user's parameters in the order of `names`."""
        return self.changes(theta) if self.origin is None else self.origin + self.changes(theta)

    def require_free(self, what: str) -> None:
        """Refuse something that needs to move each parameter on its own."""
        if self.origin is not None:
            raise ValueError(
                f"{what} needs parameters that can each vary alone, and these satisfy an exact "
                "equation, as shares that sum to one do. Fit without one of them"
            )

    def structured(self, theta: Values) -> Any:
        """The user's parameters, in the structure of `init`."""
        return self.unravel(self.flat(theta))

    def theta_at(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flat`, for parameters that are free."""
        return flat if self.basis is None else np.linalg.solve(self.basis, flat)

    def combinations(self, matrix: np.ndarray) -> np.ndarray:
        """Linear combinations of the user's parameters, as combinations of theta."""
        if self.basis is None:
            return matrix
        product = accurate_product(matrix, self.basis)
        if self.origin is not None:  # one that is constant on the plane must come out as zero
            product = without_cancelled(product.T, (abs(matrix) @ abs(self.basis)).max(axis=1)).T
        return product

    def size_in_basis(self, theta: np.ndarray, errors: np.ndarray) -> float | None:
        """Theta's size in standard errors, as seen by a function of the user's parameters."""
        if self.basis is None or self.origin is not None:
            return None
        terms = np.abs(np.linalg.inv(self.basis)) @ np.abs(self.flat(theta))
        return float(np.linalg.norm(terms / errors))

    def shown(self, theta: np.ndarray) -> str:
        """The first few parameters with their values, for a message."""
        pairs = zip(self.names[:8], self.flat(theta), strict=False)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
