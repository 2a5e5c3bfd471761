"""The kinds of cell in a study. Each gives a kernel from one data set to its `Outcome`.

Read `base.py` first, and then `tests.py`.
"""
