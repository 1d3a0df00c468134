"""The scores at the solution, added up within each independent unit.

A unit's score at a level is the sum of w x (level - 1[y < fit]) over its rows. The sampling design
turns these sums into the scores' covariance V, the meat of the sandwich.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array, Matrix
from pymc_quantile.designs.partitioned import added
from pymc_quantile.designs.schemes import GROUPS, Scheme
from pymc_quantile.numerics.jit import summing_kernel
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.engine.estimate import Estimate
from pymc_quantile.regression.engine.identification import identified_weights
from pymc_quantile.regression.engine.level_basis import LevelBasis
from pymc_quantile.regression.engine.rows import Part


class UnitSums(NamedTuple):
    """Each unit's scores for the `coefficients` (unit, level, term), and its `reduced` ones.

    Those (unit, component, shared) are the scores for the shared coefficients, with the groups
    profiled out. Where units are whole groups, `leverage` (unit, term) is each one's share in the
    slope of a plain term's score. `unidentified` (level, term) is the sum of w x over the rows
    whose fit passes their censoring limits.
    """

    coefficients: Array
    reduced: Array
    leverage: Array
    unidentified: Array


class Reduction(NamedTuple):
    """What profiles the groups out of a row's scores. `profile_slopes` are each component's.

    When a whole group is sampled, its prior comes with it. So each grouping's `priors` (group,
    component, shared) are the gradient of its penalty for each unit of the group's weight. `nested`
    are the groupings that lie within the design's units. `axes` (shared, term) are the directions
    along which leverage is measured.
    """

    level_basis: LevelBasis
    estimate: Estimate
    profile_slopes: Array
    axes: Array
    priors: list[Array]
    nested: list[int]


def unit_sums(
    part: Part, levels: Array, coefficients: Array, reduction: Reduction | None
) -> list[UnitSums]:
    """Return the sums for the design's units, and then for each grouping that is not nested.

    Scores are not smoothed here, as that would understate their variance.
    """
    if reduction is None and part.imputation is None:
        # Only the sides matter, and they are quick to find.
        below = np.empty((len(part.y), len(levels)), bool)
        for rows in blocks(len(below), 16 * len(levels)):
            np.less(part.y[rows, None], part.x[rows] @ coefficients.T, out=below[rows])
        of_plain = _plain_sums(_weighted(part.loadings, part.weights), part.x, levels, below)
        return [UnitSums(of_plain, np.zeros(0), np.zeros(0), np.zeros(coefficients.shape))]

    fitted = part.x @ coefficients.T
    if reduction is not None:
        fitted += reduction.estimate.means(part) @ reduction.level_basis.functions.T
        fitted += redrawn_effects(part, reduction)
    below = part.y[:, None] < fitted
    unidentified = np.zeros(coefficients.shape)
    expected = None
    if part.censoring_limits is not None and part.imputation is not None:
        identified = identified_weights(fitted.T, part.censoring_limits).T
        expected = part.imputation.expected_scores(levels, fitted) * identified
        below = levels - ((levels - below) * identified - expected)
        unidentified = (1 - identified).T @ (
            part.x * (part.weights * part.censoring_limits[3])[:, None]
        )

    def sums_of(loadings: Matrix, sampled: list[int]) -> UnitSums:
        leverage = np.zeros(0)
        if reduction is not None and sampled and sparse.issparse(loadings):
            leverage = abs(loadings) @ _leverages(part, reduction)
        if expected is None or part.imputation is None:
            sums = _sums(part, loadings, levels, below, reduction, sampled)
        else:
            of_donors = _sums(
                part, loadings[:, part.imputation.donors], levels, below, reduction, []
            )
            sums = added(
                _sums(part, loadings, levels, levels - expected, reduction, sampled), of_donors
            )
        return UnitSums(*sums, leverage, unidentified)

    if reduction is None:
        return [sums_of(part.loadings, [])]
    sums = [sums_of(part.loadings, reduction.nested)]
    for number, (codes, count) in enumerate(zip(part.columns.codes, part.group_counts)):
        if number not in reduction.nested:
            sums.append(sums_of(Scheme(codes % GROUPS, min(count, GROUPS)).loadings(), [number]))
    return sums


def redrawn_effects(part: Part, reduction: Reduction) -> Array:
    """Return a draw (row, level) of the error in each row's effects, from their posterior.

    A row draws its group's or its curve's fit towards itself. With this added, it is as far from
    its fit as a new row would be.
    """
    variances = reduction.estimate.variances(part) @ reduction.level_basis.functions.T**2
    return np.sqrt(variances) * part.jitter[:, None]


def _sums(
    part: Part,
    loadings: Matrix,
    levels: Array,
    below: Array,
    reduction: Reduction | None,
    sampled: list[int],
) -> tuple[Array, Array]:
    """Return the `coefficients` and the `reduced` sums of the scores `levels` - `below`."""
    weighted = _weighted(loadings, part.weights)
    reduced = (
        np.zeros(0)
        if reduction is None
        else _reduced(part, weighted, levels - below, reduction, sampled)
    )
    return _plain_sums(weighted, part.x, levels, below), reduced


def _weighted(loadings: Matrix, weights: Array) -> Matrix:
    """Return the `loadings` (unit, row) with each row's column times its weight."""
    if not sparse.issparse(loadings):
        return loadings * weights
    by_row = sparse.csc_array(loadings, copy=True)
    by_row.data *= weights.repeat(np.diff(by_row.indptr))
    return by_row


