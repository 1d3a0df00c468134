"""The pointwise log-likelihood, for LOO."""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.law import Law

_LEAST = -700.0  # A draw that rules a row out would leave LOO with nothing but NaN.


def log_likelihood(law: Law) -> Array:
    """Shape (draw, independent unit), with each row times its weight.

    A rounded row scores the mean density over its interval, and not the interval's probability.
    Fits of one response are then comparable, whatever rounding each assumed.
    """
    data = law.training
    widths, weights = data.upper - data.lower, data.units.weights
    log_widths = np.log(np.where(np.isfinite(widths) & (widths > 0), widths, 1))

    def score(z: Array, log_density: Array, rows: slice) -> Array:
        low, high = z[..., 0], z[..., -1]
        with np.errstate(divide="ignore", invalid="ignore"):
            mass = special.log_expit(high) + special.log_expit(-low) + np.log(-np.expm1(low - high))
        own = np.where(widths[rows] > 0, mass - log_widths[rows], log_density[..., 0])
        own = np.fmax(own, _LEAST).clip(None, -_LEAST)
        return law.steadied(own) * weights[rows]

    ends = np.column_stack([data.lower, data.upper] if widths.any() else [data.lower])
    terms = law.evaluate(data.design.frame, ends, score)
    if data.clusters is None:
        return terms
    return np.stack([np.bincount(data.clusters, own) for own in terms])
