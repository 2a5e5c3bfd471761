"""Array helpers, small linear algebra and the named tolerances, for both executors.

Read `arrays.py` first. Ranks and safe bases for a matrix's columns are in `columns.py`.
"""
