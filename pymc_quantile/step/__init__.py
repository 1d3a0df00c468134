"""`PyramidStep`: reading a model's graph, and the compiled moves."""
