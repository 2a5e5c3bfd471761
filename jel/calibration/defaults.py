"""Each likelihood's own calibration."""

from jel.calibration.base import Calibration
from jel.calibration.chi_square import ChiSquare
from jel.calibration.resampling import Bootstrap, SignFlip
from jel.calibration.time_series import SieveBootstrap, WienerPaths
from jel.likelihoods.base import Likelihood


def default_calibration(likelihood: Likelihood, n: int, q: int) -> Calibration:
    """The likelihood's default calibration, which `calibration=None` stands for."""
    if likelihood.time_series:
        return SieveBootstrap() if likelihood.chi_square else WienerPaths()
    if likelihood.traits(n, q).pairs_rows:
        return Bootstrap()
    return ChiSquare() if likelihood.chi_square else SignFlip()
