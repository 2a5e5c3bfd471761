"""Regression from a formula, with its predictions and marginal effects.

Read `glm.py` first, and then `formula.py`.
"""
