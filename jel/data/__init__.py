"""What comes in and what goes out: arrays and data frames are read, and tables are shown.

Read `sample.py` first: a `Sample` is the user's data, read once.
"""
