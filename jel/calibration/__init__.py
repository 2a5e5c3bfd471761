"""The calibrations. Each gives the null distribution of a likelihood's statistic.

Read `resampling.py` first, for the bootstrap, and then `base.py`, for the protocol that a new one
follows. `eager.py` runs them for a person's single test.
"""
