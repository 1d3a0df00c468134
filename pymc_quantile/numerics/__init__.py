"""Numerical tools that both halves share: the check loss, hypothesis tests, threads and Numba."""
