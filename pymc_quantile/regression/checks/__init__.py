"""Checks of a fit against its own rows: of the formula, and of the joint model."""
