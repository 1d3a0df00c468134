"""The sums over rows that the effects of groups and curves need."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.common.types import Array
from pymc_quantile.regression.engine.rows import Part
from pymc_quantile.regression.engine.scores import RowScores

PROBES = 4  # columns of random signs that stand for a grouping's, to find its design effect


class RowTotals(NamedTuple):
    """Sums over the rows that stay the same throughout the iteration.

    `squares` is the diagonal of the sum of w^2 z z' over the effects' columns. `by_group` has for
    each grouping the sums (4, group) of w, of w^2, and of w u and w u^2. Here u is a number that
    two rows share only if the design samples them together.
    """

    squares: Array
    by_group: list[Array]

    def rows(self, grouping: int) -> Array:
        """Return each group's effective number of rows."""
        weights, squares = self.by_group[grouping][:2]
        return weights**2 / np.maximum(squares, 1e-300)

    def is_nested(self, grouping: int) -> bool:
        """Return whether each group lies within one of the design's units."""
        weights, _, first, second = self.by_group[grouping]
        within = second.sum() - np.sum(first**2 / np.maximum(weights, 1e-300))
        return bool(within < 1e-9 * second.sum())


def totals(part: Part) -> RowTotals:
    """Return one part's `RowTotals`."""
    squares = [part.squares @ part.columns.curves**2]
    squares += [part.squares @ columns.power(2) for columns in part.groups]
    marks = np.random.default_rng(0).normal(size=part.loadings.shape[0]) @ part.loadings
    values = part.weights, part.squares, part.weights * marks, part.weights * marks**2
    by_group = [
        np.array([np.bincount(codes, column, count) for column in values])
        for codes, count in zip(part.columns.codes, part.group_counts)
    ]
    return RowTotals(np.concatenate(squares), by_group)


class Curvature(NamedTuple):
    """The sum H of w h d d' over the rows, in pieces, where h is a row's curvature.

    The columns d are the `shared` ones and then each grouping's. `cross` (group effect, shared) is
    between those, `within` (group, slope, slope) has each grouping's own diagonal blocks, and
    `between` has a sparse block for each pair of groupings, the later one's effects last.
    """

    shared: Array
    cross: Array
    within: list[Array]
    between: list[list[sparse.sparray]]

    def towards(self, other: "Curvature", share: float) -> "Curvature":
        """Return the curvature that lies this `share` of the way to the `other`."""

        def blended(old: Any, new: Any) -> Any:
            if isinstance(old, list):
                return list(map(blended, old, new))
            return (1 - share) * old + share * new

        return Curvature(*map(blended, self, other))


class EffectSums(NamedTuple):
    """One pass's sums for the effects: their scores, their curvature and their design effects.

    `scores` has shape (component, coefficient), for the plain terms and then all the effects. If
    rows are dependent, `by_unit` (unit, component, column) has the units' scores along the curves'
    columns and the probes, and `by_row` the sum of the squares of the rows' own.
    """

    scores: Array
    curvature: Curvature
    by_unit: Array
    by_row: Array


def effect_sums(part: Part, rows: RowScores, is_dependent: bool) -> EffectSums:
    """Return one part's sums, from its rows' weighted scores and curvatures."""
    scores = [part.shared.T @ rows.scores] + [columns.T @ rows.scores for columns in part.groups]
    along = _along_directions(part, rows.scores) if is_dependent else (np.zeros(0), np.zeros(0))
    return EffectSums(np.vstack(scores).T, _curvature(part, rows.curvatures), *along)


def _curvature(part: Part, weights: Array) -> Curvature:
    """Return the sum of `weights` d d' over one part's rows, in the pieces of `Curvature`."""
    weighted = part.shared * weights[:, None]
    cross = [np.zeros((0, weighted.shape[1]))] + [columns.T @ weighted for columns in part.groups]
    within = []
    between = []
    for number, (columns, slopes) in enumerate(zip(part.groups, part.columns.slopes)):
        width = slopes.shape[1]
        within.append((columns.T @ (slopes * weights[:, None])).reshape(-1, width, width))
        earlier = part.groups[:number]
        scaled = sparse.diags_array(weights) @ columns if earlier else None
        between.append([other.T.tocsr() @ scaled for other in earlier])
    return Curvature(part.shared.T @ weighted, np.vstack(cross), within, between)


def _along_directions(part: Part, scores: Array) -> tuple[Array, Array]:
    """Return the scores along the curves and the probes: by unit, and as the rows' squares."""
    columns = [part.columns.curves]
    for codes, slopes, count in zip(part.columns.codes, part.columns.slopes, part.group_counts):
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, PROBES))
        columns.append(signs[codes] * slopes[:, :1])
    directions = np.hstack(columns)
    by_component = [part.loadings @ (directions * score[:, None]) for score in scores.T]
    by_unit = np.stack(by_component, axis=1)
    return by_unit, (scores.T**2 * (part.squares / part.weights**2)) @ directions**2
