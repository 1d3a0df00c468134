"""Arrays only: the tree of levels, counts, interpolation and input checks. No PyMC."""
