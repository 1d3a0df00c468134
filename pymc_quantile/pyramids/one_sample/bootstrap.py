"""Knots for weighted, clustered or dependent values, by the Bayesian bootstrap.

The substitute likelihood takes the cells' counts as multinomial, which they then are not. For
independent, equally weighted values the two posteriors are nearly the same.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.designs.size import ROWS_BEYOND, clusters_needed, effective_number
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.one_sample.tally import Tally

_NARROWEST = 1e-12  # of a cell, so that the knots stay strictly in order
_BATCH = 250  # draws


class Shared(NamedTuple):
    """The `seed` and all the `clusters` of a whole sample, whose parts share their weights."""

    seed: int
    clusters: Array | None


def bootstrap_knots(
    tally: Tally, levels: Array, draws: int, rng: np.random.Generator, shared: Shared | None = None
) -> Array:
    """Draw the knots (draw, knot), on the scale of the sample's own CDF."""
    rng = rng if shared is None else np.random.default_rng(shared.seed)
    if tally.root is None:
        # The knots are where the new CDF crosses the levels.
        cdfs = _reweighted(tally, levels, draws, rng, shared)
        z = special.logit([np.interp(levels, pad(cdf), pad(levels)) for cdf in cdfs])
    else:
        z = special.logit(levels) - _normal_errors(tally, levels, draws, rng)
    return _widened(z, tally, rng)


def bootstrap_masses(
    tally: Tally, levels: Array, draws: int, rng: np.random.Generator, shared: Shared | None = None
) -> Array:
    """Draw the masses (draw, cell) between the sample's own quantiles at these levels."""
    rng = rng if shared is None else np.random.default_rng(shared.seed)
    if tally.root is None:
        z = special.logit(_reweighted(tally, levels, draws, rng, shared))
    else:
        z = special.logit(levels) + _normal_errors(tally, levels, draws, rng)
    return np.diff(pad(_widened(z, tally, rng)))


def _shares_in_cells(tally: Tally, levels: Array) -> Array:
    """Return the share (bin, cell) of each bin that lies in each cell between the levels."""
    weights = tally.bins.weight
    ranks = np.append(0, weights.cumsum()) / weights.sum()
    below = (pad(levels) - ranks[:-1, None]) / np.diff(ranks)[:, None].clip(1e-300)
    return np.diff(below.clip(0, 1))


def _reweighted(
    tally: Tally, levels: Array, draws: int, rng: np.random.Generator, shared: Shared | None
) -> Array:
    """Draw the CDF at the sample's own quantiles, by giving each independent unit a new weight.

    That weight is Dirichlet, and multiplies the unit's sampling weight.
    """
    shares = _shares_in_cells(tally, levels)
    if tally.by_cluster is None:
        # A cell's weighted sum of exponentials is taken as the Gamma of that mean and variance.
        mean = tally.bins.weight @ shares
        variance = tally.squares @ shares
        masses = rng.gamma(mean**2 / variance, variance / mean, (draws, len(mean)))
    else:
        clusters = None if shared is None else shared.clusters
        clusters = np.flatnonzero(tally.by_cluster.sum(axis=1)) if clusters is None else clusters
        by_cell = tally.by_cluster[clusters] @ shares
        blocks = np.array_split(np.arange(draws), -(-draws // _BATCH))
        masses = np.vstack(
            [rng.exponential(size=(len(block), len(by_cell))) @ by_cell for block in blocks]
        )
    totals = (masses + _NARROWEST * masses.mean()).cumsum(axis=1)
    return totals[:, :-1] / totals[:, -1:]


def _normal_errors(tally: Tally, levels: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draw the errors of the logit of the CDF at the sample's own quantiles, from the `root`."""
    by_cell = tally.root @ _shares_in_cells(tally, levels)
    root = by_cell.cumsum(axis=1)[:, :-1] / (levels * (1 - levels))
    return rng.standard_normal((draws, len(root))) @ root


def _widened(z: Array, tally: Tally, rng: np.random.Generator) -> Array:
    """Return increasing probabilities from draws of their logits, widened for few units."""
    z = z + (z - z.mean(axis=0)) * (tally.size.widening(len(z), rng)[:, None] - 1)
    apart = 1 - _NARROWEST * np.arange(z.shape[1])[::-1]
    return np.sort(special.expit(z.clip(-25, 25)) * apart)


def sound_levels(tally: Tally) -> tuple[float, float]:
    """Return the levels between which enough independent units lie on both sides of a quantile."""
    weights = tally.bins.weight
    tails = []
    size = tally.size
    needed = ROWS_BEYOND
    if tally.root is not None and tally.by_cluster is None:  # They may be dependent.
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
        before = totals[first - 1] if first else 0.0  # A point mass is sound from where it starts.
        tails.append(min(max(before, needed) / totals[-1], 0.5))
    return float(tails[0]), float(1 - tails[1])
