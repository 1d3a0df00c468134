"""The pointwise log-likelihood, for LOO."""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.training import ConditionalLaw
from pymc_quantile.regression.robust.conditional import RobustLaw

_LEAST = -700.0  # A draw that rules a row out would leave LOO with nothing but NaN.
_MOST_PENALTY = 1.5  # in log-density: a row's mean over draws, less its harmonic mean
_FLOOR = 0.5  # below the log of its mean. With these, LOO matches refits on real data.


def log_likelihood(law: ConditionalLaw) -> Array:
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
        return (_steadied(own) if isinstance(law, RobustLaw) else own) * weights[rows]

    ends = np.column_stack([data.lower, data.upper] if widths.any() else [data.lower])
    terms = law.evaluate(data.design.frame, ends, score)
    if data.clusters is None:
        return terms
    return np.stack([np.bincount(data.clusters, own) for own in terms])


def _steadied(terms: Array) -> Array:
    """Put a floor under the few rows that some draws all but rule out.

    LOO weights each draw by one over the row's density, since leaving the row out would favour
    those draws in a posterior that came from that density. A robust posterior did not: a row pulls
    on a plane with the same force however far away it is, so such weights would be far too large.
    """
    mean, inverse = (special.logsumexp(t, axis=0, b=1 / len(terms)) for t in (terms, -terms))
    terms = np.where(mean + inverse > _MOST_PENALTY, np.maximum(terms, mean - _FLOOR), terms)
    # ArviZ fits a tail to the largest weights, and fails if they tie, as on a floor or a heap.
    is_tied = np.count_nonzero(terms == terms.min(axis=0), axis=0) > 1
    return terms + 1e-9 * np.outer(np.random.default_rng(0).random(len(terms)), is_tied)
