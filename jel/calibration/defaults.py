"""Each likelihood's own calibration."""

from jel.calibration.base import Calibration
from jel.calibration.chi_square import ChiSquare
from jel.calibration.resampling import Bootstrap, SignFlip
from jel.calibration.sieve import SieveBootstrap
from jel.calibration.wiener import WienerPaths
from jel.likelihoods.base import Likelihood
from jel.likelihoods.split import SplitEL


def default_calibration(likelihood: Likelihood) -> Calibration:
    """What `calibration=None` means."""
    if likelihood.time_series:
        return SieveBootstrap() if likelihood.chi_square else WienerPaths()
    if isinstance(likelihood, SplitEL):
        return Bootstrap()
    return ChiSquare() if likelihood.chi_square else SignFlip()
