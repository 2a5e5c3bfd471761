"""Empirical likelihood in JAX."""

from jel import datasets, extending, models, plot, simulate
from jel.calibration.base import Calibrated, Calibration
from jel.calibration.block_bootstrap import BlockBootstrap
from jel.calibration.chi_square import Bartlett, ChiSquare, F
from jel.calibration.dependence import estimate_alpha, estimate_kappa
from jel.calibration.limit_laws import Conservative, LimitLaw, Normal
from jel.calibration.null import Null
from jel.calibration.resampling import Bootstrap, SignFlip
from jel.calibration.sieve import SieveBootstrap
from jel.calibration.subsampling import Subsampling
from jel.calibration.wiener import WienerPaths
from jel.estimation.estimate import Estimate, estimate, profile
from jel.estimation.interval import Interval, interval
from jel.estimation.mean_interval import mean_interval
from jel.estimation.objectives import log_likelihood, loss
from jel.fitting.fit import fit
from jel.fitting.fitted import Fit
from jel.fitting.formula import glm
from jel.fitting.selection import Selection
from jel.fitting.solving import ConvergenceError
from jel.inference.hypothesis import (
    coefficient_test,
    hotelling_coefficient_test,
    mean_test,
    moment_test,
)
from jel.inference.result import HypothesisTest
from jel.inference.two_samples import two_sample_test
from jel.likelihoods.adjusted import AdjustedEL, BalancedEL
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import AdjustedBlockEL, BlockEL
from jel.likelihoods.censored import censored_ratio
from jel.likelihoods.growing import ExpansiveBlockEL, ProgressiveBlockEL
from jel.likelihoods.penalized import MahalanobisEL, PenalizedEL
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import Ratio
from jel.likelihoods.split import SplitEL
from jel.results.messages import JelWarning
from jel.results.table import Table
from jel.solver.status import Status
from jel.study.results import StudyResults
from jel.study.run import run_study
from jel.version import VERSION as _VERSION

__version__ = _VERSION

__all__ = [
    "EL",
    "AdjustedBlockEL",
    "AdjustedEL",
    "BalancedEL",
    "Bartlett",
    "BlockBootstrap",
    "BlockEL",
    "Bootstrap",
    "Calibrated",
    "Calibration",
    "ChiSquare",
    "Conservative",
    "ConvergenceError",
    "Estimate",
    "ExpansiveBlockEL",
    "F",
    "Fit",
    "HypothesisTest",
    "Interval",
    "JelWarning",
    "Likelihood",
    "LimitLaw",
    "MahalanobisEL",
    "Normal",
    "Null",
    "PenalizedEL",
    "ProgressiveBlockEL",
    "Ratio",
    "Selection",
    "SieveBootstrap",
    "SignFlip",
    "SplitEL",
    "Status",
    "StudyResults",
    "Subsampling",
    "Table",
    "WienerPaths",
    "censored_ratio",
    "coefficient_test",
    "datasets",
    "estimate",
    "estimate_alpha",
    "estimate_kappa",
    "extending",
    "fit",
    "glm",
    "hotelling_coefficient_test",
    "interval",
    "log_likelihood",
    "loss",
    "mean_interval",
    "mean_test",
    "models",
    "moment_test",
    "plot",
    "profile",
    "run_study",
    "simulate",
    "two_sample_test",
]
