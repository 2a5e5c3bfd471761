"""Data-generating processes: those of the three papers, and a few that stress them.

Each takes a key (or an integer seed) first, and returns rows of mean zero or a model's data, in
JAX's default float type. Sizes and names are static. `vmap` over keys gives a batch of data sets.
"""

from jel.studies.processes.high_dimensional import long_range, non_ergodic, regression, short_range
from jel.studies.processes.independent import censored, independent, two_samples, wiener
from jel.studies.processes.regressions import clustered, instrumental, linear_model
from jel.studies.processes.series import arma, autoregressive, garch

__all__ = [
    "arma",
    "autoregressive",
    "censored",
    "clustered",
    "garch",
    "independent",
    "instrumental",
    "linear_model",
    "long_range",
    "non_ergodic",
    "regression",
    "short_range",
    "two_samples",
    "wiener",
]
