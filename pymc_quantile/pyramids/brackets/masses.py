"""Draw the masses of the pieces, given draws of the weight of each run of pieces.

Brackets that do not overlap have a Dirichlet posterior: each mass is a Gamma variate over their
sum. The prior adds half a value at each end, so the share below every edge has Jeffreys's interval.

With overlaps, each draw is the maximum of the likelihood under those same Gamma weights. That is
the weighted likelihood bootstrap of Turnbull's estimate. It is still the exact posterior if any two
runs are nested or apart, and unlike a chain it takes no longer for larger counts.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.workers import blocks

_UNSEEN = 0.5  # values in each end piece
_LEAST_WEIGHT = 1e-6  # values, so that no piece is wholly empty
_BARRIER_FACTOR = 0.2  # by which the barrier falls in a step
_TO_BOUNDARY = 0.95  # the share of the way to zero that a step may go
_TOLERANCE = 1e-3  # of the squared error, in standard errors
_MOST_STEPS = 100


def draw_masses(
    weights: Array, first: Array, last: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return the masses (draw, piece) of `count` pieces, given the `weights` (draw, run).

    The runs are distinct, and each goes from its `first` piece to its `last`.
    """
    prior = np.full(count, 1 / count)
    prior[[0, -1]] = _UNSEEN
    own = rng.standard_gamma(prior, (len(weights), count)) + _LEAST_WEIGHT
    is_single = first == last
    own[:, first[is_single]] += weights[:, is_single]
    if not is_single.all():
        runs = first[~is_single], last[~is_single]
        for block in blocks(len(own), count**2):
            own[block] = most_likely_counts(own[block], weights[block][:, ~is_single], *runs)
    return own / own.sum(axis=1, keepdims=True)


def most_likely_counts(own: Array, shared: Array, first: Array, last: Array) -> Array:
    """Return the counts m (draw, piece) that maximise `own` log m + `shared` log M - sum(m).

    M is each run's sum of m. The method is a primal-dual interior point one, as the usual EM steps
    slow down without limit where few rows tell two pieces apart.
    """
    pieces = np.arange(own.shape[1])
    covers = ((first[:, None] <= pieces) & (pieces <= last[:, None])).astype(float)
    barrier = (own.sum() + shared.sum()) / own.size
    counts = own + barrier
    slacks = np.ones(own.shape)
    for _ in range(_MOST_STEPS):
        barrier *= _BARRIER_FACTOR
        totals = counts @ covers.T
        targets = (own + barrier) / counts
        gradient = targets + (shared / totals) @ covers - 1
        curvature = _curvature(shared / totals**2, first, last, len(pieces))
        curvature[:, pieces, pieces] += slacks / counts
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        slacks = _towards(slacks, targets - slacks * (1 + step / counts))
        counts = _towards(counts, step)
        if barrier < _LEAST_WEIGHT and np.sum(gradient * step, axis=1).max() < _TOLERANCE:
            break
    return counts


def _curvature(terms: Array, first: Array, last: Array, count: int) -> Array:
    """Return the sum (draw, piece, piece) of the `terms` of the runs that cover both pieces."""
    table = np.zeros((len(terms), count, count))
    table[:, first, last] = terms
    sums = table.cumsum(axis=1)[..., ::-1].cumsum(axis=2)[..., ::-1]
    return np.where(np.tri(count, dtype=bool), sums.transpose(0, 2, 1), sums)


def _towards(values: Array, step: Array) -> Array:
    """Return the values after as much of the step as keeps all those of a draw positive."""
    overshoot = (-step / values).max(axis=1, keepdims=True) / _TO_BOUNDARY
    return values + step / np.maximum(overshoot, 1)
