"""Tests of a given value."""
