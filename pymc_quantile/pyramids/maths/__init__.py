"""The mathematics of a quantile pyramid, on plain arrays and without PyMC."""
