"""A study's folder of results, and how it knows which cells it already holds.

Read `folder.py` first.
"""
