"""Eager tests, and all that a fit is made of. These check their input and explain their results.

Read `one_sample.py` first, for `mean_test`. A fit goes from `models/` through `fitting/`.
"""
