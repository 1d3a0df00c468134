"""Knots for weighted or clustered values, by the Bayesian bootstrap.

The substitute likelihood takes the cells' counts as multinomial, which they then are not. For
independent, equally weighted values the two posteriors are nearly the same.
"""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.common.units import CLUSTERS_BEYOND, ROWS_BEYOND
from pymc_quantile.one_sample.tally import Tally
from pymc_quantile.pyramid.tree import pad

_NARROWEST = 1e-12  # of a cell, so that the knots stay strictly in order


def bootstrap_knots(tally: Tally, levels: Array, draws: int, rng: np.random.Generator) -> Array:
    """Shape (draw, knot), on the scale of the sample's own CDF.

    A draw gives each independent unit a Dirichlet weight, times its sampling weight. That gives
    each cell between `levels` a new mass, and the knots are where the new CDF reaches the levels.
    """
    edges, weights = pad(levels), tally.bins.weight
    ranks = np.append(0, weights.cumsum()) / weights.sum()
    shares = np.diff(((edges - ranks[:-1, None]) / np.diff(ranks)[:, None].clip(1e-300)).clip(0, 1))
    if tally.by_cluster is None:
        # A cell's weighted sum of exponentials is taken as the Gamma of that mean and variance.
        mean, variance = weights @ shares, tally.squares @ shares
        masses = rng.gamma(mean**2 / variance, variance / mean, (draws, len(mean)))
    else:
        by_cell = tally.by_cluster @ shares
        blocks = np.array_split(np.arange(draws), -(-draws // 250))
        masses = np.vstack([rng.exponential(size=(len(b), len(by_cell))) @ by_cell for b in blocks])
    totals = (masses + _NARROWEST * masses.mean()).cumsum(axis=1)
    knots = np.array([np.interp(levels, np.append(0, own / own[-1]), edges) for own in totals])
    z = special.logit(knots)
    z += (z - z.mean(axis=0)) * (tally.size.widening(draws, rng)[:, None] - 1)
    return np.sort(special.expit(z.clip(-25, 25)) * (1 - _NARROWEST * np.arange(len(levels))[::-1]))


def sound_levels(tally: Tally) -> tuple[float, float]:
    """The levels between which enough independent units lie on either side of the quantile."""
    weights, tails = tally.bins.weight, []
    for order in (np.arange(len(weights)), np.arange(len(weights))[::-1]):
        totals = weights[order].cumsum()
        is_sound = totals**2 >= ROWS_BEYOND * tally.squares[order].cumsum()
        if tally.by_cluster is not None:
            beyond = tally.by_cluster[:, order].toarray().cumsum(axis=1)
            is_sound &= beyond.sum(axis=0) ** 2 >= CLUSTERS_BEYOND * (beyond**2).sum(axis=0)
        first = np.append(is_sound, True).argmax()
        before = totals[first - 1] if first else 0.0  # A heap is sound from where it starts.
        tails.append(min(max(before, ROWS_BEYOND) / totals[-1], 0.5))
    return float(tails[0]), float(1 - tails[1])
