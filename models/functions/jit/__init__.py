"""Compiling a user's function with numba, and watching that it still gives Python's results."""
