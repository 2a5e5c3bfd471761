"""How work runs, and the array helpers that all of jel is written with. It knows no statistics.

Read `executors.py` first: one source runs in NumPy, which answers at once, or in JAX, which
compiles. `batch.py` then maps a function over replicates.
"""
