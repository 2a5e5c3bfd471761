"""Convex solvers and their derivative rules."""
