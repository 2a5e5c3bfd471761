"""The likelihoods. Each builds its rows from the moments, solves, and scales the ratio.

Read `plain.py` first, for Owen's EL, and then `base.py`, for the protocol that a new one follows.
"""
