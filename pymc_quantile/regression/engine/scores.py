"""One compiled pass over some rows: their smoothed scores at every level.

A row with the residual r, whose fit has the posterior sd s, has the score level - Phi(-r / s) and
the density phi(r / s) / s. All that the pass returns can be added up over parts of the rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import normal_density
from pymc_quantile.numerics.jit import summing_kernel
from pymc_quantile.regression.engine.identification import identified_weights
from pymc_quantile.regression.engine.level_basis import LevelBasis
from pymc_quantile.regression.engine.rows import Part

_CUTOFF = 3.8  # in bandwidths; a row further from its fit is wholly on one side of it

_PIECE = 1024  # rows, whose work stays in the cache
_STEPS = 100  # a bandwidth, in the table of Phi(-z) and phi(z), which is far quicker than they are
_Z = np.arange(2 * round(_CUTOFF * _STEPS) + 2) / _STEPS - _CUTOFF
_TABLE = np.column_stack([ndtr(-_Z), normal_density(_Z) * (np.abs(_Z) < _CUTOFF - 0.01)])
_TABLE[0, 0] = 1.0
_TABLE[-2:, 0] = 0.0


class ScoreSums(NamedTuple):
    """One pass's sums for the plain terms: their scores, their slopes, and the weight near each.

    `score` is the sum of w x score, and `slope` is minus its derivative. `noise` is the sum of w^2
    x x' over the rows whose quantile is identified, or zero without censoring.
    """

    score: Array
    slope: Array
    close: Array
    noise: Array


class Offsets(NamedTuple):
    """What the effects add to some rows: means and variances (row, component) in this basis."""

    level_basis: LevelBasis
    means: Array
    variances: Array


class RowScores(NamedTuple):
    """The rows' weighted scores (row, component), and their weighted curvatures."""

    scores: Array
    curvatures: Array


def smoothed_sums(
    part: Part,
    levels: Array,
    coefficients: Array,
    bandwidths: Array,
    offsets: Offsets | None = None,
) -> tuple[ScoreSums, RowScores]:
    """Return the sums for the plain terms, and the rows' scores for any effects.

    `bandwidths` (level, term, term) are the coefficients' covariances.
    """
    count, terms = coefficients.shape
    square = count, terms, terms
    sums = ScoreSums(
        np.zeros(coefficients.shape), np.zeros(square), np.zeros(count), np.zeros(square)
    )
    shape = (0, 0) if offsets is None else offsets.means.shape
    by_row = RowScores(np.empty(shape), np.empty(shape[0]))
    widest = _CUTOFF**2 * np.linalg.eigvalsh(bandwidths)[:, -1]
    scratch = np.empty(_PIECE, np.int64), np.empty((terms + 3, _PIECE))
    for start in range(0, len(part.y), _PIECE):
        rows = slice(start, start + _PIECE)
        x = part.x[rows]
        fitted = coefficients @ x.T
        weights = part.weights[None, rows]
        variances = np.zeros((0, 0))
        if offsets is not None:
            fitted += offsets.level_basis.functions @ offsets.means[rows].T
            variances = offsets.level_basis.functions**2 @ offsets.variances[rows].T
        if part.censoring_limits is not None:
            identified = identified_weights(fitted, part.censoring_limits[:, rows])
            weights = weights * identified
            sums.noise[:] += (x.T * (identified**2 * part.squares[rows])[:, None]) @ x
        at_rows = x, part.y[rows], weights, np.einsum("ij,ij->i", x, x)
        of_levels = levels, widest, bandwidths
        _score(*at_rows, *of_levels, fitted, variances, sums.slope, sums.close, _TABLE, *scratch)
        # The kernel has overwritten them.
        scores = fitted
        densities = variances
        sums.score[:] += scores @ x
        if offsets is not None:
            by_row.scores[rows] = scores.T @ offsets.level_basis.of_scores
            by_row.curvatures[rows] = offsets.level_basis.of_densities @ densities
    return sums, by_row


@summing_kernel
def _score(
    x: Array,
    y: Array,
    weights: Array,
    squared_lengths: Array,
    levels: Array,
    widest: Array,
    bandwidths: Array,
    fitted: Array,
    variances: Array,
    slopes: Array,
    close: Array,
    table: Array,
    near: Array,
    work: Array,
) -> None:
    """Replace `fitted` (level, row) by weighted scores, and any `variances` by weighted densities.

    `weights` has one row, or one for each level. The observations near a level's fit are gathered
    into `work`, term by term, for vector instructions.
    """
    rows, terms = x.shape
    residual = work[terms]
    variance = work[terms + 1]
    distance = work[terms + 2]
    has_effects = len(variances) > 0
    for level in range(len(levels)):
        scores = fitted[level]
        weight = weights[min(level, len(weights) - 1)]
        for row in range(rows):
            distance[row] = y[row] - scores[row]
            scores[row] = weight[row] * (levels[level] - (distance[row] < 0))
        count = 0
        if has_effects:
            added = variances[level]
            for row in range(rows):
                near[count] = row
                variance[count] = added[row] + 1e-300
                count += (
                    distance[row] ** 2
                    < widest[level] * squared_lengths[row] + _CUTOFF**2 * added[row]
                )
                added[row] = 0.0
        else:
            for row in range(rows):
                near[count] = row
                count += distance[row] ** 2 < widest[level] * squared_lengths[row]
            for slot in range(count):
                variance[slot] = 1e-300
        for slot in range(count):
            residual[slot] = distance[near[slot]]
            for term in range(terms):
                work[term, slot] = x[near[slot], term]
        for term in range(terms):
            for other in range(term + 1):
                first = work[term]
                second = work[other]
                factor = bandwidths[level, term, other] * (2 - (term == other))
                for slot in range(count):
                    variance[slot] += factor * first[slot] * second[slot]
        for slot in range(count):
            variance[slot] = 1 / math.sqrt(abs(variance[slot]))
        inverse_sd = variance
        densities = distance
        for slot in range(count):
            row = near[slot]
            z = residual[slot] * inverse_sd[slot]
            place = (min(max(z, -_CUTOFF), _CUTOFF) + _CUTOFF) * _STEPS
            cell = int(place)
            share = place - cell
            below = table[cell, 0] + share * (table[cell + 1, 0] - table[cell, 0])
            density = table[cell, 1] + share * (table[cell + 1, 1] - table[cell, 1])
            scores[row] = weight[row] * (levels[level] - below)
            densities[slot] = weight[row] * density * inverse_sd[slot]
            close[level] += weight[row] * (abs(z) < 1)
        if has_effects:
            for slot in range(count):
                variances[level, near[slot]] = densities[slot]
        for term in range(terms):
            for other in range(term + 1):
                first = work[term]
                second = work[other]
                total = 0.0
                for slot in range(count):
                    total += densities[slot] * first[slot] * second[slot]
                slopes[level, term, other] += total
                slopes[level, other, term] = slopes[level, term, other]
