"""Each group's own density at each level.

The solver gives a row one curvature for all levels, as if every group had the common shape. The
fit does not depend on that, but its variance does. With f a row's density at its fitted quantile,
two corrections need the sums of w f and of w f (x - the group's mean of x) in each group.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.check_loss import normal_density
from pymc_quantile.regression.engine.residuals import Quantiles
from pymc_quantile.regression.engine.rows import Part, Source
from pymc_quantile.regression.engine.solver import Penalised, Solution

_MOST_GROUPS = 512  # of a grouping stand for all, where only a sum over groups is needed


class Densities(NamedTuple):
    """One grouping's densities.

    `of_groups` (group, level) is the sum of w f. For each term, `products` (term, level, level) is
    the sum over groups of e e' / (H + P), where e is the sum of w f (x - mean), less what chance
    alone would give. So it is about zero unless x says where in its group a row lies.
    """

    of_groups: Array
    products: Array


class _Sampled(NamedTuple):
    """Every `step`-th group of a grouping, with its `means` (group, term) and its 1 / (H + P).

    `unbiased` is that inverse times n / (n - 1), for a group of n rows.
    """

    step: int
    means: Array
    inverses: Array
    unbiased: Array


class _DensitySums(NamedTuple):
    """One grouping's sums over rows, with d = x - mean.

    `of_groups` (group, level) is of w f. For the sampled groups, `moments` (term, group, level) is
    of w f d, and `squares` (term, group) of w^2 d^2. `own` (term, level, level) is of
    w^2 d^2 f f', times each group's `unbiased` inverse.
    """

    of_groups: Array
    moments: Array
    squares: Array
    own: Array


def group_densities(source: Source, solution: Solution, axes: Array) -> list[Densities]:
    """Return each grouping's densities, for the terms along the `axes` (shared, term)."""
    penalised = solution.penalised
    assert penalised is not None
    by_group = penalised.problem.totals.by_group
    samples = [_sampled(penalised, number, axes) for number in range(len(by_group))]
    reduced = np.vstack([axes, -penalised.effects.systems[0].profile_slopes @ axes])
    all_sums = source.total(_sums, Quantiles.of(solution), reduced, samples) if samples else []
    densities = []
    for sums, sample, (weights, *_) in zip(all_sums, samples, by_group):
        means = (sums.of_groups / np.maximum(weights, 1e-300)[:, None])[:: sample.step]
        by_chance = sums.own - (means.T * (sums.squares * sample.unbiased)[:, None]) @ means
        products = (sums.moments.mT * sample.inverses) @ sums.moments - by_chance
        densities.append(Densities(sums.of_groups, products * len(weights) / len(means)))
    return densities


def _sampled(penalised: Penalised, number: int, axes: Array) -> _Sampled:
    """Return a sample of one grouping, for its first varying term. That is mostly its intercept."""
    layout = penalised.problem.layout
    effects = penalised.effects
    places = layout.groupings[number].places - layout.curve_size
    step = -(-len(places) // _MOST_GROUPS)
    within = effects.curvature.within[number][::step, 0, 0]
    penalty = effects.systems[0].group_penalties[number][::step, 0]
    # The group's effect absorbs a column until only the gradient of its penalty is left.
    gradients = (
        np.einsum("ga,gas->gs", penalty, effects.systems[0].profile_slopes[places[::step]]) @ axes
    )
    means = gradients / np.maximum(within, 1e-300)[:, None]
    rows = np.maximum(penalised.problem.totals.rows(number)[::step], 2)
    inverses = 1 / (within + penalty[:, 0])
    return _Sampled(step, means, inverses, inverses * rows / (rows - 1))


def _sums(
    part: Part, quantiles: Quantiles, reduced: Array, samples: list[_Sampled]
) -> list[_DensitySums]:
    """Return one part's sums for each grouping.

    Its columns times `reduced` are the terms, less what the groups' effects take over of them.
    """
    x = part.times(reduced)
    values, sds, weights = quantiles.residuals(part)
    z = np.clip(values / sds, -8, 8)  # Further out the density would be slow to underflow.
    densities = normal_density(z) * weights / sds
    sums = []
    for columns, codes, slopes, sample in zip(
        part.groups, part.columns.codes, part.columns.slopes, samples
    ):
        first = columns[:, :: slopes.shape[1]]
        rows = np.flatnonzero(codes % sample.step == 0)
        groups = codes[rows] // sample.step
        into_groups = first[rows][:, :: sample.step].T
        centred = x[rows] - slopes[rows, :1] * sample.means[groups]
        # A row that was counted several times is as many rows.
        per_copy = (slopes[:, 0] ** 2 * part.squares / part.weights**2)[rows]
        of_own = per_copy * sample.unbiased[groups]
        moments = []
        own = []
        for column in centred.T:
            products = densities[rows] * column[:, None]
            moments.append(into_groups @ products)
            own.append((products.T * of_own) @ products)
        squares = into_groups.power(2) @ (centred**2 * part.squares[rows, None])
        sums.append(
            _DensitySums(first.power(2).T @ densities, np.array(moments), squares.T, np.array(own))
        )
    return sums
