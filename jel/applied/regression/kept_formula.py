"""What a fit keeps of its formula, for predictions, marginal effects and deletions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jel.applied.regression.new_rows import DesignRecipe
from jel.data.sample import Sample
from jel.inference.models.base import Basis, Model
from jel.inference.profiles.parameters import Parameters


@dataclass(frozen=True, kw_only=True)
class Regression:
    """A formula's model and data.

    Attributes:
        model: None if effects were absorbed.
        basis: The model's, if its columns were badly conditioned.
        absorbed_columns: The data columns whose own effects cannot be told from absorbed ones.
    """

    recipe: DesignRecipe
    link: str
    model: Model | None
    sample: Sample
    basis: Basis | None
    absorbed_columns: list[str]
    is_least_squares: bool

    @property
    def trials(self) -> np.ndarray:
        """How many outcomes each row holds: with `cbind` its trials, and otherwise one."""
        values = self.sample.values
        return values[3] if len(values) > 3 else np.ones(len(values[0]))

    def values_in(self, parameters: Parameters) -> Any:
        """The model's data, for the theta that the fit works in."""
        if self.basis is None or parameters.basis is None:
            return self.sample.values
        return self.basis.rewrite(self.sample.values)
