"""The convex problems behind the likelihoods, with their derivative rules.

Read `newton.py` first, for the method, and then `dual_problem.py`, which is the way in. The
penalized likelihoods use `simplex.py` and `penalized_mean.py`.
"""
