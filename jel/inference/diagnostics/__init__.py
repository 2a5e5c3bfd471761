"""Refusals before the work, and warnings after it.

Read `guards.py` first, for the refusals. A function named `check_...` yields warnings.
"""
