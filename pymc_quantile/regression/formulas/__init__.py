"""Formulas: their grammar, their functions, and the columns that they give."""
