"""What `kernels/search` needs to run in NumPy, with derivatives in closed form.

Read `numpy_surface.py` first.
"""
