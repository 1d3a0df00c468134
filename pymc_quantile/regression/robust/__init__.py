"""The robust method: regression quantiles from the bootstrap or the sandwich, pooled by level."""
