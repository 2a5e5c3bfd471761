"""Calibrations: what a statistic is compared with."""
