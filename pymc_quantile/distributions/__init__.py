"""PyMC distributions, with their transform and Ops."""
