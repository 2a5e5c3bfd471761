"""From a model and its sample to a solution, and from that to tests and intervals.

Read `problem.py` first, and then `solution.py`. `smooth_moments.py` is the usual way between them.
"""
