"""A moment function together with its data, as a fit's search sees it.

Read `equations.py` first.
"""
