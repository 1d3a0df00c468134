"""Knots for weighted, clustered or dependent values, by the Bayesian bootstrap.

The substitute likelihood takes the cells' counts as multinomial, which they then are not. For
independent, equally weighted values the two posteriors are nearly the same.
"""

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import ROWS_BEYOND, clusters_needed, effective_number
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.one_sample.tally import Tally

_NARROWEST = 1e-12  # of a cell, so that the knots stay strictly in order
_ABREAST = 250  # draws


def bootstrap_knots(
    tally: Tally, levels: Array, draws: int, rng: np.random.Generator, clusters: Array | None = None
) -> Array:
    """Draw the knots (draw, knot), on the scale of the sample's own CDF.

    Parts of one sample share their units' weights given one seed, and all its `clusters`.
    """
    weights = tally.bins.weight
    ranks = np.append(0, weights.cumsum()) / weights.sum()
    below = (pad(levels) - ranks[:-1, None]) / np.diff(ranks)[:, None].clip(1e-300)
    shares = np.diff(below.clip(0, 1))  # of each bin that lies in each cell
    if tally.root is None:
        z = special.logit(_reweighted(tally, shares, levels, draws, rng, clusters))
    else:
        # The CDF's error is normal, and moves a knot the other way.
        root = (tally.root @ shares).cumsum(axis=1)[:, :-1] / (levels * (1 - levels))
        z = special.logit(levels) - rng.standard_normal((draws, len(root))) @ root
    z += (z - z.mean(axis=0)) * (tally.size.widening(draws, rng)[:, None] - 1)
    return np.sort(special.expit(z.clip(-25, 25)) * (1 - _NARROWEST * np.arange(len(levels))[::-1]))


def _reweighted(
    tally: Tally,
    shares: Array,
    levels: Array,
    draws: int,
    rng: np.random.Generator,
    clusters: Array | None,
) -> Array:
    """Draw the knots by giving each independent unit a Dirichlet weight.

    That weight multiplies its sampling weight. Each cell so gets a new mass, and the knots are
    where the new CDF reaches the levels.
    """
    if tally.by_cluster is None:
        # A cell's weighted sum of exponentials is taken as the Gamma of that mean and variance.
        mean = tally.bins.weight @ shares
        variance = tally.squares @ shares
        masses = rng.gamma(mean**2 / variance, variance / mean, (draws, len(mean)))
    else:
        clusters = np.flatnonzero(tally.by_cluster.sum(axis=1)) if clusters is None else clusters
        by_cell = tally.by_cluster[clusters] @ shares
        blocks = np.array_split(np.arange(draws), -(-draws // _ABREAST))
        masses = np.vstack(
            [rng.exponential(size=(len(block), len(by_cell))) @ by_cell for block in blocks]
        )
    totals = (masses + _NARROWEST * masses.mean()).cumsum(axis=1)
    return np.array(
        [np.interp(levels, np.append(0, total / total[-1]), pad(levels)) for total in totals]
    )


def sound_levels(tally: Tally) -> tuple[float, float]:
    """Return the levels between which enough independent units lie on both sides of a quantile."""
    weights = tally.bins.weight
    tails = []
    size = tally.size
    needed = ROWS_BEYOND
    if tally.root is not None and tally.by_cluster is None:  # Several values may be worth one.
        variance = np.sum(tally.root.cumsum(axis=1) ** 2, axis=0).max()
        needed *= max(1, 4 * variance * size.effective_rows)
    for order in (np.arange(len(weights)), np.arange(len(weights))[::-1]):
        totals = weights[order].cumsum()
        is_sound = totals**2 >= needed * tally.squares[order].cumsum()
        if tally.by_cluster is not None and not size.has_few_units:
            by_cluster = tally.by_cluster[tally.by_cluster.sum(axis=1) > 0]
            beyond = effective_number(by_cluster[:, order].toarray().cumsum(axis=1))
            is_sound &= beyond >= clusters_needed(totals / totals[-1], size.effective_clusters or 0)
        first = np.append(is_sound, True).argmax()
        before = totals[first - 1] if first else 0.0  # A heap is sound from where it starts.
        tails.append(min(max(before, needed) / totals[-1], 0.5))
    return float(tails[0]), float(1 - tails[1])
