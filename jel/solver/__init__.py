"""Convex solvers and their derivative rules. Nothing here knows any statistics."""
