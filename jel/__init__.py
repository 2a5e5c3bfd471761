"""Empirical likelihood in JAX."""

from jel import datasets, extending, models, plot, simulate
from jel.applied.column_tests.column_tests import column_tests
from jel.applied.estimation import fit
from jel.applied.fit import Fit
from jel.applied.jackknife.statistic import jackknife
from jel.applied.regression.glm import glm
from jel.applied.surveys.balance import Balanced, balance
from jel.applied.survival.censored_ratio import censored_ratio
from jel.applied.survival.curves import survival_curve
from jel.applied.survival.in_studies import add_to_studies as _add_censored_times_to_studies
from jel.backend.compilation.effort import keep_sums_right as _keep_sums_right
from jel.backend.messages import JelWarning
from jel.calibration.base import Calibrated, Calibration
from jel.calibration.chi_square import Bartlett, ChiSquare, F
from jel.calibration.dependence import estimate_alpha, estimate_kappa
from jel.calibration.distributions import Null
from jel.calibration.limit_laws import Conservative, LimitLaw, Normal
from jel.calibration.resampling import Bootstrap, SignFlip, Subsampling
from jel.calibration.time_series import BlockBootstrap, SieveBootstrap, WienerPaths
from jel.data.table import Table
from jel.inference.coefficient_tests import coefficient_test, hotelling_coefficient_test
from jel.inference.fitting.selection import Selection
from jel.inference.fitting.smooth_moments import ConvergenceError
from jel.inference.hypothesis_test import HypothesisTest
from jel.inference.one_sample import mean_test, moment_test
from jel.inference.two_samples import two_sample_test
from jel.kernels.controls import without_controls
from jel.kernels.estimate import Estimate, estimate, profile
from jel.kernels.interval import Interval, interval
from jel.kernels.losses import log_likelihood, loss
from jel.kernels.mean_interval import mean_interval
from jel.likelihoods.adjusted import AdjustedEL, BalancedEL
from jel.likelihoods.base import Likelihood
from jel.likelihoods.block import AdjustedBlockEL, BlockEL
from jel.likelihoods.growing import ExpansiveBlockEL, ProgressiveBlockEL
from jel.likelihoods.penalized import MahalanobisEL, PenalizedEL
from jel.likelihoods.plain import EL
from jel.likelihoods.ratio import Ratio
from jel.likelihoods.split import SplitEL
from jel.solver.status import Status
from jel.studies.catalogue import add_names as _add_names_to_studies
from jel.studies.results import StudyResults
from jel.studies.run import run_study
from jel.studies.simulated import Simulated
from jel.version import VERSION as _VERSION

__version__ = _VERSION
_keep_sums_right()
_add_names_to_studies("process", simulate)
_add_names_to_studies("model", models)
_add_censored_times_to_studies()

__all__ = [
    "EL",
    "AdjustedBlockEL",
    "AdjustedEL",
    "Balanced",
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
    "Simulated",
    "SplitEL",
    "Status",
    "StudyResults",
    "Subsampling",
    "Table",
    "WienerPaths",
    "balance",
    "censored_ratio",
    "coefficient_test",
    "column_tests",
    "datasets",
    "estimate",
    "estimate_alpha",
    "estimate_kappa",
    "extending",
    "fit",
    "glm",
    "hotelling_coefficient_test",
    "interval",
    "jackknife",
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
    "survival_curve",
    "two_sample_test",
    "without_controls",
]
