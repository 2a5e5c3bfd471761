"""A test of each of many columns, with error rates for them all together.

Read `column_tests.py` first.
"""
