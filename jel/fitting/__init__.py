"""Fits, and their tests, intervals and regions."""
