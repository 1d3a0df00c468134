"""Quantile regression: `fit_regression`, its result and its plots."""
