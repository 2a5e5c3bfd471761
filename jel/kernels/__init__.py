"""Estimates, intervals and losses as pure JAX functions, with their derivative rules.

Read `estimate.py` first. Fits and studies run the same searches, from `search/` and `intervals/`.
"""
