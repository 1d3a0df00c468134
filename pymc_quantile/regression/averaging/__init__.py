"""Answers that average over rows: effects, and the distribution of a whole population."""
