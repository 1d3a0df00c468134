"""The joint model: one likelihood for the whole conditional density, sampled by NUTS."""
