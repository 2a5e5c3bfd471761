"""Likelihoods: each builds its rows, solves, and scales the ratio into a statistic."""
