"""Posterior objects, their functionals, and saving."""
