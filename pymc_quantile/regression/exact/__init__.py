"""Exact regression quantiles by the simplex method, and their Bayesian bootstrap."""
