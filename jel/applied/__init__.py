"""`fit` and `Fit`, and a folder for each applied subject. Nothing below imports any of it.

Read `estimation.py` first, for the function `fit`, and then `fit.py`, for what it returns.
"""
