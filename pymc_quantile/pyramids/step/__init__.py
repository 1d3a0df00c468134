"""`PyramidStep`: reading a model's graph, and the compiled moves."""

import pymc_quantile.pyramids.distributions  # noqa: F401 (first, as it imports the step in its turn)
