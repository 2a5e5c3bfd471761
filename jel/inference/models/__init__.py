"""The ready-made moment functions of `jel.models`, with their derivatives in closed form.

Read `base.py` first, for the protocol that a new one follows. A search sees a model, or the user's
own function, through `equations.py`.
"""
