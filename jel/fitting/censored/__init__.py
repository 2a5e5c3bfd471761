"""Fits of right-censored times."""
