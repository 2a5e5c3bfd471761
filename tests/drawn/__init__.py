"""Analyses drawn at random from a seed, and compared with other software and with identities.

`test_drawn.py` runs a few seeds of each subject, and `python -m tests.drawn` runs thousands.
"""
