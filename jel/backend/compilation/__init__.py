"""When jel compiles, what it keeps, and how it recognises a user's code that has changed.

Read `program_cache.py` first: its `kernel` is jel's `jax.jit`.
"""
