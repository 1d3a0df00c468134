"""The first half of the package: quantile pyramids, for one distribution and for PyMC models."""
