"""Numerical tools without a subject of their own: the check loss, tests, threads and Numba."""
