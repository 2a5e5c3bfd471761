"""Right-censored times: their reading, likelihood, models, curves and studies.

Read `models.py` first, and then `masses.py`, for the solver.
"""