def _reduced_columns(part: Part, profile_slopes: Array) -> Array:
    """Return the shared columns, less what the groups' effects take over of them."""
    edges = np.cumsum([columns.shape[1] for columns in part.groups])
    return part.shared - sum(
        z @ link for z, link in zip(part.groups, np.split(profile_slopes, edges))
    )


def _leverages(part: Part, reduction: Reduction) -> Array:
    """Return each row's part (row, term) in the `leverage` of `UnitSums`."""
    reduced = _reduced_columns(part, reduction.profile_slopes[0]) @ reduction.axes
    return part.shared @ reduction.axes * reduced * part.weights[:, None]


def _reduced(
    part: Part, loadings: Matrix, scores: Array, reduction: Reduction, sampled: list[int]
) -> Array:
    """Return the units' reduced scores, where the groups of the `sampled` groupings are whole."""
    sums = []
    for component, score in enumerate((scores @ reduction.level_basis.of_scores).T):
        by_row = _reduced_columns(part, reduction.profile_slopes[component]) * score[:, None]
        for number in sampled:
            by_row += reduction.priors[number][part.columns.codes[number], component]
        sums.append(loadings @ by_row)
    return np.stack(sums, axis=1)


def _plain_sums(loadings: Matrix, x: Array, levels: Array, below: Array) -> Array:
    """Return each unit's sum (unit, level, term) of loading x (level - below)."""
    if not isinstance(loadings, sparse.csc_array):
        return np.stack([loadings @ (x * score[:, None]) for score in (levels - below).T], axis=1)
    sums = np.zeros((loadings.shape[0], len(levels) + 1, x.shape[1]))
    starts = loadings.indptr.astype(np.int64)
    _add_to_units(starts, loadings.indices.astype(np.int64), loadings.data, x, levels, below, sums)
    return sums[:, :-1]


@summing_kernel
def _add_to_units(
    starts: Array, units: Array, loadings: Array, x: Array, levels: Array, below: Array, sums: Array
) -> None:
    """Add up loading (level - below) x for each unit, from the loadings' compressed columns.

    A row is above the fits up to some level, and below them from there on. So only the changes from
    level to level are added at first, and the last entry of `sums` takes the total of x.
    """
    count = len(levels)
    for row in range(len(x)):
        before = 0.0
        for level in range(count + 1):
            change = below[row, level] - before if level < count else 1.0
            if change != 0:
                before += change
                for entry in range(starts[row], starts[row + 1]):
                    total = sums[units[entry], level]
                    for term in range(len(total)):
                        total[term] += change * loadings[entry] * x[row, term]
    for unit in range(len(sums)):
        for term in range(x.shape[1]):
            running = 0.0
            for level in range(count):
                running += sums[unit, level, term]
                sums[unit, level, term] = levels[level] * sums[unit, count, term] - running
