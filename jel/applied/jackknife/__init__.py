"""Jackknife EL: the change in a statistic or a fit when each unit is deleted.

Read `statistic.py` first. EL of the pseudo-values is in `inference/fitting/pseudo_values.py`.
"""
