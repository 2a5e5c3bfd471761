"""A fit's statistic as a function of a target, with all the other parameters profiled out.

Read `base.py` first, and then `smooth.py`. With `numpy_surface.py`, the searches of
`kernels/search` run in NumPy, so a fit compiles nothing.
"""
