"""Finding the ends of a confidence interval, on either executor.

Read `ends.py` first. It knows a profile only through a `Ray`, such as that in `profile_path.py`.
"""
