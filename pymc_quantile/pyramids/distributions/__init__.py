"""The prior, its transform, the two likelihoods and their Ops."""

from importlib import import_module

# PyMC must know `PyramidStep` before any model holds a pyramid, however that was imported.
import_module("pymc_quantile.pyramids.step.method")
