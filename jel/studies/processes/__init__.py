"""The data-generating processes of `jel.simulate`.

Read `independent.py` first: the others are made from its noise.
"""
