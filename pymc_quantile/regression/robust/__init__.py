"""The robust posterior: exact planes under Dirichlet weights, pooled across levels."""
