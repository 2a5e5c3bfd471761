"""The parts for writing a likelihood, a calibration or a model of your own."""

from jel.backend.batch import Replicates
from jel.calibration.base import MonteCarlo
from jel.calibration.distributions import ChiSquareNull, SimulatedNull
from jel.data.sample import Sample
from jel.inference.models.base import Basis, Censored, Model, Setup
from jel.inference.models.equations import Derivatives
from jel.likelihoods.dual_likelihood import DualLikelihood
from jel.likelihoods.ratio import Traits, Variants

__all__ = [
    "Basis",
    "Censored",
    "ChiSquareNull",
    "Derivatives",
    "DualLikelihood",
    "Model",
    "MonteCarlo",
    "Replicates",
    "Sample",
    "Setup",
    "SimulatedNull",
    "Traits",
    "Variants",
]
