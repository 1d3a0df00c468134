"""Exact quantile planes by the simplex method, and their Bayesian bootstrap."""
