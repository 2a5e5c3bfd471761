"""Differentiable estimators."""
