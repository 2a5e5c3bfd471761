"""Minimising a statistic over the parameters, on either executor.

Read `geometry.py` first. A search then takes the steps of `gmm.py`, and after them `newton.py`.
"""
