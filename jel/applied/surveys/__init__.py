"""Balancing weights, which make a sample meet known means and shares.

Read `balance.py` first. Clusters and strata serve every fit, and are in `data/sampling_units.py`.
"""
