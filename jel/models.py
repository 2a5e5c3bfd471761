"""Ready-made moment functions. Pass one to `jel.fit` with its data, and it brings its own start."""

from jel.applied.survival.models import RestrictedMean, Survival, SurvivalQuantile
from jel.inference.models.descriptive import Correlation, Kurtosis, Mean, Skewness, Variance
from jel.inference.models.glm import InstrumentalVariables
from jel.inference.models.group_means import ANOVA, TwoSample
from jel.inference.models.quantile import Quantile
from jel.inference.models.ranks import AUC, Gini, Kendall

__all__ = [
    "ANOVA",
    "AUC",
    "Correlation",
    "Gini",
    "InstrumentalVariables",
    "Kendall",
    "Kurtosis",
    "Mean",
    "Quantile",
    "RestrictedMean",
    "Skewness",
    "Survival",
    "SurvivalQuantile",
    "TwoSample",
    "Variance",
]
